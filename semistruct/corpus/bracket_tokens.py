r"""Cutting Penn brackets into tokens.

Some treebanks write a bracket inside a word after a backslash, as in `(X :\))`. Others have words
that end in a backslash, as in `(X \)`. Only the balance of the whole tree tells the two apart.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import accumulate

from semistruct.corpus.text import Line

_Tokens = tuple[int, list[str]]

_TOKEN = re.compile(r"[()]|[^ \t\r\n()]+")
_TOKEN_WITH_ESCAPES = re.compile(r"[()]|(?:\\[()]|[^ \t\r\n()])+")
_ESCAPE = re.compile(r"\\[()]")
_STEPS = {"(": 1, ")": -1}


def by_line(lines: Iterable[Line]) -> Iterator[_Tokens]:
    """Each line's number and tokens. A token is a bracket, a label or a word."""
    held: list[Line] = []  # The rest of a tree, from its first line with an escape.
    depth = margin = 0
    for line in lines:
        indent = len(line.text) - len(line.text.lstrip())
        if held and indent <= margin and line.text.startswith("(", indent):
            for number, tokens in _balanced(held, depth):
                depth += tokens.count("(") - tokens.count(")")
                yield number, tokens
            held = []
        if not (depth or held):
            margin = indent
        if held or _ESCAPE.search(line.text):
            held.append(line)
        else:
            depth += line.text.count("(") - line.text.count(")")
            yield line.number, _TOKEN.findall(line.text)
    yield from _balanced(held, depth)


def _balanced(lines: list[Line], depth: int) -> list[_Tokens]:
    """The tokens that close `depth` open brackets: with no escapes if that will do."""
    literal = [(number, _TOKEN.findall(text)) for number, text in lines]
    escaped = [(number, _TOKEN_WITH_ESCAPES.findall(text)) for number, text in lines]
    readings = literal, escaped, _with_final_backslashes(escaped, depth)
    return next((reading for reading in readings if _closes(reading, depth)), literal)


def _with_final_backslashes(escaped: list[_Tokens], depth: int) -> list[_Tokens]:
    r"""For a tree with both: as many words as it takes end in `\` and give up their `)`."""
    tokens = [token for _, line in escaped for token in line]
    unclosed = depth + tokens.count("(") - tokens.count(")")
    ends = [i for i, token in enumerate(tokens) if token.endswith("\\)")]
    # Surest are those that no bracket closes; then the later ones, where closings pile up.
    ends.sort(key=lambda i: (tokens[i + 1 : i + 2] == [")"], -i))
    chosen, position, result = set(ends[: max(unclosed, 0)]), 0, []
    for number, line in escaped:
        parts = ([t[:-1], ")"] if i in chosen else [t] for i, t in enumerate(line, position))
        result.append((number, [token for part in parts for token in part]))
        position += len(line)
    return result


def _closes(reading: list[_Tokens], depth: int) -> bool:
    tokens = [token for _, line in reading for token in line]
    depths = list(accumulate((_STEPS.get(token, 0) for token in tokens), initial=depth))
    shape = "".join(token if token in _STEPS else "w" for token in tokens)
    return min(depths) == depths[-1] == 0 and not re.search(r"\(w?\)", shape)

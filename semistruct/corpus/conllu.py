"""CoNLL-U, the format of Universal Dependencies.

Comments, multiword ranges and empty nodes are not words, but are kept for writing back.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.text import FileError, read_lines

_COLUMNS = 10
_ID, _FORM, _UPOS, _HEAD, _DEPREL = 0, 1, 3, 6, 7
_NUMBER = re.compile(r"[0-9]{1,9}")
_RANGE_OR_EMPTY_NODE = re.compile(r"[0-9]+[-.][0-9]+")


def read(path: Path) -> list[Sentence]:
    """The sentences of a file. Raises `FileError` if it is malformed or has none."""
    sentences = [_sentence(path, lines) for lines in _blocks(read_lines(path))]
    if not sentences:
        raise FileError(path, 1, "no sentence found")
    return sentences


def write(sentence: Sentence) -> str:
    """A sentence that was read from a file, with its words' present tags and the rest as it was."""
    tags = {word.line: word.tag or "_" for word in sentence.words}
    rows = []
    for number, line in sentence.lines:
        cells = [line] if _is_comment(line) else _cells(line)
        if number in tags:
            cells[_UPOS] = tags[number]
        rows.append("\t".join(cells))
    return "\n".join(rows) + "\n\n"


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#")


def _cells(line: str) -> list[str]:
    """Tabs separate cells, which may hold spaces. Without a tab, spaces do."""
    line = line.strip(" \t")
    return line.split("\t") if "\t" in line else re.split(" +", line)


def _blocks(lines: list[str]) -> Iterator[list[tuple[int, str]]]:
    """Each sentence's numbered lines. Comments go with the next sentence, or else the last."""
    block: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    ended = False
    for number, line in enumerate(lines, 1):
        if not line.strip():
            ended = True
        elif _is_comment(line):
            comments.append((number, line))
        else:
            if ended and block:
                yield block
                block = []
            block += [*comments, (number, line)]
            comments, ended = [], False
    if block:
        yield block + comments


def _sentence(path: Path, lines: list[tuple[int, str]]) -> Sentence:
    words: list[Word] = []
    for number, line in lines:
        if _is_comment(line):
            continue
        try:
            cells = _checked_cells(line)
            if not _RANGE_OR_EMPTY_NODE.fullmatch(cells[_ID]):
                words.append(_word(cells, len(words) + 1, number))
        except ValueError as error:
            raise FileError(path, number, str(error)) from None
    if not words:
        raise FileError(path, lines[0][0], "this sentence has no words")
    for word in words:
        if (word.head or 0) > len(words):
            end = f"word {len(words)}, on line {words[-1].line}"
            cause = f"HEAD is {word.head}, but the sentence ends at {end}"
            raise FileError(path, word.line, cause)
    return Sentence(tuple(words), str(path), tuple(lines))


def _checked_cells(line: str) -> list[str]:
    cells = [cell.strip(" ") for cell in _cells(line)]
    if len(cells) != _COLUMNS:
        raise ValueError(f"expected {_COLUMNS} tab-separated CoNLL-U columns, found {len(cells)}")
    if "" in cells:
        raise ValueError(f"column {cells.index('') + 1} is empty; write _ for no value")
    return cells


def _word(cells: list[str], position: int, line: int) -> Word:
    if cells[_ID] != str(position):
        hint = "; is a blank line missing before it?" if cells[_ID] == "1" else ""
        raise ValueError(f"expected word ID {position}, found {cells[_ID][:20]!r}{hint}")
    tag, head, relation = (cells[column].strip() for column in (_UPOS, _HEAD, _DEPREL))
    if head != "_" and not _NUMBER.fullmatch(head):
        raise ValueError(f"HEAD must be a word's ID, 0 or _; found {head[:20]!r}")
    return Word(
        cells[_FORM],
        None if tag == "_" else tag,
        None if head == "_" else int(head),
        None if relation == "_" else relation,
        line,
    )

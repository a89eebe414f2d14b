"""Penn Treebank brackets. A sentence's tree is as it was written, with traces and function tags."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from semistruct.corpus import bracket_tokens
from semistruct.corpus.evidence import Fit
from semistruct.corpus.known_tags import PHRASES
from semistruct.corpus.sentence import Format, Sentence, Word, leaf_tags
from semistruct.corpus.tag_shapes import are_integers, are_known_tags, look_like_tags
from semistruct.corpus.text import FileError, Line
from semistruct.corpus.transforms import TRACE
from semistruct.corpus.tree import WRAPPERS, Tree, parse_brackets

_START = re.compile(r"\s*\((?:\s*[^\s()]*\s*\([^\s()]|[^\s()]+\s+[^()]*[^\s()]\))")
# The treebank's own files open with a banner of `*x*` lines.
_COMMENT = re.compile(r"\*x\*|# |#$")
_JUDGED_LINES, _JUDGED_CHARACTERS = 50, 5000


@dataclass(frozen=True)
class Penn(Format):
    """Trees in any layout. They are written back one to a line."""

    name = "penn"
    holds = ("tag", "tree")
    description = "Penn brackets"

    @staticmethod
    def fit(sample: list[Line]) -> Fit:
        """How well a file that starts so fits this format. Prose has brackets too."""
        lines = [line for line in sample if not (line.is_blank or _COMMENT.match(line.text))]
        start = [Line(number, text[:_JUDGED_CHARACTERS]) for number, text in lines[:_JUDGED_LINES]]
        if not _START.match(" ".join(line.text for line in start)[:1000]):
            return Fit.NO
        tokens = [token for _, line in bracket_tokens.by_line(start) for token in line]
        labels = [b for a, b in pairwise(tokens) if a == "(" and b not in "()"]
        depths = list(accumulate((token == "(") - (token == ")") for token in tokens))
        outside = sum(d <= 0 and t not in "()" for d, t in zip(depths, tokens, strict=True))
        has_labels = look_like_tags(labels) or are_integers(labels)
        if max(depths) > 1 and has_labels and outside < len(labels):
            return Fit.CERTAIN
        if outside:
            return Fit.NO
        if max(depths) > 1:
            # In a treebank each word has a node of its own.
            shape = "".join(token if token in "()" else "w" for token in tokens)
            return Fit.LIKELY if re.search(r"www|ww\(|\)w", shape) else Fit.CERTAIN
        if are_known_tags(labels) or set(labels) <= {*PHRASES, *WRAPPERS}:
            return Fit.CERTAIN
        return Fit.LIKELY if has_labels or len(labels) > 1 else Fit.POSSIBLE

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. Comments go with the next tree, or else the last."""
        comments: list[Line] = []
        last: list[Sentence] = []
        try:
            for sentence in self._sentences(path, lines, longest, comments):
                yield from last
                last = [sentence]
        except FileError:
            yield from last
            raise
        yield from (replace(sentence, _lines=(*sentence._lines, *comments)) for sentence in last)

    def _sentences(
        self, path: str, lines: Iterable[Line], longest: float, comments: list[Line]
    ) -> Iterator[Sentence]:
        """`comments` is left with those that follow the last tree."""

        def brackets() -> Iterator[Line]:
            for line in lines:
                if _COMMENT.match(line.text):
                    comments.append(line)
                else:
                    yield line

        for tree, (*numbers, start) in parse_brackets(path, brackets(), longest):
            leaves = zip(tree.leaves(), leaf_tags(tree), numbers, strict=True)
            words = tuple(Word(form, tag, line=line) for form, tag, line in leaves if tag != TRACE)
            if not words:
                raise FileError(
                    path, start, f"this tree has {'nothing but traces' if numbers else 'no words'}"
                )
            yield Sentence(words, tree=tree, path=path, _lines=tuple(comments), _format=self)
            comments.clear()

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`."""
        if sentence.tree is None:
            raise FileError(sentence.path, sentence.line, "this sentence has no tree to write")
        words = iter(sentence.words)
        tags = iter([tag if tag == TRACE else next(words).tag for tag in leaf_tags(sentence.tree)])

        def retag(node: Tree, children: list) -> Tree:
            if node.is_preterminal:
                return replace(node, label=children[0][1] or node.label)
            return Tree(node.label, [c if isinstance(c, Tree) else c[0] for c in children])

        tree = sentence.tree.fold(retag, lambda form: (form, next(tags)))
        comments = sentence._lines if sentence._format == self else ()
        end = max((word.line or 0 for word in sentence.words), default=0) or float("inf")
        before = [line.text for line in comments if line.number < end]
        after = [line.text for line in comments if line.number > end]
        return "".join(f"{text}\n" for text in (*before, tree, *after))

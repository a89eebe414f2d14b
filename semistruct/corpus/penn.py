"""Penn Treebank brackets. A sentence's tree is as it was written, with traces and function tags."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from semistruct.corpus.sentence import Format, Sentence, Word, leaf_tags
from semistruct.corpus.text import FileError, Line
from semistruct.corpus.transforms import TRACE
from semistruct.corpus.tree import Tree, parse_brackets

_START = re.compile(r"\s*\((?:\s*[^\s()]*\s*\([^\s()]|[^\s()]+\s+[^()]*[^\s()]\))")
# The treebank's own files open with a banner of `*x*` lines.
_COMMENT = re.compile(r"\*x\*|# |#$")


@dataclass(frozen=True)
class Penn(Format):
    """Trees in any layout. They are written back one to a line."""

    name = "penn"
    holds = ("tag", "tree")

    @staticmethod
    def fits(sample: list[Line]) -> bool:
        """Whether a file that starts so is meant as this format."""
        texts = [line.text for line in sample if not (line.is_blank or _COMMENT.match(line.text))]
        return bool(_START.match(" ".join(texts[:5])[:1000]))

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. Comments go with the next tree."""
        comments: list[Line] = []

        def brackets() -> Iterator[Line]:
            for line in lines:
                if _COMMENT.match(line.text):
                    comments.append(line)
                else:
                    yield line

        for tree, numbers in parse_brackets(path, brackets(), longest):
            leaves = zip(tree.leaves(), leaf_tags(tree), numbers, strict=True)
            words = tuple(Word(form, tag, line=line) for form, tag, line in leaves if tag != TRACE)
            if not words:
                raise FileError(path, numbers[0], "this tree has nothing but traces")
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
        return "".join(f"{line.text}\n" for line in comments) + f"{tree}\n"

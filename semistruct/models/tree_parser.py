"""What the constituency parsers share."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from semistruct.corpus.sentence import Sentence, leaf_tags
from semistruct.corpus.text import FileError
from semistruct.corpus.tree import WRAPPERS, Tree, escape
from semistruct.metrics.scores import bracket_f1
from semistruct.models.base import Model

# The tag of a word in a sentence that was not parsed.
NO_TAG = "XX"


def gold_trees(sentences: Sequence[Sentence]) -> list[Tree]:
    """Each sentence's tree. Raises `FileError` if one has none."""
    for sentence in sentences:
        if sentence.tree is None:
            raise FileError(sentence.path, sentence.line, "this model needs trees in Penn brackets")
    return [sentence.tree for sentence in sentences if sentence.tree]


def wrapper_of(sentences: Sequence[Sentence]) -> str | None:
    """The label of the bracket that most of the trees are wrapped in, if they are."""
    roots = Counter(t.label if t.label in WRAPPERS else None for t in gold_trees(sentences))
    return roots.most_common(1)[0][0]


def as_in_treebank(sentence: Sentence) -> Sentence:
    """The sentence with words such as `(` spelt as a treebank spells them."""
    return sentence.annotated("form", list(map(escape, sentence.forms)))


class TreeParser(Model):
    """A model that gives trees, wrapped as its "wrapper" says."""

    _adds = "tree"

    def _with_tree(self, sentence: Sentence, roots: Sequence[Tree | str]) -> Sentence:
        wrapper, only = self._settings["wrapper"], roots[0]
        is_bare = wrapper is None and len(roots) == 1
        tree = Tree("TOP" if wrapper is None else wrapper, roots)
        tree = only if is_bare and isinstance(only, Tree) else tree
        return replace(sentence.annotated("tag", leaf_tags(tree)), tree=tree)

    def _unanalysed(self, sentence: Sentence) -> Sentence:
        words = [Tree(NO_TAG, [form]) for form in sentence.forms]
        return self._with_tree(sentence, words) if words else sentence

    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        return "F1", bracket_f1(gold_trees(gold), [s.tree for s in self.predict(gold)]).f1

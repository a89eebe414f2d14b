"""Finding the head word of each constituent, and the dependencies that follow from it."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.transforms import category, strip_traces
from semistruct.corpus.tree import Tree

# The end to search from, and the labels to look for, separated by spaces.
Search = tuple[str, str]


def _in_turn(side: str, labels: str) -> list[Search]:
    return [(side, label) for label in labels.split()] + [(side, "")]


_NOMINAL = [
    ("right", "NN NNP NNPS NNS NX NML POS JJR"),
    ("left", "NP"),
    ("right", "$ ADJP PRN"),
    ("right", "CD"),
    ("right", "JJ JJS RB QP"),
    ("right", ""),
]
# For the Penn Treebank, after Collins (1999), with NML as a nominal.
_PENN: dict[str, Sequence[Search]] = {
    "ADJP": _in_turn("left", "NNS QP NN $ ADVP JJ VBN VBG ADJP JJR NP JJS DT FW RBR RBS SBAR RB"),
    "ADVP": _in_turn("right", "RB RBR RBS FW ADVP TO CD JJR JJ IN NP JJS NN"),
    "CONJP": _in_turn("right", "CC RB IN"),
    "FRAG": _in_turn("right", ""),
    "LST": _in_turn("right", "LS :"),
    "NAC": _in_turn("left", "NN NNS NNP NNPS NP NAC EX $ CD QP PRP VBG JJ JJS JJR ADJP FW"),
    "PP": _in_turn("right", "IN TO VBG VBN RP FW"),
    "PRT": _in_turn("right", "RP"),
    "QP": _in_turn("left", "$ IN NNS NN JJ RB DT CD NCD QP JJR JJS"),
    "RRC": _in_turn("right", "VP NP ADVP ADJP PP"),
    "S": _in_turn("left", "TO IN VP S SBAR ADJP UCP NP"),
    "SBAR": _in_turn("left", "WHNP WHPP WHADVP WHADJP IN DT S SQ SINV SBAR FRAG"),
    "SBARQ": _in_turn("left", "SQ S SINV SBARQ FRAG"),
    "SINV": _in_turn("left", "VBZ VBD VBP VB MD VP S SINV ADJP NP"),
    "SQ": _in_turn("left", "VBZ VBD VBP VB MD VP SQ"),
    "UCP": _in_turn("right", ""),
    "VP": _in_turn("left", "TO VBD VBN MD VBZ VB VBG VBP VP ADJP NN NNS NP"),
    "WHADJP": _in_turn("left", "CC WRB JJ ADJP"),
    "WHADVP": _in_turn("right", "CC WRB"),
    "WHNP": _in_turn("left", "WDT WP WP$ WHADJP WHPP WHNP"),
    "WHPP": _in_turn("right", "IN TO FW"),
} | dict.fromkeys(["NP", "NML", "NX"], _NOMINAL)
_PUNCTUATION = {",", ":", ".", "``", "''", "-LRB-", "-RRB-", "HYPH"}


class HeadRules:
    """Which child heads each kind of phrase. By default, the rules for the Penn Treebank.

    Args:
        table: By label, searches to try in turn. Each is a side to start from, "left" or "right",
            and labels separated by spaces: the first child that has one of them is the head.
            With no labels, any child but punctuation will do. The last search is `("left", "")`.

    >>> import semistruct as ss
    >>> tree = ss.Tree.from_string("(S (NP (DT the) (NN fish)) (VP (VBD swam)))")
    >>> ss.HeadRules().dependencies(tree).heads
    [2, 3, 0]
    """

    def __init__(self, table: Mapping[str, Sequence[tuple[str, str]]] | None = None) -> None:
        self._table = dict(_PENN if table is None else table)
        for label, searches in self._table.items():
            for search in searches:
                if len(search) != 2 or search[0] not in ("left", "right"):
                    raise ValueError(f"{label} needs pairs such as ('left', 'VP'); got {search!r}")

    def head_child(self, tree: Tree) -> int:
        """The position of the child that heads `tree`. Function tags are ignored."""
        labels = [category(c.label) if isinstance(c, Tree) else c for c in tree.children]
        for side, names in *self._table.get(category(tree.label), ()), ("left", ""):
            wanted = names.split()
            for position in range(len(labels))[:: 1 if side == "left" else -1]:
                if labels[position] in wanted if wanted else labels[position] not in _PUNCTUATION:
                    return position
        return 0

    def lexicalise(self, tree: Tree) -> Tree:
        """`tree` without traces, and with each phrase's head word in its label, as `NP[fish]`."""

        def mark(node: Tree, below: list[tuple[Any, str]]) -> tuple[Tree, str]:
            word = below[self.head_child(node)][1]
            label = node.label if node.is_preterminal or not node.label else f"{node.label}[{word}]"
            return Tree(label, [child for child, _ in below]), word

        return strip_traces(tree).fold(mark, lambda word: (word, word))[0]

    def dependencies(self, tree: Tree) -> Sentence:
        """The words with tags and heads. A relation is the largest phrase that a word heads."""
        sentence, positions = Sentence.from_tree(tree := strip_traces(tree)), count()
        heads, relations = [0] * len(sentence), ["root"] * len(sentence)

        def attach(node: Tree, words: list[int]) -> int:
            head = words[self.head_child(node)]
            for child, word in zip(node.children, words, strict=True):
                if word != head:
                    heads[word] = head + 1
                    relations[word] = child.label if isinstance(child, Tree) else "dep"
            return head

        tree.fold(attach, lambda _: next(positions))
        return Sentence(sentence.words).annotated("head", heads).annotated("relation", relations)

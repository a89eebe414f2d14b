from itertools import product

import numpy as np

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance
from tests.distributions.enumeration import bracketings

LABELS = 2


class TestTreeCRF(Conformance):
    padded = ("spans",)

    def shapes(self, words):
        return {"spans": (words, words, LABELS)}

    def build(self, scores, lengths=None):
        return ss.TreeCRF(**scores, lengths=lengths)

    def listing(self, length):
        listing = []
        for tree in bracketings(0, length - 1) if length else [()]:
            spans = [(first, last) for first, _, last in tree] + [(i, i) for i in range(length)]
            for labels in product(range(LABELS), repeat=len(spans)):
                structure = np.full((WORDS, WORDS), -1)
                for span, label in zip(spans, labels, strict=True):
                    structure[span] = label
                listing.append((structure, [("spans", (*span, structure[span])) for span in spans]))
        return listing

    def parts(self, structure):
        return 1.0 * (structure[..., None] == np.arange(LABELS))


def test_only_binary_trees_are_in_the_support():
    """Over every set of spans of five words that has them all as leaves."""
    wide = np.triu_indices(5, 1)
    ys = np.where(np.eye(5), 0, -np.ones((2**10, 5, 5), int))
    ys[:, *wide] = list(product([-1, 0], repeat=10))
    scores = ss.TreeCRF(np.zeros((5, 5, 1))).score(ys)
    found = {frozenset(zip(*np.nonzero(np.triu(y == 0, 1)), strict=True)) for y in ys[scores == 0]}
    assert found == {frozenset((i, j) for i, _, j in tree) for tree in bracketings(0, 4)}

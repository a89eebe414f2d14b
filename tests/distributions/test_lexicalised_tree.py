from itertools import product

import numpy as np
from numpy.testing import assert_array_equal

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance, close

LABELS = 2


def headed_trees(first, last):
    """Every tree, as its `(first, last, head)` spans from the top, and its arcs."""
    if first == last:
        return [([(first, last, first)], [])]
    return [
        ([(first, last, head), *left, *right], [(head, other), *left_arcs, *right_arcs])
        for split in range(first, last)
        for left, left_arcs in headed_trees(first, split)
        for right, right_arcs in headed_trees(split + 1, last)
        for head, other in [(left[0][2], right[0][2]), (right[0][2], left[0][2])]
    ]


class TestLexicalisedTreeCRF(Conformance):
    padded = ("spans", "arcs", "heads")
    long = 40

    def shapes(self, words):
        return {"spans": (words, words, LABELS), "arcs": (words + 1,) * 2, "heads": (words,) * 3}

    def build(self, scores, lengths=None):
        return ss.LexicalisedTreeCRF(**scores, lengths=lengths)

    def listing(self, length):
        listing = [] if length else [(np.full((WORDS, WORDS, 2), -1), [])]
        for spans, arcs in headed_trees(0, length - 1) if length else []:
            used = [("arcs", (head + 1, other + 1)) for head, other in [(-1, spans[0][2]), *arcs]]
            used += [("heads", span) for span in spans]
            for labels in product(range(LABELS), repeat=len(spans)):
                y = np.full((WORDS, WORDS, 2), -1)
                for (first, last, head), label in zip(spans, labels, strict=True):
                    y[first, last] = label, head
                listing.append((y, used + [("spans", (i, j, y[i, j, 0])) for i, j, _ in spans]))
        return listing

    def parts(self, structure):
        labels, heads = structure[..., :1], structure[..., 1:]
        return 1.0 * np.concatenate([labels == np.arange(LABELS), heads == np.arange(WORDS)], 2)

    def test_dependencies(self):
        for length in 0, 3, 4:
            scores = self.draw(batch=())
            truth = self.truth(length, scores)
            arcs = truth.counts("arcs")[:, :, 1:]
            expected = np.where(arcs.any(1), arcs.argmax(1), -1)
            assert_array_equal(self.build(scores, length).dependencies(truth.structures), expected)


def test_each_half_alone_is_a_simpler_model():
    rng, words = np.random.default_rng(0), 20
    spans, arcs = rng.normal(size=(words, words, 2)), rng.normal(size=(words + 1, words + 1))
    brackets_only = ss.LexicalisedTreeCRF(spans, 0 * arcs)
    close(
        brackets_only.log_partition(), ss.TreeCRF(spans).log_partition() + (words - 1) * np.log(2)
    )
    close(brackets_only.marginals()[..., :2], ss.TreeCRF(spans).marginals())
    arcs_only = ss.LexicalisedTreeCRF(0 * spans, arcs)
    assert_array_equal(arcs_only.dependencies(arcs_only.argmax()), ss.DependencyCRF(arcs).argmax())

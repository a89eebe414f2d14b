from itertools import pairwise, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance, close

LONGEST, LABELS = 3, 2


def segmentations(first, length):
    if first == length:
        return [()]
    return [
        ((first, width, label), *rest)
        for width, label in product(range(min(LONGEST, length - first)), range(LABELS))
        for rest in segmentations(first + width + 1, length)
    ]


class TestSemiMarkovCRF(Conformance):
    padded = ("segments",)
    long = 20_000

    def shapes(self, words):
        return {
            "segments": (words, LONGEST, LABELS),
            "transitions": (LABELS, LABELS),
            "start": (LABELS,),
            "end": (LABELS,),
        }

    def build(self, scores, lengths=None):
        return ss.SemiMarkovCRF(**scores, lengths=lengths)

    def listing(self, length):
        listing = []
        for segments in segmentations(0, length):
            y, labels = np.full((WORDS, LONGEST), -1), [label for *_, label in segments]
            for first, width, label in segments:
                y[first, width] = label
            used = [("segments", segment) for segment in segments]
            used += [("transitions", move) for move in pairwise(labels)]
            listing.append(
                (y, used + ([("start", labels[0]), ("end", labels[-1])] if labels else []))
            )
        return listing

    def parts(self, structure):
        return 1.0 * (structure[..., None] == np.arange(LABELS))

    def mass(self, marginals):
        return marginals.sum((0, 2)) @ np.arange(1, LONGEST + 1)

    def test_word_labels(self):
        dist = ss.SemiMarkovCRF(np.zeros((WORDS, LONGEST, LABELS)), lengths=3)
        expected = [
            [label for _, width, label in segments for _ in range(width + 1)] + [-1]
            for segments in segmentations(0, 3)
        ]
        assert_array_equal(dist.word_labels([y for y, _ in self.listing(3)]), expected)


def test_one_word_segments_make_a_chain():
    emissions, transitions = np.random.default_rng(0).normal(size=(2, 7, 7))
    segmented = ss.SemiMarkovCRF(emissions[:, None], transitions)
    chain = ss.LinearChainCRF(emissions, transitions)
    close(segmented.marginals()[:, 0], chain.marginals())
    assert_array_equal(segmented.argmax()[:, 0], chain.argmax())


def test_geometric_durations_make_an_hmm():
    rng = np.random.default_rng(0)
    initial, *moves = rng.dirichlet(np.ones(3), 4)
    emissions, stay = rng.normal(size=(2, 6, 3)), np.diag(moves)
    emissions[0, 2, 1], emissions[1, 4:] = -np.inf, np.nan
    leave = np.where(np.eye(3), -np.inf, np.log(moves))
    durations = np.log(stay)[:, None] * np.arange(8)
    hidden = ss.SemiMarkovCRF.hidden(np.log(initial), leave, emissions, durations, lengths=[6, 4])
    hmm = ss.HMM(np.log(initial), np.log(moves), emissions, lengths=[6, 4])
    close(hidden.log_partition(), hmm.log_partition())
    assert_array_equal(hidden.word_labels(hidden.argmax()), hmm.argmax())
    with pytest.raises(ValueError, match=r"durations must have shape \[..., K, D\]"):
        ss.SemiMarkovCRF.hidden(initial, leave, emissions, durations.T)


def test_long_input():
    segments = np.random.default_rng(0).normal(size=(100_000, 2, 2))
    single, double = np.asarray(ss.SemiMarkovCRF(segments, np.eye(2)).marginals()).sum(2).T
    assert_allclose(single + double + np.roll(double, 1), 1, atol=1e-3)

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance, Suite, Variant, close
from tests.distributions.conformance.suite import by_length

TAKEN = {
    ss.AlignmentCRF.INSERT: (0, 1),
    ss.AlignmentCRF.MATCH: (1, 1),
    ss.AlignmentCRF.DELETE: (1, 0),
}


def paths(row, column):
    if min(row, column) < 0 or row == column == 0:
        return [()] if row == column == 0 else []
    return [
        (*earlier, (row, column, move))
        for move, (down, right) in TAKEN.items()
        for earlier in paths(row - down, column - right)
    ]


def is_in_band(cell, corner, band):
    (row, column, *_), (n, m) = cell, corner
    return band is None or 2 * abs(row * m - column * n) <= band * (n + m)


class Alignments(Suite):
    padded = ("moves",)
    long = 5000
    # The target's length, by the source's.
    targets = ()
    band = None

    def shapes(self, words):
        return {"moves": (words + 1, self.targets[words] + 1 if words <= WORDS else 60, 3)}

    def build(self, scores, lengths=None):
        if lengths is None:
            return ss.AlignmentCRF(**scores, band=self.band)
        targets = by_length(self.targets, lengths)
        return ss.AlignmentCRF(**scores, band=self.band, lengths=lengths, target_lengths=targets)

    def listing(self, length):
        listing, corner = [], (length, self.targets[length])
        for path in paths(*corner):
            y = np.full(self.shapes(WORDS)["moves"][:2], -1)
            for row, column, move in path:
                y[row, column] = move
            if all(is_in_band(cell, corner, self.band) for cell in path):
                listing.append((y, [("moves", at) for at in path]))
        return listing

    def parts(self, structure):
        return 1.0 * (structure[..., None] == np.arange(3))

    def slots(self, truth):
        """Some cells before the last may be on no path, and yet are not padding."""
        last = np.argwhere(truth.structures >= 0)[:, 1:].max(0, initial=0)
        rows, columns = np.indices(self.blank().shape)
        return (rows <= last[0]) & (columns <= last[1]) & (rows + columns > 0)

    def mass(self, marginals):
        return marginals.sum((0, 1)) @ [1, 2, 1]


class TestShorterTarget(Alignments, Conformance):
    targets = (0, 1, 0, 3, 3)


class TestLongerTarget(Alignments, Variant):
    targets = (0, 0, 4, 1, 4)


@given(st.text("abc", max_size=9), st.text("abc", max_size=7))
def test_edit_distance(source, target):
    @cache
    def distance(i, j):
        if not i or not j:
            return i + j
        substitution = distance(i - 1, j - 1) + (source[i - 1] != target[j - 1])
        return min(substitution, distance(i - 1, j) + 1, distance(i, j - 1) + 1)

    differs = np.array(list(source.ljust(9)))[:, None] != np.array(list(target.ljust(7)))
    lengths = {"lengths": len(source), "target_lengths": len(target)}
    dist = ss.AlignmentCRF.with_gaps(-1.0 * differs, -1.0, **lengths)
    assert -dist.max_score() == distance(len(source), len(target))


def test_gaps_by_item():
    deletions, insertions = np.array([[1.0, 2], [3, 4]]), np.array([10.0, 20, 30])
    dist = ss.AlignmentCRF.with_gaps(
        np.full((2, 3), -np.inf), deletions, insertions, target_lengths=2
    )
    close(dist.log_partition(), np.array([33, 37]) + np.log(6))
    with pytest.raises(ValueError, match="insertions must be given too"):
        ss.AlignmentCRF.with_gaps(np.zeros((2, 2)), [0.0, 0.0])
    with pytest.raises(ValueError, match=r"insertions must have shape \[..., m\] = \[..., 3\]"):
        ss.AlignmentCRF.with_gaps(np.zeros((2, 3)), 0.0, [0.0, 0.0])


@pytest.mark.parametrize(
    ("total", "semiring"), [(np.max, ss.Max()), (np.logaddexp.reduce, ss.Log())]
)
def test_time_warping(total, semiring):
    similarities = -np.random.default_rng(0).random((11, 17))
    table = np.full((12, 18), -np.inf)
    table[0, 0] = 0
    for i, j in np.ndindex(11, 17):
        table[i + 1, j + 1] = similarities[i, j] + total(
            [table[i, j], table[i, j + 1], table[i + 1, j]]
        )
    dist = ss.AlignmentCRF.warping(
        similarities[None], lengths=[11, 5, 0], target_lengths=[17, 9, 3]
    )
    close(dist.evaluate(semiring), table[[11, 5, 0], [17, 9, 3]])

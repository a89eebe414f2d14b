from itertools import compress, product, takewhile

import numpy as np
import pytest
from Bio.Align import PairwiseAligner
from hypothesis import given
from hypothesis import strategies as st

import semistruct as ss
from tests.distributions.conformance import LENGTHS, WORDS, Conformance, Suite, Variant, close
from tests.distributions.conformance.suite import by_length
from tests.distributions.test_alignment import Alignments, is_in_band, paths

INSERT, MATCH, DELETE = range(3)
ENDS = "source_start", "source_end", "target_start", "target_end"


def free_steps(path, ends):
    """The cells of a path's first and last gap, where those are free."""
    free = set()
    for move, sequence, axis in (DELETE, "source", 0), (INSERT, "target", 1):
        is_all = all(step[2] == move for step in path)
        for end, steps in ("start", path), ("end", path[::-1]):
            gap = takewhile(lambda step, move=move: step[2] == move, steps)
            if f"{sequence}_{end}" in ends:
                free |= {step for step in gap if end == "start" or step[axis] > 1 or is_all}
    return free


def local_paths(n, m):
    yield ()
    for top, left, rows, columns in product(range(n), range(m), range(1, n + 1), range(1, m + 1)):
        for path in paths(rows, columns) if top + rows <= n and left + columns <= m else []:
            if path[0][2] == path[-1][2] == MATCH:
                yield [(top + i, left + j, move) for i, j, move in path]


class Affine(Suite):
    padded = ("matches",)
    long = 3000
    targets, local, band, free_ends = (0, 1, 2, 3, 3), False, None, ()
    parts, mass, slots = Alignments.parts, Alignments.mass, Alignments.slots

    def shapes(self, words):
        targets = self.targets[words] if words <= WORDS else 60
        return {"matches": (words, targets), "gap_open": (), "gap_extend": ()}

    def build(self, scores, lengths=None):
        options = {"local": self.local, "band": self.band, "free_ends": self.free_ends}
        targets = None if lengths is None else by_length(self.targets, lengths)
        return ss.AffineAlignmentCRF(**scores, **options, lengths=lengths, target_lengths=targets)

    def listing(self, length):
        listing, corner = [], (length, self.targets[length])
        for path in (local_paths if self.local else paths)(*corner):
            y, entries, last = np.full(np.add(self.shapes(WORDS)["matches"], 1), -1), [], None
            free = free_steps(path, self.free_ends)
            for row, column, move in path:
                gap = "gap_extend" if move == last else "gap_open", ()
                if (row, column, move) not in free:
                    entries.append(("matches", (row - 1, column - 1)) if move == MATCH else gap)
                y[row, column] = last = move
            if all(is_in_band(cell, corner, self.band) for cell in path):
                listing.append((y, entries))
        return listing


class TestGlobal(Affine, Conformance):
    def test_row_with_no_structure(self):
        scores = self.draw()
        scores["matches"][0] = scores["gap_open"][0] = -np.inf
        dist = self.build(scores, LENGTHS)
        self.check_values(dist, self.enumerate(scores), "mild")
        assert dist.log_partition()[0] == -np.inf
        assert not any(counts[0].any() for counts in dist.expected_counts().values())


class TestOverlapInABand(Affine, Variant):
    targets, free_ends, band = (0, 0, 2, 3, 3), ("source_end", "target_start"), 2
    test_row_with_no_structure = TestGlobal.test_row_with_no_structure


class TestSemiGlobal(Affine, Variant):
    """The two paths with no overlap always tie, so there may be no one best structure."""

    free_ends = ENDS
    test_row_with_no_structure = TestGlobal.test_row_with_no_structure
    test_implicit_mle_compares_two_best_structures = None


class TestLocal(Affine, Variant):
    """The empty path always exists, and paths differ in how many items they take."""

    local = True
    test_row_with_no_structure = test_huge_ties_lose_no_probability = None
    test_needed_stand_ins_in_sums = test_needed_stand_ins_in_the_best_structure_and_entropy = None

    def mass(self, marginals):
        """No path has two cells on one antidiagonal."""
        cells = marginals.sum(-1)[::-1]
        return max(1, *(np.trace(cells, k) for k in range(-len(cells), len(cells))))


class TestLocalInABand(TestLocal):
    band = 2


@pytest.mark.parametrize("mode", ["global", "local"])
@given(
    *[st.text("ACG", min_size=1, max_size=9)] * 2,
    st.sampled_from([(-1, -1), (-3, -0.5), (-0.5, -2), (-1.25, -0.25)]),
)
def test_against_biopython(mode, source, target, gaps):
    scores = dict(zip(["open_gap_score", "extend_gap_score"], gaps, strict=True))
    aligner = PairwiseAligner(mode=mode, match_score=2, mismatch_score=-1.5, **scores)
    same = np.array(list(source))[:, None] == np.array(list(target))
    dist = ss.AffineAlignmentCRF(np.where(same, 2, -1.5), *gaps, local=mode == "local")
    assert dist.max_score() == dist.score(dist.argmax()) == aligner.score(source, target)


def every_choice_of_ends(*quick):
    choices = (tuple(compress(ENDS, flags)) for flags in product([0, 1], repeat=4))
    marks = {ends: [] if ends in quick else pytest.mark.exhaustive for ends in choices}
    cases = [pytest.param(ends, marks=mark, id=" ".join(ends)) for ends, mark in marks.items()]
    return pytest.mark.parametrize("ends", cases)


@every_choice_of_ends(("source_start", "target_end"), ("source_end",))
@given(*[st.text("ACG", min_size=1, max_size=9)] * 2)
def test_free_ends_against_biopython(ends, source, target):
    """Biopython also lets two free ends meet, where parasail has the path pay for a move."""
    aligner = PairwiseAligner(
        match_score=2, mismatch_score=-1.5, open_gap_score=-3, extend_gap_score=-0.5
    )
    for end in ends:
        side = "left" if end.endswith("start") else "right"
        gap = "deletion" if end.startswith("source") else "insertion"
        setattr(aligner, f"{side}_{gap}_score", 0)
    apart = [-np.inf]
    for first, second, size in ("source", "target", len(source)), ("target", "source", len(target)):
        if f"{second}_end" in ends:
            apart.append(0 if f"{first}_start" in ends else -3 - 0.5 * (size - 1))
    same = np.array(list(source))[:, None] == np.array(list(target))
    dist = ss.AffineAlignmentCRF(np.where(same, 2, -1.5), -3, -0.5, free_ends=ends)
    assert dist.max_score() == dist.score(dist.argmax())
    assert max(dist.max_score(), *apart) == aligner.score(source, target)


def test_free_ends_with_no_overlap_or_no_items():
    lengths = {"lengths": [3, 0, 3, 0], "target_lengths": [3, 3, 0, 0]}
    ends = "source_start", "target_end"
    dist = ss.AffineAlignmentCRF(np.full((1, 3, 3), -30), -5, -1, free_ends=ends, **lengths)
    assert dist.max_score().tolist() == [-5, 0, 0, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free_ends": "start"}, "free_ends must be True, False or some of 'source_start'"),
        ({"free_ends": [True, False, True, False]}, "free_ends must be"),
        ({"free_ends": {"source_start": False}}, "free_ends must be"),
        ({"free_ends": "source_end", "local": True}, "free_ends needs local=False"),
    ],
)
def test_bad_free_ends(options, message):
    with pytest.raises(ValueError, match=message):
        ss.AffineAlignmentCRF(np.zeros((2, 2)), 0, 0, **options)


def test_local_alignments_are_counted_once_and_can_be_required():
    rng = np.random.default_rng(0)
    suite, scores = (
        TestLocal(),
        {"matches": rng.normal(size=(4, 3)), "gap_open": -1, "gap_extend": 1},
    )
    dist, truth = suite.build(scores), suite.truth(WORDS, scores)
    close(dist.log_partition(), truth.log_partition)
    partial = np.full((2, 5, 4), ss.UNKNOWN)
    partial[0, 2, 2], partial[1, 3, 1] = ss.ANY, MATCH
    agree = truth.structures[:, 2, 2] >= 0, truth.structures[:, 3, 1] == MATCH
    close(np.exp(dist.log_marginal(partial)), [truth.probs[own].sum() for own in agree])


def test_divergence_needs_the_same_kind_of_path():
    matches = np.zeros((5, 5))
    for options in {"local": True}, {"band": 2}, {"free_ends": True}:
        with pytest.raises(ValueError, match=f"q must have.* {min(options)}"):
            ss.AffineAlignmentCRF(matches, 0, 0).kl_divergence(
                ss.AffineAlignmentCRF(matches, 0, 0, **options)
            )

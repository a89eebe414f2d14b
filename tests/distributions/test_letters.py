"""Alignments of two sequences under a substitution matrix."""

import chex
import jax
import numpy as np
import pytest

import semistruct as ss
from tests.distributions import test_affine_alignment as affine
from tests.distributions.conformance import Variant, close
from tests.distributions.conformance.suite import by_length
from tests.distributions.test_alignment import Alignments

SOURCE, TARGET = np.array([2, 0, 3, 1]), np.array([1, 2, 1])
MATCH = ss.AlignmentCRF.MATCH


class Letters:
    """Paths with the same moves in another order tie, so there may be no one best structure."""

    padded = ("substitutions",)
    test_implicit_mle_compares_two_best_structures = test_shortest_arrays = None

    def shapes(self, words):
        return {"substitutions": (4, 3)} | dict.fromkeys(self.gaps, ())

    def build(self, scores, lengths=None):
        targets = None if lengths is None else by_length(self.targets, lengths)
        counts = {"lengths": lengths, "target_lengths": targets}
        options = {name: getattr(self.arrays, name) for name in self.options}
        return self.kind.from_sequences(SOURCE, TARGET, **scores, **counts, **options)

    def listing(self, length):
        def looked_up(name, at):
            if name == "moves":
                name, at = ("matches", np.subtract(at[:2], 1)) if at[2] == MATCH else ("gap", ())
            if name == "matches":
                return "substitutions", (SOURCE[at[0]], TARGET[at[1]])
            return name, at

        listed = self.arrays.listing(length)
        return [(y, [looked_up(*entry) for entry in entries]) for y, entries in listed]

    def test_row_with_no_structure(self):
        scores = self.draw()
        for array in scores.values():
            array[0] = -np.inf
        dist = self.build(scores, affine.LENGTHS)
        self.check_values(dist, self.enumerate(scores), "mild")
        assert not any(counts[0].any() for counts in dist.expected_counts().values())


class _Linear(Alignments):
    targets = affine.Affine.targets


class TestLinearGaps(Letters, _Linear, Variant):
    arrays, kind, gaps, options = _Linear(), ss.AlignmentCRF, ["gap"], ["band"]


class TestGlobal(Letters, affine.Affine, Variant):
    arrays, kind = affine.TestGlobal(), ss.AffineAlignmentCRF
    gaps, options = ["gap_open", "gap_extend"], ["band", "local", "free_ends"]


class TestSemiGlobal(TestGlobal):
    arrays = affine.TestSemiGlobal()


class TestLocal(TestGlobal):
    arrays, mass = affine.TestLocal(), affine.TestLocal.mass
    test_huge_ties_lose_no_probability = test_needed_stand_ins_in_sums = None
    test_needed_stand_ins_in_the_best_structure_and_entropy = None


class TestLocalInABand(TestLocal):
    arrays = affine.TestLocalInABand()


def by_letters_and_by_array(options):
    def pair(source, target, substitutions, **lengths):
        matches = jax.vmap(lambda x, y: substitutions[x][:, y])(source, target)
        if options is None:
            ours = ss.AlignmentCRF.from_sequences(source, target, substitutions, -1.0, **lengths)
            return ours, ss.AlignmentCRF.with_gaps(matches, -1.0, **lengths)
        given, rest = (-2.0, -0.5), options | lengths
        ours = ss.AffineAlignmentCRF.from_sequences(source, target, substitutions, *given, **rest)
        return ours, ss.AffineAlignmentCRF(matches, *given, **rest)

    return pair


@pytest.mark.parametrize(
    "options", [None, {"local": True}, {"free_ends": ("source_start", "target_end")}], ids=str
)
def test_they_equal_those_of_an_array_of_scores(options):
    rng, pair = np.random.default_rng(0), by_letters_and_by_array(options)
    source, target = rng.integers(0, 4, (3, 21)), rng.integers(0, 5, (3, 18))

    @jax.jit
    def answers(table):
        def of_one(side):
            def build(table):
                return pair(source, target, table, lengths=[21, 0, 9], target_lengths=17)[side]

            dist = build(table)
            total = jax.value_and_grad(lambda own: build(own).log_partition().sum())(table)
            return total, dist.max_score(), dist.score(dist.argmax())

        return of_one(0), of_one(1)

    ours, theirs = answers(rng.normal(size=(4, 5)).astype("f"))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"local": True}, {"free_ends": True}], ids=str)
def test_no_array_of_scores_is_built(options):
    def best(source, target, table):
        return ss.AffineAlignmentCRF.from_sequences(source, target, table, -2, -1, **options)

    n = 4000
    text = jax.ShapeDtypeStruct((n,), np.int32)
    program = jax.jit(lambda *given: best(*given).max_score()).lower(text, text, np.eye(4))
    assert program.compile().memory_analysis().temp_size_in_bytes < n * n / 8


def test_letters_are_checked_outside_their_padding():
    table = np.eye(3)
    with pytest.raises(ValueError, match=r"target must be from 0 to 2, .* got 3 at \[1\]"):
        ss.AlignmentCRF.from_sequences([0, 1], [0, 3], table, -1)
    with pytest.raises(ValueError, match="source must hold integers; number its letters"):
        ss.AffineAlignmentCRF.from_sequences("ACG", [0], table, -1, -1)
    padded = ss.AlignmentCRF.from_sequences([0, 1], [0, -100], table, -1, target_lengths=1)
    close(padded.max_score(), 0)
    traced = jax.jit(lambda x: ss.AlignmentCRF.from_sequences(x, [0], table, -1).max_score())
    assert np.isnan(traced(np.array([[0, 7], [0, 1]]))).tolist() == [True, False]

"""Backpointers, lookups and the usual scores of alignments, against the general ways."""

import copy
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from tests.engines.both_forms import on_kernels_and_portably

A = ss.AlignmentCRF
BUILDERS = {
    "warping": A.warping,
    "one to many": A.one_to_many,
    "gaps": lambda s, **lengths: A.with_gaps(s, s[..., 0] - 1, s[0, 0] - 1, **lengths),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [(5, 37), pytest.param((21, 4), marks=pytest.mark.exhaustive)], ids=str
)
@pytest.mark.parametrize("name", BUILDERS)
def test_the_usual_scores_answer_as_their_moves_do(name, shape):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(5, *shape)).astype("f")
    lengths = {
        "lengths": np.array([shape[0], 3, 4, 0, 0]),
        "target_lengths": np.array([shape[1], 4, 1, 2, 0]),
    }
    scores[1, 3:, 1:] = scores[1, 1:, 4:] = np.nan

    @jax.jit
    def answers(scores):
        def ask(scores, by_moves):
            dist = BUILDERS[name](scores, **lengths)
            dist = A(dist.moves, **lengths) if by_moves else dist
            return dist.log_partition() @ np.arange(1.0, 6), (dist.max_score(), dist.argmax())

        return [jax.grad(ask, has_aux=True)(scores, by_moves) for by_moves in (False, True)]

    for ours, theirs in zip(*map(jax.tree.leaves, answers(scores)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, equal_nan=False)


def test_one_to_many_counts_the_ways_to_cut_the_target():
    dist = A.one_to_many(np.zeros((3, 6)), target_lengths=[6, 3, 2])
    assert dist.evaluate(ss.Count()).tolist() == [10, 1, 0]


def test_a_changed_alignment_forgets_what_it_was_built_from():
    dist = A.warping(np.ones((2, 2)))
    assert dist.max_score() == 3
    assert dist.with_temperature(2.0).max_score() == 1.5
    assert jax.tree.map(lambda moves: 2 * moves, dist).max_score() == 6
    assert jax.tree.structure(dist) == jax.tree.structure(A(dist.moves))
    assert b"_Compact" not in pickle.dumps(dist)
    assert copy.deepcopy(dist).max_score() == 3


@pytest.mark.slow
def test_forced_alignment_by_backpointers(monkeypatch):
    """With fewer symbols than labels, the labels' scores are looked up frame by frame."""
    rng = np.random.default_rng(0)
    logits, labels = rng.normal(size=(4, 70, 4)).astype("f"), rng.integers(1, 4, (4, 19))
    logits[0, 9] = 0
    logits[1, 50:] = np.nan

    def align(logits):
        lengths = {"lengths": [70, 50, 9, 5], "label_lengths": [19, 11, 0, 6]}
        return ss.CTC(logits, labels, normalise=False, **lengths).argmax()

    on_kernels, plain = on_kernels_and_portably(align, monkeypatch, logits)
    assert_array_equal(np.delete(on_kernels, 9, 1), np.delete(plain, 9, 1))
    # In doubles, a frame that is masked throughout rounds no other score away.
    logits[0, 9] = -1e9
    assert_array_equal(np.delete(align(logits), 9, 1), np.delete(plain, 9, 1))
    assert (on_kernels[:, 0] >= 0).tolist() == [True, True, True, False]

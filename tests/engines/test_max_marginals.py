"""Max-marginals as an outside pass. The conformance suite checks their values by enumeration."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.distributions.shared import max_marginals
from tests.engines.both_forms import on_kernels_and_portably

SPANS = np.random.default_rng(0).normal(size=(6, 6, 2)).astype("f")


def test_the_gradient_is_the_best_structure_with_the_part():
    bonus = np.zeros_like(SPANS)
    bonus[1, 3, 1] = 100
    forced = ss.TreeCRF(SPANS + bonus)
    found = jax.grad(lambda spans: ss.TreeCRF(spans).max_marginals()[1, 3, 1])(SPANS)
    assert_array_equal(found, forced.to_parts(forced.argmax()))


def test_parts_are_told_apart_past_what_a_float_can_count(monkeypatch):
    expected = ss.TreeCRF(SPANS).max_marginals()
    monkeypatch.setattr(max_marginals, "_EXACT", 16)
    jax.clear_caches()
    assert_array_equal(ss.TreeCRF(SPANS).max_marginals(), expected)


@pytest.mark.slow
def test_a_long_grid_on_a_kernel_and_portably(monkeypatch):
    pairs = np.random.default_rng(0).normal(size=(3, 70, 45)).astype("f")

    def answers(pairs):
        dist = ss.AlignmentCRF.warping(pairs, lengths=np.array([70, 1, 33]))
        return dist.max_marginals(), dist.max_score()

    (ours, best), (theirs, _) = on_kernels_and_portably(answers, monkeypatch, pairs)
    assert_allclose(ours, theirs, atol=1e-4)
    assert_allclose(ours.max((1, 2, 3)), best, rtol=1e-6)

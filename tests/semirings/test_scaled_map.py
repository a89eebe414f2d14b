import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import semistruct as ss
from semistruct.semirings.base import LinearMap


def apply(matrix, left, right):
    linear_map = ss.Log()._linear_map(matrix)
    return linear_map((left[0, :, None] + right[0]).ravel()), linear_map.on_pairs(left, right)


def draw(seed, scale, forbidden):
    rng = np.random.default_rng(seed)
    return [
        np.where(rng.random(shape) < forbidden, -np.inf, scale * rng.normal(size=shape)).astype("f")
        for shape in [(2, 6, 4), (2, 5, 2), (2, 5, 3)]
    ]


apply_each = jax.jit(jax.vmap(apply))


@given(st.integers(0, 10**6), st.sampled_from([1, 20, 50, 300]), st.sampled_from([0, 0.3, 0.7]))
def test_matches_log_sum_exp(seed, scale, forbidden):
    matrix, left, right = draw(seed, scale, forbidden)
    pairs = (left[..., None].astype(float) + right[..., None, :]).reshape(2, 5, 6, 1)
    terms = pairs + matrix[:, None]
    expected = logsumexp(terms[:, 0], 1), logsumexp(terms, (1, 2))
    assert_allclose(apply_each(matrix, left, right), expected, atol=2e-6 * scale, equal_nan=False)


def test_a_large_matrix_falls_back_in_chunks():
    rng = np.random.default_rng(0)
    vector, matrix = (300 * rng.normal(size=shape).astype("f") for shape in [300, (300, 301)])
    terms = vector[:, None].astype(float) + matrix
    value, pull = jax.vjp(lambda matrix: ss.Log()._linear_map(matrix)(vector), matrix)
    assert_allclose(value, logsumexp(terms, 0), rtol=1e-6)
    assert_allclose(pull(np.ones_like(value))[0], softmax(terms, 0), atol=1e-4)


@pytest.mark.parametrize(("scale", "forbidden", "falls_back"), [(5, 0.7, False), (300, 0, True)])
def test_only_underflow_leaves_the_fast_path(monkeypatch, scale, forbidden, falls_back):
    """Under `vmap` too, where a plain `cond` would run both branches."""
    calls, plain = [], LinearMap.__call__

    def spy(self, vector):
        jax.debug.callback(lambda: calls.append(1))
        return plain(self, vector)

    monkeypatch.setattr(LinearMap, "__call__", spy)
    jax.block_until_ready(jax.jit(jax.vmap(lambda *a: apply(*a)))(*draw(0, scale, forbidden)))
    jax.effects_barrier()
    assert bool(calls) == falls_back

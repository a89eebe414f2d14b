import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from semistruct.engines.portable import windows


def by_windows(array, start):
    array, block = windows.read_and_pass(array, [start], [2])
    array = windows.write(array, [start + 1], block**2, adds=True)
    return windows.write(array, [0, 1], windows.read(array, [start, 0], [3, 1]) ** 2)


def by_slices(array, start):
    block = lax.dynamic_slice_in_dim(array, start, 2)
    array += lax.dynamic_update_slice_in_dim(jnp.zeros_like(array), block**2, start + 1, 0)
    return array.at[:3, 1:2].set(lax.dynamic_slice(array, [start, 0], [3, 1]) ** 2)


@pytest.mark.parametrize("start", [np.int32(1), np.array([1, 2], np.int32)])
def test_windows_have_the_values_and_derivatives_of_slices(start):
    arrays = np.random.default_rng(0).normal(size=(5, 2, 3)).astype("f")

    def derivatives(function):
        mapped = jax.vmap(function, (1, 0 if start.ndim else None))
        gradient = jax.grad(lambda a: jnp.sin(mapped(a, start)).sum())
        return jax.jit(lambda a: (mapped(a, start), *jax.jvp(gradient, (a,), (a,))))(arrays)

    for ours, theirs in zip(derivatives(by_windows), derivatives(by_slices), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)

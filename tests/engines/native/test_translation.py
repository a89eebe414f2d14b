"""JAX functions as native code, against JAX itself and against NumPy in doubles."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from semistruct.engines.native import handler, jaxprs, machine
from semistruct.engines.native.code import INT64
from semistruct.engines.native.frame import SCRATCH, Frame, Place, leaves_of

WIDTH = 8


def natively(function, *arrays):
    """`vmap(function)(*arrays)`, as a list."""
    program, count = jax.make_jaxpr(function)(*(a[0] for a in arrays)), len(arrays[0])
    types = [jax.ShapeDtypeStruct((count, *a.shape), a.dtype) for a in program.out_avals]
    scratch = jax.ShapeDtypeStruct((64,), np.uint8)
    results = leaves_of({"out": (types, 1), SCRATCH: ([scratch], 1)})
    frame = Frame(leaves_of({"in": (arrays, 1)}), results, WIDTH, True)
    rows = frame.task.block * WIDTH + frame.function.iota(WIDTH, INT64)
    place = Place(frame.function.constant(0), rows, rows < count)
    found = jaxprs.translate(frame.function, program, frame.arrays["in"].gather(place))
    frame.arrays["out"].scatter(place, found)
    frame.function.finish()
    name = machine.loaded(handler.with_handler(frame.function), machine.host())
    numbers = np.array([math.ceil(count / WIDTH), 1, 1, 1, 0], np.int64)
    return jax.ffi.ffi_call(name, [*types, scratch])(*arrays, numbers=numbers)[:-1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.pad(x.T[::-1, 1:], [(1, 0), (0, 2)], constant_values=3).reshape(-1),
        lambda x: jnp.concatenate(jnp.split(x, [1], 1)[::-1], 1) * jnp.arange(3.0),
        lambda x: jnp.stack([*x]).prod(0) + x.min((0, 1)) + jax.nn.logsumexp(x, 0),
        lambda x: (x.round().argmax(1), x.argmin(0), (x > 0).all(0), (x > 0).sum(), lax.round(x)),
        lambda x: (x**3, x**-2, abs(x) ** x, jnp.sign(x), jnp.clip(x, -1, 0.5), lax.rsqrt(x * x)),
        lambda x: (jnp.sin(x), jnp.cos(x), jnp.arctan2(*x), jnp.exp2(x), jnp.floor(x), jnp.ceil(x)),
        lambda x: lax.reduce(x, np.float32(0.5), lambda a, b: jnp.where(a > b, a, b), (1,)),
        jax.grad(lambda x: (jax.nn.softmax(x[:, ::2]) ** 2).sum() + x.max()),
    ],
)
def test_small_arrays(function):
    arrays = np.random.default_rng(0).normal(size=(50, 2, 3)).astype("f")
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(arrays))
    for ours, theirs in zip(natively(function, arrays), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.int32, np.uint8])
def test_integers_at_their_edges(dtype):
    """In the processor's own instructions, some of these end the process."""
    info = np.iinfo(dtype)
    edges = np.array([info.min, -1, 0, 1, 7, info.bits, info.max]).astype(dtype)
    left, right = (grid.ravel() for grid in np.meshgrid(edges, edges))
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic

    def function(a, b):
        found = [own(a, b) for own in (lax.div, lax.rem, lax.max, lax.lt, lax.mul, *shifts)]
        return *found, ~a, abs(a), jnp.sign(a), (a.astype("f") * 1e10).astype(dtype)

    expected = jax.jit(jax.vmap(function))(left, right)
    for ours, theirs in zip(natively(function, left, right), expected, strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_are_precise(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    sizes = np.exp(rng.uniform(np.log(info.tiny) + 1, np.log(info.max), 4000))
    near = rng.uniform(-1, 1, 4000) * rng.choice([1, 10, np.log(info.max) - 3], 4000)
    edges = [0, 1, -1, np.inf, -np.inf, np.nan, info.max, info.min]
    x = np.concatenate([sizes, -sizes, near, 1 + near / 1e3, edges]).astype(dtype)
    names = "exp", "log", "log1p", "expm1", "tanh"
    with jax.enable_x64(), np.errstate(all="ignore"):
        found = natively(lambda x: [*(getattr(lax, n)(x) for n in names), lax.logistic(x)], x)
        long = x.astype(np.longdouble)
        expected = [*(getattr(np, name)(long) for name in names), 1 / (1 + np.exp(-long))]
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs.astype(dtype), rtol=3 * info.eps, atol=4 * info.tiny)

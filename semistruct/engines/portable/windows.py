"""Reading and writing a block of an array at a traced corner, in place in reverse mode too.

JAX transposes a slice into a whole array of zeros, which is then added to another. Here a read also
hands the array on, so its transpose adds to just the block. Under `vmap` these stay slices, where
JAX's own become gathers and scatters with bounds checks to compile.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Int

from semistruct.engines.common import settings
from semistruct.semirings import numerics
from semistruct.semirings.values import Value

# Where a block starts on each of the first axes. One out of bounds is moved to the nearest.
Corner = Sequence[Int[ArrayLike, ""]]


def read(value: Value, corner: Corner, sizes: Sequence[int]) -> Value:
    """The block with these `sizes` along the first axes."""
    return read_and_pass(value, corner, sizes)[1]


def read_and_pass(value: Value, corner: Corner, sizes: Sequence[int]) -> tuple[Value, Value]:
    """`value` again, which any later use should take in its place, and the block."""
    leaves, structure = jax.tree.flatten(value)
    bind = partial(_read.bind, axis=0, sizes=tuple(sizes), is_stored=False)
    passed, blocks = zip(*(bind(leaf, *map(jnp.int32, corner)) for leaf in leaves), strict=True)
    return jax.tree.unflatten(structure, passed), jax.tree.unflatten(structure, blocks)


def write(value: Value, corner: Corner, block: Value, *, adds: bool = False) -> Value:
    """`value` with `block` in place of the entries at `corner`, or if it `adds`, added to them."""

    def of_leaf(leaf: Array, new: Array) -> Array:
        if leaf.dtype == jax.dtypes.float0:  # The tangent of an integer leaf.
            return leaf
        combine = lax.add if adds else None
        return writing.bind(leaf, new, *map(jnp.int32, corner), axis=0, combine=combine)

    return jax.tree.map(of_leaf, value, block)


# From here on, an array's first `axis` axes are those of enclosing `vmap`s.


def _starts(array: Array, corner: Sequence[Array], axis: int) -> list[Array]:
    zero = jnp.int32(0)
    return [*[zero] * axis, *corner, *[zero] * (array.ndim - axis - len(corner))]


def _block_shape(array: Any, axis: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
    return (*array.shape[:axis], *sizes, *array.shape[axis + len(sizes) :])


@settings.standard()
def _sliced(array: Array, *corner: Array, axis: int, sizes: tuple, is_stored: bool) -> list[Array]:
    starts, shape = _starts(array, corner, axis), _block_shape(array, axis, sizes)
    block = lax.dynamic_slice(array, starts, shape, allow_negative_indices=False)
    return [array, numerics.computed_once(block) if is_stored else block]


def written(
    array: Array, block: Array, *corner: Array, axis: int, combine: Callable | None
) -> Array:
    """What the primitive `writing` stands for."""
    starts = _starts(array, corner, axis)
    if combine:
        old = lax.dynamic_slice(array, starts, block.shape, allow_negative_indices=False)
        block = combine(old, block)
    return lax.dynamic_update_slice(array, block, starts, allow_negative_indices=False)


def _read_types(array: Any, *_: Any, axis: int, sizes: tuple, is_stored: bool) -> list[Any]:
    return [array, array.update(shape=_block_shape(array, axis, sizes))]


def _no_change(array: Array) -> ad.Zero:
    return ad.Zero(jax.typeof(array).to_tangent_aval())


def _read_jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    results = [primals[0], _read.bind(*primals, **params)[1]]
    if isinstance(tangents[0], ad.Zero) or tangents[0].dtype == jax.dtypes.float0:
        return results, [*map(_no_change, results)]
    return results, _read.bind(tangents[0], *primals[1:], **params)


def _writing_jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    result = writing.bind(*primals, **params)
    if not jnp.issubdtype(result.dtype, jnp.inexact):
        return result, _no_change(result)
    return result, writing.bind(*map(ad.instantiate_zeros, tangents[:2]), *primals[2:], **params)


def _read_transpose(
    cotangents: Sequence[Any], _: Any, *corner: Array, axis: int, **__: Any
) -> list:
    whole, block = cotangents
    if not isinstance(block, ad.Zero):
        whole = writing.bind(
            ad.instantiate_zeros(whole), block, *corner, axis=axis, combine=lax.add
        )
    return [whole, *(None for _ in corner)]


def _writing_transpose(
    slope: Any, array: Any, block: Any, *corner: Array, axis: int, combine: Callable | None
) -> list[Any]:
    shape = block.aval.shape if ad.is_undefined_primal(block) else block.shape
    # If XLA read the block again for each of its users, it would copy the array before a write.
    options = {"axis": axis, "sizes": shape[axis : axis + len(corner)], "is_stored": True}
    whole, part = _read.bind(ad.instantiate_zeros(slope), *corner, **options)
    if not combine:
        whole = writing.bind(whole, jnp.zeros_like(part), *corner, axis=axis, combine=None)
    pairs = (array, whole), (block, part)
    return [own if ad.is_undefined_primal(of) else None for of, own in pairs] + [None] * len(corner)


def _batch(primitive: Primitive, arrays: int, operands: Any, axes: Any, **params: Any) -> Any:
    """The first operands are `arrays`, and the rest are the corner."""
    if any(axis is not None for axis in axes[arrays:]):
        results = jax.vmap(partial(primitive.impl, **params), tuple(axes))(*operands)
    else:
        size = next(a.shape[n] for a, n in zip(operands, axes, strict=True) if n is not None)
        in_front = (
            lax.broadcast(array, [size]) if axis is None else jnp.moveaxis(array, axis, 0)
            for array, axis in zip(operands[:arrays], axes, strict=False)
        )
        deeper = params | {"axis": params["axis"] + 1}
        results = primitive.bind(*in_front, *operands[arrays:], **deeper)
    return results, [0, 0] if primitive.multiple_results else 0


_read = Primitive("semistruct_read_window")
_read.multiple_results = True
_read.def_impl(_sliced)
_read.def_abstract_eval(_read_types)
ad.primitive_jvps[_read] = _read_jvp
ad.primitive_transposes[_read] = _read_transpose
batching.primitive_batchers[_read] = partial(_batch, _read, 1)
mlir.register_lowering(_read, mlir.lower_fun(_sliced))

writing = Primitive("semistruct_write_window")
writing.def_impl(written)
writing.def_abstract_eval(lambda array, *_, **__: array)
ad.primitive_jvps[writing] = _writing_jvp
ad.primitive_transposes[writing] = _writing_transpose
batching.primitive_batchers[writing] = partial(_batch, writing, 2)
mlir.register_lowering(writing, mlir.lower_fun(written, multiple_results=False))

"""Array operations on semiring values, which are pytrees.

The leaves of a value share their leading axes, which the dynamic programs index. A leaf may
have further axes of its own, so everything here counts axes from the front.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

Value: TypeAlias = PyTree[Array]


def index(value: Value, key: Any) -> Value:
    """`value[key]`, leaf by leaf."""
    return jax.tree.map(lambda leaf: leaf[key], value)


def take(value: Value, position: Int[ArrayLike, ""], axis: int = 0) -> Value:
    """The entry at a traced `position` along `axis`, which must be in bounds."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, position, axis, keepdims=False, allow_negative_indices=False
        ),
        value,
    )


def put(value: Value, start: Int[ArrayLike, ""], block: Value, axis: int = 0) -> Value:
    """`value` with `block` written from `start` along `axis`. It must stay in bounds."""

    def write(leaf: Array, new: Array) -> Array:
        if leaf.dtype == jax.dtypes.float0:  # The tangent of an integer leaf.
            return leaf
        # Unlike `dynamic_update_slice`, this gains no bounds check under `vmap`.
        axes = lax.ScatterDimensionNumbers(tuple(range(new.ndim)), (), (axis,))
        offset = jnp.asarray(start, jnp.int32)[None]
        return lax.scatter(leaf, offset, new, axes, unique_indices=True, mode="promise_in_bounds")

    return jax.tree.map(write, value, block)


def length(value: Value) -> int:
    """The size of the first axis."""
    return jax.tree.leaves(value)[0].shape[0]


def stack(values: list[Value]) -> Value:
    """Values of one shape, along a new first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *values)


def concatenate(values: list[Value]) -> Value:
    """Values joined along their first axis."""
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *values)


def move_axis(value: Value, source: int, destination: int) -> Value:
    """`jnp.moveaxis`, leaf by leaf."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), value)


def merge_axes(value: Value, first: int = 0) -> Value:
    """Axes `first` and `first + 1` as one."""
    return jax.tree.map(lambda leaf: lax.collapse(leaf, first, first + 2), value)


def full_like(like: Value, constant: Value, count: int | None = None) -> Value:
    """`constant` in the shape and dtypes of `like`, with `count` as the first axis if given."""

    def fill(leaf: Array, filler: Array) -> Array:
        shape = leaf.shape if count is None else (count, *leaf.shape[1:])
        return jnp.broadcast_to(jnp.asarray(filler, leaf.dtype), shape)

    return jax.tree.map(fill, like, constant)


def pad(value: Value, constant: Value, before: int, after: int) -> Value:
    """`value` with copies of `constant` at both ends of its first axis."""
    return concatenate(
        [full_like(value, constant, before), value, full_like(value, constant, after)]
    )


def shift(value: Value, constant: Value) -> Value:
    """`value` moved one place up its first axis, with `constant` in front."""
    return pad(index(value, slice(-1)), constant, 1, 0)


def resize(value: Value, constant: Value, *sizes: int) -> Value:
    """`value` with its first axes cut, or padded with `constant`, to `sizes`."""

    def fit(leaf: Array, filler: Array) -> Array:
        shape = (*sizes, *leaf.shape[len(sizes) :])
        widths = [(0, new - old, 0) for new, old in zip(shape, leaf.shape, strict=True)]
        return _padded(leaf, filler, widths)

    return jax.tree.map(fit, value, constant)


def select(condition: Bool[Array, "*leading"], value: Value, otherwise: Value) -> Value:
    """`value` where `condition` holds and `otherwise`, which may be a constant, elsewhere."""

    def choose(leaf: Array, other: Array) -> Array:
        own_axes = tuple(range(jnp.ndim(condition), leaf.ndim))
        return jnp.where(jnp.expand_dims(condition, own_axes), leaf, jnp.asarray(other, leaf.dtype))

    return jax.tree.map(choose, value, otherwise)


def shape(value: Value) -> tuple[int, ...]:
    """The shape of the first leaf, which begins with the axes that all the leaves share."""
    return jax.tree.leaves(value)[0].shape


def broadcast(value: Value, *sizes: int) -> Value:
    """`value` with its first axes stretched to `sizes`."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, sizes + leaf.shape[len(sizes) :]), value
    )


def broadcast_scalar(value: Value, *sizes: int) -> Value:
    """Copies of one value, along new first axes."""
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, sizes), value)


def slide(value: Value, constant: Value, axis: int, offset: int, size: int) -> Value:
    """`value[offset : offset + size]` along `axis`, with `constant` where that is out of bounds."""
    old = shape(value)[axis]
    start, stop = (min(max(end, 0), old) for end in (offset, offset + size))
    before = min(max(-offset, 0), size)

    def fit(leaf: Array, filler: Array) -> Array:
        part = lax.slice_in_dim(leaf, start, stop, axis=axis) if stop - start < old else leaf
        widths = [(0, 0, 0)] * leaf.ndim
        widths[axis] = before, size - before - (stop - start), 0
        return _padded(part, filler, widths) if stop - start < size else part

    return jax.tree.map(fit, value, constant)


def _padded(leaf: Array, filler: ArrayLike, widths: list[tuple[int, int, int]]) -> Array:
    filler = jnp.asarray(filler, leaf.dtype)
    if filler.ndim == 0:
        return lax.pad(leaf, filler, widths)
    is_old = lax.pad(jnp.ones(leaf.shape, bool), False, widths)
    return jnp.where(is_old, _padded(leaf, 0, widths), filler)


def window(value: Value, start: Int[ArrayLike, ""], count: int) -> Value:
    """`value[start : start + count]` for a traced `start`, which must keep it in bounds."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, start, count, allow_negative_indices=False),
        value,
    )


def overwrite(value: Value, start: Int[ArrayLike, ""], block: Value) -> Value:
    """As `put` along the first axis, but as a slice, which XLA can update in place."""
    write = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, new: write(leaf, new, start), value, block)


def floats(tree: PyTree) -> list[Array]:
    """The leaves that have derivatives."""
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def with_floats(tree: PyTree, new: Iterable[Array]) -> PyTree:
    """`tree` with `new` in place of its `floats`."""
    remaining = iter(new)
    return jax.tree.map(lambda leaf: next(remaining) if floats(leaf) else leaf, tree)

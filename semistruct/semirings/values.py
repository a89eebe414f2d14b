"""Array operations on semiring values, which are pytrees.

The leaves of a value share their leading axes, which the dynamic programs index. A leaf may
have further axes of its own, so everything here counts axes from the front.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

Value: TypeAlias = PyTree[Array]


def index(value: Value, key: Any) -> Value:
    """`value[key]`, leaf by leaf."""
    return jax.tree.map(lambda leaf: leaf[key], value)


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
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, first, first + 2), value)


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


def select(condition: Bool[Array, "*leading"], value: Value, otherwise: Value) -> Value:
    """`value` where `condition` holds and `otherwise`, which may be a constant, elsewhere."""

    def choose(leaf: Array, other: Array) -> Array:
        own_axes = tuple(range(jnp.ndim(condition), leaf.ndim))
        return jnp.where(jnp.expand_dims(condition, own_axes), leaf, jnp.asarray(other, leaf.dtype))

    return jax.tree.map(choose, value, otherwise)

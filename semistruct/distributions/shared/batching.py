"""Broadcasting batch shapes by `vmap`, so that a shared array is never copied per example."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

Shape: TypeAlias = tuple[int, ...]

# A product with a small matrix adds its terms one by one, so over a long batch axis the gradient of
# a small shared array would drift. Each block of examples then gets a copy, and those are summed.
_LONG, _BLOCK, _MOST_COPIED = 2048, 64, 1024


class Batched(NamedTuple):
    """A pytree, and for each of its leaves the leading axes that are batch axes."""

    tree: Any
    shapes: list[Shape]


def map_examples(function: Callable[..., Any], *arguments: Batched) -> Any:
    """`function` on each example of the arguments' broadcast batch, with that batch in front."""
    leaves, structure = jax.tree.flatten([argument.tree for argument in arguments])
    shapes = [shape for argument in arguments for shape in argument.shapes]
    batch = jnp.broadcast_shapes(*shapes)

    def mapped(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    for axis in range(-1, -len(batch) - 1, -1):
        in_axes = [0 if len(shape) >= -axis and shape[axis] != 1 else None for shape in shapes]
        mapped = _over_axis(mapped, in_axes, batch[axis])
    return mapped(
        *(
            jnp.squeeze(leaf, [axis for axis, size in enumerate(shape) if size == 1])
            for leaf, shape in zip(leaves, shapes, strict=True)
        )
    )


def _over_axis(function: Callable[..., Any], in_axes: list[int | None], size: int) -> Callable:
    """`jax.vmap`, by blocks if the axis is long and a small array is shared along it."""
    whole, blocks = jax.vmap(function, in_axes, axis_size=size), -(-size // _BLOCK)

    def is_copied(leaf: jax.Array) -> bool:
        return jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size <= _MOST_COPIED

    def in_blocks(leaf: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return jax.lax.broadcast(leaf, [blocks]) if is_copied(leaf) else leaf
        padded = jnp.concatenate([leaf, leaf[: blocks * _BLOCK - size]])
        return padded.reshape(blocks, _BLOCK, *leaf.shape[1:])

    def by_blocks(*leaves: jax.Array) -> Any:
        pairs = [*zip(leaves, in_axes, strict=True)]
        if not any(axis is None and is_copied(leaf) for leaf, axis in pairs):
            return whole(*leaves)
        outer = [None if axis is None and not is_copied(leaf) else 0 for leaf, axis in pairs]
        results = jax.vmap(jax.vmap(function, in_axes), outer)(*map(in_blocks, leaves, in_axes))
        return jax.tree.map(lambda result: jax.lax.collapse(result, 0, 2)[:size], results)

    return by_blocks if isinstance(size, int) and size > _LONG else whole

"""Broadcasting batch shapes by `vmap`, so that a shared array is never copied per example."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

Shape: TypeAlias = tuple[int, ...]


class Batched(NamedTuple):
    """A pytree, and for each of its leaves the leading axes that are batch axes."""

    tree: Any
    shapes: list[Shape]


def map_examples(function: Callable[..., Any], *arguments: Batched) -> Any:
    """`function` on each example of the arguments' broadcast batch, with that batch in front."""
    leaves, structure = jax.tree.flatten([argument.tree for argument in arguments])
    shapes = [shape for argument in arguments for shape in argument.shapes]
    batch = np.broadcast_shapes(*shapes)

    def mapped(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    for axis in range(-1, -len(batch) - 1, -1):
        in_axes = [0 if len(shape) >= -axis and shape[axis] != 1 else None for shape in shapes]
        mapped = jax.vmap(mapped, in_axes=in_axes, axis_size=batch[axis])
    return mapped(
        *(
            leaf.squeeze([axis for axis, size in enumerate(shape) if size == 1])
            for leaf, shape in zip(leaves, shapes, strict=True)
        )
    )

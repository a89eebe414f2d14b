"""Loops and sums over one graph's nodes, in a form for a CPU kernel and a form for any device.

A kernel holds no matrix product, and XLA hands a large plain sum to a library that a kernel cannot
call. So in a kernel both are loops over rows.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.semirings import numerics, values

T = TypeVar("T")

_VECTOR = 8


class Loops(NamedTuple):
    """The forms for a graph with `length` words, in arrays that have room for `most`."""

    in_kernel: bool
    length: Int[Array, ""]
    most: int

    @property
    def size(self) -> int:
        """How many nodes to pad to, so that rows are whole vectors."""
        return (self.most // _VECTOR + 1) * _VECTOR

    def over_words(self, step: Callable[[Array, T], T], state: T, reverse: bool = False) -> T:
        """`step(word, state)` for each word in turn. Only a kernel skips the padding."""
        if not self.in_kernel:
            words = jnp.arange(1, self.most + 1, dtype=jnp.int32)
            return lax.scan(lambda s, word: (step(word, s), None), state, words, reverse=reverse)[0]
        last = self.length.astype(jnp.int32)
        return by_steps(lambda i, s: step(last - i if reverse else i + 1, s), 0, last, state)

    def column_peaks(self, matrix: Float[Array, "rows m"]) -> Float[Array, " m"]:
        """The maximum of each column, as a constant."""
        if not self.in_kernel:
            return numerics.peak(matrix, 0)
        return _folded(jnp.maximum, lax.stop_gradient(matrix))

    def column_sums(self, matrix: Float[Array, "rows m"]) -> Float[Array, " m"]:
        """The sum of each column."""
        return _folded(jnp.add, matrix) if self.in_kernel else matrix.sum(0)

    def sum(self, vector: Float[Array, " size"]) -> Float[Array, ""]:
        """The sum of a row."""
        if not self.in_kernel:
            return vector.sum()
        return reduce(operator.add, self.column_sums(vector.reshape(-1, _VECTOR)))

    def running_sums(self, vector: Float[Array, " size"]) -> Float[Array, " size"]:
        """The sum of the entries before each one."""
        if not self.in_kernel:
            return values.shift(vector.cumsum(), 0)
        return lax.scan(lambda total, x: (total + x, total), jnp.zeros_like(vector[0]), vector)[1]

    def put(self, value: T, position: Int[Array, ""], entry: T, axis: int = 0) -> T:
        """`value` with `entry` at `position` along `axis`. A kernel holds no scatter."""
        block = values.index(entry, (slice(None),) * axis + (None,))
        if not self.in_kernel:
            return values.put(value, position, block, axis)
        return jax.tree.map(
            lambda leaf, new: lax.dynamic_update_slice_in_dim(
                leaf, new, position, axis, allow_negative_indices=False
            ),
            value,
            block,
        )


def _folded(
    combine: Callable[[Array, Array], Array], matrix: Float[Array, "rows m"]
) -> Float[Array, " m"]:
    def step(row: Array, total: Array) -> Array:
        return combine(total, values.take(matrix, row))

    return by_steps(step, 1, len(matrix), matrix[0])


def by_steps(
    step: Callable[[Array, T], T], start: ArrayLike, stop: ArrayLike, state: T, stride: int = 1
) -> T:
    """`step(index, state)` for each index in `range(start, stop, stride)`."""
    return lax.while_loop(
        lambda loop: loop[0] < stop,
        lambda loop: (loop[0] + stride, step(*loop)),
        (jnp.int32(start), state),
    )[1]

"""The charts of a whole batch, read and written a tile at a time, and the loops over them.

Cells lie in one flat array, by width, then start, then example. A tile is a short run of it, so a
step is arithmetic on whole vectors at any batch size, and each loop runs only as far as it must.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from semistruct.algorithms.chart import Index, window
from semistruct.semirings import values
from semistruct.semirings.values import Value

T = TypeVar("T")

# Terms that are added in one step of a sum. The last step overshoots into a chart's margin.
TERMS = 4
# Enough numbers to pay for finding them, and few enough spans that a row's last tile wastes little.
_NUMBERS_IN_A_TILE, _MOST_SPANS_IN_A_TILE = 128, 32
_VECTOR = 32


@dataclass(frozen=True)
class Tiling:
    """Where the spans over `size` positions lie, for `batch` examples."""

    size: int
    batch: int

    @property
    def spans(self) -> int:
        """How many neighbouring spans a tile has."""
        return int(np.clip(_NUMBERS_IN_A_TILE // self.batch, 1, _MOST_SPANS_IN_A_TILE))

    @property
    def _numbers(self) -> int:
        """A tile runs on into the next one, so that its vector loops have no remainder."""
        return -(-self.spans * self.batch // _VECTOR) * _VECTOR

    @property
    def _pitch(self) -> int:
        return self.size + -(-self._numbers // self.batch) + TERMS

    def offset(self, width: Index, start: Index, split: Index | None = None) -> Index:
        """Where the first example's cell lies."""
        row = width + TERMS if split is None else (width + TERMS) * (self.size + TERMS) + split
        return (row * self._pitch + start) * self.batch

    def pack(self, weights: Value, zero: Value, of_splits: bool = False) -> Value:
        """The chart of `weights[example, first, last]`, or `[example, first, last, inner]`."""
        size, splits = self.size, self.size + TERMS if of_splits else 1
        width, split, first = jnp.ogrid[-TERMS : size + TERMS + 1, :splits, : self._pitch]
        source = first * size + first + width
        source = (source * size + first + split if of_splits else source).ravel()
        is_span = ((width >= 0) & (first + width < size) & (split <= width)).ravel()

        def gather(leaf: Array) -> Array:
            by_cell = jnp.moveaxis(lax.collapse(leaf, 1, 3 + of_splits), 0, 1)
            return by_cell.at[source].get(mode="clip", wrap_negative_indices=False)

        return values.merge_axes(values.select(is_span, jax.tree.map(gather, weights), zero))

    def unpack(self, chart: Value, of_splits: bool = False) -> Value:
        """The inverse of `pack`. What is not a span, or not inside one, comes from the margin."""
        first, last, *inner = jnp.ogrid[(slice(self.size),) * (2 + of_splits)]
        split = inner[0] - first if of_splits else None
        is_span = (first <= last) if split is None else (split >= 0) & (inner[0] <= last)
        source = jnp.where(is_span, self.offset(last - first, first, split) // self.batch, 0)

        def gather(leaf: Array) -> Array:
            by_cell = leaf.reshape(-1, self.batch).at[source]
            return jnp.moveaxis(by_cell.get(mode="clip", wrap_negative_indices=False), -1, 0)

        return jax.tree.map(gather, chart)

    def empty(self, like: Value, zero: Value) -> Value:
        """A chart of `zero`, with the types of `like`."""
        return values.full_like(like, zero, int(self.offset(self.size + TERMS + 1, 0)))

    def tile(self, chart: Value, width: Index, start: Index, split: Index | None = None) -> Value:
        """The tile of spans from `start` on. It may reach into the margin."""
        return window(chart, self.offset(width, start, split), self._numbers)

    def row(
        self, chart: Value, width: Index, start: Index = 0, split: Index | None = None
    ) -> Value:
        """As `tile`, but as long as a whole row."""
        return window(chart, self.offset(width, start, split), self._pitch * self.batch)

    def with_row(self, chart: Value, row: Value, width: Index, split: Index | None = None) -> Value:
        """`chart` with one row replaced."""
        return _overwrite(chart, row, self.offset(width, 0, split))

    def room(self, lengths: Int[Array, " batch"]) -> Int[Array, " row"]:
        """At each place in a row, how many of its example's positions lie from its start on."""
        return (lengths - jnp.arange(self._pitch, dtype=lengths.dtype)[:, None]).ravel()

    def by_tiles(self, compute: Callable[[Array, Value], Value], count: Index, row: Value) -> Value:
        """`row`, with `compute(start, tile)` in place of each tile of its first `count` spans.

        Charts are only read meanwhile: to write to one here, XLA would copy it at every tile.
        """

        def step(start: Array, done: Value) -> Value:
            before = window(row, start * self.batch, self._numbers)
            return _overwrite(done, compute(start, before), start * self.batch)

        return by_steps(step, count, row, self.spans)


def by_terms(add: Callable[[Array, T], T], count: Index, total: T) -> T:
    """`add(index, total)` for each index below `count`, and for up to `TERMS - 1` more."""

    # A total of several arrays has work enough in one term, and would be slow to compile.
    stride = TERMS if isinstance(total, jax.Array) else 1

    def step(first: Array, total: T) -> T:
        for index in range(stride):
            total = add(first + index, total)
        return total

    return by_steps(step, count, total, stride)


def by_steps(step: Callable[[Array, T], T], stop: Index, state: T, stride: int = 1) -> T:
    """`step(index, state)` for each index in `range(0, stop, stride)`."""
    return lax.while_loop(
        lambda loop: loop[0] < stop,
        lambda loop: (loop[0] + stride, step(*loop)),
        (jnp.int32(0), state),
    )[1]


def _overwrite(value: Value, new: Value, offset: Index) -> Value:
    write = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, part: write(leaf, part, offset), value, new)

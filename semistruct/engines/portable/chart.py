"""Storage for one value per span, read by plain slices.

A span is its `start` and its `width`, the distance from its first position to its last: one
word has width 0. Cells lie in one flat array, a row per width. Cut into lines one cell shorter
than a row, the same array lists spans by their end, so neither half of a split needs a gather.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.portable import windows
from semistruct.semirings import values
from semistruct.semirings.values import Value

Index = int | Int[Array, ""]

# Rows are computed in multiples of this many cells, so that vector loops have no remainder.
LANES = 8
# Up to this many terms an example, stages save milliseconds and take seconds to compile.
SMALL_WORK = 2**23


def _round_up(count: int, multiple: int = LANES) -> int:
    return -(-count // multiple) * multiple


@dataclass(frozen=True)
class Stage:
    """The widths from `low` up to `high`, which share a loop; none has more than `count` spans."""

    low: int
    high: int
    count: int


def plan_stages(size: int, lowest: int, most: int = 3, lanes: int = LANES) -> tuple[Stage, ...]:
    """At most `most` stages that cover the widths from `lowest` up, over `size` positions.

    A loop's arrays are shaped for the worst of its widths, so more stages waste less work, but
    each is compiled separately. An accelerator has lanes to spare, and gets one stage.
    """
    most = most if jax.default_backend() == "cpu" else 1
    step = _round_up(max(-(-size // most), LANES), lanes)
    lows = [low for low in range(size % lanes + step, size - LANES + 1, step) if low > lowest]
    bounds = zip([lowest, *lows], [*lows, size], strict=True)
    return tuple(
        Stage(low, high, _round_up(size - low, lanes)) for low, high in bounds if low < high
    )


def overrun(stages: Sequence[Stage]) -> int:
    """How far the narrowest spans of a stage can reach past the first width or last position."""
    return max((stage.high - stage.low for stage in stages), default=0) + LANES


def by_width(matrix: Value) -> Value:
    """`matrix[first, last]` as `table[width, start]`. Spans that run off the end are junk."""
    return values.move_axis(_from_start(matrix, 2), 0, 1)


def by_width_and_split(cube: Value) -> Value:
    """`cube[first, last, inner]` as `table[width, inner - first, start]`, with junk likewise."""
    return values.move_axis(_from_start(cube, 3), 0, 2)


def _from_start(value: Value, rank: int) -> Value:
    """`value` with the later of its `rank` position axes counted from the padded first."""

    def skew(leaf: Array) -> Array:
        size, own = len(leaf), leaf.shape[rank:]
        diagonal_step = sum(size**power for power in range(rank))
        flat = lax.collapse(leaf, 0, rank)
        flat = jnp.pad(
            flat, [(0, _round_up(size) * diagonal_step - len(flat))] + [(0, 0)] * len(own)
        )
        lines = flat.reshape(_round_up(size), diagonal_step, *own)[:, : size ** (rank - 1)]
        return lines.reshape(_round_up(size), *leaf.shape[1:])

    return jax.tree.map(skew, value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """The cells of all spans over `size` positions, inside a margin of zeros that absorbs reads."""

    cells: Value
    size: int = field(metadata={"static": True})
    margin: int = field(metadata={"static": True})

    @classmethod
    def empty(cls, size: int, margin: int, like: Value, zero: Value) -> Chart:
        """A chart of `zero`, with cells like the entries of the vector `like`.

        `margin` is the number of rows before width 0. After the widest span there are `LANES`.
        """
        return cls(values.full_like(like, zero, cls.cell_count(size, margin)), size, margin)

    @classmethod
    def cell_count(cls, size: int, margin: int) -> int:
        """How many cells such a chart stores."""
        return (margin + size + LANES + 2) * cls(None, size, margin)._pitch

    @property
    def _pitch(self) -> int:
        return _round_up(self.size) + 1

    def _offset(self, width: Index, start: Index) -> Index:
        return (width + self.margin) * self._pitch + start

    def offsets(self, width: Int[Array, "*shape"], start: Index) -> Int[Array, "*shape"]:
        """Where in `cells` these spans lie. A negative width points at a zero."""
        return jnp.where(width < 0, 0, self._offset(width, start))

    def at(self, width: Int[Array, "*shape"], start: Index) -> Value:
        """The cells of these spans."""
        offsets = self.offsets(width, start)
        return jax.tree.map(lambda leaf: leaf.at[offsets].get(mode="clip"), self.cells)

    def row(self, width: Index, start: Index, count: int) -> Value:
        """`out[i]`, the span `(width, start + i)`."""
        return self._window(self._offset(width, start), count)

    def growing_right(self, width: Index, start: Index, depth: int, count: int) -> Value:
        """`out[k, i]`, the span `(width, start + i)` with `k` more positions on its right."""
        return self._lines(self._offset(width, start), self._pitch, depth, count)

    def growing_left(self, width: Index, start: Index, depth: int, count: int) -> Value:
        """`out[k, i]`, the span `(width, start + i)` with `k` more positions on its left."""
        return self._lines(self._offset(width, start), self._pitch - 1, depth, count)

    def shrinking_left(self, width: Index, start: Index, depth: int, count: int) -> Value:
        """`out[k, i]`, the span `(width, start + i)` without its first `k` positions."""
        narrowest_first = self.growing_left(width - depth + 1, start + depth - 1, depth, count)
        return values.index(narrowest_first, np.s_[::-1])

    def matrix(self) -> Value:
        """All the cells, as `[first, last]`."""
        first, last = jnp.ogrid[: self.size, : self.size]
        return self.at(last - first, first)

    def _lines(self, offset: Index, pitch: int, depth: int, count: int) -> Value:
        return jax.tree.map(
            lambda leaf: leaf.reshape(depth, pitch, *leaf.shape[1:])[:, :count],
            self._window(offset, depth * pitch),
        )

    def _window(self, offset: Index, count: int) -> Value:
        return windows.read(self.cells, [offset], [count])

    def fits(self, width: Index, count: int) -> Bool[Array, " count"]:
        """Which of the first `count` spans of this width end inside the chart."""
        return jnp.arange(count) + width < self.size

    def with_row(self, width: Index, row: Value, *, adds: bool = False) -> Chart:
        """The chart with `row` as the first spans of this width, or if it `adds`, added to them."""
        cells = windows.write(self.cells, [self._offset(width, 0)], row, adds=adds)
        return replace(self, cells=cells)

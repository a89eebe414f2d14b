"""A chart kept twice, so that the halves of a width's splits are ready for batched products."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from semistruct.engines.spans.chart import Index, Stage


class DoubleChart(NamedTuple):
    """Cells as `[start, width]`, and as `[last, n - 1 - width]` before a margin."""

    by_start: Float[Array, "n n *cell"]
    by_last: Float[Array, "n+margin n+margin *cell"]

    @classmethod
    def full(cls, size: int, margin: int, cell: Float[Array, "*cell"]) -> DoubleChart:
        """A chart with `cell` everywhere."""
        return cls(*(jnp.broadcast_to(cell, (n, n, *cell.shape)) for n in (size, size + margin)))

    def halves(self, width: Index, stage: Stage) -> list[Array]:
        """The left and the right halves of the spans of one width, each as `[start, split]`."""
        return self._read(self._corners(width, 0, width - 1), stage.count, stage.high - 1)

    def with_halves(self, width: Index, left: Array, right: Array) -> DoubleChart:
        """The chart with those replaced."""
        corners = self._corners(width, 0, width - 1)
        return DoubleChart(*map(lax.dynamic_update_slice, self, (left, right), corners))

    def rows(self, width: Index, count: int) -> list[Array]:
        """Both copies of the first `count` spans of one width."""
        return [row[:, 0] for row in self._read(self._corners(width, width, width), count, 1)]

    def with_row(self, width: Index, row: Float[Array, "count *cell"]) -> DoubleChart:
        """The chart with both copies set to `row`."""
        corners = self._corners(width, width, width)
        return DoubleChart(*map(lax.dynamic_update_slice, self, [row[:, None]] * 2, corners))

    def _corners(self, width: Index, left_width: Index, right_width: Index) -> list[list[Array]]:
        own, size = [0] * (self.by_start.ndim - 2), len(self.by_start)
        corners = (0, left_width, *own), (width, size - 1 - right_width, *own)
        return [[jnp.uint32(index) for index in corner] for corner in corners]

    def _read(self, corners: list[list[Array]], count: int, depth: int) -> list[Array]:
        shape = count, depth, *self.by_start.shape[2:]
        return [
            lax.dynamic_slice(a, corner, shape) for a, corner in zip(self, corners, strict=True)
        ]

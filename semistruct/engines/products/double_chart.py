"""A chart kept twice, so that the halves of a width's splits are ready for batched products."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.engines.portable import windows
from semistruct.engines.portable.chart import Index, Stage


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

    def plus_halves(self, width: Index, left: Array, right: Array) -> DoubleChart:
        """The chart with these added to those."""
        corners = self._corners(width, 0, width - 1)
        return DoubleChart(*map(partial(windows.write, adds=True), self, corners, (left, right)))

    def rows(self, width: Index, count: int) -> list[Array]:
        """Both copies of the first `count` spans of one width."""
        return [row[:, 0] for row in self._read(self._corners(width, width, width), count, 1)]

    def with_row(self, width: Index, row: Float[Array, "count *cell"]) -> DoubleChart:
        """The chart with both copies set to `row`."""
        corners = self._corners(width, width, width)
        return DoubleChart(*map(windows.write, self, corners, [row[:, None]] * 2))

    def _corners(self, width: Index, left_width: Index, right_width: Index) -> list[windows.Corner]:
        return [(0, left_width), (width, len(self.by_start) - 1 - right_width)]

    def _read(self, corners: list[windows.Corner], *sizes: int) -> list[Array]:
        return [windows.read(a, corner, sizes) for a, corner in zip(self, corners, strict=True)]

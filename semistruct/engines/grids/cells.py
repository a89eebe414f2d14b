"""Where a kernel keeps the cells of a whole batch: in one flat array, by step, lane and example.

So a step is arithmetic on one long vector at any batch size, and the neighbours of its cells are
the same vector at another offset. Margins of zero absorb the reads that fall outside.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from semistruct.engines.rules.program import Program
from semistruct.engines.rules.terms import FIRST
from semistruct.semirings import values
from semistruct.semirings.values import Value

Offset: TypeAlias = int | Int[Array, ""]


@dataclass(frozen=True)
class Cells:
    """The layout for `batch` examples, with `margin` spare steps at each end and `spare` lanes."""

    program: Program
    batch: int
    margin: int
    spare: int

    @property
    def pitch(self) -> int:
        """The lanes that are stored for each step."""
        return self.program.lanes + self.spare

    def offset(self, step: Any, lane: Any = 0) -> Any:
        """Where the first example's cell lies."""
        return ((step + self.margin) * self.pitch + lane) * self.batch

    def empty(self, like: Value, zero: Value, steps: int) -> Value:
        """A chart of `zero` for so many steps, with the types of the row `like`."""
        return values.full_like(like, zero, self.offset(steps + self.margin))

    def row(self, chart: Value, step: Offset, lane: Offset = 0) -> Value:
        """The cells of one step, from a lane on."""
        return values.window(chart, self.offset(step, lane), self.pitch * self.batch)

    def with_row(self, chart: Value, step: Offset, row: Value) -> Value:
        """`chart` with one step replaced."""
        return values.overwrite(chart, self.offset(step), row)

    def by_lane(self, table: Value, zero: Value) -> Value:
        """`table[example, lane]` as a row."""
        return values.resize(values.move_axis(table, 0, 1), zero, self.pitch)

    def pack(self, table: Value, zero: Value, steps: int) -> Value:
        """The first steps of `table[example, first, second]`, whose axes may have size 1."""
        program, shape = self.program, values.shape(table)[1:3]
        step, lane = jnp.ogrid[-self.margin : steps + self.margin, : self.pitch]
        other = step - program.front.slope * lane
        others = program.sizes[program.length_name(program.front.other)] + 1
        is_cell = (step >= 0) & (lane < program.lanes) & (other >= 0) & (other < others)
        first, second = (lane, other) if program.front.lane == FIRST else (other, lane)
        source = first * shape[1] * (shape[0] > 1) + second * (shape[1] > 1)
        return gathered(table, 2, source, is_cell, zero)

    def unpack(self, chart: Value) -> Value:
        """A chart as `[first, second, example]`. What it has no cell for comes from its margin."""
        program = self.program
        first, second = jnp.ogrid[tuple(map(slice, program.shape(program.goal)))]
        lane, other = (first, second) if program.front.lane == FIRST else (second, first)
        step = other + program.front.slope * lane
        source = jnp.where(step >= 0, self.offset(step, lane) // self.batch, 0)
        return scattered(chart, self.batch, source)


def gathered(table: Value, rank: int, source: Array, is_cell: Array, zero: Value) -> Value:
    """A flat chart whose cells are the entries `source` of `table[example]`, counted flat."""

    def gather(leaf: Array) -> Array:
        by_cell = jnp.moveaxis(lax.collapse(leaf, 1, 1 + rank), 0, 1).at[source.ravel()]
        return by_cell.get(mode="clip", wrap_negative_indices=False)

    return values.select(is_cell.ravel(), jax.tree.map(gather, table), zero)


def scattered(chart: Value, batch: int, source: Array) -> Value:
    """`out[..., example]`, the cells `source` of a flat chart. Past its end, they are its last."""

    def gather(leaf: Array) -> Array:
        by_cell = leaf.reshape(-1, batch).at[source]
        return by_cell.get(mode="clip", wrap_negative_indices=False)

    return jax.tree.map(gather, chart)

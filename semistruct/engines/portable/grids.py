"""The inside pass over a grid, in any semiring and on any device.

It is the scan of a sequence whose steps are the grid's rows or antidiagonals.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.portable import rows
from semistruct.engines.portable.rows import Table
from semistruct.engines.portable.sequences import Scan
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import FIRST
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class _GridScan(Scan):
    lanes: int

    def __init__(self, semiring: Semiring, problem: Problem) -> None:
        super().__init__(semiring, problem)
        self.front, self.lanes = self.program.front, self.program.lanes

    def positions(self, step: ArrayLike) -> dict[str, Any]:
        lane = jnp.arange(self.lanes, dtype=jnp.int32)
        return {str(self.front.lane): lane, self.front.other: step - self.front.slope * lane}

    def by_step(self, table: Table) -> Any:
        positions = rows.positions_of(self.program, table)
        if len(positions) < 2:
            return (
                table.value if positions == (self.front.other,) and not self.front.slope else None
            )
        steps, slope = self.program.steps, self.front.slope

        def skew(leaf: Array) -> Array:
            # Lines that are `slope` cells shorter than a padded row move each row to the right.
            cells = lax.collapse(values.resize(leaf, 0, self.lanes, steps + slope), 0, 2)
            lines = cells[: self.lanes * steps].reshape(self.lanes, steps, *leaf.shape[2:])
            return lines.swapaxes(0, 1)

        return jax.tree.map(skew, self._lanes_first(table.value))

    def table_at(self, table: Table, own_row: Any, step: ArrayLike) -> Table:
        positions = rows.positions_of(self.program, table)
        if own_row is not None or not positions:
            value = table.value if own_row is None else own_row
            return rows.at_step(self.program, table, value, len(positions) == 2)
        if positions == (self.front.lane,):
            return rows.at_step(self.program, table, table.value, True)
        others = self.positions(step)[self.front.other]
        by_lane = jax.tree.map(lambda leaf: jnp.take(leaf, others, 0, mode="clip"), table.value)
        return rows.at_step(self.program, table, by_lane, True)

    def aligned(self, row: Value, part: Factor) -> Value:
        return values.slide(row, self.semiring.zero(), 0, self.front.shift(part), self.lanes)

    def within_lengths(self, row: Value, step: ArrayLike) -> Value:
        is_inside = [
            (position >= 0) & (position <= self.problem.length(name))
            for name, position in self.positions(step).items()
        ]
        return values.select(jnp.logical_and(*is_inside), row, self.semiring.zero())

    def by_position(self, chart: Value) -> Value:
        slope, steps = self.front.slope, self.program.steps

        def straighten(leaf: Array) -> Array:
            cells = lax.collapse(leaf.swapaxes(0, 1), 0, 2)
            cells = values.resize(cells, 0, self.lanes * (steps + slope))
            lines = cells.reshape(self.lanes, steps + slope, *leaf.shape[2:])
            return lines[:, : steps - slope * (self.lanes - 1)]

        return self._lanes_first(jax.tree.map(straighten, chart))

    def at_goal(self, row: Value) -> Value:
        return values.take(row, self.problem.goal_cell[1])

    def _lanes_first(self, value: Value) -> Value:
        """From `[first, second]` to `[lane, other]`, or back."""
        return value if self.front.lane == FIRST else values.move_axis(value, 1, 0)


def inside(semiring: Semiring, problem: Problem, gathers: bool) -> tuple[Inside, Array | None]:
    """The value of the goal and of every item, and any underflow flag, as for `Scan.run`."""
    return _GridScan(semiring, problem).run(gathers)

"""The inside pass over a sequence, in any semiring and on any device: a scan over its steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.portable import rows
from semistruct.engines.portable.rows import Key, Rows, Step, Table
from semistruct.engines.portable.underflow import UnderflowFlags
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import FIRST
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By item, its rows from the latest step back, as far as any term reads.
Recent: TypeAlias = dict[str, list[Value]]

# The gradient of a shared weight is added up over this many steps, then as many of those sums.
_BLOCK = 256


class Scan:
    """The scan for a sequence, in which a step is one position. A grid adds lanes to it."""

    lanes: int | None = None

    def __init__(self, semiring: Semiring, problem: Problem) -> None:
        self.semiring, self.problem, self.program = semiring, problem, problem.program
        self.one = problem.one(semiring)
        self.tables = rows.tables(semiring, self.program, problem.weights)

    def positions(self, step: ArrayLike) -> dict[str, ArrayLike]:
        """Those of the cells that a step fills."""
        return {FIRST: step}

    def by_step(self, table: Table) -> Any:
        """A table's value with the steps as its first axis, or None if it needs no such axis."""
        return table.value if rows.positions_of(self.program, table) else None

    def table_at(self, table: Table, own_row: Any, step: ArrayLike) -> Table:
        """What a step sees of a table, given its row of `by_step`."""
        return table if own_row is None else rows.at_step(self.program, table, own_row, False)

    def aligned(self, row: Value, antecedent: Factor) -> Value:
        """An item's row, as the cells that read it through `antecedent` need it."""
        return row

    def within_lengths(self, row: Value, step: ArrayLike) -> Value:
        """`row`, with zero in any cells that lie in padding."""
        return row

    def by_position(self, chart: Value) -> Value:
        """A chart whose first axis is the step, as `[*positions, *labels]`."""
        return chart

    def at_goal(self, row: Value) -> Value:
        """The goal's cell in the last row."""
        return row

    def run(self, gathers: bool) -> tuple[Inside, Bool[Array, ""] | None]:
        """Fill every step up to the goal's. If it `gathers` flags, say whether any was set."""
        gathers &= rows.are_guarded(self.tables)
        program, (last, _) = self.program, self.problem.goal_cell
        scanned = {key: self.by_step(table) for key, table in self.tables.items()}
        # Nothing reads the goal's own item, so it is computed at the last step alone.
        items = [item for item in program.items if item != GOAL]

        def advance(peeled: int | None, recent: Recent, here: tuple[Array, Any]) -> Any:
            (step, own_rows), new = here, dict[str, Value]()

            def read(antecedent: Factor) -> Value:
                lag = program.front.lag(antecedent)
                return recent[antecedent.name][lag - 1] if lag else new[antecedent.name]

            flags = UnderflowFlags() if gathers else None
            of_step = self._rows(step, own_rows, read, flags)
            for item in items:
                row = of_step.row(item, program.terms_of(item, peeled))
                new[item] = self.within_lengths(row, step)
            later = {item: [new[item], *earlier][:-1] for item, earlier in recent.items()}
            # A row is stored when the next step starts from it, so that XLA need not keep a copy.
            stored = new | {item: earlier[0] for item, earlier in recent.items() if earlier}
            return values.select(step <= last, later, recent), (stored, flags and flags.found)

        recent, filled = self._nothing_yet(items), []
        for step in range(program.peeled_steps):
            recent, new = advance(step, recent, (jnp.int32(step), values.index(scanned, step)))
            filled.append(values.index(new, None))
        steps = jnp.arange(program.steps, dtype=jnp.int32)
        inputs = values.index((steps, scanned), slice(program.peeled_steps, None))
        # Recomputing a step for its derivative keeps the terms of its sums out of memory.
        step_again = jax.checkpoint(partial(advance, None), prevent_cse=False)
        recent, later = scan_in_blocks(step_again, recent, inputs, padding=program.steps)
        stored, by_step = zip(*filled, later, strict=True)
        charts, is_inexact = {}, jnp.concatenate(by_step).any() if gathers else None
        for item in items:
            pieces = [piece[item] for piece in stored]
            if recent[item]:
                pieces = [*pieces[1:], values.index(recent[item][0], None)]
            charts[item] = self.by_position(values.concatenate(pieces))
        if program.goal != GOAL:
            return Inside(self.at_goal(recent[program.goal][0]), charts), is_inexact

        def read_at_end(antecedent: Factor) -> Value:
            return recent[antecedent.name][program.front.lag(antecedent)]

        at_end = self._rows(last, values.take(scanned, last), read_at_end)
        total = self.at_goal(at_end.row(GOAL, [t for t in program.terms if t.head == GOAL]))
        charts[GOAL] = values.broadcast_scalar(total, *program.shape(GOAL))
        return Inside(total, charts), is_inexact

    def _rows(
        self,
        step: Int[Array, ""],
        own_rows: Any,
        read: Callable[[Factor], Value],
        flags: UnderflowFlags | None = None,
    ) -> Rows:
        def table(key: Key) -> Table:
            return self.table_at(self.tables[key], own_rows[key], step)

        def aligned(antecedent: Factor) -> Value:
            return self.aligned(read(antecedent), antecedent)

        known = self.positions(step) | self.problem.lengths
        return Rows.at(
            self.program, Step(self.semiring, self.one, known, self.lanes, table, aligned, flags)
        )

    def _nothing_yet(self, items: list[str]) -> Recent:
        program = self.program
        depths = dict.fromkeys(items, 0) | {program.goal: 1}
        for term in program.terms:
            for antecedent in term.antecedents:
                depth = program.front.lag(antecedent) + (term.head == GOAL)
                depths[antecedent.name] = max(depths[antecedent.name], depth)
        zero, recent = values.full_like(self.one, self.semiring.zero()), {}
        for item in items:
            lanes = () if self.lanes is None else (self.lanes,)
            row = values.broadcast_scalar(
                zero, *lanes, *program.shape(item)[len(program.positions) :]
            )
            recent[item] = [row] * depths[item]
        return recent


def scan_in_blocks(step: Callable[[Any, Any], Any], state: Any, inputs: Any, padding: int) -> Any:
    """`lax.scan`, nested so that no derivative is one long sum, which would drift.

    The first of `inputs` is the step's number. Steps that fill up a block have the number
    `padding`, and must leave the state as it is.
    """
    count = values.length(inputs)
    if count <= 4 * _BLOCK:
        return lax.scan(step, state, inputs)
    blocks = -(-count // _BLOCK)

    def in_blocks(leaf: Array, filler: int = 0) -> Array:
        return values.resize(leaf, filler, blocks * _BLOCK).reshape(blocks, _BLOCK, *leaf.shape[1:])

    numbers, rest = inputs
    nested = in_blocks(numbers, padding), jax.tree.map(in_blocks, rest)
    state, outputs = scan_in_blocks(partial(lax.scan, step), state, nested, padding)
    return state, values.index(values.merge_axes(outputs), slice(count))


def inside(semiring: Semiring, problem: Problem, gathers: bool) -> tuple[Inside, Array | None]:
    """The value of the goal and of every item, and any underflow flag, as for `Scan.run`."""
    return Scan(semiring, problem).run(gathers)

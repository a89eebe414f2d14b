"""Getting a batch ready for a kernel: its weights as tables, and its lengths as rows."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from semistruct.engines import tensors
from semistruct.engines.grids.cells import Cells
from semistruct.engines.problem import Problem
from semistruct.engines.rules import contraction
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import SPLIT, Term
from semistruct.semirings import values
from semistruct.semirings.base import Elementwise, Semiring
from semistruct.semirings.values import Value


class Table(NamedTuple):
    """Weights that are multiplied before the kernel runs, and the positions that they depend on."""

    weights: tuple[Factor, ...]
    positions: tuple[str, ...]


class Inputs(NamedTuple):
    """What the kernel reads. All but `longest` are flat, as `Cells` lays them out."""

    tables: list[Value]
    # By name, a row of each cell's lane, and one of each length.
    known: dict[str, Int[Array, " row"]]
    # The first and the last step at which each lane is inside the lengths.
    first: Int[Array, " row"]
    last: Int[Array, " row"]
    # The step at which the goal is filled in its lane, and -1 in the others.
    goal: Int[Array, " row"]
    longest: Int[Array, ""]

    def flattened(self) -> "Inputs":
        """Tables come as `[cell, example]`, since XLA gathers far slower into a flat array."""
        return self._replace(tables=values.merge_axes(self.tables))


class Batch:
    """A problem whose arrays all have one batch axis in front, and whose items have no labels."""

    def __init__(self, semiring: Semiring, problem: Problem) -> None:
        self.semiring, self.problem, self.program = semiring, problem, problem.program
        self.size = len(next(iter(problem.lengths.values())))
        self.form = cast(Elementwise, semiring._elementwise())
        self.front, self.items = self.program.front, self.program.items
        self.parts = list(dict.fromkeys(p for t in self.program.terms for p in t.local_parts))
        self.splits = list(dict.fromkeys(t.split for t in self.program.terms if t.split))
        self.tables = list(dict.fromkeys(a for t in self.program.terms for a in self.tables_of(t)))

    @cached_property
    def cells(self) -> Cells:
        """The layout, with margins for the farthest read."""
        return self._cells(margin=0, spare=0)

    def _cells(self, margin: int, spare: int) -> Cells:
        lags = [self.front.lag(part) + 2 for part in self.parts]
        shifts = [abs(self.front.shift(part)) for part in self.parts]
        return Cells(self.program, self.size, max([margin, 2, *lags]), max([spare, *shifts]))

    def tables_of(self, term: Term) -> list[Table]:
        """A term's tables. Weights that are the same at every step are kept apart, as one row."""
        weights = term.local_weights
        groups = [weights]
        if {v for weight in weights for v in weight.variables} <= set(self.program.positions):
            moves = [self.front.other in weight.variables for weight in weights]
            groups = [
                tuple(w for w, m in zip(weights, moves, strict=True) if m == s) for s in (0, 1)
            ]
        groups.append(term.split.weights if term.split else ())
        axes = (*self.program.positions, SPLIT)
        return [
            Table(group, tuple(axis for axis in axes if any(axis in w.variables for w in group)))
            for group in groups
            if group
        ]

    def is_one_row(self, table: Table) -> bool:
        """Whether a table is the same at every step."""
        return self.front.other not in table.positions

    def steps_of(self, term: Term) -> int:
        """How many steps need storage for a term: few, if it is a base case."""
        is_base = term not in self.program.terms_of(term.head)
        return self.program.opening if is_base else self.program.steps

    def multiplied(self, weights: Mapping[str, Value]) -> list[Value]:
        """Each table as `[example, lane]` if it is one row, or else as `[example, *positions]`."""

        def multiply(table: Table, weights: Mapping[str, Value]) -> Value:
            term = next(term for term in self.program.terms if table in self.tables_of(term))
            ranges = self.program.ranges(term)
            tree = contraction.tree(table.weights, table.positions, ranges)
            tensor = tensors.evaluate(
                self.semiring._of_weights, tree, weights, ranges, table.positions
            )
            if self.is_one_row(table):
                return tensor.filling({str(self.front.lane): self.program.lanes})
            return tensor.along(list(dict.fromkeys([*self.program.positions, *table.positions])))

        return [jax.vmap(partial(multiply, table))(weights) for table in self.tables]

    def packed(self, table: Table, value: Value) -> Value:
        """A table from `multiplied`, as the kernel reads it."""
        zero = self.semiring._of_weights.zero()
        if self.is_one_row(table):
            return self.entered(self.cells.by_lane(value, zero))
        terms = [term for term in self.program.terms if table in self.tables_of(term)]
        return self.cells.pack(value, zero, max(map(self.steps_of, terms)))

    def entered(self, weight: Value) -> Value:
        """A weight as a factor in the semiring's elementwise form."""
        return self.form.enter(self.semiring._as_factor(weight))

    def inputs(self, tables: list[Value]) -> Inputs:
        """The kernel's inputs, given the tables from `multiplied`."""
        problem, front = self.problem, self.front
        lane = jnp.arange(self.cells.pitch, dtype=jnp.int32)[:, None]
        first = front.slope * lane
        last = jnp.where(
            lane <= problem.length(front.lane), first + problem.length(front.other), -1
        )
        goal_step, goal_lane = problem.goal_cell
        goal = jnp.where(lane == goal_lane, goal_step, -1)
        by_cell = {str(front.lane): lane} | problem.lengths, first, last, goal
        known, first, last, goal = jax.tree.map(
            lambda a: jnp.broadcast_to(a, last.shape).ravel(), by_cell
        )
        packed = [self.packed(*pair) for pair in zip(self.tables, tables, strict=True)]
        return Inputs(packed, known, first, last, goal, goal_step.max())

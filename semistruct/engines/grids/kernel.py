"""The inside pass over a whole batch as one CPU kernel, for items without labels.

A step computes each item's row of cells from rows that lie at fixed offsets. That is all that a
grid needs. Spans add their sums over splits to it.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from semistruct.engines import tensors
from semistruct.engines.grids.batch import Batch, Inputs
from semistruct.engines.grids.cells import Offset
from semistruct.engines.grids.loops import after, by_steps, opaque
from semistruct.engines.platforms import as_one_kernel
from semistruct.engines.problem import Problem
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import SPLIT, Split, Term
from semistruct.semirings import numerics, values, wide
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By the number of an item, a split or a term.
Charts: TypeAlias = dict[int, Value]


class Filled(NamedTuple):
    """What the inside pass leaves."""

    items: Charts
    # For the outside pass: the sums over splits, and each term's share of its item.
    sums: Charts
    shares: Charts
    total: Value


class Kernel(Batch):
    """The inside pass of a batch.

    With `keeps_charts` it stores every cell. With `keeps_shares`, which is for the log semiring,
    it stores what the outside pass needs. Otherwise it has only the latest rows of a grid.
    """

    def __init__(
        self,
        semiring: Semiring,
        problem: Problem,
        *,
        keeps_charts: bool = False,
        keeps_shares: bool = False,
    ) -> None:
        super().__init__(semiring, problem)
        self.keeps_charts, self.keeps_shares = keeps_charts, keeps_shares

    def run(self) -> Filled:
        """Fill the charts from the problem's weights."""
        return as_one_kernel(self.fill, self.inputs(self.multiplied(self.problem.weights)))

    # In the kernel.

    def fill(self, inputs: Inputs) -> Filled:
        """The inside pass."""

        def blank_row(problem: Problem) -> Value:
            one = problem.one(self.semiring, batch_axes=1)
            return self.form.enter(values.broadcast_scalar(one, len(inputs.goal)))

        like = jax.eval_shape(blank_row, self.problem)
        program, cells, semiring = self.program, self.cells, self.form.semiring
        inputs = inputs.flattened()
        state = Filled({}, {}, {}, values.full_like(like, semiring.zero(), self._goal_cells))
        for number, item in enumerate(self.items):
            if depth := self._depth(item):
                state.items[number] = cells.empty(like, semiring.zero(), depth)
        for number, term in enumerate(program.terms if self.keeps_shares else ()):
            if self.has_rivals(term):
                state.shares[number] = cells.empty(like.mantissa, 0, self.steps_of(term))
        for number, _ in enumerate(self.splits if self.keeps_shares else ()):
            state.sums[number] = cells.empty(like, semiring.zero(), program.steps)

        advance = partial(self._advance, like, inputs)
        for number in range(program.opening):
            state = advance(number, opaque(number, inputs.longest), state, None)

        # XLA copies a whole chart if a read of it might come after a write. So each step ends by
        # reading the rows that the next one needs.
        def lagging(step: Array, state: Filled) -> Charts:
            parts = (
                p for item in self.items for t in program.terms_of(item) for p in t.local_parts
            )
            sources = {self._source(part) for part in parts if not self.is_at_head(part)}
            step = after(step, [*state.shares.values(), state.total])
            return {number: self._read(state, self.parts[number], step) for number in sources}

        def step(number: Array, carried: tuple[Filled, Charts]) -> tuple[Filled, Charts]:
            state = advance(None, number, *carried)
            return state, lagging(number + 1, state)

        start = opaque(program.opening, inputs.longest)
        return by_steps(step, start, inputs.longest + 1, (state, lagging(start, state)))[0]

    @property
    def _goal_cells(self) -> int:
        """How much of a row can hold a goal. That of spans is always in the first lane."""
        return self.cells.batch * (1 if self.front.slope < 0 else self.cells.pitch)

    def has_rivals(self, term: Term) -> bool:
        """Whether at some step a term is one of several that build its item."""
        phases = (self.program.terms_of(term.head, s) for s in (*range(self.program.opening), None))
        return any(term in terms and len(terms) > 1 for terms in phases)

    def is_at_head(self, part: Factor) -> bool:
        """Whether an item is read in the same cell as the head."""
        return self.front.fixed_step(part) is None and self.front.lag(part) == 0

    def _depth(self, item: str) -> int:
        """How many of an item's latest rows are kept."""
        parts = [part for term in self.program.terms for part in term.parts if part.name == item]
        is_read_far = any(
            SPLIT in p.variables or self.front.fixed_step(p) is not None for p in parts
        )
        if self.keeps_charts or is_read_far:
            return self.program.steps
        return max([0, *map(self.front.lag, parts)])

    def _place(self, item: str, step: Offset) -> Offset:
        """Where an item's row is kept. In a ring of a few rows, it replaces the oldest."""
        depth = self._depth(item)
        return step if depth >= self.program.steps else lax.rem(step + depth, jnp.int32(depth))

    def _source(self, part: Factor) -> int:
        """The number of the first part that lies in the same row as this one."""

        def row(part: Factor) -> tuple:
            return part.name, self.front.lag(part), [index.variable for index in part.indices]

        return [*map(row, self.parts)].index(row(part))

    def _read(self, state: Filled, part: Factor, step: Array) -> Value:
        """The row that a part lies in, with the spare lanes on both sides."""
        cells, chart = self.cells, state.items[self.items.index(part.name)]
        if (fixed := self.front.fixed_step(part)) is None:
            start = cells.offset(self._place(part.name, step - self.front.lag(part)), -cells.spare)
        else:
            start = cells.offset(fixed, step * (self.front.other in part.variables) - cells.spare)
        return values.window(chart, start, (cells.pitch + 2 * cells.spare) * cells.batch)

    def _advance(
        self,
        like: Value,
        inputs: Inputs,
        opening: int | None,
        step: Array,
        state: Filled,
        lagging: Charts | None,
    ) -> Filled:
        """One step. `lagging` has the earlier rows that it reads, except in the opening steps."""
        semiring, cells = self.form.semiring, self.cells
        zero, one = (values.full_like(like, c) for c in (semiring.zero(), semiring.one()))
        state = Filled(dict(state.items), dict(state.sums), dict(state.shares), state.total)
        earlier = state._replace(items=dict(state.items))
        rows, sums = dict[str, Value](), dict[Split, Value]()

        def read(part: Factor) -> Value:
            if self.is_at_head(part):
                return rows.get(part.name, zero)
            if lagging is not None:
                row = lagging[self._source(part)]
            else:
                row = self._read(
                    earlier if self.front.fixed_step(part) is None else state, part, step
                )
            start = (cells.spare + self.front.shift(part)) * cells.batch
            return values.index(row, slice(start, start + cells.pitch * cells.batch))

        def factors(term: Term) -> list[Value]:
            found = [read(part) for part in term.local_parts]
            if term.split and term.split not in sums:
                sums[term.split] = self.sum_splits(term.split, inputs, state, step, zero)
                if self.keeps_shares:
                    number = self.splits.index(term.split)
                    state.sums[number] = cells.with_row(state.sums[number], step, sums[term.split])
            found = [*found, sums[term.split]] if term.split else found or [one]
            if term.guards:
                lane = inputs.known[str(self.front.lane)]
                known = inputs.known | {self.front.other: step - self.front.slope * lane}
                found[0] = values.select(tensors.holds(term.guards, known), found[0], zero)
            for table in (t for t in self.tables_of(term) if SPLIT not in t.positions):
                value = inputs.tables[self.tables.index(table)]
                found.append(
                    value if self.is_one_row(table) else self.entered(cells.row(value, step))
                )
            return found

        is_inside = (step <= inputs.last) & (step >= inputs.first if self.front.slope > 0 else True)
        for group in self.program.order:
            for item in group:
                terms = self.program.terms_of(item, opening)
                row = self._sum({term: factors(term) for term in terms}, state, step, zero, one)
                rows[item] = values.select(is_inside, row, zero)
                if any(part.name == item and self.is_at_head(part) for part in self.parts):
                    rows[item] = numerics.computed_once(rows[item])
            for item in group:
                if (number := self.items.index(item)) in state.items:
                    place = self._place(item, after(step, [*sums.values()]))
                    state.items[number] = cells.with_row(state.items[number], place, rows[item])
        is_goal, row = values.index(
            (inputs.goal == step, rows[self.program.goal]), slice(self._goal_cells)
        )
        return state._replace(total=values.select(is_goal, row, state.total))

    def _sum(
        self, products: dict[Term, list[Value]], state: Filled, step: Array, zero: Value, one: Value
    ) -> Value:
        semiring = self.form.semiring
        if len(products) < 2:
            (factors,) = products.values() or [[zero]]
            # Multiplying by one brings a sum of wide floats back into range.
            return reduce(semiring.times, factors if len(factors) > 1 else [*factors, one])

        def fold(add: Callable[[Any, list[Value]], Any], total: Any) -> Any:
            return numerics.computed_once(reduce(add, products.values(), total))

        total = semiring._sum_products(fold, zero)
        for term, factors in products.items() if self.keeps_shares else ():
            share = wide.per_mantissa(wide.share(factors, total.exponent), total)
            number = self.program.terms.index(term)
            state.shares[number] = self.cells.with_row(state.shares[number], step, share)
        return semiring.times(total, one)

    def sum_splits(
        self, split: Split, inputs: Inputs, state: Filled, step: Array, zero: Value
    ) -> Value:
        """A row of sums over splits, which only spans have."""
        raise NotImplementedError

    # After the kernel.

    def total(self, goals: Value) -> Value:
        """The goal of each example, from `Filled.total`."""
        cells = self.problem.goal_cell[1] * self.cells.batch + jnp.arange(self.cells.batch)
        return self.form.leave(values.index(goals, cells))

    def charts(self, filled: Filled) -> dict[str, Value]:
        """Each item as `[example, first, second]`."""
        charts = filled.items.items()
        return {
            self.items[n]: self.form.leave(values.move_axis(self.cells.unpack(chart), 2, 0))
            for n, chart in charts
        }

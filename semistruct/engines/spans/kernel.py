"""Sums over the splits of spans, for the inside and the outside pass of a CPU kernel.

They are taken a tile at a time. A tile is a few neighbouring spans of one width, in all the
examples, so that its running sums stay in registers and each loop runs only as far as it must.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from semistruct.engines.grids import kernel, outside
from semistruct.engines.grids.batch import Inputs, Table
from semistruct.engines.grids.cells import Cells, Offset, gathered, scattered
from semistruct.engines.grids.kernel import Filled
from semistruct.engines.grids.loops import by_steps
from semistruct.engines.grids.outside import Flows
from semistruct.engines.rules.terms import SPLIT, Split
from semistruct.semirings import values, wide
from semistruct.semirings.values import Value

T = TypeVar("T")

# Terms that are added in one step of a sum. The last step overshoots into a chart's margin.
_TERMS = 4
# Enough numbers to pay for finding them, and few enough spans that a row's last tile wastes little.
_NUMBERS_IN_A_TILE, _MOST_SPANS_IN_A_TILE = 128, 32
_VECTOR = 32


class Kernel(kernel.Kernel):
    """The inside pass over spans. A step is a width, and a lane is where a span starts."""

    @property
    def spans_in_a_tile(self) -> int:
        """How many neighbouring spans a tile has."""
        return int(np.clip(_NUMBERS_IN_A_TILE // self.size, 1, _MOST_SPANS_IN_A_TILE))

    @property
    def _tile_size(self) -> int:
        """A tile runs on into the next one, so that its vector loops have no remainder."""
        return -(-self.spans_in_a_tile * self.size // _VECTOR) * _VECTOR

    @cached_property
    def cells(self) -> Cells:
        """The layout, with margins for the last tile and the last terms of a sum."""
        reach = _TERMS + max([0, *(split.gap for split in self.splits)])
        return self._cells(reach + 1, -(-self._tile_size // self.size) + reach - 1)

    def tile(self, chart: Value, width: Offset, start: Offset) -> Value:
        """The tile of spans from `start` on. It may reach into the margin."""
        return values.window(chart, self.cells.offset(width, start), self._tile_size)

    def by_tiles(
        self, compute: Callable[[Array, Value], Value], count: Offset, row: Value
    ) -> Value:
        """`row`, with `compute(start, tile)` in place of each tile of its first `count` spans."""

        def step(start: Array, done: Value) -> Value:
            before = values.window(row, start * self.size, self._tile_size)
            return values.overwrite(done, start * self.size, compute(start, before))

        return by_steps(step, 0, count, row, self.spans_in_a_tile)

    def split_row(self, width: Any, left_width: Any) -> Any:
        """The step at which a table with all three positions keeps this split of this width."""
        return (width + 1) * (self.program.steps + self.cells.margin) + left_width

    def packed(self, table: Table, value: Value) -> Value:
        """As for a grid, but a table may have an entry for each split."""
        if SPLIT not in table.positions:
            return super().packed(table, value)
        size, margin = self.program.steps, self.cells.margin
        row, first = jnp.ogrid[-margin : self.split_row(size + margin, 0), : self.cells.pitch]
        width, inner = row // (size + margin) - 1, row % (size + margin)
        source = (first * size + first + width) * size + first + inner
        is_split = (inner <= width) & (first + width < size)
        value = values.broadcast(value, self.size, size, size, size)
        return self.entered(gathered(value, 3, source, is_split, self.semiring.zero()))

    def is_one_row(self, table: Table) -> bool:
        """Whether a table is the same at every width."""
        return SPLIT not in table.positions and super().is_one_row(table)

    def table_of_splits(self, split: Split) -> int | None:
        """The number of the table that has an entry for each of these splits, if one does."""
        numbers = (n for n, table in enumerate(self.tables) if table.weights == split.weights)
        return next(numbers, None)

    def factors(
        self,
        read: Callable[..., Value],
        split: Split,
        inputs: Inputs,
        filled: Filled,
        span: tuple[Offset, Offset],
        left_width: Offset,
    ) -> list[Value]:
        """What one split multiplies, for the spans of a width from a start on."""
        width, start = span
        left, right = (filled.items[self.items.index(half.name)] for half in split[:2])
        found = [
            read(left, left_width, start + split.left_start),
            read(right, width - split.gap - left_width, start + split.right_start + left_width),
        ]
        if (number := self.table_of_splits(split)) is not None:
            row = self.split_row(width, split.left_start + left_width)
            found.append(read(inputs.tables[number], row, start))
        return found

    def sum_splits(
        self, split: Split, inputs: Inputs, state: Filled, step: Array, zero: Value
    ) -> Value:
        """A row of sums over splits."""

        def of_tile(start: Array, zero: Value) -> Value:
            def fold(add: Callable[[Any, list[Value]], Any], total: Any) -> Any:
                def add_term(left_width: Array, total: Any) -> Any:
                    span = step, start
                    return add(
                        total, self.factors(self.tile, split, inputs, state, span, left_width)
                    )

                widest = step - split.gap - split.narrowest[1]
                return _by_terms(add_term, split.narrowest[0], widest + 1, total)

            return self.form.semiring._sum_products(fold, zero)

        return self.by_tiles(of_tile, inputs.longest + 1 - step, zero)


class Outside(outside.Outside):
    """The outside pass over spans. `Flows.sums` holds a sum's probability over its mantissa."""

    kernel: Kernel

    def start(self, inputs: Inputs, filled: Filled) -> Flows:
        """As for a grid, with charts for the sums and for the tables of splits."""
        sums = {number: jnp.zeros_like(chart.mantissa) for number, chart in filled.sums.items()}
        tables = {n: self.kernel.table_of_splits(s) for n, s in enumerate(self.kernel.splits)}
        splits = {
            n: jnp.zeros_like(inputs.tables[t].mantissa) for n, t in tables.items() if t is not None
        }
        return super().start(inputs, filled)._replace(sums=sums, splits=splits)

    def counts(self, flows: Flows, table: Table) -> Array:
        """As for a grid, but a table may have an entry for each split."""
        if SPLIT not in table.positions:
            return super().counts(flows, table)
        kernel, size = self.kernel, self.program.steps
        chart = sum(c for n, c in flows.splits.items() if kernel.splits[n].weights == table.weights)
        first, last, inner = jnp.ogrid[:size, :size, :size]
        source = self.cells.offset(kernel.split_row(last - first, inner - first), first)
        source = jnp.where((first <= inner) & (inner <= last), source // self.cells.batch, 0)
        return scattered(chart, self.cells.batch, source)

    def _flow(
        self,
        read: Callable[..., Value],
        split: Split,
        context: tuple[Inputs, Filled, Flows],
        span: tuple[Offset, Offset],
        left_width: Offset,
    ) -> Array:
        """The probability of one split of some spans."""
        (inputs, filled, flows), number = context, self.kernel.splits.index(split)
        factors = self.kernel.factors(read, split, inputs, filled, span, left_width)
        share = wide.share(factors, read(filled.sums[number].exponent, *span))
        return share * read(flows.sums[number], *span)

    def from_splits(
        self, item: str, inputs: Inputs, filled: Filled, flows: Flows, step: Array
    ) -> list[Array]:
        """What an item's row gets from the splits that have it as a half."""
        kernel, context, spans = self.kernel, (inputs, filled, flows), inputs.longest + 1 - step

        def as_half(side: int, split: Split, start: Array, sibling: Array, total: Array) -> Array:
            left_width = sibling if side else step
            into_parent = split.right_start + sibling if side else split.left_start
            parent = step + split.gap + sibling, start - into_parent
            flow = self._flow(kernel.tile, split, context, parent, left_width)
            return total + flow

        def gather(start: Array, total: Array) -> Array:
            # The most positions that a span of this tile has after it, and before it.
            room = spans - start - 1, jnp.minimum(start + kernel.spans_in_a_tile, spans) - 1
            for split, side in uses:
                taken = split.right_start if side else split.gap - split.left_start
                add = partial(as_half, side, split, start)
                found = _by_terms(add, split.narrowest[1 - side], room[side] - taken + 1, total)
                total = jnp.where(step >= split.narrowest[side], found, total)
            return total

        uses = [
            (split, side)
            for split in kernel.splits
            for side in (0, 1)
            if split[:2][side].name == item
        ]
        nothing = jnp.zeros_like(inputs.goal, filled.total.mantissa.dtype)
        return [kernel.by_tiles(gather, spans, nothing)] if uses else []

    def to_splits(
        self, split: Split, flow: Array, inputs: Inputs, filled: Filled, flows: Flows, step: Array
    ) -> None:
        """Record the probability of a row of sums, and of each split if a table needs those."""
        cells, number = self.cells, self.kernel.splits.index(split)
        scaled = wide.per_mantissa(flow, cells.row(filled.sums[number], step))
        flows.sums[number] = cells.with_row(flows.sums[number], step, scaled)

        def write(left_width: Array, chart: Array) -> Array:
            row = self._flow(cells.row, split, (inputs, filled, flows), (step, 0), left_width)
            return cells.with_row(
                chart, self.kernel.split_row(step, split.left_start + left_width), row
            )

        if number in flows.splits:
            widest = step - split.gap - split.narrowest[1]
            flows.splits[number] = by_steps(
                write, split.narrowest[0], widest + 1, flows.splits[number]
            )


def _by_terms(add: Callable[[Array, T], T], start: int, stop: Offset, total: T) -> T:
    """`add(index, total)` for each index in `range(start, stop)`, and for a few more."""
    # A total of several arrays has work enough in one term, and would be slow to compile.
    stride = _TERMS if isinstance(total, jax.Array) else 1

    def step(first: Array, total: T) -> T:
        for index in range(stride):
            total = add(first + index, total)
        return total

    return by_steps(step, start, stop, total, stride)

"""The best path through a grid, by backpointers.

Only the latest rows of scores are kept, and a few bits note which product won each cell. So memory
is a byte a cell or less, where charts for the general walk would take eight or more.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

from semistruct.engines.native.arithmetic import Best, Fields
from semistruct.engines.native.cells import Cells
from semistruct.engines.native.code import INT32, INT64, Value, Variable
from semistruct.engines.native.frame import Cell, Frame
from semistruct.engines.native.inside import Inside
from semistruct.engines.schedule.statements import RESULT, Product, Schedule, Statement

_BITS_IN_A_WORD = 32


def _bits(schedule: Schedule) -> list[int]:
    """How many a backpointer of each statement takes."""
    return [(len(statement.products) - 1).bit_length() for statement in schedule.all]


def fit_in_a_word(schedule: Schedule) -> bool:
    """Whether the backpointers of a cell do."""
    return sum(_bits(schedule)) <= _BITS_IN_A_WORD


class BestPath(Inside):
    """A kernel that gives the total, and each node's "terms" and "positions", from the goal back.

    Each product must have one item at most, and no label. A word holds a lane at several steps.
    """

    arithmetic: Best

    def __init__(self, frame: Frame, schedule: Schedule, arithmetic: Best) -> None:
        super().__init__(frame, schedule, arithmetic)
        *offsets, self._bits_in_a_cell = accumulate(_bits(schedule), initial=0)
        masks = [(1 << count) - 1 for count in _bits(schedule)]
        self._fields = dict(zip(schedule.items, zip(offsets, masks, strict=True), strict=True))
        self._steps = _BITS_IN_A_WORD // max(self._bits_in_a_cell, 1)
        self._words = frame.new_chart("backpointers", (INT32,), steps_in_a_row=self._steps)

    def _shift(self, item: str, step: Value) -> Value:
        return (step % self._steps * self._bits_in_a_cell + self._fields[item][0]).to(INT32)

    def _add_up(self, statement: Statement, products: Sequence[Product], cells: Cells) -> Fields:
        if mask := self._fields[statement.item][1]:
            operands = [self._factors(statement, own, cells) for own in products]
            winner = self.arithmetic.winner(operands, [*map(statement.products.index, products)])
            cell, shift = Cell(cells.step, 0, cells.along), self._shift(statement.item, cells.step)
            others = self._words.load(cell)[0] & ~(shift.like(mask) << shift)
            self._words.store(cell, (others | (winner << shift),))
        return super()._add_up(statement, products, cells)

    def _finish(self) -> None:
        frame, function, block = self.frame, self.function, self.block
        items, nodes = [*self.schedule.items], frame.number("nodes")
        (goal,) = self.schedule.final[-1].products[0].factors
        with function.loop(block.first, block.stop) as example:
            own, (total,) = example - block.first, frame.arrays["total"].entry(example)
            # With no path, the pointers lead nowhere. The item is then -1, as it is past the start.
            first = (total > -math.inf).where(own.like(items.index(goal.name)), -1)
            node = Variable(first, *(end.lane(own).to(INT64) for end in block.corner.values()))
            with function.loop(example * nodes, (example + 1) * nodes) as entry:
                item, *positions = node.get()
                term, earlier, *moves = self._follow(item, positions, own)
                frame.arrays["terms"].set_entry(entry, (term.to(INT32),))
                frame.arrays["positions"].set_entry(entry, tuple(p.to(INT32) for p in positions))
                steps = zip(positions, moves, block.ends.values(), strict=True)
                moved = [(at + by).max(0).min(end.lane(own).to(INT64)) for at, by, end in steps]
                node.set([earlier, *moved])

    def _follow(self, item: Value, positions: list[Value], example: Value) -> list[Value]:
        """The term that won at a node, the item that it multiplies, and the moves to that item."""
        front, items = self.schedule.front, [*self.schedule.items]
        at = dict(zip(self.schedule.positions, positions, strict=True))
        lane = at[str(front.lane)]
        step = at[front.other] + lane * front.slope
        (offset,) = self._words.offsets(Cell(step, 0, (lane << self.block.log_group) + example))
        word, found = self._words.buffer.load(offset, INT32), [*map(item.like, (-1, -1, 0, 0))]
        for statement in self.schedule.all:
            if statement.item == RESULT:
                continue
            winner = (word >> self._shift(statement.item, step)) & self._fields[statement.item][1]
            for number, product in enumerate(statement.products):
                outcome = [product.term, -1, 0, 0]
                for name, indices in product.factors:
                    if name in items:
                        outcome[1:] = items.index(name), *(index.offset for index in indices)
                has_won = item.equals(items.index(statement.item)) & winner.equals(number)
                found = [*map(has_won.where, outcome, found)]  # type: ignore[arg-type]
        return found

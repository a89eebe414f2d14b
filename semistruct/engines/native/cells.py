"""Which cells a vector holds, and where the entries lie that they read.

Every position is a scalar plus a multiple of the lane. So a sequence, a grid and spans differ only
in those multiples. Lengths come from the caller's data, and are clamped here.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from semistruct.engines.native.code import BOOL, INT32, INT64, Value
from semistruct.engines.native.frame import Array, Cell, Frame, Place
from semistruct.engines.rules.bounds import ZERO, Bound
from semistruct.engines.rules.signature import Extent
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, size_of
from semistruct.engines.schedule.layout import Tiles
from semistruct.engines.schedule.statements import Schedule


class Affine(NamedTuple):
    """`base + slope * lane`."""

    base: Value
    slope: int = 0


class Block:
    """A group of examples that share their rows."""

    def __init__(self, frame: Frame, schedule: Schedule) -> None:
        self.frame, self.schedule, self.function = frame, schedule, frame.function
        self.log_group, numbers = frame.number("log group"), self.function.iota(frame.width, INT64)
        self.first = frame.task.block << self.log_group
        group = self.function.constant(1) << self.log_group
        self.stop = (self.first + group).min(frame.number("batch"))
        # For each lane of a vector: its example, and how far ahead of the first it is in the row.
        self.example, self.ahead = self.first + (numbers & (group - 1)), numbers >> self.log_group
        self.examples = Place(self.function.constant(0), self.example, self.example < self.stop)
        self.lengths = {name: self._length(name) for name in schedule.signature.lengths}
        self.ends = {own: self.lengths[schedule.length_name(own)] for own in schedule.positions}
        self._longest = {own: end.reduced("smax").to(INT64) for own, end in self.ends.items()}
        front = schedule.front
        self.steps = self._longest[front.other] + 1
        if front.lane and front.slope > 0:
            self.steps += self._longest[front.lane] * front.slope
        *firsts, last = self.ends.values()
        if schedule.signature.form == "spans":
            firsts = [last.like(0)]
        last = (last - frame.number("inset").to(INT32)).max(0)
        self.corner = dict(zip(schedule.positions, [*firsts, last], strict=True))

    def _length(self, name: str) -> Value:
        """It is -1 in the lanes that have no example."""
        (given,) = self.frame.arrays["length", name].gather(self.examples)
        most = self.frame.number(("size", name)).to(INT32)
        return self.examples.mask.where(given.max(0).min(most), -1)

    def cells(self, along: Value, at: Mapping[str, Affine]) -> "Cells":
        """The vector that starts so far `along` a row. It is real wherever it has an example."""
        return Cells(self, self.function.constant(0), along, at, {}, self.examples.mask)

    @contextmanager
    def sweep(self, first: Value, stop: Value, is_backward: bool = False) -> Iterator["Cells"]:
        """Loops over the vectors of some of a sweep's turns, or over this task's part of them."""
        function, task = self.function, self.frame.task
        turns, columns, height, width = (self.frame.number(("tiles", n)) for n in Tiles._fields)
        with (
            function.loop(first.max(0), stop.min(turns)) as count,
            function.loop(task.part, columns, task.parts) as from_end,
        ):
            low = ((turns - 1 - count if is_backward else count) - from_end) * height
            low, high = low.max(0), (low + height).min(self.steps)
            start = (columns - 1 - from_end) * width
            steps = (high - 1, low - 1, -1) if is_backward else (low, high, 1)
            with function.loop(*steps) as step, self._row(step, start, start + width) as cells:
                yield cells

    @contextmanager
    def _row(self, step: Value, start: Value, stop: Value) -> Iterator["Cells"]:
        """A loop over the vectors of a step that lie between two places along its row."""
        front, zero = self.schedule.front, self.function.constant(0)
        at = {front.other: Affine(step, -front.slope)}
        if front.lane is None:
            yield replace(
                self.cells(zero, at), step=step, is_real=step.to(INT32) <= self.ends[FIRST]
            )
            return
        at[front.lane] = Affine(zero, 1)
        low, high = self._range(step)
        with self.function.loop(start.max(low), stop.min(high), self.frame.width) as along:
            cells = replace(self.cells(along, at), step=step)
            bounds = [Bound(Index(front.other), Index(self.schedule.length_name(front.other)))]
            if front.slope >= 0:
                bounds.append(
                    Bound(Index(front.lane), Index(self.schedule.length_name(front.lane)))
                )
            if front.slope > 0:
                bounds.append(Bound(ZERO, Index(front.other)))
            yield replace(cells, is_real=cells.hold(bounds))

    def _range(self, step: Value) -> tuple[Value, Value]:
        front, width = self.schedule.front, self.frame.width
        first, last = step.like(0), self._longest[str(front.lane)]
        if front.slope < 0:
            last -= step
        elif front.slope > 0:
            first = (step - self._longest[front.other] + (front.slope - 1)).max(0) // front.slope
            last = last.min(step // front.slope)
        return (first << self.log_group) & -width, (last + 1) << self.log_group


@dataclass(frozen=True)
class Cells:
    """One vector of cells, inside any loops over labels and splits."""

    block: Block
    step: Value
    along: Value
    at: Mapping[str, Affine]
    extents: Mapping[str, Extent]
    # The other lanes hold junk, which no real lane may read.
    is_real: Value

    def index(self, index: Index) -> Affine:
        """The value of an index."""
        if not index.variable:
            return Affine(self.step.like(index.offset))
        base, slope = self.at[index.variable]
        return Affine(base + index.offset, slope)

    @property
    def first_lane(self) -> Value:
        """The lane of the row at which it starts."""
        return self.along >> self.block.log_group

    @property
    def lanes(self) -> Value:
        """The lane of the row that each cell is in."""
        return self.first_lane.to(INT32) + self.block.ahead.to(INT32)

    def value(self, index: Index) -> Value:
        """An index as a scalar, or if it differs by lane, as a vector."""
        base, slope = self.index(index)
        return self.lanes * slope + base.to(INT32) if slope else base

    def only(self, is_real: Value) -> Self:
        """With fewer lanes that are real."""
        return replace(self, is_real=is_real)

    def with_value(self, variable: str, value: Value, extent: Extent) -> Self:
        """Inside a loop. That of a split counts from the start of the span."""
        at = {**self.at, variable: Affine(value, int(variable == SPLIT))}
        return replace(self, at=at, extents={**self.extents, variable: extent})

    @contextmanager
    def over(self, labels: Iterable[str], extents: Mapping[str, Extent]) -> Iterator[Self]:
        """Loops over some labels."""
        cells, frame = self, self.block.frame
        with ExitStack() as loops:
            for label in labels:
                value = loops.enter_context(frame.function.loop(0, frame.size(extents[label])))
                cells = cells.with_value(label, value, extents[label])
            yield cells

    def hold(self, bounds: Iterable[Bound]) -> Value:
        """Where all the bounds do. It is a scalar if that is the same in each lane."""
        found = self.block.function.constant(True, BOOL)
        for bound in bounds:
            found &= self._holds(bound)
        return found

    def _holds(self, bound: Bound) -> Value:
        sizes = {size_of(label): extent for label, extent in self.extents.items()}
        slope, slack, lengths = 0, self.step.like(0), list[Value]()
        for (variable, offset), sign in zip(bound, (1, -1), strict=True):
            if variable in self.block.lengths:
                lengths.append(self.block.lengths[variable] * sign)
                variable = ""
            elif variable in sizes:
                slack -= self.block.frame.size(sizes[variable]) * sign
                variable = ""
            base, own = self.index(Index(variable, offset))
            slope, slack = slope + own * sign, slack - base * sign
        terms = lengths + [self.lanes * slope] * bool(slope)
        return sum(terms[1:], terms[0]) <= slack.to(INT32) if terms else slack >= 0

    @property
    def is_goal(self) -> Value:
        """The cells that are their example's goal."""
        found = self.is_real
        for position, corner in self.block.corner.items():
            found &= self.value(Index(position)).to(INT32).equals(corner)
        return found

    def label(self, indices: Sequence[Index], extents: Sequence[Extent]) -> tuple[Value, Value]:
        """The flat index of some labels, and whether they are in range."""
        flat, fits = self.step.like(0), self.hold([])
        for number, (index, extent) in enumerate(zip(indices, extents, strict=True)):
            value, size = self.index(index).base, self.block.frame.size(extent)
            if index.offset or self.extents.get(index.variable) != extent:
                fits &= value.is_index_of(size)
            flat = flat * size + value if number else value
        return fits.where(flat, 0), fits

    def in_chart(self, item: Factor, is_ready: bool) -> tuple[Cell, Value, Value]:
        """Where an item's entries are, whether that is in its chart, and in which lanes they exist.

        If the item `is_ready`, it has been computed at these cells themselves.
        """
        schedule, block = self.block.schedule, self.block
        front, count = schedule.front, len(schedule.positions)
        at = dict(zip(schedule.positions, item.indices, strict=False))
        label, fits = self.label(item.indices[count:], schedule.items[item.name])
        if SPLIT in item.variables:
            return self._half(item, label), fits, self.hold([])
        shift = self.index(at[front.lane]).base if front.lane else self.step.like(0)
        step = self.index(at[front.other]).base + shift * front.slope
        exists = self.hold([])
        if [*at.values()] == [*map(Index, at)]:
            return Cell(step, label, self.along), fits, exists
        if schedule.signature.form == "spans":
            chain = Index(FIRST), *at.values(), Index(SECOND)
            fits &= self.hold(map(Bound, chain, chain[1:])) & (step < self.step + int(is_ready))
        else:
            fits &= step >= 0
            if front.lane and front.shift(item):
                fits &= block.frame.number("lanes") > abs(front.shift(item))
            for position, index in at.items():
                if index.offset > 0:
                    exists &= self._holds(Bound(index, Index(schedule.length_name(position))))
                elif index.offset < 0:
                    exists &= self._holds(Bound(ZERO, index))
        cell = step, label, self.along + (shift << block.log_group)
        step, label, along = (fits.where(own, 0) for own in cell)
        return Cell(step, label, along), fits, exists

    def _half(self, item: Factor, label: Value) -> Cell:
        """The range of a split keeps both of its halves inside their span."""
        first, last = item.indices[:2]
        along = self.along + (self.step.like(first.offset) << self.block.log_group)
        width, split = last.offset - first.offset, self.at[SPLIT].base
        if last.variable == SPLIT:
            return Cell(width, label, along, (split, 1, 0))
        return Cell(
            self.step + width, label, along, (split, -1, split.like(1) << self.block.log_group)
        )

    def in_array(self, array: Array, indices: Sequence[Index], extents: Sequence[Extent]) -> Place:
        """Where entries are in one of the caller's arrays. Those out of range are masked."""
        start = by_lane = self.step.like(0)
        mask, entries = self.is_real, self.step.like(1)
        for index, extent in zip(indices, extents, strict=True):
            (base, slope), value = self.index(index), self.value(index)
            size = self.block.frame.size(extent)
            start, by_lane, entries = start * size + base, by_lane * size + slope, entries * size
            mask &= value.is_index_of(size.to(value.dtype))
        spread = array.own_example(self.block.example) * entries + self.block.ahead * by_lane
        return Place(start + self.first_lane * by_lane, spread, mask)

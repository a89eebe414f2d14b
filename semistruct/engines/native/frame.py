"""What a kernel is given: numbers, the caller's arrays, and scratch memory for its charts."""

import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from semistruct.engines.native import handler
from semistruct.engines.native.arithmetic import Fields, Types
from semistruct.engines.native.code import INT32, INT64, POINTER, Module, Operand, Value, Variable
from semistruct.engines.native.memory import Buffer, Combine, Offset
from semistruct.engines.native.numbers import where
from semistruct.engines.rules.signature import Extent
from semistruct.engines.schedule.layout import CACHE_LINE, Storage

SCRATCH = "scratch"
_HUGE_PAGE, _LARGE_SCRATCH, _MADV_HUGEPAGE = 2**21, 2**24, 14
# By name, the leaves of each argument or result: a type, and how many numbers an entry has.
Leaves: TypeAlias = tuple[tuple[Hashable, tuple[tuple[np.dtype, int], ...]], ...]


class Place(NamedTuple):
    """An entry of an array for each lane: `start + spread`, where `mask` holds."""

    start: Value
    spread: Value
    mask: Value


class Array(NamedTuple):
    """A pytree of the caller's, with one batch axis, as a buffer and a type for each field."""

    # Each has the buffer, the type, the numbers in an entry, and this one's place among them.
    fields: tuple[tuple[Buffer, np.dtype, int, int], ...]
    # XLA's description of its first leaf, if it has any.
    described: Value | None = None

    def size(self, axis: int) -> Value:
        """That of one axis."""
        assert self.described is not None
        function = self.described.function
        if (key := ("size", self.described.name, axis)) not in function.known:
            with function.at_start():
                axes = handler.field(self.described, "Buffer.dims")
                function.known[key] = axes.offset_by(8 * axis).load(INT64)
        return function.known[key]

    def own_example(self, example: Value) -> Value:
        """Where an example is on its first axis. An array that they all share has just one."""
        return example.min(self.size(0) - 1)

    def _addresses(self, place: Place) -> list[tuple[Buffer, np.dtype, Value, Value]]:
        return [
            (buffer, dtype, (place.start * count + own) * size, place.spread * (count * size))
            for buffer, dtype, count, own in self.fields
            for size in [dtype.itemsize]
        ]

    def gather(self, place: Place) -> Fields:
        """The entries, or junk where they are masked."""
        addresses = self._addresses(place)
        return tuple(own.gather(a, b, place.mask, dtype) for own, dtype, a, b in addresses)

    def scatter(self, place: Place, fields: Fields, combine: Combine | None = None) -> None:
        """Write entries, or combine them with those that are there."""
        for (buffer, dtype, *at), field in zip(self._addresses(place), fields, strict=True):
            buffer.scatter(at[0], at[1], place.mask, field.to(dtype), combine)

    def entry(self, number: Value) -> Fields:
        """One entry."""
        return tuple(b.load((number * n + own) * t.itemsize, t) for b, t, n, own in self.fields)

    def set_entry(self, number: Value, fields: Fields) -> None:
        """Write one entry."""
        for (buffer, dtype, count, own), field in zip(self.fields, fields, strict=True):
            buffer.store((number * count + own) * dtype.itemsize, field)

    def fill(self, start: Value, stop: Value, number: float) -> None:
        """Set some entries to a number."""
        for buffer, dtype, count, own in self.fields:
            if not own:
                size = count * dtype.itemsize
                buffer.part(start * size, (stop - start) * size).fill(number, dtype)


class Cell(NamedTuple):
    """Where a vector lies in a chart: its step, the flat index of its labels, and along its row."""

    step: Operand
    label: Operand
    along: Operand
    # For the half of a split: the split point, and the steps and the cells that each one moves it.
    moved: tuple[Value, int, Operand] | None = None


class Chart:
    """A part of the scratch memory, as a `Storage` describes it."""

    def __init__(self, frame: "Frame", name: Hashable, types: Types) -> None:
        self.types, self._width = types, frame.width
        start, size, self._row, self._plane, self._mask, self._margin = (
            frame.number((name, part))
            for part in ("start", "bytes", "row", "plane", "mask", "margin")
        )
        self.storage, self.buffer = frame.storage[name], frame.scratch.part(start, size)

    def offsets(self, cell: Cell) -> list[Offset]:
        """That of each field."""
        like, depth = self._row.like, self.storage.depth
        row = like(cell.step) // self.storage.steps_in_a_row
        start = self._plane * (like(cell.label) * len(self.types))
        if depth != 1:
            start += self._row * (row if depth is None else row & self._mask)
        along = self._margin + cell.along
        fixed = [start + self._plane * n + along * t.itemsize for n, t in enumerate(self.types)]
        if cell.moved is None:
            return [*fixed]
        count, steps, cells = cell.moved
        strides = (self._row * steps + cells * dtype.itemsize for dtype in self.types)
        return [(own, count * stride) for own, stride in zip(fixed, strides, strict=True)]

    def load(self, cell: Cell) -> Fields:
        """A vector of values."""
        pairs = zip(self.offsets(cell), self.types, strict=True)
        return tuple(self.buffer.load(offset, dtype, self._width) for offset, dtype in pairs)

    def store(self, cell: Cell, fields: Fields) -> None:
        """Write one."""
        for offset, dtype, field in zip(self.offsets(cell), self.types, fields, strict=True):
            self.buffer.store(offset, field.to(dtype).repeated(self._width))

    def add(self, cell: Cell, fields: Fields, mask: Value, combine: Combine) -> None:
        """Add to the values where `mask` holds, by `combine`."""
        old = self.load(cell)
        new = (combine(own, field.to(own.dtype)) for own, field in zip(old, fields, strict=True))
        self.store(cell, where(mask, tuple(new), old))

    def fill(self, number: float) -> None:
        """Set all the fields to a number. Unless it is 0, they must have one type."""
        if self.types:
            self.buffer.fill(number, self.types[0])


class Frame:
    """A kernel that is being written. It notes the numbers and the charts that are asked for."""

    def __init__(self, arguments: Leaves, results: Leaves, width: int, is_checked: bool) -> None:
        self.task = handler.new_kernel(Module())
        self.function, self.width = self.task.frame.function, width
        self.numbers: list[Hashable] = [*handler.PLAN]
        self.storage: dict[Hashable, Any] = {}
        self._fault = self.task.fault if is_checked else None
        self.arrays = self._arrays("args", arguments) | self._arrays("rets", results)
        whole = self.arrays[SCRATCH].fields[0][0]
        address = self.function.emit(f"ptrtoint {whole.pointer} to i64", INT64)
        start = (-address & (CACHE_LINE - 1)) + self.task.worker * self.number("charts")
        self.scratch = whole.part(start, self.number("charts"))
        if sys.platform == "linux":
            self._ask_for_huge_pages()

    def _ask_for_huge_pages(self) -> None:
        """Large scratch memory is new at each call, and small pages of it are slow to come."""
        function, task = self.function, self.task
        pointer, size = self.scratch.pointer, self.scratch.size
        with function.when((size >= _LARGE_SCRATCH) & (task.first | task.part).equals(0)):
            skipped = -function.emit(f"ptrtoint {pointer} to i64", INT64) & (_HUGE_PAGE - 1)
            whole_pages, advice = (
                (size - skipped) & -_HUGE_PAGE,
                function.constant(_MADV_HUGEPAGE, INT32),
            )
            function.call("madvise", INT32, pointer.offset_by(skipped), whole_pages, advice)

    def _arrays(self, side: str, leaves: Leaves) -> dict[Hashable, Array]:
        found, count = {}, sum(len(own) for _, own in leaves)
        with self.function.at_start():
            pointers = handler.field(self.task.frame, f"CallFrame.{side}.{side}")
            described = [pointers.offset_by(8 * n).load(POINTER) for n in range(count)]
        remaining = iter(described)
        for name, own in leaves:
            fields, buffers = [], [next(remaining) for _ in own]
            for (dtype, entries), leaf in zip(own, buffers, strict=True):
                buffer = self._buffer(leaf, dtype)
                fields += [(buffer, dtype, entries, place) for place in range(entries)]
            found[name] = Array(tuple(fields), *buffers[:1])
        return found

    def _buffer(self, described: Value, dtype: np.dtype) -> Buffer:
        size = self.function.constant(dtype.itemsize)
        if self._fault is not None:
            product, axes = Variable(size), handler.field(described, "Buffer.dims")
            with self.function.loop(0, handler.field(described, "Buffer.rank", INT64)) as axis:
                product.set([product.get()[0] * axes.offset_by(axis * 8).load(INT64)])
            (size,) = product.get()
        return Buffer(handler.field(described, "Buffer.data"), size, self._fault)

    def number(self, name: Hashable) -> Value:
        """One of `Layout.numbers`."""
        function, key = self.function, ("number", name)
        if key not in function.known:
            if name not in self.numbers:
                self.numbers.append(name)
            with function.at_start():
                function.known[key] = handler.number(self.task.frame, self.numbers.index(name))
        return function.known[key]

    def size(self, extent: Extent) -> Value:
        """How many values an index takes."""
        found = self.function.constant(0)
        for name, offset in extent:
            found = found.max(self.number(("size", name)) + offset if name else offset)
        return found

    def count(self, extents: Sequence[Extent]) -> Value:
        """How many entries an array has whose axes have these extents."""
        return math.prod(map(self.size, extents), start=self.function.constant(1))

    def new_chart(
        self, name: Hashable, types: Types, labels: Sequence[Extent] = (), **storage: object
    ) -> Chart:
        """A chart, which must be made before any loop or branch. See `Storage` for its options."""
        sizes = tuple(dtype.itemsize for dtype in types)
        self.storage[name] = Storage(tuple(labels), sizes, **storage)  # type: ignore[arg-type]
        return Chart(self, name, types)


def leaves_of(trees: Mapping[Hashable, tuple[Any, int | None]]) -> Leaves:
    """For named pytrees, each with the number of its axes that are not an entry's own."""

    def of_leaf(leaf: Any, rank: int | None) -> tuple[np.dtype, int]:
        return np.dtype(leaf.dtype), 1 if rank is None else math.prod(leaf.shape[rank:])

    return tuple(
        (name, tuple(of_leaf(leaf, rank) for leaf in jax.tree.leaves(tree)))
        for name, (tree, rank) in trees.items()
    )

"""Buffers, and every way in which a kernel reads or writes one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from semistruct.engines.native.code import BOOL, INT64, Operand, Value

# Several are added in turn, so that the first can be added before a loop.
Offset: TypeAlias = "Operand | tuple[Operand, ...]"
# From what an entry holds and a new number, what it will hold.
Combine: TypeAlias = Callable[[Value, Value], Value]
# A truth value takes a byte.
_BYTE = np.dtype(np.uint8)


@dataclass(frozen=True)
class Buffer:
    """Some bytes, with offsets in 64 bits.

    In a checked build, `fault` points to a flag. An access outside the buffer sets it, and goes to
    a harmless place instead.
    """

    pointer: Value
    size: Value
    fault: Value | None = None

    def part(self, start: Operand, size: Operand) -> "Buffer":
        """Some of its bytes."""
        first, count = self.size.like(start), self.size.like(size)
        if self.fault is not None:
            count = self._holds((first >= 0) & (first + count <= self.size)).where(count, 0)
        return replace(self, pointer=self.pointer.offset_by(first), size=count)

    def load(
        self, offset: Offset, dtype: np.dtype, lanes: int = 0, mask: Value | None = None
    ) -> Value:
        """A scalar, or a vector of neighbours. It is 0 in the lanes that a mask leaves out."""
        stored = _stored(dtype)
        return self._at(offset, stored, lanes, mask).load(stored, lanes, mask).to(dtype)

    def store(self, offset: Offset, value: Value, mask: Value | None = None) -> None:
        """The inverse of `load`."""
        value = value.to(_stored(value.dtype))
        self._at(offset, value.dtype, value.lanes, mask).store(value, mask)

    def gather(self, start: Value, spread: Value, mask: Value, dtype: np.dtype) -> Value:
        """What lies at `start + spread`, and junk in the lanes that `mask` leaves out."""
        pointers = self._spread(start, spread, mask, _stored(dtype).itemsize)
        return Value.of_lanes([pointer.load(_stored(dtype)) for pointer in pointers]).to(dtype)

    def gather_near(self, start: Value, entries: Value, mask: Value, dtype: np.dtype) -> Value:
        """`gather`, at 32-bit numbers of entries, for which processors have an instruction."""
        if self.fault is not None or dtype == BOOL:
            return self.gather(start, entries.to(INT64) * dtype.itemsize, mask, dtype)
        return self.pointer.offset_by(start).gather(entries, mask, dtype)

    def scatter(
        self, start: Value, spread: Value, mask: Value, value: Value, combine: Combine | None
    ) -> None:
        """The inverse of `gather`. Lanes may share an entry if they `combine` with it."""
        value = value.to(_stored(value.dtype)).repeated(spread.lanes)
        pointers = self._spread(start, spread, mask, value.dtype.itemsize)
        for pointer, own in zip(pointers, value.scalars(), strict=True):
            pointer.store(combine(pointer.load(own.dtype), own) if combine else own)

    def fill(self, number: float = 0, dtype: np.dtype = _BYTE) -> None:
        """Set every entry of one type to a number."""
        function = self.pointer.function
        if number:
            with function.loop(0, self.size, dtype.itemsize) as offset:
                self.store(offset, function.constant(number, dtype))
            return
        zero, is_volatile = function.constant(0, _BYTE), function.constant(False, BOOL)
        function.call("llvm.memset.p0.i64", None, self.pointer, zero, self.size, is_volatile)

    def _at(self, offset: Offset, dtype: np.dtype, lanes: int, mask: Value | None) -> Value:
        terms = offset if isinstance(offset, tuple) else (offset,)
        pointer = reduce(Value.offset_by, terms, self.pointer)
        if self.fault is None:
            return pointer
        first = reduce(Value.__add__, terms, self.size.like(0))
        size = dtype.itemsize * max(lanes, 1)
        if mask is not None:
            first, size = first + first.function.iota(lanes, INT64) * dtype.itemsize, dtype.itemsize
        is_inside = (first >= 0) & (first + size <= self.size)
        is_inside = self._holds(is_inside if mask is None else is_inside | ~mask).reduced("and")
        return is_inside.where(pointer, self._harmless())

    def _harmless(self) -> Value:
        function = self.pointer.function
        if "harmless" not in function.known:
            room = function.stack("<64 x i64>")
            with function.at_start():
                room.store(function.constant(0).repeated(64))
                function.known["harmless"] = room
        return function.known["harmless"]

    def _spread(self, start: Value, spread: Value, mask: Value, size: int) -> Iterator[Value]:
        """A pointer for each lane.

        Plain loads and stores are as fast as the instructions for this on some processors, and
        several times faster on others.
        """
        mask = mask.repeated(spread.lanes)
        if self.fault is not None:
            last = (self.size - (size - 1)).max(0)
            mask &= self._holds((spread + start).is_index_of(last) | ~mask)
        pointers = self.pointer.offset_by(start).offset_by(spread)
        return mask.where(pointers, self._harmless()).scalars()

    def _holds(self, condition: Value) -> Value:
        assert self.fault is not None
        with condition.function.when((~condition).reduced("or")):
            self.fault.store(condition.function.constant(1))
        return condition


def _stored(dtype: np.dtype) -> np.dtype:
    return _BYTE if dtype == BOOL else dtype

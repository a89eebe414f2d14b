"""Buffers, and every way in which a kernel reads or writes one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np

from semistruct.engines.native.code import BOOL, Operand, Value

# Several are added in turn, so that the first can be added before a loop.
Offset: TypeAlias = "Operand | tuple[Operand, ...]"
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

    def load(self, offset: Offset, dtype: np.dtype, lanes: int = 0) -> Value:
        """A scalar, or a vector of neighbours."""
        stored = _stored(dtype)
        return self._at(offset, stored.itemsize * max(lanes, 1)).load(stored, lanes).to(dtype)

    def store(self, offset: Offset, value: Value) -> None:
        """The inverse of `load`."""
        value = value.to(_stored(value.dtype))
        self._at(offset, value.dtype.itemsize * max(value.lanes, 1)).store(value)

    def gather(self, start: Value, spread: Value, mask: Value, dtype: np.dtype) -> Value:
        """What lies at `start + spread`, and junk in the lanes that `mask` leaves out."""
        pointers = self._spread(start, spread, mask, _stored(dtype).itemsize)
        return Value.of_lanes([pointer.load(_stored(dtype)) for pointer in pointers]).to(dtype)

    def scatter(self, start: Value, spread: Value, mask: Value, value: Value, adds: bool) -> None:
        """The inverse of `gather`. If it `adds` to what is there, lanes may share an entry."""
        value = value.to(_stored(value.dtype)).repeated(spread.lanes)
        pointers = self._spread(start, spread, mask, value.dtype.itemsize)
        for pointer, own in zip(pointers, value.scalars(), strict=True):
            pointer.store(pointer.load(own.dtype) + own if adds else own)

    def clear(self) -> None:
        """Set every byte to 0."""
        function = self.pointer.function
        zero, is_volatile = function.constant(0, _BYTE), function.constant(False, BOOL)
        function.call("llvm.memset.p0.i64", None, self.pointer, zero, self.size, is_volatile)

    def _at(self, offset: Offset, size: int) -> Value:
        terms = offset if isinstance(offset, tuple) else (offset,)
        pointer = reduce(Value.offset_by, terms, self.pointer)
        if self.fault is None:
            return pointer
        first = reduce(Value.__add__, terms, self.size.like(0))
        is_inside = self._holds((first >= 0) & (first + size <= self.size))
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

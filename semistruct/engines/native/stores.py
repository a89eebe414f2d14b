"""Indices that differ by lane, and arrays in scratch memory that such indices read and write."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from semistruct.engines.native.arithmetic import Types
from semistruct.engines.native.code import BOOL, INT32, INT64, Function, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.memory import Buffer
from semistruct.engines.native.numbers import Fields


@dataclass(frozen=True)
class Spread:
    """`base + slope * lane + rest`. With neither of the last two, all the lanes agree."""

    base: Value
    slope: int = 0
    rest: Value | None = None

    @classmethod
    def of(cls, value: Value) -> Spread:
        """A scalar or a vector."""
        return cls(value.function.constant(0), 0, value) if value.lanes else cls(value.to(INT64))

    @property
    def is_uniform(self) -> bool:
        """Whether it is its `base`."""
        return not self.slope and self.rest is None

    def __add__(self, other: Spread | int) -> Spread:
        if isinstance(other, int):
            return Spread(self.base + other, self.slope, self.rest)
        rests = [own.rest for own in (self, other) if own.rest is not None]
        rest = sum(rests[1:], rests[0]) if rests else None
        return Spread(self.base + other.base, self.slope + other.slope, rest)

    def __mul__(self, scale: int) -> Spread:
        rest = None if self.rest is None else self.rest * scale
        return Spread(self.base * scale, self.slope * scale, rest)

    def varying(self, lanes: int, dtype: np.dtype = INT32) -> Value:
        """All but the `base`, as a vector."""
        steps = self.base.function.iota(lanes, dtype) * self.slope
        if self.rest is None:
            return steps
        return self.rest.to(dtype) + steps if self.slope else self.rest.to(dtype)

    def value(self, lanes: int) -> Value:
        """A scalar if it is uniform, or else a vector."""
        return self.base if self.is_uniform else self.varying(lanes) + self.base.to(INT32)

    def times(self, stride: Value, lanes: int) -> Spread:
        """The product with a size."""
        rest = None if self.is_uniform else self.varying(lanes) * stride.to(INT32)
        return Spread(self.base * stride, 0, rest)

    def largest(self, lanes: int) -> Value:
        """A scalar that no lane exceeds."""
        top = self.base + max(self.slope, 0) * (lanes - 1)
        return top if self.rest is None else top + self.rest.reduced("smax").to(INT64)

    def is_not_negative(self, lanes: int) -> Value:
        """A scalar if it is uniform, or else a vector."""
        return self.base >= 0 if self.is_uniform else self.varying(lanes) >= (-self.base).to(INT32)


def floor_divided(value: Value, divisor: int) -> Value:
    """By a positive number."""
    if divisor & (divisor - 1) == 0:
        return value >> (divisor.bit_length() - 1)
    return (value - (value < 0).where(value.like(divisor - 1), 0)) // divisor


@dataclass(frozen=True)
class Store:
    """A buffer for each field. An entry is a vector over a `group` of examples, or one number.

    A mask that is a scalar must hold. A lane that a mask leaves out reads junk, and is not written.
    """

    planes: tuple[tuple[Buffer, np.dtype], ...]
    group: int

    @classmethod
    def new(cls, frame: Frame, types: Types, size: Hashable, group: int) -> Store:
        """With as many entries as the number `size`. It must be made before any loop or branch."""
        planes = []
        for dtype in types:
            name = "store", len(frame.storage)
            frame.storage[name] = (size,), dtype.itemsize * group
            room = frame.number(size) * (dtype.itemsize * group)
            planes.append((frame.scratch.part(frame.number(name), room), dtype))
        return cls(tuple(planes), group)

    @property
    def function(self) -> Function:
        """The one that it is in."""
        return self.planes[0][0].pointer.function

    def fill(self, number: float = 0) -> None:
        """Set every field of every entry."""
        for buffer, dtype in self.planes:
            buffer.fill(number, *[dtype] * bool(number))

    def _lanes(self, entry: Spread) -> Spread:
        """Each lane's number among those of a plane."""
        if self.group == 1:
            return entry
        rest = None if entry.rest is None else entry.rest.to(INT64) * self.group
        return Spread(entry.base * self.group, 1, rest)

    def load(self, entry: Spread, mask: Value) -> Fields:
        """Scalars if all the lanes share them, or else vectors."""
        at, lanes = self._lanes(entry), mask.lanes

        def of_plane(buffer: Buffer, dtype: np.dtype) -> Value:
            start = at.base * dtype.itemsize
            if at.is_uniform:
                # No lane may be real.
                fits = start.is_index_of(buffer.size) if lanes else mask
                return buffer.load(fits.where(start, 0), dtype)
            if at.rest is None and at.slope == 1:
                return buffer.load(start, dtype, lanes, mask)
            if at.rest is None and at.slope == -1:
                first = start - (lanes - 1) * dtype.itemsize
                return buffer.load(first, dtype, lanes, mask.reversed()).reversed()
            if self.group == 1:
                return buffer.gather_near(start, at.varying(lanes), mask, dtype)
            return buffer.gather(start, at.varying(lanes, INT64) * dtype.itemsize, mask, dtype)

        return tuple(of_plane(*plane) for plane in self.planes)

    def store(
        self,
        entry: Spread,
        fields: Fields,
        mask: Value,
        combine: Callable[[Value, Value], Value] | None = None,
    ) -> None:
        """Write entries. Lanes may share one if they add to it, by `combine`."""
        at, lanes = self._lanes(entry), mask.lanes
        for (buffer, dtype), field in zip(self.planes, fields, strict=True):
            start, field = at.base * dtype.itemsize, field.to(dtype).repeated(lanes)
            if at.is_uniform and lanes:
                assert combine is not None
                total = mask.where(field, 0.0).folded(combine).lane(0)
                start = start.is_index_of(buffer.size).where(start, 0)
                buffer.store(start, combine(buffer.load(start, dtype), total))
            elif at.is_uniform or (at.rest is None and at.slope == 1):
                own = mask if lanes else None
                field = combine(buffer.load(start, dtype, lanes, own), field) if combine else field
                buffer.store(start, field, own)
            else:
                buffer.scatter(
                    start, at.varying(lanes, INT64) * dtype.itemsize, mask, field, combine
                )


def all_lanes(function: Function, lanes: int) -> Value:
    """The mask that leaves none out."""
    return function.constant(True, BOOL).repeated(lanes)

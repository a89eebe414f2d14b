"""Kernels that are written by hand for one example at a time, on tables of any size."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from semistruct.engines.native import call, handler, machine
from semistruct.engines.native.code import INT32, INT64, Operand, Value, Variable
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.memory import Buffer
from semistruct.engines.schedule.layout import aligned, threads_for


class Lanes(NamedTuple):
    """A vector of neighbouring indices. Those from `stop` on are not real."""

    start: Value
    stop: Value
    width: int

    @property
    def numbers(self) -> Value:
        """Each lane's index."""
        return self.start.function.iota(self.width) + self.start.to(INT32)

    @property
    def is_real(self) -> Value:
        """The lanes before the stop."""
        return self.numbers < self.stop.to(INT32)


def _first(value: Value) -> Value:
    return value


def _fields(entry: Any) -> Sequence[Operand]:
    return entry.fields if hasattr(entry, "fields") else entry if type(entry) is tuple else [entry]


@dataclass(frozen=True)
class Table:
    """An array, with a buffer for each field of an entry. `kind` makes an entry from its fields.

    The last index may be `Lanes`. In the caller's arrays only the real ones are touched, and the
    others read as 0. The rows of a scratch table are whole vectors.
    """

    planes: tuple[tuple[Buffer, np.dtype], ...]
    shape: tuple[Value, ...]
    kind: Callable[..., Any] = _first
    is_padded: bool = True

    def _entry(self, index: Any) -> tuple[Value, Lanes | None]:
        indices = index if type(index) is tuple else (index,)
        flat, lanes = self.planes[0][0].size.like(0), None
        for number, (own, size) in enumerate(zip(indices, self.shape, strict=True)):
            lanes = own if isinstance(own, Lanes) else None
            own = flat.like(lanes.start if lanes else own).to(INT64)
            flat = flat * size + own if number else own
        return flat, lanes

    def __getitem__(self, index: Any) -> Any:
        flat, lanes = self._entry(index)
        mask = lanes.is_real if lanes and not self.is_padded else None
        width = lanes.width if lanes else 0
        return self.kind(*(b.load(flat * t.itemsize, t, width, mask) for b, t in self.planes))

    def __setitem__(self, index: Any, entry: Any) -> None:
        flat, lanes = self._entry(index)
        mask = lanes.is_real if lanes and not self.is_padded else None
        for (buffer, dtype), field in zip(self.planes, _fields(entry), strict=False):
            value = (
                field.to(dtype)
                if isinstance(field, Value)
                else flat.function.constant(field, dtype)
            )
            value = value.repeated(lanes.width) if lanes else value.lane(0)
            buffer.store(flat * dtype.itemsize, value, mask)

    def gather(self, indices: Sequence[Value], mask: Value) -> Any:
        """The entries at indices of which some are vectors. It is junk where `mask` fails."""
        flat, _ = self._entry(tuple(indices))
        zero = flat.like(0)
        return self.kind(*(b.gather(zero, flat * t.itemsize, mask, t) for b, t in self.planes))

    def part(self, fields: slice, kind: Callable[..., Any] = _first) -> Table:
        """Some fields of each entry."""
        return replace(self, planes=self.planes[fields], kind=kind)

    def clear(self, start: Operand = 0) -> None:
        """Set every row from `start` on to 0."""
        row = math.prod(self.shape[1:], start=self.shape[0].like(1))
        for buffer, dtype in self.planes:
            size = row * dtype.itemsize
            buffer.part(size * start, size * (self.shape[0] - start)).fill()


class Register:
    """An entry that changes in a loop or a branch: a value, or a number with fields."""

    def __init__(self, initial: Any) -> None:
        self._kind = getattr(
            initial, "of_fields", _first if type(initial) is Value else type(initial)
        )
        self._variable = Variable(*_fields(initial))  # type: ignore[arg-type]

    @property
    def now(self) -> Any:
        """What it holds."""
        return self._kind(*self._variable.get())

    @now.setter
    def now(self, entry: Any) -> None:
        self._variable.set(_fields(entry))


class ExampleKernel(ABC):
    """The code for one example. Its tables must all be made before any loop or branch."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.function, self.width = frame, frame.function, frame.width
        self.loop, self.when, self.constant = (
            self.function.loop,
            self.function.when,
            self.function.constant,
        )

    @abstractmethod
    def compute(self) -> None:
        """Write the example's code."""

    def write(self) -> None:
        """Write the whole kernel."""
        self.compute()
        self.function.finish()

    def array(self, name: Hashable, rank: int, kind: Callable[..., Any] = _first) -> Table:
        """This example's part of an argument or a result, which has `rank` axes of its own."""
        array = self.frame.arrays[name]
        shape = tuple(array.size(axis + 1) for axis in range(rank))
        entries = math.prod(shape, start=self.constant(1))
        first = array.own_example(self.frame.task.block) * entries
        planes = [
            (b.part(first * t.itemsize, entries * t.itemsize), t) for b, t, *_ in array.fields
        ]
        return Table(tuple(planes), shape, kind, is_padded=False)

    def table(
        self, types: Sequence[np.dtype], *axes: str | int, kind: Callable[..., Any] = _first
    ) -> Table:
        """One in scratch memory, which holds junk. An axis is a size, or the name of one."""
        shape = tuple(self.size(axis) for axis in axes)
        planes = []
        for dtype in types:
            name = "table", len(self.frame.storage)
            self.frame.storage[name] = axes, dtype.itemsize
            size = math.prod(shape, start=self.constant(dtype.itemsize))
            planes.append((self.frame.scratch.part(self.frame.number(name), size), dtype))
        return Table(tuple(planes), shape, kind)

    def size(self, axis: Hashable) -> Value:
        """One of the sizes that the call was given."""
        return self.constant(axis) if isinstance(axis, int) else self.frame.number(axis)

    def register(self, number: Any, dtype: np.dtype = INT64, is_vector: bool = False) -> Register:
        """One that starts as a number."""
        return Register(self.constant(number, dtype).repeated(self.width * is_vector))

    @contextmanager
    def vectors(self, stop: Value, start: Operand = 0) -> Iterator[Lanes]:
        """A loop over some indices, a vector at a time."""
        with self.loop(start, stop, self.width) as first:
            yield Lanes(first, stop, self.width)


def width_for(dtype: np.dtype, count: int | None = None) -> int:
    """The lanes in a vector. Rows of a small `count` get narrow ones, which are done sooner."""
    widest = machine.host().vector_bytes // dtype.itemsize
    return (
        widest if count is None else min(widest, 4 if count <= 4 else 8 if count <= 8 else widest)
    )


def whole_vectors(count: int, width: int) -> int:
    """`count`, rounded up."""
    return -(-count // width) * width


def run(
    kernel: type[ExampleKernel],
    options: tuple[Hashable, ...],
    width: int,
    arguments: Mapping[Hashable, PyTree],
    results: Mapping[Hashable, PyTree],
    sizes: Mapping[Hashable, int],
    work: int,
) -> dict[Hashable, PyTree]:
    """Call `kernel(frame, *options)` on a batch.

    Args:
        kernel: It is compiled once for its `options`, its `width` and its arrays' types.
        options: They must not depend on a size.
        width: That of its vectors.
        arguments: By name, arrays of one shape. Their first axis is the batch, or 1 if shared.
        results: By name, the shapes and types for one example.
        sizes: Those that the kernel asks for.
        work: About how many products of vectors an example takes.
    """
    batch = call.batch_of(arguments)
    given = {name: (call.alike(tree), None) for name, tree in arguments.items()}
    wanted = {name: (call.for_each(tree, batch), None) for name, tree in results.items()}
    return run_blocks(
        call.compiled(kernel, options, width, given, wanted), batch, work, sizes, given, wanted
    )


def run_blocks(
    kernel: call.Kernel,
    blocks: int,
    work: int,
    sizes: Mapping[Hashable, int],
    arguments: call.Trees,
    results: call.Trees,
) -> dict[Hashable, PyTree]:
    """Call a kernel of one phase, each of whose blocks takes about so much `work`."""
    known, scratch = dict(sizes), 0
    for name, (axes, itemsize) in kernel.storage.items():
        known[name] = scratch
        scratch += aligned(math.prod(sizes.get(axis, axis) for axis in axes) * itemsize)
    threads = min(threads_for(work * blocks, call.cores()), blocks)
    known |= dict(zip(handler.PLAN, (blocks, 1, threads, 1), strict=True)) | {"charts": scratch}
    return call.run(kernel, known, arguments, results)


def like(shape: Sequence[int], dtype: Any = jnp.int32) -> jax.ShapeDtypeStruct:
    """A result of `run`."""
    return jax.ShapeDtypeStruct(tuple(shape), dtype)

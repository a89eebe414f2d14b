"""Calling a kernel from JAX: it is written and compiled once, and each call brings its layout."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from semistruct.engines.native import handler, machine
from semistruct.engines.native.arithmetic import Arithmetic
from semistruct.engines.native.code import Module
from semistruct.engines.native.frame import SCRATCH, Frame, Leaves, leaves_of
from semistruct.engines.native.inside import Inside
from semistruct.engines.native.machine import Machine
from semistruct.engines.schedule.layout import CACHE_LINE, Layout, Storage
from semistruct.engines.schedule.statements import Schedule

# A checked kernel tests each load and store against its buffer, and fails the call at a fault.
is_checked = jax.make_user_context(False)

# Positions are 32-bit integers, with room for the sum of a few.
LARGEST_SIZE = 2**27
# No machine has more bytes, and XLA's own sums of sizes must not overflow.
_LARGEST_SCRATCH = 2**50

# By name, a pytree and how many of its first axes are not those of one entry, the batch included.
Trees: TypeAlias = Mapping[Hashable, tuple[PyTree, int]]


@dataclass(frozen=True)
class Kernel:
    """All that a kernel's code depends on."""

    writer: type[Inside]
    schedule: Schedule
    arithmetic: Arithmetic
    arguments: Leaves
    results: Leaves
    machine: Machine
    is_checked: bool

    @property
    def width(self) -> int:
        """How many lanes its vectors have."""
        widest = max(4, *(dtype.itemsize for dtype in self.arithmetic.types(False)))
        return self.machine.vector_bytes // widest

    def written(self) -> tuple[Module, Frame]:
        """Its code, and the frame that knows what the code asks for."""
        frame = Frame(self.arguments, self.results, self.width, self.is_checked)
        self.writer(frame, self.schedule, self.arithmetic).write()
        return handler.with_handler(frame.function), frame


@lru_cache(maxsize=1024)
def _compiled(kernel: Kernel, _: Any) -> tuple[str, list[Hashable], dict[Hashable, Storage]]:
    """The default float is a part of the key, since a semiring's own code may make one."""
    module, frame = kernel.written()
    return machine.loaded(module, kernel.machine), frame.numbers, frame.storage


def call(
    writer: type[Inside],
    schedule: Schedule,
    arithmetic: Arithmetic,
    sizes: Mapping[str, int],
    arguments: Trees,
    results: Trees,
    numbers: Mapping[Hashable, int],
) -> dict[Hashable, PyTree]:
    """By name, the results of a kernel, whose shapes and types `results` gives."""
    given, wanted = (
        {name: (jax.tree.leaves(tree), rank) for name, (tree, rank) in trees.items()}
        for trees in (arguments, results)
    )
    with_scratch = *leaves_of(wanted), (SCRATCH, ((np.dtype(np.uint8), 1),))
    target = machine.host(), is_checked.value
    kernel = Kernel(writer, schedule, arithmetic, leaves_of(given), with_scratch, *target)
    name, asked, storage = _compiled(kernel, jax.dtypes.canonicalize_dtype(float))

    layout = Layout(schedule, sizes, wanted["total"][0][0].shape[0], kernel.width)
    # The gradient of a semiring's own arrays has one sum for all the lanes.
    threads, parts = layout.threads(cores(), may_share=not wanted.get("gradient", [None])[0])
    plan = layout.blocks, 2 + writer.sweeps * layout.tiles.turns, threads, parts
    known = layout.numbers(storage) | dict(numbers)
    known.update(zip(handler.PLAN, plan, strict=True))

    # As a result of the call, scratch memory is XLA's to count, and to refuse.
    size = known["charts"] * (threads // parts) + CACHE_LINE
    if size > _LARGEST_SCRATCH:
        raise MemoryError(f"the charts for sizes {dict(sizes)} would take {size:.1e} bytes")
    types = [
        jax.ShapeDtypeStruct(a.shape, a.dtype) for leaves, _ in wanted.values() for a in leaves
    ]
    run = jax.ffi.ffi_call(name, [*types, jax.ShapeDtypeStruct((size,), np.uint8)])
    table = np.array([known[key] for key in asked], np.int64)
    found = iter(run(*(leaf for leaves, _ in given.values() for leaf in leaves), numbers=table))
    return {key: jax.tree.map(lambda _: next(found), tree) for key, (tree, _) in results.items()}


def cores() -> int:
    """How many this process may use. XLA's pool has a thread for each."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""Calling a kernel from JAX: it is written and compiled once, and each call brings its sizes."""

import os
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from semistruct.engines.native import handler, machine
from semistruct.engines.native.frame import SCRATCH, Frame, Leaves, leaves_of
from semistruct.engines.native.machine import Machine
from semistruct.engines.schedule.layout import CACHE_LINE

# A checked kernel tests each load and store against its buffer, and fails the call at a fault.
is_checked = jax.make_user_context(False)

# Positions are 32-bit integers, with room for the sum of a few.
LARGEST_SIZE = 2**27
# No machine has more bytes, and XLA's own sums of sizes must not overflow.
_LARGEST_SCRATCH = 2**50

# By name, a pytree and how many of its first axes are not those of one entry: with None, all.
Trees: TypeAlias = Mapping[Hashable, tuple[PyTree, int | None]]


class Kernel(NamedTuple):
    """The name that XLA calls, and the numbers and the scratch memory that the code asks for."""

    name: str
    numbers: list[Hashable]
    storage: dict[Hashable, Any]


def compiled(
    writer: type, options: tuple[Hashable, ...], width: int, arguments: Trees, results: Trees
) -> Kernel:
    """The kernel that `writer(frame, *options).write()` gives, on vectors of `width` lanes."""
    with_scratch = *leaves_of(results), (SCRATCH, ((np.dtype(np.uint8), 1),))
    frame = leaves_of(arguments), with_scratch, width, is_checked.value
    return _compiled(writer, options, frame, machine.host(), jax.dtypes.canonicalize_dtype(float))


@lru_cache(maxsize=1024)
def _compiled(
    writer: type, options: tuple, layout: tuple[Leaves, Leaves, int, bool], target: Machine, _: Any
) -> Kernel:
    """The default float is a part of the key, since a semiring's own code may make one."""
    frame = Frame(*layout)
    writer(frame, *options).write()
    name = machine.loaded(handler.with_handler(frame.function), target)
    return Kernel(name, frame.numbers, frame.storage)


def run(
    kernel: Kernel, known: Mapping[Hashable, int], arguments: Trees, results: Trees
) -> dict[Hashable, PyTree]:
    """By name, the results, whose shapes and types `results` gives."""
    # As a result of the call, scratch memory is XLA's to count, and to refuse.
    size = known["charts"] * (known["threads"] // known["parts"]) + CACHE_LINE
    if size > _LARGEST_SCRATCH:
        raise MemoryError(f"the charts for arrays of these sizes would take {size:.1e} bytes")
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in _leaves(results)]
    call = jax.ffi.ffi_call(kernel.name, [*types, jax.ShapeDtypeStruct((size,), np.uint8)])
    numbers = np.array([known[key] for key in kernel.numbers], np.int64)
    found = iter(call(*_leaves(arguments), numbers=numbers))
    return {key: jax.tree.map(lambda _: next(found), tree) for key, (tree, _) in results.items()}


def _leaves(trees: Trees) -> list[Any]:
    return jax.tree.leaves([tree for tree, _ in trees.values()])


def batch_of(tree: PyTree) -> int:
    """How many examples some arrays have. One that they share has a first axis of 1."""
    leaves = jax.tree.leaves([*tree.values()] if isinstance(tree, Mapping) else tree)
    return max((len(leaf) for leaf in leaves), default=1)


def alike(tree: PyTree, batch: int | None = None) -> PyTree:
    """Arrays with one size of batch: by default, the largest of theirs."""
    size = batch or batch_of(tree)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), tree)


def for_each(tree: PyTree, batch: int) -> PyTree:
    """The shapes and types of one example's arrays, for a whole batch."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((batch, *leaf.shape), leaf.dtype), tree)


def cores() -> int:
    """How many this process may use. XLA's pool has a thread for each."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

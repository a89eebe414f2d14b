"""Padding lengths and batches to a few sizes outside `jit`, so that calls share their programs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from semistruct.distributions.shared import layouts
from semistruct.distributions.shared.batching import Shape
from semistruct.distributions.shared.layouts import ALIKE, Layout
from semistruct.distributions.shared.model import Model

# Work is counted in products, which take about a third of a nanosecond each.
_NEGLIGIBLE_WORK, _MOST_GROWTH = 2**21, 1.2
# Short inputs are padded to one of these unless their work is more than this.
_SHORT_LENGTHS, _SHORT_WORK = (16, 24, 32), 2**29
# Past this many entries, copying them would cost a method more than a third of its time. The limit
# is lower unless each entry takes part in many products.
_MOST_ENTRIES, _MOST_IDLE_ENTRIES, _MANY_PRODUCTS = 2**20, 2**18, 64
# Past this many, a device copies faster than the host does, though it must compile the copy.
_MOST_ENTRIES_ON_THE_HOST = 2**16


class Padding(NamedTuple):
    """The sizes and the batch shape of a distribution, before and after, and its work after."""

    sizes: Mapping[str, int]
    batch: Shape
    padded_sizes: Mapping[str, int]
    padded_batch: Shape
    work: int
    # Whether this distribution may be padded at all, even if at these sizes it need not be.
    is_allowed: bool

    @classmethod
    def of(cls, model: Model, pads_lengths: bool, pads_batch: bool) -> "Padding":
        """The coarsest padding that adds little work. Of the batch, it pads the first axis."""
        sizes, batch = model._sizes(), model.batch_shape
        entries = sum(array.size for array in model._scores().values())
        is_busy = math.prod(batch) * model._work(sizes) > _MANY_PRODUCTS * entries
        is_light = entries <= (_MOST_ENTRIES if is_busy else _MOST_IDLE_ENTRIES)
        is_allowed = pads_lengths and model._may_pad() and is_light and 0 not in batch

        def at(counts: Mapping[str, int], padded_batch: Shape) -> "Padding":
            padded = model._sizes_at(counts) if counts else sizes
            work = math.prod(padded_batch) * model._work(padded) + entries
            return cls(sizes, batch, padded, padded_batch, work, is_allowed)

        unpadded = at({}, batch)
        if not is_allowed:
            return unpadded
        counts = {axis: sizes[axis] for axis in model._counted_axes.values()}
        short = {axis: _short(count) for axis, count in counts.items()}
        if max(counts.values()) <= _SHORT_LENGTHS[-1]:
            # Two lengths that move together then make no more programs than one.
            short = dict.fromkeys(short, max(short.values()))
        least = at(short, batch) if at(short, batch).work <= _SHORT_WORK else unpadded
        for fineness in 2, 4, 8, 16, 32:
            first = [rounded_up(size, fineness // 2) if pads_batch else size for size in batch[:1]]
            found = at(
                {a: max(rounded_up(n, fineness), least.padded_sizes[a]) for a, n in counts.items()},
                (*first, *batch[1:]),
            )
            if found.work <= max(_MOST_GROWTH * least.work, _NEGLIGIBLE_WORK):
                return found
        return least

    def added(self, layout: Layout, model: Model, tree: Any, on_host: bool) -> Any:
        """An argument with its padding. `on_host` allows NumPy, which compiles nothing."""

        def pad(leaf: Any, axes: list[str] | None) -> Any:
            if axes is None:
                return leaf
            shape = _shape(leaf.shape, axes, self.padded_sizes, self.batch, self.padded_batch)
            if shape == leaf.shape:
                return leaf
            # No length, and a number that anything may be divided by.
            filler = np.array(leaf.dtype.kind == "f", leaf.dtype)
            is_cheap = isinstance(leaf, np.ndarray) or leaf.size <= _MOST_ENTRIES_ON_THE_HOST
            if not (on_host and is_cheap):
                widths = [(0, new - old, 0) for new, old in zip(shape, leaf.shape, strict=True)]
                return lax.pad(leaf, filler, widths)
            padded = np.full(shape, filler)
            padded[*map(slice, leaf.shape)] = leaf
            return padded

        if layout == ALIKE and self.is_allowed:
            counted = tree._counted_axes.items()
            lengths = {n: _stated(tree._field(n), self.sizes[a], on_host) for n, a in counted}
            padded = layouts.mapped(pad, ALIKE, model, tree._replace(**lengths))
            return padded._resized(self.padded_sizes)
        return layouts.mapped(pad, layout, model, tree)

    def removed(self, layout: Layout, model: Model, tree: Any, on_host: bool) -> Any:
        """A result without its padding."""

        def cut(leaf: jax.Array, axes: list[str] | None) -> jax.Array:
            if axes is None:
                shape = self.batch + leaf.shape[len(self.batch) :]
            else:
                shape = _shape(leaf.shape, axes, self.sizes, self.padded_batch, self.batch)
            if shape == leaf.shape:
                return leaf
            if on_host and leaf.size <= _MOST_ENTRIES_ON_THE_HOST:
                return jax.device_put(np.asarray(leaf)[*map(slice, shape)])
            return lax.slice(leaf, [0] * leaf.ndim, shape)

        return layouts.mapped(cut, layout, model, tree)


def _stated(lengths: Int[Array, "..."] | None, most: int, on_host: bool) -> Any:
    """Lengths that mean the same with padding. One that was too long under `jit` stays wrong."""
    if lengths is None:
        return np.int32(most)
    numpy = np if on_host else jnp
    return numpy.where(numpy.greater(numpy.asarray(lengths), most), np.int32(-1), lengths)


def _shape(
    shape: Shape, axes: Sequence[str], sizes: Mapping[str, int], old: Shape, new: Shape
) -> Shape:
    """`shape` at other `sizes`, and with the batch `new` where it has the batch `old`."""
    leading = [*shape[: len(shape) - len(axes)]]
    if old != new and len(leading) >= len(old) and leading[-len(old)] == old[0]:
        leading[-len(old)] = new[0]
    return *leading, *(sizes[axis] if axis in sizes else int(axis) for axis in axes)


def _short(length: int) -> int:
    return next((size for size in _SHORT_LENGTHS if size >= length), length)


def rounded_up(size: int, fineness: int, least_step: int = 1) -> int:
    """The next of `fineness` evenly spaced sizes between one power of two and the next."""
    step = max((1 << max(size - 1, 1).bit_length()) // (2 * fineness), least_step)
    return -(-size // step) * step

"""Semiring values with named axes: reading them at a rule's indices, and contracting them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from semistruct.engines.portable.underflow import UnderflowFlags
from semistruct.engines.rules.bounds import Bound
from semistruct.engines.rules.contraction import Pair, Tree, pairs
from semistruct.engines.rules.syntax import Index
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.scaled_map import GuardedMap
from semistruct.semirings.values import Value

# No two indices are as far apart as this, and 32 bits can hold its sum with one.
_FAR = 2**30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tensor:
    """A value whose leading axes have names."""

    value: Value
    axes: tuple[str, ...] = field(metadata={"static": True})

    def size(self, axis: str) -> int:
        """The size of one axis."""
        return jax.tree.leaves(self.value)[0].shape[self.axes.index(axis)]

    def along(self, axes: Sequence[str]) -> Value:
        """The value with just these axes, in order. One that it lacks has size 1."""
        order = [self.axes.index(axis) for axis in axes if axis in self.axes]
        missing = [number for number, axis in enumerate(axes) if axis not in self.axes]
        assert len(order) == len(self.axes)

        def arrange(leaf: Array) -> Array:
            return lax.expand_dims(leaf.transpose(*order, *range(len(order), leaf.ndim)), missing)

        return jax.tree.map(arrange, self.value)

    def filling(self, sizes: Mapping[str, int]) -> Value:
        """As `along`, but stretched to `sizes`."""
        return values.broadcast(self.along(list(sizes)), *sizes.values())


def holds(guards: Collection[Bound], known: Mapping[str, ArrayLike]) -> Bool[Array, "..."]:
    """Whether all the bounds hold, for arrays of their variables' values."""

    def at(index: Index) -> Any:
        return known[index.variable] if index.variable else 0

    result = jnp.array(True)
    for small, large in guards:
        result &= at(small) <= at(large) + min(max(large.offset - small.offset, -_FAR), _FAR)
    return result


def view(
    value: Value,
    zero: Value,
    indices: Sequence[Index],
    ranges: Mapping[str, int],
    known: Mapping[str, Array] | None = None,
) -> Tensor:
    """`value[indices]`, with an axis for each variable that is not `known`, and zero outside."""
    known, axes = known or {}, list[str]()
    shape = jax.tree.leaves(value)[0].shape[: len(indices)]
    if 0 in shape:
        value = values.resize(value, zero, *(max(size, 1) for size in shape))
    # Single entries are picked first, so that the rest is small when it is shifted.
    picked, is_inside = dict[int, Any](), True
    for axis, (variable, offset) in enumerate(indices):
        if not variable or variable in known:
            position = known.get(variable, 0) + offset
            is_inside &= (position >= 0) & (position < shape[axis])
            picked[axis] = position
    value = pick(value, picked)
    if is_inside is not True:
        value = values.select(jnp.asarray(is_inside), value, zero)
    for variable, offset in (index for axis, index in enumerate(indices) if axis not in picked):
        value = values.slide(value, zero, len(axes), offset, ranges[variable])
        if variable in axes:
            value = _diagonal(value, axes.index(variable), len(axes))
        else:
            axes.append(variable)
    return Tensor(value, tuple(axes))


def pick(value: Value, positions: Mapping[int, Any]) -> Value:
    """The entry at a position on each of some axes. One out of bounds is moved to the nearest."""

    def of_leaf(leaf: Array) -> Array:
        sizes = [1 if axis in positions else size for axis, size in enumerate(leaf.shape)]
        starts = [positions.get(axis, 0) for axis in range(leaf.ndim)]
        if all(isinstance(start, int) for start in starts):
            starts = np.clip(starts, 0, np.subtract(leaf.shape, sizes)).tolist()
            block = lax.slice(leaf, starts, np.add(starts, sizes).tolist())
        else:
            starts = [jnp.int32(start) for start in starts]
            block = lax.dynamic_slice(leaf, starts, sizes, allow_negative_indices=False)
        return lax.squeeze(block, list(positions))

    return jax.tree.map(of_leaf, value) if positions else value


def _diagonal(value: Value, first: int, second: int) -> Value:
    def diagonal(leaf: Array) -> Array:
        square = jnp.moveaxis(leaf, (first, second), (0, 1))
        return jnp.moveaxis(lax.collapse(square, 0, 2)[:: len(square) + 1], 0, first)

    return jax.tree.map(diagonal, value)


def summed(semiring: Semiring, tensor: Tensor, kept: Collection[str]) -> Tensor:
    """The sum over all the axes but `kept`."""
    value, axes = tensor.value, list(tensor.axes)
    for axis in [axis for axis in reversed(axes) if axis not in kept]:
        number = axes.index(axis)
        is_one_term = values.shape(value)[number] == 1
        value = pick(value, {number: 0}) if is_one_term else semiring.sum(value, number)
        axes.remove(axis)
    return Tensor(value, tuple(axes))


def dot(semiring: Semiring, left: Tensor, right: Tensor, kept: Collection[str]) -> Tensor:
    """The product, summed over all the axes but `kept`, term by term."""
    left, right = (summed(semiring, a, {*kept, *b.axes}) for a, b in ((left, right), (right, left)))
    inner = [axis for axis in left.axes if axis not in kept]
    outer = tuple(axis for axis in dict.fromkeys(left.axes + right.axes) if axis in kept)
    operands = [side.along([*inner, *outer]) for side in (left, right)]
    if not inner:
        return Tensor(semiring.times(*operands), outer)
    return Tensor(semiring._dot(*(_merged(side, 0, len(inner)) for side in operands)), outer)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrices:
    """A tensor made ready for matrix products: a linear map for each entry of its `axes`."""

    value: Any
    axes: tuple[str, ...] = field(metadata={"static": True})
    inner: tuple[str, ...] = field(metadata={"static": True})
    new: tuple[tuple[str, int], ...] = field(metadata={"static": True})

    @classmethod
    def of(
        cls, semiring: Semiring, tensor: Tensor, inner: Sequence[str], new: Sequence[str]
    ) -> "Matrices":
        """The maps that sum over `inner` and give `new`."""
        axes = tuple(axis for axis in tensor.axes if axis not in (*inner, *new))
        matrix = tensor.along([*axes, *inner, *new])
        matrix = _merged(_merged(matrix, len(axes), len(inner)), len(axes) + 1, len(new))
        prepare = semiring._linear_map
        for _ in axes:
            prepare = jax.vmap(prepare)
        return cls(prepare(matrix), axes, tuple(inner), tuple((a, tensor.size(a)) for a in new))

    @property
    def is_guarded(self) -> bool:
        """Whether the products branch between a fast form and an exact one."""
        return isinstance(self.value, GuardedMap)

    def __call__(self, vectors: Tensor, flags: UnderflowFlags | None = None) -> Tensor:
        """The product with `vectors`, which must have all of `axes` and `inner`."""
        outer = [axis for axis in vectors.axes if axis not in self.inner]
        flat = _merged(vectors.along([*outer, *self.inner]), len(outer), len(self.inner))
        return self._product(type(self.value).__call__, outer, flags, flat)

    def on_pairs(
        self,
        left: Tensor,
        right: Tensor,
        lane: str,
        split: str,
        flags: UnderflowFlags | None = None,
    ) -> Tensor:
        """The product with the sum over `split` of `left * right`, whose labels make `inner`."""
        halves = (
            _merged(half.along([lane, split, *labels]), 2, len(labels))
            for half in (left, right)
            for labels in [[axis for axis in self.inner if axis in half.axes]]
        )
        return self._product(type(self.value).on_pairs, [lane], flags, *halves)

    def _product(
        self,
        apply: Callable[..., Value],
        outer: list[str],
        flags: UnderflowFlags | None,
        *operands: Value,
    ) -> Tensor:
        exact = partial(self._mapped, apply, outer, *operands)
        if flags is None or not self.is_guarded:
            result = exact()
        else:
            result = flags.product(exact, partial(self._attempted, outer, *operands))
        names, sizes = zip(*self.new, strict=True)

        def with_new_axes(leaf: Array) -> Array:
            return leaf.reshape(*leaf.shape[: len(outer)], *sizes, *leaf.shape[len(outer) + 1 :])

        return Tensor(jax.tree.map(with_new_axes, result), (*outer, *names))

    def _attempted(self, outer: list[str], *operands: Value, skips: bool) -> tuple[Value, Array]:
        attempt = partial(type(self.value).attempt, skips=skips)
        result, flags = self._mapped(attempt, outer, *operands)
        return result, flags.any()

    def _mapped(self, apply: Callable[..., Any], outer: list[str], *operands: Value) -> Any:
        for number in reversed(range(len(outer))):
            left = [axis for axis in self.axes if axis not in outer[:number]]
            own = left.index(outer[number]) if outer[number] in left else None
            apply = jax.vmap(apply, (own, *(0 for _ in operands)))
        return apply(self.value, *operands)


def _merged(value: Value, first: int, count: int) -> Value:
    def merge(leaf: Array) -> Array:
        size = math.prod(leaf.shape[first : first + count])
        return leaf.reshape(*leaf.shape[:first], size, *leaf.shape[first + count :])

    return jax.tree.map(merge, value)


def evaluate(
    semiring: Semiring,
    tree: Tree,
    weights: Mapping[str, Value],
    ranges: Mapping[str, int],
    kept: Collection[str],
    negligible: int = 0,
) -> Tensor:
    """A product of weights, summed over all the variables but `kept`.

    One with a `negligible` number of terms is taken term by term, which is quicker to compile.
    """
    done: dict[int, Tensor] = {}

    def operand(node: Tree, kept: Collection[str]) -> Tensor:
        if isinstance(node, Pair):
            return summed(semiring, done.pop(id(node)), kept)
        whole = view(weights[node.name], semiring.zero(), node.indices, ranges)
        return summed(semiring, whole, kept)

    for pair in pairs(tree):
        needed = {*pair.left.variables} & {*pair.right.variables} | {*pair.variables}
        sides = (operand(side, needed) for side in pair[:2])
        vectors, matrix = sorted(sides, key=lambda side: len(side.axes))
        inner = [axis for axis in vectors.axes if axis not in pair.variables]
        new = [axis for axis in matrix.axes if axis not in vectors.axes]
        is_large = math.prod(ranges[axis] for axis in (*vectors.axes, *new)) > negligible
        if inner and new and is_large and set(vectors.axes) - set(matrix.axes):
            done[id(pair)] = Matrices.of(semiring, matrix, inner, new)(vectors)
        else:
            done[id(pair)] = dot(semiring, vectors, matrix, pair.variables)
    return operand(tree, kept)

"""The points of a loop nest as arrays, with an axis for each loop, and what is read at them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.portable.gathers import Arrays
from semistruct.engines.rules.clauses import Access, Lookup
from semistruct.engines.rules.linear import Linear
from semistruct.engines.schedule.nests import Bucket, Let, Loop, Nest
from semistruct.engines.schedule.plans import Item
from semistruct.semirings import values
from semistruct.semirings.values import Value


class Points(NamedTuple):
    """Each value is a scalar, or has an axis for each of `shape`. It is junk where not real."""

    problem: NestedProblem
    at: Mapping[str, Any]
    shape: tuple[int, ...] = ()
    is_real: Any = True

    @property
    def mask(self) -> Bool[Array, "*shape"]:
        """The points that are real."""
        return jnp.broadcast_to(self.is_real, self.shape)

    def through(self, nest: Nest) -> "Points":
        """Those of a nest inside these."""
        points = self
        for binder, guards, nonzero in nest:
            match binder:
                case Loop(variable, bounds):
                    count = binder.most(self.problem.program.symbols)
                    points = points.along(variable, _least(binder, points.at), count)
                    guards = (*(own for own in bounds if own.coefficient(variable) < 0),)
                case Let(variable, value):
                    points = points._with(variable, value.at(points.at))
                case Lookup(variable):
                    points = points._with(variable, points._entry(binder))
                case Bucket():
                    points = points._in_bucket(binder)
            holds = [own.at(points.at) >= 0 for own in guards]
            points = points.only(*holds, *(own.at(points.at) != 0 for own in nonzero))
        return points

    def transposed(self, order: Sequence[int]) -> "Points":
        """With its axes in another order."""
        at, is_real = jax.tree.map(
            lambda own: own.transpose(order) if jnp.ndim(own) else own, (self.at, self.is_real)
        )
        return Points(self.problem, at, tuple(self.shape[axis] for axis in order), is_real)

    def _with(self, variable: str, value: Any) -> "Points":
        return self._replace(at={**self.at, variable: value})

    def only(self, *conditions: Any) -> "Points":
        """With fewer that are real."""
        return self._replace(is_real=reduce(jnp.logical_and, conditions, self.is_real))

    def along(self, variable: str, first: Any, count: int) -> "Points":
        """With one more axis, along which a variable takes `count` values from `first` on."""
        at, first, is_real = jax.tree.map(
            lambda own: own[..., None] if jnp.ndim(own) else own, (self.at, first, self.is_real)
        )
        turns = jnp.arange(max(count, 1), dtype=jnp.int32).reshape(*[1] * len(self.shape), -1)
        longer = Points(self.problem, at, (*self.shape, turns.size), is_real & (count > 0))
        return longer._with(variable, first + turns)

    def _entry(self, lookup: Lookup) -> Int[Array, "..."]:
        table = self.problem.tables[lookup.table]
        padded = jnp.append(table.ravel(), -1).astype(jnp.int32)
        found = padded.at[self._flat(lookup.indices, table.shape)].get(mode="clip")
        # Sums of entries must not overflow.
        known = self.problem.program.plan.rules.vocabulary.tables[lookup.table]
        return jnp.where((found >= 0) & (found < self.problem.program.size(known.size)), found, -1)

    def _in_bucket(self, bucket: Bucket) -> "Points":
        """Every entry is visited, and those with another value are not real."""
        (name, table, indices), points = bucket.lookup, self
        for variable, size in zip(bucket.variables, self.problem.tables[table].shape, strict=True):
            points = points.along(variable, 0, size) if variable else points
        own = (Linear.of(v) if v else i for v, i in zip(bucket.variables, indices, strict=True))
        return points.only(points._entry(Lookup(name, table, tuple(own))) == points.at[name])

    def _flat(self, indices: Sequence[Linear], shape: Sequence[int]) -> Int[Array, "..."]:
        return self._ranked(ravelled([index.at(self.at) for index in indices], shape))

    def _ranked(self, index: Any) -> Int[Array, "..."]:
        index = jnp.asarray(index, jnp.int32)
        return index if index.ndim else index.reshape([1] * len(self.shape))

    def address(self, item: Item, indices: Sequence[Linear], in_step: bool = False) -> Array:
        """Where entries are in an item's chart, or among the cells of their own step."""
        at = {**self.at, **{n: own.at(self.at) for n, own in item.coordinates(indices).items()}}
        axes = [axis for axis in item.axes if not (in_step and item.is_time(axis))]
        shape = [axis.most(self.problem.program.symbols) for axis in axes]
        return self._ranked(ravelled([at[own.variable] - _least(own, at) for own in axes], shape))

    def item(self, arrays: Arrays, access: Access) -> Value:
        """Some entries of a chart."""
        item = self.problem.program.plan.items[access.name]
        return arrays.take(access.name, self.address(item, access.indices))

    def weight(self, arrays: Arrays, access: Access) -> Value:
        """Some entries of one of the `flattened` weights."""
        shape = self.problem.program.weight_shape(access.name)
        return arrays.take(access.name, self._flat(access.indices, shape))


def _least(loop: Loop, at: Mapping[str, Any]) -> Any:
    scales = ((own, own.coefficient(loop.variable)) for own in loop.bounds)
    rests = [(own.without(loop.variable).at(at), scale) for own, scale in scales if scale > 0]
    return reduce(jnp.maximum, [-rest if n == 1 else -(rest // n) for rest, n in rests] or [0])


def ravelled(indices: Sequence[Any], shape: Sequence[int]) -> Any:
    """Where some indices are in a flat array."""
    return reduce(lambda flat, own: flat * own[1] + own[0], zip(indices, shape, strict=True), 0)


def flattened(problem: NestedProblem, zero: Value) -> dict[str, Value]:
    """The weights that are read, each along one axis that is not empty."""

    def flat(weight: Value, rank: int) -> Value:
        own = jax.tree.map(lambda leaf: jax.lax.collapse(leaf[None], 0, rank + 1), weight)
        return own if values.length(own) else values.pad(own, zero, 0, 1)

    return {name: flat(problem.weights[name], rank) for name, rank in problem.ranks.items()}

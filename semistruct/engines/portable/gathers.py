"""Reading scattered entries of an array, in place in reverse mode too, as in `windows.py`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int

from semistruct.engines.common import settings
from semistruct.semirings import values
from semistruct.semirings.values import Value

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def taken(flat: Value, index: Int[Array, "..."]) -> Value:
    """Entries along the first axis. An index that is out of range gives some other entry."""
    index = jnp.clip(index, 0, values.length(flat) - 1)
    return jax.tree.map(lambda leaf: leaf.at[index].get(**_IN_BOUNDS), flat)


class Arrays(dict[str, Value]):
    """Flat arrays by name. Each read hands its array on to the next."""

    def take(self, name: str, index: Int[Array, "..."]) -> Value:
        """As `taken`."""
        index = jnp.clip(index, 0, values.length(self[name]) - 1)
        leaves, structure = jax.tree.flatten(self[name])
        passed, found = zip(*(_take.bind(leaf, index, axes=()) for leaf in leaves), strict=True)
        self[name] = jax.tree.unflatten(structure, passed)
        return jax.tree.unflatten(structure, found)


# For each enclosing `vmap`, innermost first, `axes` has the index's batch axis. The array has all.


def _mapped(function: Callable[..., Array], axes: Sequence[int | None]) -> Callable[..., Array]:
    for axis in axes:
        function = jax.vmap(function, (axis, 0))
    return function


@settings.standard()
def _taken(array: Array, index: Array, axes: tuple) -> list[Array]:
    return [array, _mapped(lambda at, own: own.at[at].get(**_IN_BOUNDS), axes)(index, array)]


def _types(array: Any, index: Any, axes: tuple) -> list[Any]:
    return jax.make_jaxpr(partial(_taken, axes=axes))(array, index).out_avals


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], axes: tuple) -> Any:
    results = [primals[0], _take.bind(*primals, axes=axes)[1]]
    if isinstance(tangents[0], ad.Zero) or tangents[0].dtype == jax.dtypes.float0:
        return results, [ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results]
    return results, _take.bind(tangents[0], primals[1], axes=axes)


@settings.standard()
def _transpose(cotangents: Sequence[Any], _: Any, index: Array, axes: tuple) -> list[Any]:
    whole, entries = cotangents
    if isinstance(entries, ad.Zero):
        return [whole, None]
    add = _mapped(lambda at, pair: _added(at, *pair), axes)
    return [add(index, (ad.instantiate_zeros(whole), entries)), None]


def _added(index: Array, array: Array, entries: Array) -> Array:
    if index.size == 1:
        # XLA would make a slice of a single entry, and copy the array to update that.
        index, entries = jnp.stack([index] * 2), jnp.stack([entries, jnp.zeros_like(entries)])
    return array.at[index].add(entries, **_IN_BOUNDS)


def _batch(operands: Sequence[Array], batch_axes: Sequence[Any], axes: tuple) -> Any:
    (array, index), (of_array, of_index) = operands, batch_axes
    if of_array is None:
        # A copy of a shared array for each example would cost more than its cotangent does.
        found = jax.vmap(lambda own: _taken(array, own, axes)[1], of_index)(index)
        return [array, found], [None, 0]
    index = index if of_index is None else jnp.moveaxis(index, of_index, 0)
    deeper = (*axes, None if of_index is None else 0)
    return _take.bind(jnp.moveaxis(array, of_array, 0), index, axes=deeper), [0, 0]


_take = Primitive("semistruct_take_and_pass")
_take.multiple_results = True
_take.def_impl(_taken)
_take.def_abstract_eval(_types)
ad.primitive_jvps[_take] = _jvp
ad.primitive_transposes[_take] = _transpose
batching.primitive_batchers[_take] = _batch
mlir.register_lowering(_take, mlir.lower_fun(_taken))

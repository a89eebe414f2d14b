"""A call that is traced only if it is lowered, and so is free in a program that discards it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from semistruct.engines.common import settings
from semistruct.semirings.values import floats

# From arrays to a list of them.
_Flat = Callable[..., list[Array]]


def call(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, which has the types of `like` and must not close over tracers.

    As under `jax.checkpoint`, a derivative runs the function again.
    """
    (leaves, structure), (results, layout) = map(jax.tree.flatten, (arguments, like))

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    return jax.tree.unflatten(layout, _bound(flat, results, leaves))


def _bound(function: _Flat, like: Sequence[Any], operands: Sequence[Any]) -> list[Array]:
    types = tuple((result.shape, result.dtype) for result in like)
    return _call.bind(*operands, function=function, types=types)


@settings.standard()
def _run(*operands: Array, function: _Flat, types: Any) -> list[Array]:
    return function(*operands)


def _result_types(*_: Any, function: _Flat, types: Any) -> list[Any]:
    return jax.make_jaxpr(lambda: [jnp.zeros(*own) for own in types])().out_avals


def _batch(operands: Sequence[Array], axes: Sequence[Any], function: _Flat, types: Any) -> Any:
    size = next(a.shape[n] for a, n in zip(operands, axes, strict=True) if n is not None)
    like = [jax.ShapeDtypeStruct((size, *shape), dtype) for shape, dtype in types]
    return _bound(jax.vmap(function, tuple(axes)), like, operands), [0] * len(types)


def _of_some(function: _Flat, operands: Sequence[Any], places: Sequence[int]) -> _Flat:
    """The floats that `function` gives, as a function of its operands at `places`."""

    def of_some(*some: Array) -> list[Array]:
        merged = dict(enumerate(operands)) | dict(zip(places, some, strict=True))
        return floats(function(*merged.values()))

    return of_some


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], function: _Flat, types: Any) -> Any:
    count = len(primals)
    moving = [n for n, t in enumerate(tangents) if not isinstance(t, ad.Zero) and floats(t)]

    def changes(*operands: Array) -> list[Array]:
        near = _of_some(function, operands[:count], moving)
        return jax.jvp(near, [operands[n] for n in moving], [*operands[count:]])[1]

    results = _call.bind(*primals, function=function, types=types)
    found = _bound(changes, floats(results), [*primals, *(tangents[n] for n in moving)])
    return results, tangents_of(results, found)


def tangents_of(results: Sequence[jax.Array], changes: Sequence[jax.Array]) -> list[Any]:
    """A tangent for each result, from the `changes` of those that are floats."""
    remaining = iter(changes)
    return [
        next(remaining) if floats(result) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result in results
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, function: _Flat, types: Any) -> list[Any]:
    linear = {n: a.aval for n, a in enumerate(operands) if ad.is_undefined_primal(a)}
    fixed, count = [n for n in range(len(operands)) if n not in linear], len(operands)

    def pulled(*given: Array) -> list[Array]:
        known = dict(zip(fixed, given, strict=False))
        near = _of_some(function, [known.get(n) for n in range(count)], [*linear])
        zeros = (jnp.zeros(own.shape, own.dtype) for own in linear.values())
        return [*jax.vjp(near, *zeros)[1]([*given[len(fixed) :]])]

    given = [*(operands[n] for n in fixed), *map(ad.instantiate_zeros, cotangents)]
    found = dict(zip(linear, _bound(pulled, [*linear.values()], given), strict=True))
    return [found.get(n) for n in range(count)]


_call = Primitive("semistruct_lazy_call")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(_result_types)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(_run))

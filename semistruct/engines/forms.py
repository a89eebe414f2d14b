"""A JAX primitive for a computation that has several forms, with its rules of transformation.

`lax.platform_dependent` would trace every form, and again at each `vmap`. A primitive traces only
the one that is used, and can hand it the whole batch at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from semistruct.engines import settings
from semistruct.semirings.values import floats, with_floats


@dataclass(frozen=True)
class Forms:
    """The forms of one computation, and the batch axes that it has been mapped over."""

    portable: Callable[..., Any]
    # It takes these forms and the leaves of a batch. With None, `portable` serves a CPU too.
    on_one_cpu: Callable[..., Any] | None
    like: Callable[..., Any]
    structure: Any
    pullback: Callable[..., Any] | None = None
    # How many of the last leaves the result is linear in, and the forms of that map's transpose if
    # it is not symmetric.
    linear: int = 0
    transposed: "Forms | None" = None
    # The `in_axes` of each enclosing `vmap`, innermost first.
    axes: tuple[tuple[int | None, ...], ...] = ()
    # Whether `on_one_cpu` and `pullback` can run on this system, and pay for so many examples.
    suits: Callable[[int], bool] | None = None

    def mapped(self, function: Callable[..., Any], over: Any = jax.vmap) -> Callable[..., Any]:
        """A function of one example's pytrees, on the leaves of the whole batch."""

        @settings.standard()
        def flat(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(function(*self.structure.unflatten(leaves)))

        for in_axes in self.axes:
            flat = over(flat, in_axes)
        return flat

    def axes_with(self, fixed: int, linear: int) -> tuple[tuple[int | None, ...], ...]:
        """The `axes` of the first `fixed` leaves, and of `linear` more that have every one."""
        return tuple(in_axes[:fixed] + (0,) * linear for in_axes in self.axes)


def bound(forms: Forms, leaves: list[Any]) -> Any:
    """The computation's result, on the leaves of its arguments."""
    results = jax.eval_shape(forms.like, *forms.structure.unflatten(leaves))
    return jax.tree.unflatten(jax.tree.structure(results), choice.bind(*leaves, forms=forms))


def portably(*leaves: jax.Array, forms: Forms) -> list[jax.Array]:
    """The portable form, on the leaves of the whole batch."""
    return forms.mapped(forms.portable)(*leaves)


def result_types(*types: Any, forms: Forms) -> list[Any]:
    """Those of the results for the whole batch."""
    return jax.make_jaxpr(forms.mapped(forms.like))(*types).out_avals


def _batch(leaves: Sequence[jax.Array], axes: Sequence[int | None], forms: Forms) -> Any:
    size = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    # What the result is linear in must have its shape, to change places with it in reverse mode.
    stretches = [n >= len(leaves) - forms.linear for n in range(len(leaves))]
    in_axes = tuple(
        0 if own or axis is not None else None for own, axis in zip(stretches, axes, strict=True)
    )
    leaves = [
        leaf if to is None else _in_front(leaf, axis, size)
        for leaf, axis, to in zip(leaves, axes, in_axes, strict=True)
    ]
    results = choice.bind(*leaves, forms=replace(forms, axes=(*forms.axes, in_axes)))
    return results, [0] * len(results)


def _in_front(leaf: jax.Array, axis: int | None, size: int) -> jax.Array:
    return jax.lax.broadcast(leaf, [size]) if axis is None else jnp.moveaxis(leaf, axis, 0)


def _jvp(primals: Sequence[jax.Array], tangents: Sequence[Any], forms: Forms) -> Any:
    if forms.pullback:
        return _jvp_with_pullback(primals, tangents, forms)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*moved: jax.Array) -> list[jax.Array]:
        leaves = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return portably(*leaves.values(), forms=forms)

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _jvp_with_pullback(primals: Sequence[jax.Array], tangents: Sequence[Any], forms: Forms) -> Any:
    """The tangents come from a second choice, which reverse mode replaces with the pullback."""

    def near(arguments: Any) -> Callable[..., list[jax.Array]]:
        return lambda moved: floats(forms.portable(*with_floats(arguments, moved)))

    def forward(*operands: Any) -> list[jax.Array]:
        return jax.jvp(near(operands[:-1]), [floats(operands[:-1])], [operands[-1]])[1]

    def backward(*operands: Any) -> list[jax.Array]:
        return jax.vjp(near(operands[:-1]), floats(operands[:-1]))[1](operands[-1])[0]

    def linear_forms(portable: Any, on_one_cpu: Any, like: Any, operands: list[Any]) -> Forms:
        structure = jax.tree.structure((*forms.structure.unflatten(primals), operands))
        axes = forms.axes_with(len(primals), len(operands))
        own = Forms(portable, on_one_cpu, like, structure, linear=len(operands), axes=axes)
        return replace(own, suits=forms.suits)

    results = choice.bind(*primals, forms=forms)
    tangents = [*map(ad.instantiate_zeros, tangents)]
    steps = floats(forms.mapped(lambda *arguments: arguments)(*tangents))
    pulled = linear_forms(
        backward, forms.pullback, lambda *a: floats(a[:-1]), operands=floats(results)
    )
    pushed = linear_forms(forward, None, lambda *a: floats(forms.like(*a[:-1])), operands=steps)
    changes = choice.bind(*primals, *steps, forms=replace(pushed, transposed=pulled))
    return results, tangents_of(results, changes)


def tangents_of(results: Sequence[jax.Array], changes: Sequence[jax.Array]) -> list[Any]:
    """A tangent for each result, from the `changes` of those that are floats."""
    remaining = iter(changes)
    return [
        next(remaining) if floats(result) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result in results
    ]


def _transpose(cotangents: Sequence[Any], *leaves: Any, forms: Forms) -> list[Any]:
    fixed, linear = leaves[: -forms.linear], leaves[-forms.linear :]
    if forms.transposed:
        axes = forms.axes_with(len(fixed), len(cotangents))
        forms = replace(forms.transposed, axes=axes, transposed=forms)
    results = choice.bind(*fixed, *map(ad.instantiate_zeros, cotangents), forms=forms)
    wanted = zip(results, map(ad.is_undefined_primal, linear), strict=True)
    return [None] * len(fixed) + [result if is_wanted else None for result, is_wanted in wanted]


choice = Primitive("semistruct_by_platform")
choice.multiple_results = True
choice.def_impl(portably)
choice.def_abstract_eval(result_types)
batching.primitive_batchers[choice] = _batch
ad.primitive_jvps[choice] = _jvp
ad.primitive_transposes[choice] = _transpose
mlir.register_lowering(choice, mlir.lower_fun(portably))

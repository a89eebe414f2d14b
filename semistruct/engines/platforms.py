"""Choosing between two forms of a computation once its devices are known.

`lax.platform_dependent` would trace both forms, and again at every `vmap`. A primitive traces only
the one that is used, and can hand it the whole batch at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# `as_one_kernel` rests on a mark that XLA does not document, so each version needs a test.
NEWEST_WITH_KERNELS = (0, 12)


def choose(
    portable: Callable[..., Any],
    on_one_cpu: Callable[..., Any],
    like: Callable[..., Any],
    *arguments: Any,
) -> Any:
    """`portable(*arguments)`, which also gives every derivative. Neither may close over tracers.

    Args:
        portable: The form for one example, on any devices.
        on_one_cpu: The form for one CPU device. Each array has one batch axis in front.
        like: Any cheap function whose results have the same shapes and types as `portable`'s.
        arguments: Pytrees of arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)
    forms = _Forms(portable, partial(_Forms.whole_batch, function=on_one_cpu), like, structure)
    return _bound(forms, leaves)


def one_at_a_time(function: Callable[..., Any], like: Callable[..., Any], *arguments: Any) -> Any:
    """`function(in_kernel, *arguments)` for one example, where the work is branches and scalars.

    On one CPU device, a kernel loops over the examples and takes only the branches that each needs.
    Elsewhere they run side by side. Otherwise it is as `choose`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    in_turn = partial(_Forms.in_turn, function=partial(function, True))
    return _bound(_Forms(partial(function, False), in_turn, like, structure), leaves)


def _bound(forms: "_Forms", leaves: list[Any]) -> Any:
    results = jax.eval_shape(forms.like, *forms.structure.unflatten(leaves))
    return jax.tree.unflatten(jax.tree.structure(results), _choice.bind(*leaves, forms=forms))


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, compiled for a CPU as one piece of machine code, loops and all.

    XLA otherwise dispatches each fused operation in a loop by itself, which costs more than a
    short vector's arithmetic. Only loops, slices and elementwise operations may be inside.
    """

    # XLA aborts if a kernel has an argument that it never reads. So each is read, and the
    # barrier keeps constants from being folded in.
    def kernel(*arguments: Any) -> Any:
        return function(*arguments), [leaf.ravel()[0] for leaf in jax.tree.leaves(arguments)]

    results, _ = jax.jit(kernel)(*jax.lax.optimization_barrier(arguments))
    (first, *rest), structure = jax.tree.flatten(results)
    # XLA puts this mark on the loops that it finds small enough. Here it goes on the call.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, [first, *rest])


@dataclass(frozen=True)
class _Forms:
    portable: Callable[..., Any]
    on_one_cpu: Callable[..., Any]
    like: Callable[..., Any]
    structure: Any
    # The `in_axes` of each enclosing `vmap`, innermost first.
    axes: tuple[tuple[int | None, ...], ...] = ()

    def mapped(self, function: Callable[..., Any], over: Any = jax.vmap) -> Callable[..., Any]:
        """A function of one example's pytrees, on the leaves of the whole batch."""

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(function(*self.structure.unflatten(leaves)))

        for in_axes in self.axes:
            flat = over(flat, in_axes)
        return flat

    def whole_batch(self, *leaves: jax.Array, function: Callable[..., Any]) -> list[jax.Array]:
        """`function`, with all the batch axes made into one."""
        full, rank = self.mapped(lambda *arguments: arguments)(*leaves), len(self.axes)
        batch = full[0].shape[:rank]
        merged = [leaf.reshape(math.prod(batch), *leaf.shape[rank:]) for leaf in full]
        results = jax.tree.leaves(function(*self.structure.unflatten(merged)))
        return [result.reshape(*batch, *result.shape[1:]) for result in results]

    def in_turn(self, *leaves: jax.Array, function: Callable[..., Any]) -> list[jax.Array]:
        """`function` in one kernel, with a loop for each batch axis."""
        return as_one_kernel(self.mapped(function, _looped), *leaves)


def _looped(function: Callable[..., Any], in_axes: Sequence[int | None]) -> Callable[..., Any]:
    def over_examples(*leaves: jax.Array) -> Any:
        own = {n: leaf for n, leaf in enumerate(leaves) if in_axes[n] is not None}
        return jax.lax.map(lambda one: function(*(dict(enumerate(leaves)) | one).values()), own)

    return over_examples


def _portable(*leaves: jax.Array, forms: _Forms) -> list[jax.Array]:
    return forms.mapped(forms.portable)(*leaves)


def _types(*types: Any, forms: _Forms) -> list[Any]:
    return jax.make_jaxpr(forms.mapped(forms.like))(*types).out_avals


def _batch(leaves: Sequence[jax.Array], axes: Sequence[int | None], forms: _Forms) -> Any:
    leaves = [a if n is None else jnp.moveaxis(a, n, 0) for a, n in zip(leaves, axes, strict=True)]
    in_axes = tuple(None if axis is None else 0 for axis in axes)
    results = _choice.bind(*leaves, forms=replace(forms, axes=(*forms.axes, in_axes)))
    return results, [0] * len(results)


def _jvp(primals: Sequence[jax.Array], tangents: Sequence[Any], forms: _Forms) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*moved: jax.Array) -> list[jax.Array]:
        leaves = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return _portable(*leaves.values(), forms=forms)

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _lower_for_cpu(context: Any, *operands: Any, forms: _Forms) -> Any:
    # Across devices, merging the batch into other axes would gather it.
    is_alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    has_work = all(array.size for array in (*context.avals_in, *context.avals_out))
    if is_alone and has_work and jax.__version_info__[:2] <= NEWEST_WITH_KERNELS:
        return mlir.lower_fun(partial(forms.on_one_cpu, forms))(context, *operands)
    return mlir.lower_fun(_portable)(context, *operands, forms=forms)


_choice = Primitive("semistruct_by_platform")
_choice.multiple_results = True
_choice.def_impl(_portable)
_choice.def_abstract_eval(_types)
batching.primitive_batchers[_choice] = _batch
ad.primitive_jvps[_choice] = _jvp
mlir.register_lowering(_choice, mlir.lower_fun(_portable))
mlir.register_lowering(_choice, _lower_for_cpu, platform="cpu")

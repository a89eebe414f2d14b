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
    block: int,
    is_symmetric: bool = False,
) -> Any:
    """`portable(*arguments)`, which also gives every derivative. Neither may close over tracers.

    Args:
        portable: The form for one example, on any devices.
        on_one_cpu: The form for one CPU device. Each array has one batch axis in front.
        like: Any cheap function whose results have the same shapes and types as `portable`'s.
        arguments: Pytrees of arrays.
        block: The most examples that `on_one_cpu` should take at once.
        is_symmetric: Whether the result is a symmetric matrix times the last argument, so that
            the same forms serve in reverse mode.
    """
    leaves, structure = jax.tree.flatten(arguments)
    in_blocks = partial(_Forms.in_blocks, function=on_one_cpu, most=block)
    linear = len(jax.tree.leaves(arguments[-1])) if is_symmetric else 0
    return _bound(_Forms(portable, in_blocks, like, structure, linear), leaves)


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
    short vector's arithmetic. It may hold loops, branches, slices, gathers, elementwise operations
    and maxima, but no scatter, sort or matrix product.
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
    # How many of the last leaves the result is linear in.
    linear: int = 0
    # The `in_axes` of each enclosing `vmap`, innermost first.
    axes: tuple[tuple[int | None, ...], ...] = ()

    def mapped(self, function: Callable[..., Any], over: Any = jax.vmap) -> Callable[..., Any]:
        """A function of one example's pytrees, on the leaves of the whole batch."""

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(function(*self.structure.unflatten(leaves)))

        for in_axes in self.axes:
            flat = over(flat, in_axes)
        return flat

    def in_blocks(self, *leaves: jax.Array, function: Callable[..., Any], most: int) -> list[Any]:
        """`function` on blocks of examples, with all the batch axes made into one."""
        full, rank = self.mapped(lambda *arguments: arguments)(*leaves), len(self.axes)
        batch = full[0].shape[:rank]
        count = math.prod(batch)
        blocks = -(-count // most)

        def of_block(block: list[jax.Array]) -> list[jax.Array]:
            return jax.tree.leaves(function(*self.structure.unflatten(block)))

        def split(leaf: jax.Array) -> jax.Array:
            padded = jnp.pad(leaf, [(0, -count % blocks)] + [(0, 0)] * (leaf.ndim - 1))
            return padded.reshape(blocks, -1, *leaf.shape[1:])

        merged = [leaf.reshape(count, *leaf.shape[rank:]) for leaf in full]
        if blocks == 1:
            results = of_block(merged)
        else:
            by_block = jax.lax.map(of_block, [*map(split, merged)])
            results = [jax.lax.collapse(result, 0, 2)[:count] for result in by_block]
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
    results = _choice.bind(*leaves, forms=replace(forms, axes=(*forms.axes, in_axes)))
    return results, [0] * len(results)


def _in_front(leaf: jax.Array, axis: int | None, size: int) -> jax.Array:
    return jax.lax.broadcast(leaf, [size]) if axis is None else jnp.moveaxis(leaf, axis, 0)


def _jvp(primals: Sequence[jax.Array], tangents: Sequence[Any], forms: _Forms) -> Any:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*moved: jax.Array) -> list[jax.Array]:
        leaves = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return _portable(*leaves.values(), forms=forms)

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _transpose(cotangents: Sequence[Any], *leaves: Any, forms: _Forms) -> list[Any]:
    fixed, linear = leaves[: -forms.linear], leaves[-forms.linear :]
    results = _choice.bind(*fixed, *map(ad.instantiate_zeros, cotangents), forms=forms)
    wanted = zip(results, map(ad.is_undefined_primal, linear), strict=True)
    return [None] * len(fixed) + [result if is_wanted else None for result, is_wanted in wanted]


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
ad.primitive_transposes[_choice] = _transpose
mlir.register_lowering(_choice, mlir.lower_fun(_portable))
mlir.register_lowering(_choice, _lower_for_cpu, platform="cpu")

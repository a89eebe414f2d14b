"""The JAX primitive that picks a kernel or a portable form, once a program's devices are known.

`lax.platform_dependent` would trace every form, and again at each `vmap`. A primitive traces only
the one that is used, and can hand it the whole batch at once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec

from semistruct.engines.common import settings
from semistruct.engines.common.lazy import tangents_of
from semistruct.engines.native import machine
from semistruct.semirings.values import floats, with_floats


@dataclass(frozen=True)
class Forms:
    """The forms of one computation, and the batch axes that it has been mapped over."""

    portable: Callable[..., Any]
    # With None, `portable` serves a CPU too.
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

    def mapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of one example's pytrees, on the leaves of the whole batch."""

        @settings.standard()
        def flat(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(function(*self.structure.unflatten(leaves)))

        for in_axes in self.axes:
            flat = jax.vmap(flat, in_axes)
        return flat

    def axes_with(self, fixed: int, linear: int) -> tuple[tuple[int | None, ...], ...]:
        """The `axes` of the first `fixed` leaves, and of `linear` more that have every one."""
        return tuple(in_axes[:fixed] + (0,) * linear for in_axes in self.axes)


def choose(
    portable: Callable[..., Any],
    on_one_cpu: Callable[..., Any] | None,
    like: Callable[..., Any],
    *arguments: Any,
    is_symmetric: bool = False,
    pullback: Callable[..., Any] | None = None,
) -> Any:
    """`portable(*arguments)`, which also gives derivatives. No form may close over tracers.

    Args:
        portable: The form for one example, on any devices.
        on_one_cpu: The form for a CPU device's share of the batch. Each array has one batch axis
            in front, which has size 1 if the examples share it.
        like: Any cheap function whose results have the same shapes and types as `portable`'s.
        arguments: Pytrees of arrays.
        is_symmetric: Whether the result is a symmetric matrix times the last argument, so that
            the same forms serve in reverse mode.
        pullback: Reverse mode for a CPU, batched like `on_one_cpu`. From the arguments and then the
            cotangents of the result's `floats`, it gives those of the arguments' `floats`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    linear = len(jax.tree.leaves(arguments[-1])) if is_symmetric else 0
    forms = Forms(portable, on_one_cpu, like, structure, pullback, linear)
    results = jax.tree.structure(jax.eval_shape(like, *arguments))
    return jax.tree.unflatten(results, choice.bind(*leaves, forms=forms))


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
        return Forms(portable, on_one_cpu, like, structure, linear=len(operands), axes=axes)

    results = choice.bind(*primals, forms=forms)
    tangents = [*map(ad.instantiate_zeros, tangents)]
    steps = floats(forms.mapped(lambda *arguments: arguments)(*tangents))
    pulled = linear_forms(
        backward, forms.pullback, lambda *a: floats(a[:-1]), operands=floats(results)
    )
    pushed = linear_forms(forward, None, lambda *a: floats(forms.like(*a[:-1])), operands=steps)
    changes = choice.bind(*primals, *steps, forms=replace(pushed, transposed=pulled))
    return results, tangents_of(results, changes)


def _transpose(cotangents: Sequence[Any], *leaves: Any, forms: Forms) -> list[Any]:
    fixed, linear = leaves[: -forms.linear], leaves[-forms.linear :]
    if forms.transposed:
        axes = forms.axes_with(len(fixed), len(cotangents))
        forms = replace(forms.transposed, axes=axes, transposed=forms)
    results = choice.bind(*fixed, *map(ad.instantiate_zeros, cotangents), forms=forms)
    wanted = zip(results, map(ad.is_undefined_primal, linear), strict=True)
    return [None] * len(fixed) + [result if is_wanted else None for result, is_wanted in wanted]


@settings.standard()
def _lower_for_cpu(context: Any, *operands: Any, forms: Forms) -> Any:
    module, devices = context.module_context, context.module_context.axis_context
    has_work = all(array.size for array in (*context.avals_in, *context.avals_out))
    # Under `shard_map`, the arrays are one device's own, unless some axis is left to the compiler.
    is_manual = hasattr(devices, "manual_axes")
    is_mixed = is_manual and any(
        size > 1 and axis not in devices.manual_axes for axis, size in devices.mesh.shape.items()
    )
    # An exported program may run in a process that has no kernels.
    is_portable = module.lowering_parameters.for_export or is_mixed or not has_work
    if forms.on_one_cpu is None or is_portable or machine.obstacle():
        return mlir.lower_fun(portably)(context, *operands, forms=forms)
    on_one_cpu = partial(_as_one_batch, forms)
    if is_manual or devices.num_devices == 1:
        return mlir.lower_fun(on_one_cpu)(context, *operands)
    meshes = [array.sharding.mesh for array in context.avals_in] + [devices.abstract_mesh]
    usable = [mesh for mesh in meshes if mesh is not None and mesh.size == devices.num_devices]
    mesh = usable[0] if usable else AbstractMesh((devices.num_devices,), ("examples",))
    return mlir.lower_fun(partial(_by_shards, on_one_cpu, forms, mesh))(context, *operands)


def _as_one_batch(forms: Forms, *leaves: jax.Array) -> list[jax.Array]:
    """`on_one_cpu`, with all the batch axes made into one."""
    assert forms.on_one_cpu is not None
    full, rank = forms.mapped(lambda *arguments: arguments)(*leaves), len(forms.axes)
    batch = full[0].shape[:rank]
    merged = [
        leaf[None] if own.ndim == leaf.ndim + rank else jax.lax.collapse(own, 0, rank)
        for leaf, own in zip(leaves, full, strict=True)
    ]
    results = jax.tree.leaves(forms.on_one_cpu(*forms.structure.unflatten(merged)))
    stretched = (jnp.broadcast_to(own, (math.prod(batch), *own.shape[1:])) for own in results)
    return [result.reshape(*batch, *result.shape[1:]) for result in stretched]


def _by_shards(
    on_one_cpu: Callable[..., Any], forms: Forms, mesh: AbstractMesh, *leaves: jax.Array
) -> list[jax.Array]:
    """`on_one_cpu` on each device's share of one batch axis.

    The compiler would gather the batch, since a kernel merges it into other axes. How the arguments
    are sharded is not known yet, so the axis is the first that the devices divide, or the longest.
    """
    on_shards = partial(jax.shard_map, on_one_cpu, mesh=mesh, check_vma=False)
    if not forms.axes:
        return on_shards(in_specs=PartitionSpec(), out_specs=PartitionSpec())(*leaves)
    batch = result_types(*leaves, forms=forms)[0].shape[: len(forms.axes)]
    even = [level for level, size in enumerate(batch) if size % mesh.size == 0]
    level = even[0] if even else batch.index(max(batch))

    def spec(axis: int | None) -> PartitionSpec:
        return PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, mesh.axis_names)

    def padded(leaf: jax.Array, axis: int | None) -> jax.Array:
        widths = [(0, -batch[level] % mesh.size * (n == axis)) for n in range(leaf.ndim)]
        return leaf if even or axis is None else jnp.pad(leaf, widths, "edge")

    by_leaf = zip(*forms.axes[::-1], strict=True)
    axes = [None if own[level] is None else own[:level].count(0) for own in by_leaf]
    run = on_shards(in_specs=tuple(map(spec, axes)), out_specs=spec(level))
    results = run(*map(padded, leaves, axes))
    return [jax.lax.slice_in_dim(result, 0, batch[level], axis=level) for result in results]


choice = Primitive("semistruct_by_platform")
choice.multiple_results = True
choice.def_impl(portably)
choice.def_abstract_eval(result_types)
batching.primitive_batchers[choice] = _batch
ad.primitive_jvps[choice] = _jvp
ad.primitive_transposes[choice] = _transpose
mlir.register_lowering(choice, mlir.lower_fun(portably))
mlir.register_lowering(choice, _lower_for_cpu, platform="cpu")

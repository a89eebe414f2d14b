"""Choosing between the forms of a computation once its devices are known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, PartitionSpec

from semistruct.engines import kernel_support, settings
from semistruct.engines.forms import Forms, bound, choice, portably, result_types


def choose(
    portable: Callable[..., Any],
    on_one_cpu: Callable[..., Any],
    like: Callable[..., Any],
    *arguments: Any,
    is_symmetric: bool = False,
    pullback: Callable[..., Any] | None = None,
    suits: Callable[[int], bool] | None = None,
) -> Any:
    """`portable(*arguments)`, which also gives derivatives. No form may close over tracers.

    Args:
        portable: The form for one example, on any devices.
        on_one_cpu: The form for a CPU device's share of the batch. Each array
            has one batch axis in front.
        like: Any cheap function whose results have the same shapes and types as `portable`'s.
        arguments: Pytrees of arrays.
        is_symmetric: Whether the result is a symmetric matrix times the last argument, so that
            the same forms serve in reverse mode.
        pullback: Reverse mode for a CPU, batched like `on_one_cpu`. From the arguments and then the
            cotangents of the result's `floats`, it gives those of the arguments' `floats`.
        suits: Whether to use the forms for a CPU on so many examples. By default they are
            taken to be marked kernels, and used wherever those are safe.
    """
    leaves, structure = jax.tree.flatten(arguments)
    on_cpu, backward = (
        function and partial(_as_one_batch, function=function)
        for function in (on_one_cpu, pullback)
    )
    forms = Forms(portable, on_cpu, like, structure, pullback=backward, suits=suits)
    if is_symmetric:
        forms = replace(forms, linear=len(jax.tree.leaves(arguments[-1])))
    return bound(forms, leaves)


def one_at_a_time(function: Callable[..., Any], like: Callable[..., Any], *arguments: Any) -> Any:
    """`function(in_kernel, *arguments)` for one example, where the work is branches and scalars.

    On a CPU, a kernel loops over the examples and takes only the branches that each needs.
    Elsewhere they run side by side. Otherwise it is as `choose`.
    """
    leaves, structure = jax.tree.flatten(arguments)
    in_turn = partial(_in_turn, function=partial(function, True))
    return bound(Forms(partial(function, False), in_turn, like, structure), leaves)


def place_of(leaves: Sequence[Any]) -> Literal["program", "devices", "host"]:
    """Where a call on these arrays happens.

    It is part of a "program" under `jit` or on a mesh. Otherwise it runs at once, and on the "host"
    if all is concrete and on the default CPU.
    """
    if not jax.sharding.get_abstract_mesh().empty or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return "program"
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    if any(not jax.typeof(array).sharding.mesh.empty for array in arrays):
        return "program"
    # Differentiation and `vmap` leave a constant alone, and `jit` does not.
    if isinstance(jax.lax.iota("int32", 0), jax.core.Tracer):
        return "program"
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return "devices"
    is_at_home = all(not a.committed or a.devices() == {jax.local_devices()[0]} for a in arrays)
    return "host" if is_at_home and jax.default_backend() == "cpu" else "devices"


@cache
def quick_compilation() -> dict[str, Any]:
    """The options under which XLA compiles soonest for a CPU."""
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 0,
        "xla_cpu_parallel_codegen_split_count": 1,
    }
    # Later versions have dropped the older, quicker emitters.
    if jaxlib.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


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


def _as_one_batch(forms: Forms, *leaves: jax.Array, function: Callable[..., Any]) -> list[Any]:
    """`function`, with all the batch axes made into one."""
    full, rank = forms.mapped(lambda *arguments: arguments)(*leaves), len(forms.axes)
    batch = full[0].shape[:rank]
    merged = [leaf.reshape(math.prod(batch), *leaf.shape[rank:]) for leaf in full]
    results = jax.tree.leaves(function(*forms.structure.unflatten(merged)))
    return [result.reshape(*batch, *result.shape[1:]) for result in results]


def _in_turn(forms: Forms, *leaves: jax.Array, function: Callable[..., Any]) -> list[jax.Array]:
    """`function` in one kernel, with a loop for each batch axis."""
    return as_one_kernel(forms.mapped(function, _looped), *leaves)


def _looped(function: Callable[..., Any], in_axes: Sequence[int | None]) -> Callable[..., Any]:
    def over_examples(*leaves: jax.Array) -> Any:
        own = {n: leaf for n, leaf in enumerate(leaves) if in_axes[n] is not None}
        return jax.lax.map(lambda one: function(*(dict(enumerate(leaves)) | one).values()), own)

    return over_examples


@settings.standard()
def _lower_for_cpu(context: Any, *operands: Any, forms: Forms) -> Any:
    module, devices = context.module_context, context.module_context.axis_context
    has_work = all(array.size for array in (*context.avals_in, *context.avals_out))
    # Under `shard_map`, the arrays are one device's own, unless some axis is left to the compiler.
    is_manual = hasattr(devices, "manual_axes")
    is_mixed = is_manual and any(
        size > 1 and axis not in devices.manual_axes for axis, size in devices.mesh.shape.items()
    )
    # An exported program may run on a version of XLA that was never tried.
    is_portable = module.lowering_parameters.for_export or is_mixed or not has_work
    if forms.on_one_cpu is None or is_portable or not _suits(forms, context.avals_out[0].shape):
        return mlir.lower_fun(portably)(context, *operands, forms=forms)
    on_one_cpu = partial(forms.on_one_cpu, forms)
    if is_manual or devices.num_devices == 1:
        return mlir.lower_fun(on_one_cpu)(context, *operands)
    meshes = [array.sharding.mesh for array in context.avals_in] + [devices.abstract_mesh]
    usable = [mesh for mesh in meshes if mesh is not None and mesh.size == devices.num_devices]
    mesh = usable[0] if usable else AbstractMesh((devices.num_devices,), ("examples",))
    return mlir.lower_fun(partial(_by_shards, on_one_cpu, forms, mesh))(context, *operands)


def _suits(forms: Forms, shape: Sequence[int]) -> bool:
    examples = math.prod(shape[: len(forms.axes)])
    return forms.suits(examples) if forms.suits else kernel_support.is_available()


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


mlir.register_lowering(choice, _lower_for_cpu, platform="cpu")

"""Running code that knows nothing of meshes on arrays whose types do."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec


def with_auto_axes(
    function: Callable[..., Any], arguments: tuple, specs: Callable[[Any], Any]
) -> Any:
    """`function(*arguments)`, with the compiler choosing how to shard all that is inside.

    On a mesh with explicit axes, `specs` says from the shapes of the results how they are sharded.
    """
    found = [
        jax.sharding.get_abstract_mesh(),
        *(mesh_of(leaf) for leaf in jax.tree.leaves(arguments)),
    ]
    mesh = next((mesh for mesh in found if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        call = partial(jax.sharding.auto_axes, jax.jit(function), axes=mesh.explicit_axes)
        results = jax.eval_shape(call(out_sharding=PartitionSpec()), *arguments)
        return call(out_sharding=specs(results))(*arguments)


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


def mesh_of(leaf: jax.Array) -> AbstractMesh:
    """The mesh in an array's type, which may be empty."""
    return jax.typeof(leaf).sharding.mesh


def on_each_shard(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which must not close over tracers, inside `shard_map` or not.

    There a type says along which axes of the mesh a value varies, and a loop that starts from a
    constant is refused. Nothing in `function` communicates, so it may take all for constants.
    """
    axes = frozenset().union(*map(_varying, jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)

    def as_constant(leaf: jax.Array) -> jax.Array:
        # The derivative of this cast adds up the gradient of an array that the shards share.
        missing = tuple(sorted(axes - _varying(leaf), key=str))
        leaf = lax.pcast(leaf, missing, to="varying") if missing else leaf
        return _retype.bind(leaf, old=axes, new=frozenset())

    results = function(*jax.tree.map(as_constant, arguments))
    return jax.tree.map(lambda leaf: _retype.bind(leaf, old=frozenset(), new=axes), results)


def _varying(leaf: jax.Array) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying


def _retyped(array: Any, old: frozenset, new: frozenset) -> Any:
    return array.update(manual_axis_type=array.manual_axis_type.update(varying=new))


_retype = Primitive("semistruct_varying")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, lambda slope, _, old, new: [_retype.bind(slope, old=new, new=old)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda _, array, **__: [array])

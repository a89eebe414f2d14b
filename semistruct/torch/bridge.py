"""A JAX function as a node of PyTorch's autograd."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

# Leaves of these types are traced. Any other is a constant of the compiled program.
_TRACED = torch.Tensor, np.ndarray, np.generic, jax.Array, float
_INT32 = torch.iinfo(torch.int32)


def wrap(function: Callable[..., Any]) -> Callable[..., Any]:
    """A JAX function of arrays as a function of tensors, with autograd of any order.

    Arguments and results may be nested in tuples, lists and dicts. Tensors, arrays and floats are
    traced, and the function is compiled once for their shapes. Anything else, such as an `int` or a
    string, is a constant. Integer results are `int64`. With a float64 tensor, it runs in float64.

    >>> import torch
    >>> import semistruct as ss
    >>> log_z = ss.torch.wrap(lambda arcs: ss.DependencyCRF(arcs).log_partition())
    >>> arcs = torch.zeros(3, 3, requires_grad=True)
    >>> log_z(arcs).backward()
    >>> arcs.grad[0].tolist()  # Each word's probability of being the root.
    [0.0, 0.5, 0.5]
    """
    programs = dict[Any, _Program]()

    @wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        # 1 equals True, so a constant is known by its type too.
        constants = tuple(None if isinstance(own, _TRACED) else (type(own), own) for own in leaves)
        if (key := (structure, constants)) not in programs:
            programs[key] = _Program(partial(_with_constants, function, structure, constants))
        return programs[key](*(own for own in leaves if isinstance(own, _TRACED)))

    return wrapped


def _with_constants(function: Callable, structure: Any, constants: tuple, *arrays: Any) -> Any:
    traced = iter(arrays)
    leaves = (next(traced) if own is None else own[1] for own in constants)
    arguments, keywords = jax.tree.unflatten(structure, leaves)
    return function(*arguments, **keywords)


class _Program:
    """A function of some arrays, compiled with and without its derivative."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.plain = function, jax.jit(function)
        self.with_pullback = jax.jit(self._linearised, static_argnums=0)
        self._transposes = dict[tuple[int, ...], _Program]()

    def _linearised(self, moving: tuple[int, ...], *arrays: Any) -> tuple[Any, Any]:
        """The results, and the map from their floats' cotangents to those of some arguments."""

        def of_moving(*own: Any) -> tuple[list[Any], Any]:
            given = dict(enumerate(arrays)) | dict(zip(moving, own, strict=True))
            results = self._function(*given.values())
            return [*filter(_is_float, jax.tree.leaves(results))], results

        _, pullback, results = jax.vjp(of_moving, *(arrays[n] for n in moving), has_aux=True)
        return results, pullback

    def transposed(self, moving: tuple[int, ...], count: int) -> "_Program":
        """That map as a function of the `count` arguments too, to be differentiated in turn."""

        def gradients(*arrays: Any) -> Any:
            return self._linearised(moving, *arrays[:count])[1]([*arrays[count:]])

        if moving not in self._transposes:
            self._transposes[moving] = _Program(gradients)
        return self._transposes[moving]

    def __call__(self, *leaves: Any) -> Any:
        if torch.is_grad_enabled() and any(getattr(own, "requires_grad", False) for own in leaves):
            structures: list[Any] = []
            tensors = _Node.apply(self, structures, *leaves)
            return jax.tree.unflatten(structures[0], tensors)
        with _precision_for(leaves):
            results = self.plain(*map(_as_array, leaves))
        return jax.tree.map(partial(_as_tensor, _device_of(leaves)), results)


class _Node(torch.autograd.Function):
    """A node gives only tensors, so the structure of its results goes into a list."""

    @staticmethod
    def forward(context: Any, program: _Program, structures: list[Any], *leaves: Any) -> tuple:
        moving = tuple(np.flatnonzero(context.needs_input_grad[2:]).tolist())
        with _precision_for(leaves):
            results, context.pullback = program.with_pullback(moving, *map(_as_array, leaves))
        arrays, structure = jax.tree.flatten(results)
        structures.append(structure)
        context.program, context.moving = program, moving
        context.others = [None if isinstance(own, torch.Tensor) else own for own in leaves]
        context.save_for_backward(*(own for own in leaves if isinstance(own, torch.Tensor)))
        return tuple(_as_tensor(_device_of(leaves), own) for own in arrays)

    @staticmethod
    def backward(context: Any, *cotangents: Any) -> tuple:
        # The pullback may share these tensors' memory. Reading them raises if one has changed.
        saved = iter(context.saved_tensors)
        leaves = [next(saved) if own is None else own for own in context.others]
        floats = [own for own in cotangents if own is not None and own.is_floating_point()]
        if torch.is_grad_enabled():
            found = context.program.transposed(context.moving, len(leaves))(*leaves, *floats)
        else:
            with _precision_for(leaves):
                arrays = _pulled_back(context.pullback, [*map(_as_array, floats)])
            found = [_as_tensor(_device_of(leaves), own) for own in arrays]
        gradients = dict(zip(context.moving, found, strict=True))
        return None, None, *map(gradients.get, range(len(leaves)))


@jax.jit
def _pulled_back(pullback: Any, cotangents: list[Any]) -> Any:
    return pullback(cotangents)


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _precision_for(leaves: Sequence[Any]) -> Any:
    is_wide = any(isinstance(own, torch.Tensor) and own.dtype == torch.float64 for own in leaves)
    return jax.enable_x64(is_wide or jax.enable_x64.value)


def _device_of(leaves: Sequence[Any]) -> torch.device:
    tensors = (own for own in leaves if isinstance(own, torch.Tensor))
    return next((own.device for own in tensors), torch.device("cpu"))


def _as_array(leaf: Any) -> Any:
    """JAX reads a contiguous tensor where it lies."""
    if not isinstance(leaf, torch.Tensor):
        return leaf
    tensor = leaf.detach()
    if tensor.is_complex():
        raise TypeError("complex tensors cannot be passed; give their real and imaginary parts")
    if tensor.dtype == torch.int64 and not jax.enable_x64.value:
        if not torch.equal(narrow := tensor.int(), tensor):
            raise OverflowError(f"an integer tensor must be from {_INT32.min} to {_INT32.max}")
        tensor = narrow
    if tensor.is_cpu and tensor.dtype != torch.bfloat16:
        return tensor.numpy()
    return jax.dlpack.from_dlpack(tensor.contiguous())


def _as_tensor(device: torch.device, array: jax.Array) -> torch.Tensor:
    """It waits for the array, so the caller may then change any argument."""
    tensor = torch.from_dlpack(array.block_until_ready())
    return (tensor.long() if tensor.dtype == torch.int32 else tensor).to(device)

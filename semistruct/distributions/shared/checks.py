"""Turning arguments into arrays, with errors that name the argument and what is wrong with it."""

import inspect
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from semistruct.distributions.shared.batching import Shape
from semistruct.engines.common import meshes
from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring

# The most entries that are worth a copy to the host, for a warning or to save compiling.
_WORTH_A_COPY = 100_000


def is_concrete(value: Any) -> bool:
    """Whether the contents of `value` are known now, as they are outside `jit`."""
    return not isinstance(value, jax.core.Tracer)


def numpy_for(*arrays: Any) -> Any:
    """NumPy if the arrays are small and on the host, since JAX would compile for each shape."""
    is_small = meshes.place_of(arrays) == "host" and sum(a.size for a in arrays) <= _WORTH_A_COPY
    return np if is_small else jnp


def host_numpy_for(*arrays: Any) -> Any:
    """NumPy for arrays of any size, unless one is traced."""
    return np if all(map(is_concrete, arrays)) else jnp


def under_grad(value: Any) -> Any:
    """`value` without its derivatives. If only those were traced, it is concrete."""
    return value if is_concrete(value) else jax.lax.stop_gradient(value)


def _as_array(name: str, value: Any) -> Array | np.ndarray:
    if isinstance(value, jax.Array):
        return value
    try:
        traced = not all(map(is_concrete, jax.tree.leaves(value)))
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind in "OSU":
        found = "text; number the names first" if array.dtype.kind != "O" else type(value).__name__
        raise ValueError(f"{name} must be an array of numbers; got {found}")
    return array


def as_scores(name: str, value: Any) -> Float[Array, "..."]:
    """Log-scores in float32, or in float64 if they are and JAX has it on."""
    if isinstance(value, jax.Array) and value.dtype == np.float32 and not value.weak_type:
        return value
    array = _as_array(name, value)
    if array.dtype == bool or jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must hold real log-scores (0 to allow, -inf to forbid); got {array.dtype}"
        )
    wide = jax.dtypes.canonicalize_dtype(array.dtype) == jnp.float64
    return jnp.asarray(array, jnp.float64 if wide else jnp.float32)


def warn_of_probabilities(scores: dict[str, Array]) -> None:
    """Warn if concrete arrays have rows that sum to 1, more of them than chance would give."""
    rows = {}
    for name, array in scores.items():
        if is_concrete(array) and 0 < array.size <= _WORTH_A_COPY and array.is_fully_addressable:
            known = np.asarray(array)
            if np.all(known >= 0) and np.allclose(known.sum(-1), 1, atol=1e-3):
                rows[name] = np.sum(known.max(-1) < 1)
    if sum(rows.values()) > 2:
        warn_caller(
            f"each row of {' and '.join(rows)} sums to 1, but scores are log-probabilities or "
            "logits; pass the log of probabilities"
        )


def warn_of_new_axes(batches: Mapping[str, Shape], padding: Collection[str]) -> None:
    """Warn if arguments that only mark `padding`, such as a column of lengths, add a batch axis."""
    if not (shapes := [shape for name, shape in batches.items() if name not in padding]):
        return
    others = jnp.broadcast_shapes(*shapes)
    if found := [f"{n} has {list(s)}" for n, s in batches.items() if len(s) > len(others)]:
        warn_caller(
            f"the batch shape is {list(jnp.broadcast_shapes(*batches.values()))}, since "
            f"{' and '.join(found)} where the other arguments have {list(others)}: each example "
            "is repeated along a batch axis that no other argument has. Drop that axis, or if it "
            "is meant, give it to the scores too, as in scores[None]"
        )


def warn_caller(message: str) -> None:
    """Warn at the user's line, however many of the library's own calls lie between."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("semistruct."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def as_integers(name: str, value: Any) -> Int[Array, "..."] | Int[np.ndarray, "..."]:
    """Integers in int32, saturating where a cast would wrap. NumPy input stays concrete."""
    array = _as_array(name, value)
    if array.size and not jnp.issubdtype(array.dtype, jnp.integer):
        hint = "; a mask is not a count" if array.dtype == bool else "; cast it with .astype(int)"
        raise ValueError(f"{name} must hold integers; got {array.dtype}{hint}")
    if array.size and not np.can_cast(array.dtype, np.int32):
        limits = np.iinfo(np.int32)
        array = array.clip(max(limits.min, np.iinfo(array.dtype).min), limits.max)
    return array.astype(np.int32)


def as_lengths(name: str, value: Any, axis: str, most: int) -> Int[Array, "..."]:
    """Lengths from 0 to `most`, checked if they are concrete."""
    lengths = as_integers(name, value)
    if is_concrete(lengths):
        known = np.asarray(lengths)
        if (bad := known[(known < 0) | (known > most)]).size:
            raise ValueError(
                f"{name} must be from 0 to {most}, the size of axis {axis}; got {bad[0]}"
            )
    return jnp.asarray(lengths)


def as_mask(
    name: str, value: Any, meaning: str = "to keep a position and 0 to skip it"
) -> Bool[Array, "..."]:
    """A mask of any dtype as booleans. If it is concrete, it may hold only 0 and 1."""
    mask = _as_array(name, value)
    if mask.dtype != bool and is_concrete(mask):
        known = np.asarray(mask)
        if (bad := known[(known != 0) & (known != 1)]).size:
            raise ValueError(f"{name} must hold 1 {meaning}; got {bad[0]}")
    return jnp.asarray(numpy_for(mask).asarray(mask).astype(bool))


def as_reals(name: str, value: Any) -> Float[Array, "..."]:
    """Numbers as floats, with true as 1."""
    array = _as_array(name, value)
    return as_scores(name, array.astype(np.float32) if array.dtype == bool else array)


def as_positive(name: str, value: Any, or_zero: bool = False) -> Float[Array, "..."]:
    """Finite numbers above 0, or from 0 up. Under `jit`, any others become NaN."""
    numbers = as_scores(name, value)
    known = np.asarray(value) if all(map(is_concrete, jax.tree.leaves(value))) else numbers
    is_good = ((known >= 0) if or_zero else (known > 0)) & (known < np.inf)
    if is_concrete(is_good) and not np.all(is_good):
        bound = "at least 0" if or_zero else "above 0"
        raise ValueError(f"{name} must be finite and {bound}; got {known[~is_good][0]}")
    return numbers if is_concrete(is_good) else numerics.nan_where(~is_good, numbers)


def shape_of(axes: list[str], sizes: dict[str, int]) -> Shape:
    """The sizes of axes that are names or numbers."""
    return tuple(int(axis) if axis.isdigit() else sizes[axis] for axis in axes)


def broadcast_axes(name: str, array: Array, axes: list[str], sizes: dict[str, int]) -> Array:
    """`array` with its last axes, any of which may have size 1, stretched to those of `axes`."""
    batch, own = array.shape[: -len(axes)], array.shape[-len(axes) :]
    wanted = shape_of(axes, sizes)
    if len(own) < len(axes) or any(a not in (1, b) for a, b in zip(own, wanted, strict=True)):
        check_shape(name, array.shape, axes, sizes)
    return array if own == wanted else numpy_for(array).broadcast_to(array, batch + wanted)


def check_shape(name: str, shape: Shape, axes: list[str], sizes: dict[str, int] | None) -> None:
    """Check that `shape` ends in `axes`: in their number only, while `sizes` is not yet known."""
    expected = f"[{', '.join(['...', *axes])}]"
    matches = len(shape) >= len(axes)
    if sizes is not None:
        trailing = shape_of(axes, sizes)
        expected += f" = [{', '.join(['...', *map(str, trailing)])}]"
        matches = matches and shape[len(shape) - len(axes) :] == trailing
    if not matches:
        raise ValueError(f"{name} must have shape {expected}; got {list(shape)}")


def broadcast_batches(batches: dict[str, Shape]) -> Shape:
    """The common batch shape of named arguments."""
    try:
        return jnp.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} has {list(shape)}" for name, shape in batches.items() if shape)
        raise ValueError(f"batch shapes must broadcast together, but {listed}") from None


def as_key(key: Any) -> PRNGKeyArray:
    """One typed random key, from that or from its raw data."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise ValueError(f"key must be a random key such as jax.random.key(0); got {key!r}")
    if key.shape:
        raise ValueError(f"key must be a single key; got an array of shape {list(key.shape)}")
    return key


def as_shape(name: str, value: Any) -> Shape:
    """A shape, from a size or a sequence of sizes."""
    sizes = tuple(value) if isinstance(value, Sequence) else (value,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"{name} must be a size or a tuple of sizes; got {value!r}")
    return tuple(map(int, sizes))


def as_iterations(name: str, value: Any) -> int:
    """A number of iterations, which shapes the program."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name} must be a number of iterations, from 0 up; got {value!r}")
    return int(value)


def check_not_empty(name: str, what: str, count: int) -> None:
    """Check that an axis of choices has at least one."""
    if count < 1:
        raise ValueError(f"{name} must cover at least one {what}; got {count}")


def check_semiring(semiring: Any) -> None:
    """Check for an instance, where the class itself is the usual slip."""
    if not isinstance(semiring, Semiring):
        raise TypeError(f"semiring must be an instance such as ss.Log(); got {semiring!r}")


def check_scalar(name: str, value: Array) -> None:
    """Check that `value` is one number."""
    if value.ndim:
        raise ValueError(f"{name} must be one number; got an array of shape {list(value.shape)}")

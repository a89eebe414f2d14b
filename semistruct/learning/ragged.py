"""Lists of sequences of different lengths, as a few padded arrays."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.distributions.shared import checks

# Each array is compiled for, which costs more than this much padding does.
_FREE_PADDING = 4096


def is_ragged(value: Any) -> bool:
    """Whether `value` is a list of sequences that no one array holds."""
    holds_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    if not (holds_objects or isinstance(value, list | tuple)):
        return False
    if not all(isinstance(row, Sequence) or getattr(row, "ndim", 0) for row in value):
        return False
    return len(set(map(len, value))) > (0 if holds_objects else 1)


def group_by_length(sequences: Sequence[Any]) -> list[Int[np.ndarray, " rows"]]:
    """The numbers of the sequences, in groups that padding makes at most about twice as large."""
    lengths = np.array(list(map(len, sequences)))
    order, groups = np.argsort(-lengths, kind="stable"), []
    while len(order):
        padding = np.cumsum(lengths[order[0]] - lengths[order])
        size = np.count_nonzero(padding <= np.cumsum(lengths[order]) + _FREE_PADDING)
        groups.append(np.sort(order[:size]))
        order = order[size:]
    return groups


def pad(
    name: str, sequences: Sequence[Any], rows: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, "rows n"] | Int[Array, "rows n"]:
    """Those `rows` of `sequences` as one array, with -1 after each one's end."""
    chosen = [checks.as_integers(f"{name}[{row}]", sequences[row]) for row in rows]
    for row, sequence in zip(rows, chosen, strict=True):
        if sequence.ndim != 1:
            raise ValueError(f"{name}[{row}] must have one axis; got {list(sequence.shape)}")
    lengths = np.array(list(map(len, chosen)))
    is_real = np.arange(lengths.max()) < lengths[:, None]
    padded = np.full(is_real.shape, -1, np.int32)
    if not all(map(checks.is_concrete, chosen)):
        return jnp.asarray(padded).at[is_real].set(jnp.concatenate(chosen))
    padded[is_real] = np.concatenate(chosen)
    return padded

"""A weight that picks columns of a smaller table, and so need never be written out in full."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semistruct.semirings.values import Value


class Lookup(NamedTuple):
    """The log-scores `table[:, columns]`, such as those of each frame for each label."""

    table: Float[Array, "rows choices"]
    # Each is in range, or -1 for a column of `-inf`.
    columns: Int[Array, " columns"]


def in_full(weight: Lookup) -> Float[Array, "rows columns"]:
    """A lookup, written out."""
    picked = weight.table.T.at[weight.columns].get(mode="clip").T
    return jnp.where(weight.columns[None] < 0, -jnp.inf, picked)


def expanded(weights: Mapping[str, Value]) -> dict[str, Value]:
    """The weights, with any lookup written out."""
    return {n: in_full(w) if isinstance(w, Lookup) else w for n, w in weights.items()}

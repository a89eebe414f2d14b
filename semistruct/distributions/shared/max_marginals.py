"""From the best score through each entry of a recurrence's weights to that through each part."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Max

# A float holds any whole number below this.
_EXACT = 2**24


def numbered(
    weights_with: Callable[[PyTree], dict[str, Array]], zeros: PyTree
) -> tuple[dict[str, Array], dict[str, Int[Array, "..."]]]:
    """The weights with no bonus, and the part that each entry scores, counted from 1, or 0.

    The weights only rearrange the parts' scores, so their tangents rearrange the numbers alike.
    """
    flat, unflatten = ravel_pytree(zeros)
    numbers = jnp.arange(1, len(flat) + 1, dtype=jnp.int32)

    def moved(digits: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        weights, found = jax.jvp(weights_with, (zeros,), (unflatten(digits.astype(flat.dtype)),))
        return weights, {
            name: lax.stop_gradient(own).astype(jnp.int32) for name, own in found.items()
        }

    weights, parts = moved(numbers % _EXACT)
    if len(flat) >= _EXACT:
        parts = jax.tree.map(
            lambda low, high: low + _EXACT * high, parts, moved(numbers // _EXACT)[1]
        )
    return weights, parts


def of_parts(
    best: Float[Array, ""], through: dict[str, Array], parts: dict[str, Array], like: PyTree
) -> PyTree:
    """Each part's highest score over the entries that score it, or NaN if the `best` is."""
    flat, unflatten = ravel_pytree(like)
    found = jnp.full(1 + len(flat), -jnp.inf, flat.dtype)
    for name, scores in through.items():
        found = found.at[parts[name]].max(scores.astype(flat.dtype), mode="promise_in_bounds")
    return unflatten(numerics.nan_where(jnp.isnan(best), found[1:]))


def part_by_part(
    total: Callable[[Semiring, dict[str, Any]], Any],
    weights: dict[str, Array],
    parts: dict[str, Array],
    like: PyTree,
) -> PyTree:
    """For a recurrence that is not rules, and so has no outside pass: one pass for each part."""
    flat, unflatten = ravel_pytree(like)

    def through(part: Array) -> Array:
        pairs = {n: (w, jnp.where(parts[n] == part, w, -jnp.inf)) for n, w in weights.items()}
        return total(_Marked(), pairs)[1]

    return unflatten(lax.map(through, jnp.arange(1, len(flat) + 1), batch_size=64))


class _Marked(Semiring):
    """The best score, and the best of a structure that has a marked part."""

    def zero(self) -> tuple[float, float]:
        return -jnp.inf, -jnp.inf

    def one(self) -> tuple[float, float]:
        return 0.0, -jnp.inf

    def times(self, left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] + right[0], Max()._plus(left[0] + right[1], left[1] + right[0])

    def sum(self, value: tuple[Array, Array], axis: int) -> tuple[Array, Array]:
        return Max().sum(value[0], axis), Max().sum(value[1], axis)

    def lift(self, scores: Float[Array, "*shape"]) -> tuple[Array, Array]:
        return scores, jnp.full_like(scores, -jnp.inf)

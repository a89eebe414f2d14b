"""What counts of the weights' entries say about a derivation. To be sure would be NP-hard.

Each entry gets an arbitrary price. Derivations whose counts differ then differ in price, except by
chance, and the cheapest and the dearest can be found by a pass each.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semistruct.distributions.shared.model import forbid
from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Max

Counts: TypeAlias = Mapping[str, Int[Array, "..."]]
# The recurrence's value in a semiring, on some weights.
Total: TypeAlias = Callable[[Semiring, dict[str, Any]], Any]


def _prices(arrays: Mapping[str, Array], dtype: Any) -> dict[str, Float[Array, "..."]]:
    prices, first = {}, 0
    for name, array in arrays.items():
        numbers = jnp.arange(first, first + array.size, dtype=jnp.uint32).reshape(array.shape)
        mixed = (numbers + 1) * np.uint32(0x9E3779B1)
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
        prices[name], first = (1024 + (mixed >> 22)).astype(dtype), first + array.size
    return prices


def have_derivation(total: Total, counts: Counts, dtype: Any) -> Bool[Array, ""]:
    """Whether their price lies between those of the derivations that keep to the same entries.

    Where the entries settle the derivation, as they do if each has a position, there is just one.
    """
    prices, signs = _prices(counts, dtype), jnp.array([1, -1], dtype)

    def dearest(sign: Array) -> Array:
        signed = {name: forbid(sign * prices[name], counts[name] > 0) for name in counts}
        return total(Max(), signed or {"": 0 * sign})

    price = sum((jnp.sum(prices[name] * counts[name]) for name in counts), signs[0] * 0)
    is_whole = jnp.array([jnp.all(array >= 0) for array in counts.values()], bool).all()
    return is_whole & jnp.all(jax.vmap(dearest)(signs) - signs * price > -0.5 - 1e-6 * price)


def completed(
    total: Total, given: Counts, scores: Mapping[str, Float[Array, "..."]]
) -> tuple[Counts, dict[str, Bool[Array, ""]]]:
    """The counts of the weights that are not given, and for each, whether they are unsettled.

    They are those of the derivation that keeps to the given entries and uses them most often.
    """
    dtype = next(iter(scores.values())).dtype
    prices = _prices(scores, dtype)
    allowed = {n: given[n] > 0 if n in given else own > -jnp.inf for n, own in scores.items()}
    uses = {n: forbid(jnp.full_like(prices[n], n in given), own) for n, own in allowed.items()}

    def dearest(prices: dict[str, Array]) -> Array:
        return total(_MostUses(), {name: (uses[name], prices[name]) for name in uses})[1]

    def counts(sign: Array) -> dict[str, Array]:
        found = jax.grad(dearest)({name: sign * own for name, own in prices.items()})
        return {name: jnp.round(own).astype(jnp.int32) for name, own in found.items()}

    both = jax.vmap(counts)(jnp.array([1, -1], dtype))
    is_overused = jnp.array(
        [jnp.any(both[n] > own.clip(0)[None]) for n, own in given.items()]
    ).any()
    is_found = jnp.array([jnp.all(both[n] == own[None]) for n, own in given.items()], bool).all()
    missing = {name: own for name, own in both.items() if name not in given}
    return {name: own[0] for name, own in missing.items()}, {
        name: is_overused | (is_found & jnp.any(own[0] != own[1])) for name, own in missing.items()
    }


class _MostUses(Semiring):
    """The most uses, and the highest price of a derivation that has so many."""

    def zero(self) -> tuple[float, float]:
        return -jnp.inf, 0.0

    def one(self) -> tuple[float, float]:
        return 0.0, 0.0

    def times(self, left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] + right[0], left[1] + right[1]

    def sum(self, value: tuple[Array, Array], axis: int) -> tuple[Array, Array]:
        most = numerics.maximum(value[0], axis)
        prices = forbid(value[1], value[0] == jnp.expand_dims(most, axis))
        return most, jnp.where(most > -jnp.inf, numerics.maximum(prices, axis), 0)

    def lift(self, scores: Float[Array, "*shape"]) -> tuple[Array, Array]:
        return scores, jnp.zeros_like(scores)

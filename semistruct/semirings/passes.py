"""Log-weights and weighted means of terms that come one at a time, as a kernel gives them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from semistruct.semirings import numerics
from semistruct.semirings.base import Fold, Semiring


class Passes:
    """One pass finds the largest log-weight, one the total, and one each mean.

    Log-weights count in `unit` nats.
    """

    def __init__(
        self,
        semiring: Semiring,
        fold: Fold,
        log_weight: Callable[[Any], Array],
        like: Array,
        unit: float = 1.0,
    ) -> None:
        self._semiring, self._factors, self._log_weight = semiring, fold, log_weight
        self._unit = unit
        lowest = jnp.full_like(like, -jnp.inf)
        top = self._fold(lambda top, term: jnp.maximum(top, log_weight(term)), lowest)
        self._top = numerics.finite_or_zero(top)
        total = self._fold(lambda t, term: t + self._weight(term), jnp.zeros_like(like))
        self._total = jnp.where(top == -jnp.inf, 1, total)
        self.above_top = jnp.log(self._total) / unit
        self.log_total = top + self.above_top

    def _fold(self, add: Callable[[Array, Any], Array], total: Array) -> Array:
        times = self._semiring.times
        return self._factors(lambda total, factors: add(total, reduce(times, factors)), total)

    def below_top(self, term: Any) -> Array:
        """A term's log-weight, less the largest."""
        return self._log_weight(term) - self._top

    def _weight(self, term: Any) -> Array:
        return jnp.exp(self.below_top(term) * self._unit)

    def mean(self, quantity: Callable[[Any], Array]) -> Array:
        """The weighted mean over the terms."""

        def add(total: Array, term: Any) -> Array:
            weight = self._weight(term)
            return total + weight * jnp.where(weight == 0, 0, quantity(term))

        return self._fold(add, jnp.zeros_like(self._total)) / self._total

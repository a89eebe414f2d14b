"""Log-weights and weighted means of terms that come one at a time, as tiles give them."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from semistruct.semirings import numerics
from semistruct.semirings.base import Fold, Semiring


class Passes:
    """One pass finds the largest log-weight, one the total, and one each mean."""

    def __init__(
        self, semiring: Semiring, fold: Fold, log_weight: Callable[[Any], Array], like: Array
    ) -> None:
        self._fold: Any = lambda add, total: fold(
            lambda total, factors: add(total, reduce(semiring.times, factors)), total
        )
        self._log_weight = log_weight
        top = self._fold(
            lambda t, term: jnp.maximum(t, log_weight(term)), jnp.full_like(like, -jnp.inf)
        )
        self._top = numerics.finite_or_zero(top)
        total = self._fold(lambda t, term: t + jnp.exp(self.below_top(term)), jnp.zeros_like(like))
        self._total = jnp.where(top == -jnp.inf, 1, total)
        self.above_top = jnp.log(self._total)
        self.log_total = top + self.above_top

    def below_top(self, term: Any) -> Array:
        """A term's log-weight, less the largest."""
        return self._log_weight(term) - self._top

    def mean(self, quantity: Callable[[Any], Array]) -> Array:
        """The weighted mean over the terms."""

        def add(total: Array, term: Any) -> Array:
            weight = jnp.exp(self.below_top(term))
            return total + weight * jnp.where(weight == 0, 0, quantity(term))

        return self._fold(add, jnp.zeros_like(self._total)) / self._total

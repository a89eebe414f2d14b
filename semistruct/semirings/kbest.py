"""The semiring of the k best scores."""

import operator
from collections.abc import Sequence
from functools import cache, reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.semirings.base import Semiring

_MOST_K = 1_000_000


class KBest(Semiring):
    """`evaluate` gives the `k` best scores along a last axis, best first, padded with `-inf`."""

    def __init__(self, k: int) -> None:
        if not isinstance(k, int | np.integer) or k < 1:
            raise ValueError(f"k must be a positive integer, known before tracing; got {k!r}")
        if k > _MOST_K:
            raise ValueError(f"k must be at most {_MOST_K:,}; got {k:,}")
        self.k = int(k)

    def zero(self) -> Float[Array, " k"]:
        """No score."""
        return self.lift(jnp.array(-jnp.inf))

    def one(self) -> Float[Array, " k"]:
        """One score, 0."""
        return self.lift(jnp.array(0.0))

    def times(self, left: Float[Array, "... k"], right: Float[Array, "... k"]) -> Array:
        """The best sums of a score from each side."""
        return lax.top_k(self._contenders([left, right])[0], self.k)[0]

    def sum(self, value: Float[Array, "... k"], axis: int) -> Float[Array, "... k"]:
        """The best of all the scores along `axis`."""
        return lax.top_k(lax.collapse(jnp.moveaxis(value, axis, -2), -2), self.k)[0]

    def lift(self, scores: Float[Array, "*shape"]) -> Float[Array, "*shape k"]:
        """Each score as a list of one."""
        return jnp.where(jnp.arange(self.k) == 0, scores[..., None], -jnp.inf)

    def lower(self, value: Float[Array, "*shape k"]) -> Float[Array, "*shape k"]:
        """The scores, with no derivative where they are `-inf`."""
        return jnp.where(value == -jnp.inf, -jnp.inf, value)

    def _dot(self, left: Float[Array, "... k"], right: Float[Array, "... k"]) -> Array:
        return self.sum(self._contenders([left, right])[0], 0)

    def _contenders(
        self, factors: Sequence[Float[Array, "... k"]]
    ) -> tuple[Float[Array, "... contenders"], Int[np.ndarray, "factors contenders"]]:
        """The sums of one score per factor that could be among the best, and the ranks summed."""
        ranks = np.array(_contending_ranks(self.k, len(factors)), np.int32).T
        terms = (factor[..., rank] for factor, rank in zip(factors, ranks, strict=True))
        return reduce(operator.add, terms), ranks


@cache
def _contending_ranks(k: int, factors: int) -> list[tuple[int, ...]]:
    """Ranks (a, b, ...) are matched or beaten (a + 1)(b + 1)... times, which must not exceed k."""
    if factors == 0:
        return [()]
    return [(a, *rest) for a in range(k) for rest in _contending_ranks(k // (a + 1), factors - 1)]

"""The semiring of the k best scores."""

import math
import operator
from collections.abc import Sequence
from functools import cache, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.semirings.base import Elementwise, Fold, Semiring

# Past this, a list is too long to unroll.
_MOST_UNROLLED = 8


class KBest(Semiring):
    """`evaluate` gives the `k` best scores along a last axis, best first, padded with `-inf`."""

    def __init__(self, k: int) -> None:
        if not isinstance(k, int | np.integer) or k < 1:
            raise ValueError(f"k must be a positive integer, known before tracing; got {k!r}")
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

    def _elementwise(self) -> Elementwise | None:
        if self.k > _MOST_UNROLLED:
            return None
        return Elementwise(
            _Ranks(self.k), partial(jnp.unstack, axis=-1), partial(jnp.stack, axis=-1)
        )

    def _contenders(
        self, factors: Sequence[Float[Array, "... k"]]
    ) -> tuple[Float[Array, "... contenders"], Int[np.ndarray, "factors contenders"]]:
        """The sums of one score per factor that could be among the best, and the ranks summed."""
        ranks = np.array(_contending_ranks(self.k, len(factors)), np.int32).T
        terms = (factor[..., rank] for factor, rank in zip(factors, ranks, strict=True))
        return reduce(operator.add, terms), ranks


class _Ranks(KBest):
    """The same lists as tuples of arrays, kept in order by comparing and exchanging."""

    def zero(self) -> Any:
        return (-jnp.inf,) * self.k

    def one(self) -> Any:
        return (0.0, *self.zero()[1:])

    def times(self, left: Any, right: Any) -> Any:
        return self._insert((jnp.full_like(left[0], -jnp.inf),) * self.k, [left, right])

    def _sum_products(self, fold: Fold, zero: Any) -> Any:
        return fold(self._insert, zero)

    def _insert(
        self, best: Sequence[Array], factors: Sequence[Sequence[Array]]
    ) -> tuple[Array, ...]:
        best = list(best)
        for ranks in _contending_ranks(self.k, len(factors)):
            score = reduce(operator.add, map(operator.getitem, factors, ranks))
            # Those that match or beat it are in the list already.
            for i in range(math.prod(rank + 1 for rank in ranks) - 1, self.k):
                best[i], score = jnp.maximum(best[i], score), jnp.minimum(best[i], score)
        return tuple(best)


@cache
def _contending_ranks(k: int, factors: int) -> list[tuple[int, ...]]:
    """Ranks (a, b, ...) are matched or beaten (a + 1)(b + 1)... times, which must not exceed k."""
    if factors == 0:
        return [()]
    return [(a, *rest) for a in range(k) for rest in _contending_ranks(k // (a + 1), factors - 1)]

"""How a hand-written backtrace picks one alternative at each step.

One walk then serves the best structure, the k best and samples. A token says
which structure is wanted; each choice hands a token on to every factor of what it picked.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from semistruct.engines.decoding.requests import Request, Samples, Top
from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

Token: TypeAlias = PyTree[Array]
Choice: TypeAlias = tuple[Int[Array, ""], list[Token]]


class Chooser(ABC):
    """A way to choose, and the semiring in which the dynamic program must have been run."""

    semiring: Semiring

    @abstractmethod
    def choose(self, factors: Sequence[Value], token: Token) -> Choice:
        """Pick among alternatives, each the product of its entry in every factor."""

    def score(self, total: Value, token: Token) -> Float[Array, ""]:
        """A score that is finite just when `total` holds the structure that `token` asks for."""
        return total


class Best(Chooser):
    """The first of the best alternatives. It needs no token."""

    semiring = Max()

    def choose(self, factors: Sequence[Float[Array, " options"]], token: None) -> Choice:
        """See `Chooser.choose`."""
        return numerics.first_best(reduce(operator.add, factors)), [None] * len(factors)


class Sampler(Chooser):
    """An alternative in proportion to its weight. The token is a random key."""

    semiring = Log()

    def choose(self, factors: Sequence[Float[Array, " options"]], token: PRNGKeyArray) -> Choice:
        """See `Chooser.choose`."""
        key, *keys = jax.random.split(token, len(factors) + 1)
        weights, _ = numerics.exp_shifted(reduce(operator.add, factors), 0)
        running = jnp.cumsum(weights)
        is_past = running > running[-1] * jax.random.uniform(key, dtype=weights.dtype)
        # If rounding leaves no option past the draw, the heaviest one wins.
        return numerics.first_best(jnp.where(is_past & (weights > 0), 2, weights)), keys


class Ranked(Chooser):
    """The alternative behind one of the k best scores. The token is its rank, from 0."""

    semiring: KBest

    def __init__(self, k: int) -> None:
        self.semiring = KBest(k)

    def choose(self, factors: Sequence[Float[Array, "options k"]], token: Int[Array, ""]) -> Choice:
        """See `Chooser.choose`."""
        scores, ranks = self.semiring._contenders(factors)
        position = lax.top_k(scores.ravel(), self.semiring.k)[1][token]
        option, contender = jnp.divmod(position, scores.shape[1])
        return option, list(jnp.asarray(ranks)[:, contender])

    def score(self, total: Float[Array, " k"], token: Int[Array, ""]) -> Float[Array, ""]:
        """The score at that rank."""
        return total[token]


def for_request(request: Request) -> tuple[Chooser, Token]:
    """The chooser that answers a request, and a token for each structure."""
    if isinstance(request, Samples):
        return Sampler(), request.keys
    if isinstance(request, Top):
        return Ranked(request.size), jnp.arange(request.size, dtype=jnp.int32)
    return Best(), None

"""Entropy, cross-entropy and KL divergence, by the chain rule of entropy.

A value describes the normalised distribution over a set of partial structures. Unlike
`log Z - E[score]`, this never subtracts large numbers, so it holds at any scale of scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import centre


class EntropyValue(NamedTuple):
    """The log of a set's total weight, and the entropy of the choice within it."""

    log_weight: Float[Array, "*shape"]
    entropy: Float[Array, "*shape"]


class Entropy(Semiring):
    """`evaluate` gives the entropy in nats."""

    def zero(self) -> EntropyValue:
        """The empty set."""
        return EntropyValue(jnp.array(-jnp.inf), jnp.array(0.0))

    def one(self) -> EntropyValue:
        """One structure, of score 0."""
        return EntropyValue(jnp.array(0.0), jnp.array(0.0))

    def times(self, left: EntropyValue, right: EntropyValue) -> EntropyValue:
        """Independent choices: both fields add."""
        return jax.tree.map(jnp.add, left, right)

    def sum(self, value: EntropyValue, axis: int) -> EntropyValue:
        """The entropy of choosing an alternative, plus the expected entropy within it."""
        log_weight, shares, log_shares = numerics.log_normalise(value.log_weight, axis)
        return EntropyValue(log_weight, _expectation(shares, value.entropy - log_shares, axis))

    def lift(self, scores: Float[Array, "*shape"]) -> EntropyValue:
        """Single parts, which leave no choice."""
        return EntropyValue(scores, jnp.zeros_like(scores))

    def lower(self, value: EntropyValue) -> Float[Array, "*shape"]:
        """The entropy, which is 0 for the empty set."""
        return jnp.where(value.log_weight == -jnp.inf, 0, numerics.clamp(value.entropy, 0, None))

    def _factor_out(self, vector: EntropyValue) -> tuple[EntropyValue, EntropyValue]:
        log_weight, top = centre(vector.log_weight)
        common = _at_likeliest(vector.entropy, log_weight)
        return EntropyValue(log_weight, vector.entropy - common), EntropyValue(top, common)


class DivergenceValue(NamedTuple):
    """A set's log-weight under p and under q, and the divergence between them within it."""

    log_p: Float[Array, "*shape"]
    log_q: Float[Array, "*shape"]
    divergence: Float[Array, "*shape"]
    # Whether q forbids something that p allows. As a flag, the infinity spoils no derivative.
    infinite: Bool[Array, "*shape"]


class Divergence(Semiring):
    """KL(p || q) if `relative`, else the cross-entropy, over the same parts scored twice."""

    def __init__(self, relative: bool) -> None:
        self.relative = relative

    def zero(self) -> DivergenceValue:
        """The empty set."""
        return self.lift(jnp.array(-jnp.inf))

    def one(self) -> DivergenceValue:
        """One structure, of score 0 under both."""
        return self.lift(jnp.array(0.0))

    def times(self, left: DivergenceValue, right: DivergenceValue) -> DivergenceValue:
        """Independent choices: the fields add, and the flags with them."""
        return jax.tree.map(jnp.add, left, right)

    def sum(self, value: DivergenceValue, axis: int) -> DivergenceValue:
        """The divergence in choosing an alternative, plus the expected divergence within it."""
        log_p, shares, log_p_shares = numerics.log_normalise(value.log_p, axis)
        log_q, _, log_q_shares = numerics.log_normalise(value.log_q, axis)
        surprise = (log_p_shares if self.relative else 0) - numerics.finite_or_zero(log_q_shares)
        divergence = _expectation(shares, value.divergence + surprise, axis)
        infinite = (value.infinite & (value.log_p > -jnp.inf)).any(axis)
        return DivergenceValue(log_p, log_q, divergence, infinite)

    def lift(self, scores: Float[Array, "*shape"]) -> DivergenceValue:
        """Parts that p and q score alike."""
        return self.lift_pair(scores, scores)

    def lift_pair(self, p: Float[Array, "*shape"], q: Float[Array, "*shape"]) -> DivergenceValue:
        """Parts with their scores under p and under q."""
        return DivergenceValue(p, q, jnp.zeros_like(p), (p > -jnp.inf) & (q == -jnp.inf))

    def lower(self, value: DivergenceValue) -> Float[Array, "*shape"]:
        """The divergence, which is 0 if p has no structure."""
        divergence = jnp.where(value.infinite, jnp.inf, numerics.clamp(value.divergence, 0, None))
        return jnp.where(value.log_p == -jnp.inf, 0, divergence)

    def _factor_out(self, vector: DivergenceValue) -> tuple[DivergenceValue, DivergenceValue]:
        (log_p, top_p), (log_q, top_q) = centre(vector.log_p), centre(vector.log_q)
        common = _at_likeliest(vector.divergence, log_p)
        return (
            DivergenceValue(log_p, log_q, vector.divergence - common, vector.infinite),
            DivergenceValue(top_p, top_q, common, jnp.array(False)),
        )


def _expectation(shares: Float[Array, "..."], terms: Float[Array, "..."], axis: int) -> Array:
    return (shares * jnp.where(shares == 0, 0, terms)).sum(axis)


def _at_likeliest(terms: Float[Array, " K"], log_weights: Float[Array, " K"]) -> Float[Array, ""]:
    """The term of the heaviest entry: taking it out of them all cancels nothing that matters."""
    return numerics.peak(jnp.where(log_weights == log_weights.max(), terms, 0), 0)

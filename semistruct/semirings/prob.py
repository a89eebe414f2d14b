"""Semirings over plain numbers and truth values."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from semistruct.semirings.base import Semiring


class Prob(Semiring):
    """Ordinary sums and products: `evaluate` gives Z. It overflows where `Log` does not."""

    def zero(self) -> float:
        """0."""
        return 0.0

    def one(self) -> float:
        """1."""
        return 1.0

    def times(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        """Multiplication, in which zero beats a factor that has overflowed."""
        vanishes = (left == 0) | (right == 0)
        return jnp.where(vanishes, 0, left) * jnp.where(vanishes, 0, right)

    def divide(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        """Division. Two numbers that have both overflowed count as equal."""
        both_overflow = jnp.isinf(left) & jnp.isinf(right)
        return jnp.where(both_overflow, 1, left) / jnp.where(both_overflow | (right == 0), 1, right)

    def sum(self, value: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
        """Addition."""
        return value.sum(axis)

    def lift(self, scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """`exp(scores)`."""
        return jnp.exp(scores)

    def _star(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 / jnp.maximum(1 - value, 0)


class Count(Prob):
    """`evaluate` gives the number of structures, as a float: exact up to 2**24 in float32."""

    def lift(self, scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """1 for every part that is not forbidden."""
        return (scores != -jnp.inf).astype(scores.dtype)

    def lower(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """A whole number, even if it was found by division."""
        return jnp.round(value)


class Boolean(Semiring):
    """`evaluate` gives whether there is any structure."""

    def zero(self) -> bool:
        """False."""
        return False

    def one(self) -> bool:
        """True."""
        return True

    def times(self, left: Bool[Array, "..."], right: Bool[Array, "..."]) -> Bool[Array, "..."]:
        """And."""
        return left & right

    def divide(self, left: Bool[Array, "..."], right: Bool[Array, "..."]) -> Bool[Array, "..."]:
        """And again, since true is its own inverse."""
        return left & right

    def sum(self, value: Bool[Array, "..."], axis: int) -> Bool[Array, "..."]:
        """Or."""
        return value.any(axis)

    def lift(self, scores: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
        """True for every part that is not forbidden."""
        return scores != -jnp.inf

"""The two kinds of number that spanning trees are summed in: plain floats, and wide ones."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.semirings import numerics, values, wide
from semistruct.semirings.scaled_map import matmul
from semistruct.semirings.wide import Wide, WideFloat


class Floats:
    """Fast, but a tiny product is flushed to zero."""

    zero, one = 0.0, 1.0

    def of(self, floats: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The floats themselves."""
        return floats

    as_floats = of

    def log(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The natural log."""
        return jnp.log(value)

    def plus(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        """The sum."""
        return left + right

    def times(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        """The product."""
        return left * right

    def reciprocal(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """`1 / value`, or 1 for zero."""
        return numerics.reciprocal(jnp.where(value == 0, 1, value))

    def sum(self, vector: Float[Array, " size"]) -> Float[Array, ""]:
        """The sum of a row."""
        return vector.sum()

    def dot(self, factors: Float[Array, " k"], rows: Float[Array, "k n"]) -> Float[Array, " n"]:
        """The sum of the rows, each times its factor."""
        return matmul(factors, rows)


class WideFloats:
    """The same operations on a mantissa and an unbounded exponent."""

    zero, one = WideFloat(0.0, -jnp.inf), WideFloat(1.0, 0.0)  # type: ignore[arg-type]

    def of(self, floats: Float[Array, "*shape"]) -> WideFloat:
        """Moderate floats, of either sign."""
        return WideFloat(floats, jnp.zeros_like(floats))

    def as_floats(self, value: WideFloat) -> Float[Array, "*shape"]:
        """Probabilities, as plain floats."""
        return value.mantissa * wide.scale_down(value.exponent)

    def log(self, value: WideFloat) -> Float[Array, "*shape"]:
        """The natural log."""
        return Wide().lower(value)

    def plus(self, left: WideFloat, right: WideFloat) -> WideFloat:
        """A sum that only rounding could make negative."""
        top = jnp.maximum(left.exponent, right.exponent)
        total = WideFloat(wide.share([left], top) + wide.share([right], top), top)
        return values.select(~(total.mantissa <= 0), total, self.zero)

    def times(self, left: WideFloat, right: WideFloat) -> WideFloat:
        """The product, with its mantissa brought back into range."""
        return Wide().times(left, right)

    def reciprocal(self, value: WideFloat) -> WideFloat:
        """`1 / value`, or 1 for zero."""
        exponent = numerics.finite_or_zero(value.exponent)
        return WideFloat(Floats().reciprocal(value.mantissa), -exponent)

    def sum(self, vector: WideFloat) -> WideFloat:
        """The sum of a row."""
        top = numerics.largest(vector.exponent)
        return WideFloat(wide.share([vector], top).sum(), top)

    def dot(self, factors: WideFloat, rows: WideFloat) -> WideFloat:
        """The sum of the rows, each times its factor."""
        return Wide().sum(wide.loose_product([values.index(factors, (..., None)), rows]), 0)


Arithmetic: TypeAlias = Floats | WideFloats

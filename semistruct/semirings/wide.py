"""Probabilities as a mantissa and an unbounded binary exponent.

They have the range of log-scores, but a sum needs no `exp`: scaling by a power of two is a bit
shift. Bit shifts have no derivative, so this semiring serves only where nothing is differentiated.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from semistruct.semirings import numerics
from semistruct.semirings.base import Fold, Semiring

# ln 2 in two parts. The first has few bits, so its product with an exponent is exact.
_LN2_HIGH = 355 / 512
_LN2_LOW = math.log(2) - _LN2_HIGH


class WideFloat(NamedTuple):
    """`mantissa * 2 ** exponent`. The exponent is a whole number, or `-inf` for zero."""

    mantissa: Float[Array, "*shape"]
    exponent: Float[Array, "*shape"]


class Wide(Semiring):
    """Ordinary sums and products that neither overflow nor underflow; lowers to log Z."""

    def zero(self) -> WideFloat:
        """0."""
        return WideFloat(jnp.array(0.0), jnp.array(-jnp.inf))

    def one(self) -> WideFloat:
        """1."""
        return WideFloat(jnp.array(1.0), jnp.array(0.0))

    def times(self, left: WideFloat, right: WideFloat) -> WideFloat:
        """The product, with its mantissa brought back into [1, 2)."""
        mantissa = left.mantissa * right.mantissa
        carry = _binary_exponent(mantissa)
        return WideFloat(mantissa * _from_exponent(-carry), left.exponent + right.exponent + carry)

    def sum(self, value: WideFloat, axis: int) -> WideFloat:
        """The sum, at the exponent of its largest term."""
        top = numerics.maximum(value.exponent, axis)
        scale = scale_down(value.exponent - jnp.expand_dims(top, axis))
        return WideFloat((value.mantissa * scale).sum(axis), top)

    def lift(self, scores: Float[Array, "*shape"]) -> WideFloat:
        """`exp(scores)`."""
        exponent = jnp.floor(scores * (1 / math.log(2)))
        remainder = scores - exponent * _LN2_HIGH - exponent * _LN2_LOW
        # The remainder of a huge score is rounding noise, and must not overflow.
        mantissa = jnp.exp(jnp.clip(remainder, -2, 2))
        return WideFloat(jnp.where(exponent == -jnp.inf, 0, mantissa), exponent)

    def lower(self, value: WideFloat) -> Float[Array, "*shape"]:
        """The natural log."""
        exponent = numerics.finite_or_zero(value.exponent)
        return jnp.log(value.mantissa) + exponent * _LN2_LOW + exponent * _LN2_HIGH

    def _sum_products(self, fold: Fold, zero: WideFloat) -> WideFloat:
        def raise_top(top: Array, factors: list[WideFloat]) -> Array:
            exponent = loose_product(factors).exponent
            return lax.select(exponent > top, exponent, top)

        def add(total: Array, factors: list[WideFloat]) -> Array:
            mantissa, exponent = loose_product(factors)
            return total + mantissa * scale_down(exponent - top)

        top = fold(raise_top, zero.exponent)
        return WideFloat(fold(add, zero.mantissa), top)


def loose_product(factors: Sequence[WideFloat]) -> WideFloat:
    """The product of a few factors, with its mantissa left as it comes."""
    mantissas, exponents = zip(*factors, strict=True)
    return WideFloat(reduce(operator.mul, mantissas), reduce(operator.add, exponents))


def scale_down(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`2 ** exponent` for whole exponents up to 0; 0 where that underflows, and for NaN."""
    lowest = jnp.finfo(exponent.dtype).minexp - 1
    return _from_exponent(jnp.where(exponent > lowest, exponent, lowest))


def _from_exponent(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    info = jnp.finfo(exponent.dtype)
    # Adding 2 ** nmant leaves a small whole number in the lowest bits, with no conversion.
    biased = exponent + (2.0**info.nmant + info.maxexp - 1)
    bits = lax.bitcast_convert_type(biased, f"int{info.bits}")
    return lax.bitcast_convert_type(bits << info.nmant, exponent.dtype)


def _binary_exponent(positive: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    info = jnp.finfo(positive.dtype)
    bits = lax.bitcast_convert_type(positive, f"int{info.bits}")
    return ((bits >> info.nmant) - (info.maxexp - 1)).astype(positive.dtype)

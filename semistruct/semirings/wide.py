"""Probabilities as a mantissa and an unbounded exponent of 4.

They have the range of log-scores, but a sum needs no `exp`: scaling by a power of two is a bit
shift. In base 2, the exponent of the lowest log-score would overflow. Only mantissas have
derivatives.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring

# ln 4 in two parts. The first has few bits, so its product with an exponent is exact.
_LN4_HIGH = 355 / 256
_LN4_LOW = math.log(4) - _LN4_HIGH


class WideFloat(NamedTuple):
    """`mantissa * 4 ** exponent`. The exponent is a whole number, or `-inf` for zero."""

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
        """The product, with its mantissa brought back into [1, 4)."""
        mantissa = left.mantissa * right.mantissa
        carry = _exponent_of(mantissa)
        return WideFloat(mantissa * _from_exponent(-carry), left.exponent + right.exponent + carry)

    def sum(self, value: WideFloat, axis: int) -> WideFloat:
        """The sum, at the exponent of its largest term."""
        top = numerics.maximum(value.exponent, axis)
        scale = scale_down(value.exponent - jnp.expand_dims(top, axis))
        return WideFloat((value.mantissa * scale).sum(axis), top)

    def lift(self, scores: Float[Array, "*shape"]) -> WideFloat:
        """`exp(scores)`."""
        constant = lax.stop_gradient(scores)
        exponent = jnp.floor(constant * (1 / math.log(4)))
        remainder = constant - exponent * _LN4_HIGH - exponent * _LN4_LOW
        # The remainder of a huge score is rounding noise, and must not overflow.
        mantissa = jnp.where(exponent == -jnp.inf, 0, jnp.exp(jnp.clip(remainder, -2, 2)))
        return WideFloat(_with_slope(mantissa, scores), exponent)

    def lower(self, value: WideFloat) -> Float[Array, "*shape"]:
        """The natural log."""
        exponent = numerics.finite_or_zero(value.exponent)
        log = jnp.log(value.mantissa) + exponent * _LN4_LOW + exponent * _LN4_HIGH
        # Rounding alone must not take the lowest float to -inf.
        just_above = value.exponent * (math.log(4) * (1 - 4 * float(jnp.finfo(log.dtype).eps)))
        is_extreme = (value.exponent == -jnp.inf) | (log == -jnp.inf)
        return jnp.where(is_extreme, just_above + 0 * value.mantissa, log)


@jax.custom_jvp
def _with_slope(mantissa: Float[Array, "*shape"], scores: Float[Array, "*shape"]) -> Array:
    """`mantissa`, which grows with its log-score as `exp` does."""
    return mantissa


_with_slope.defjvps(None, lambda step, mantissa, *_: mantissa * step)


def loose_product(factors: Sequence[WideFloat]) -> WideFloat:
    """The product of a few factors, with its mantissa left as it comes."""
    mantissas, exponents = zip(*factors, strict=True)
    return WideFloat(reduce(operator.mul, mantissas), reduce(operator.add, exponents))


def share(factors: Sequence[WideFloat], exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """One term of a sum with this exponent, as a plain float on the scale of the sum's mantissa."""
    product = loose_product(factors)
    return product.mantissa * scale_down(product.exponent - exponent)


def scale_down(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`4 ** exponent` for whole exponents up to 0; 0 where that underflows, and for NaN."""
    lowest = (jnp.finfo(exponent.dtype).minexp - 1) / 2
    return _from_exponent(jnp.where(exponent > lowest, exponent, lowest))


def _from_exponent(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    info = jnp.finfo(exponent.dtype)
    # Adding 2 ** (nmant - 1) leaves twice a small number in the lowest bits, with no conversion.
    biased = exponent + (2.0**info.nmant + info.maxexp - 1) / 2
    bits = lax.bitcast_convert_type(biased, f"int{info.bits}")
    return lax.bitcast_convert_type(bits << info.nmant, exponent.dtype)


def _exponent_of(positive: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    info = jnp.finfo(positive.dtype)
    bits = lax.bitcast_convert_type(positive, f"int{info.bits}")
    exponent = (bits - ((info.maxexp - 1) << info.nmant)) >> (info.nmant + 1)
    # For 0 it is too low to be negated.
    return jnp.maximum(exponent, -32).astype(positive.dtype)

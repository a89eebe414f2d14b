"""`exp`, `log` and their relatives on vectors, to about two units in the last place.

LLVM would call the C library a lane at a time. Numbers too small to be normal count as 0, as they
do in XLA.
"""

import math
from collections.abc import Sequence

import numpy as np

from semistruct.engines.native.code import Value

# ln 2 in two parts. The first has few bits, so its product with an exponent is exact.
LN2_HIGH = 355 / 512
LN2_LOW = -2.1219444005469058e-4


def integers_for(dtype: np.dtype) -> np.dtype:
    """The integers of a float's size."""
    return np.dtype(f"i{dtype.itemsize}")


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """By Horner's rule, with the constant first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.times_plus(x, coefficient)
    return total


def power(exponent: Value, bits: int = 1) -> Value:
    """`2 ** (bits * exponent)` for a whole exponent that is not too high; 0 if too low or NaN."""
    info = np.finfo(exponent.dtype)
    # Adding a power of two leaves a small whole number in the lowest bits, with no conversion.
    biased = exponent.max((info.minexp - 1) / bits) + (2.0**info.nmant + info.maxexp - 1) / bits
    return (biased.bits_as(integers_for(exponent.dtype)) << info.nmant).bits_as(exponent.dtype)


def exp_near_zero(x: Value, bound: float) -> Value:
    """`exp(x)` where `abs(x) <= bound`, by as much of its series as can matter."""
    eps = float(np.finfo(x.dtype).eps)
    terms = next(n for n in range(2, 40) if bound**n / math.factorial(n) < eps / 8)
    return polynomial(x, [1 / math.factorial(n) for n in range(terms)])


def exp(x: Value) -> Value:
    """The exponential."""
    highest = np.finfo(x.dtype).maxexp
    # NaN passes through both bounds.
    bounded = x.like(-highest).max(x.like(highest).min(x))
    whole = (bounded * (1 / math.log(2))).intrinsic("rint")
    rest = whole.times_plus(-LN2_LOW, whole.times_plus(-LN2_HIGH, bounded))
    # In two halves, the power overflows just where the result does.
    half = (whole * 0.5).intrinsic("floor")
    return exp_near_zero(rest, math.log(2) / 2) * power(half) * power(whole - half)


def log(x: Value) -> Value:
    """The natural logarithm."""
    info, integers = np.finfo(x.dtype), integers_for(x.dtype)
    # The mantissa is taken between the square roots of a half and of two.
    bits = x.bits_as(integers)
    exponent = (bits - int(np.array(math.sqrt(0.5), x.dtype).view(integers))) >> info.nmant
    excess = (bits - (exponent << info.nmant)).bits_as(x.dtype) - 1.0
    # log(1 + f) is 2 atanh(s) for s = f / (2 + f), and 2 s is f - s f.
    s = excess / (excess + 2.0)
    terms = 4 if x.dtype.itemsize == 4 else 10
    tail = s * s * polynomial(s * s, [2 / (2 * n + 3) for n in range(terms)])
    whole = exponent.to(x.dtype)
    found = whole.times_plus(
        LN2_HIGH, whole.times_plus(LN2_LOW, s.times_plus(tail - excess, excess))
    )
    found = (x < float(info.tiny)).where(-math.inf, found)
    return (x < math.inf).where((x < 0.0).where(math.nan, found), x)


def log1p(x: Value) -> Value:
    """`log(1 + x)`, corrected for what the sum rounds away."""
    total = x + 1.0
    ratio = (total < math.inf).where(x / (total - 1.0), 1.0)
    return total.equals(1.0).where(x, log(total) * ratio)


def expm1(x: Value) -> Value:
    """`exp(x) - 1`, by its own series near 0."""
    terms = 9 if x.dtype.itemsize == 4 else 16
    series = x * polynomial(x, [1 / math.factorial(n + 1) for n in range(terms)])
    return (x.intrinsic("fabs") < 0.5).where(series, exp(x) - 1.0)


def logistic(x: Value) -> Value:
    """`1 / (1 + exp(-x))`."""
    return x.like(1.0) / (exp(-x) + 1.0)


def tanh(x: Value) -> Value:
    """The hyperbolic tangent."""
    below = expm1(x.intrinsic("fabs") * -2.0)
    return (below / (below + 2.0)).intrinsic("copysign", x)

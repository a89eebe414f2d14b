"""Numbers with a tangent, and numbers with an unbounded exponent, as code."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from semistruct.engines.native import elementary
from semistruct.engines.native.code import Operand, Value

# The numbers of one semiring value or cotangent, each as a vector over some cells.
Fields: TypeAlias = tuple[Value, ...]


def where(mask: Value, chosen: Fields, otherwise: Sequence[Operand]) -> Fields:
    """`Value.where`, field by field."""
    return tuple(map(mask.where, chosen, otherwise))


def finite_or_zero(value: Value) -> Value:
    """0 for an infinity or NaN."""
    return (value.intrinsic("fabs") < math.inf).where(value, 0.0)


def pairwise(combine: Callable[[Value, Value], Value], values: Sequence[Value]) -> Value:
    """A reduction as a tree, which is done sooner than a chain."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(pairwise(combine, values[:half]), pairwise(combine, values[half:]))


class Dual(NamedTuple):
    """A number, and its tangent if it has one."""

    value: Value
    tangent: Value | None = None

    @property
    def fields(self) -> Fields:
        """The value and any tangent."""
        return (self.value,) if self.tangent is None else (self.value, self.tangent)

    def mapped(self, function: Callable[[Value], Value]) -> Dual:
        """Through a linear function."""
        return Dual(*map(function, self.fields))

    def only(self, mask: Value) -> Dual:
        """0 where `mask` fails."""
        return Dual(*where(mask, self.fields, (0.0, 0.0)))

    def plus(self, other: Dual) -> Dual:
        """The sum."""
        return Dual(*map(Value.__add__, self.fields, other.fields))

    def times(self, other: Dual, plus: Dual | None = None) -> Dual:
        """The product, with a term added if there is one."""
        product = self.scaled(other.value, plus)
        if product.tangent is None or other.tangent is None:
            return product
        return Dual(product.value, self.value.times_plus(other.tangent, product.tangent))

    def scaled(self, factor: Value, plus: Dual | None = None) -> Dual:
        """`times`, for a factor with no tangent."""
        if plus is None:
            return self.mapped(lambda own: own * factor)
        return Dual(*map(lambda own, term: own.times_plus(factor, term), self.fields, plus.fields))

    def over(self, other: Dual) -> Dual:
        """The ratio, or 0 where `other` is."""
        inverse = other.value.differs(0.0).where(other.value.like(1.0) / other.value, 0.0)
        ratio = self.value * inverse
        if self.tangent is None or other.tangent is None:
            return Dual(ratio)
        return Dual(ratio, (-ratio).times_plus(other.tangent, self.tangent) * inverse)

    def across_lanes(self) -> Dual:
        """The sum of the lanes, in each of them."""
        return self.mapped(lambda own: own.folded(Value.__add__))


class WideNumber(NamedTuple):
    """`mantissa * 4 ** exponent`. It has the range of a log-score, but sums take no `exp`.

    The exponent is a whole float, or `-inf` for zero. In base 2 the lowest score would overflow it.
    """

    exponent: Value
    mantissa: Dual

    @classmethod
    def of_fields(cls, exponent: Value, *mantissa: Value) -> WideNumber:
        """The inverse of `fields`."""
        return cls(exponent, Dual(*mantissa))

    @property
    def fields(self) -> Fields:
        """The exponent, the mantissa and any tangent of the mantissa."""
        return self.exponent, *self.mantissa.fields

    @classmethod
    def exp(cls, score: Value, *direction: Value) -> WideNumber:
        """The exponential, with a tangent if the score has a `direction`."""
        exponent = (score * (1 / math.log(4))).intrinsic("rint")
        rest = exponent.times_plus(-2 * elementary.LN2_HIGH, score)
        rest = exponent.times_plus(-2 * elementary.LN2_LOW, rest)
        # What is left of a huge score is rounding noise, and must not overflow.
        rest = rest.like(-2.0).max(rest.like(2.0).min(rest))
        mantissa = score.equals(-math.inf).where(0.0, elementary.exp_near_zero(rest, math.log(2)))
        return cls.of_fields(exponent, mantissa, *(mantissa * step for step in direction))

    def only(self, mask: Value) -> WideNumber:
        """0 where `mask` fails."""
        return WideNumber(mask.where(self.exponent, -math.inf), self.mantissa.only(mask))

    def times(self, other: WideNumber) -> WideNumber:
        """The product, which is not `normalised`."""
        return WideNumber(self.exponent + other.exponent, self.mantissa.times(other.mantissa))

    def over(self, other: WideNumber) -> WideNumber:
        """The ratio, or 0 where `other` is."""
        exponent = self.exponent - finite_or_zero(other.exponent)
        return WideNumber(exponent, self.mantissa.over(other.mantissa))

    @staticmethod
    def sum(terms: Sequence[WideNumber]) -> WideNumber:
        """The sum, at the exponent of its largest term."""
        if len(terms) == 1:
            return terms[0]
        top, total = pairwise(Value.max, [term.exponent for term in terms]), None
        for term in terms:
            total = term.at(top, total)
        assert total is not None
        return WideNumber(top, total)

    def across_lanes(self) -> WideNumber:
        """The sum of the lanes, in each of them."""
        top = self.exponent.folded(Value.max)
        return WideNumber(top, self.at(top).across_lanes())

    def at(self, exponent: Operand, plus: Dual | None = None) -> Dual:
        """The mantissa that it would have with another exponent, which must not be far below."""
        return self.mantissa.scaled(elementary.power(self.exponent - exponent, 2), plus)

    def normalised(self) -> WideNumber:
        """With a mantissa from 1 up to 4. It must not be negative."""
        carry, scale = power_of_four(self.mantissa.value)
        return WideNumber(self.exponent + carry, self.mantissa.scaled(scale))

    def in_nats(self) -> tuple[Value, Value]:
        """The log, as a finite anchor and a rest."""
        exponent = self.exponent
        anchor, log = exponent * math.log(4), elementary.log(self.mantissa.value)
        rest = exponent.times_plus(2 * elementary.LN2_HIGH, -anchor)
        rest = exponent.times_plus(2 * elementary.LN2_LOW, rest) + log
        # Rounding alone must not take the lowest float to -inf.
        just_above = exponent * (math.log(4) * (1 - 4 * float(np.finfo(exponent.dtype).eps)))
        is_finite = (anchor + rest).intrinsic("fabs") < math.inf
        return is_finite.where(anchor, 0.0), is_finite.where(rest, just_above + log)

    def log(self) -> Value:
        """The natural logarithm."""
        anchor, rest = self.in_nats()
        return anchor + rest


def power_of_four(positive: Value) -> tuple[Value, Value]:
    """The whole `n` for which `positive / 4 ** n` is from 1 up to 4, and `4 ** -n`."""
    info, integers = np.finfo(positive.dtype), elementary.integers_for(positive.dtype)
    one = (info.maxexp - 1) << info.nmant
    # That of 0 is too low to be negated.
    carry = ((positive.bits_as(integers) - one) >> (info.nmant + 1)).max(2 - info.maxexp // 2)
    return carry.to(positive.dtype), (one - (carry << (info.nmant + 1))).bits_as(positive.dtype)

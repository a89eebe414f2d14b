"""The numbers that a kernel computes on. The log and max semirings have forms of their own."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from semistruct.engines.native import elementary
from semistruct.engines.native.code import INT32, Function, Value
from semistruct.engines.native.jaxprs import maximum

# The numbers of one semiring value or cotangent, each as a vector over some cells.
Fields: TypeAlias = tuple[Value, ...]
Types: TypeAlias = tuple[np.dtype, ...]


class Operand(NamedTuple):
    """A factor's value. Items and weights may have different fields."""

    fields: Fields
    is_item: bool


Products: TypeAlias = Sequence[Sequence[Operand]]


@dataclass(frozen=True)
class Arithmetic(ABC):
    """A semiring as code. It is a part of a kernel's key, and writes code once it is `bound`."""

    # Whether `shares` gives a term's cotangent from the finished sum, with no partial sums.
    has_shares: ClassVar[bool] = False

    function: Function = field(default=None, compare=False, kw_only=True)  # type: ignore[assignment]
    # The entries of the semiring's own arrays.
    parameters: Fields = field(default=(), compare=False, kw_only=True)

    def bound(self, function: Function, parameters: Fields) -> Self:
        """Ready to write in a function."""
        return replace(self, function=function, parameters=parameters)

    @abstractmethod
    def types(self, is_item: bool) -> Types:
        """Those of an item's fields, or of a weight's once it is lifted."""

    @abstractmethod
    def zero(self, is_item: bool) -> Fields:
        """The semiring's zero."""

    @abstractmethod
    def one(self) -> Fields:
        """The semiring's one, as an item."""

    @abstractmethod
    def lift(self, stored: Fields) -> Fields:
        """A weight, from its entries in the caller's arrays."""

    @abstractmethod
    def sum(self, products: Products, is_partial: bool = False) -> Fields:
        """The sum of some products. One that `is_partial` is read only by the same cell."""

    @abstractmethod
    def lower(self, item: Fields) -> Fields:
        """An item as the caller's total."""

    @abstractmethod
    def charted(self, item: Fields) -> Fields:
        """An item as an entry of the caller's chart."""

    def cotangent_types(self, is_item: bool) -> Types:
        """Those of an item's cotangent, or of a weight's gradient."""
        raise NotImplementedError

    def seed(self, total: Fields, given: Fields) -> Fields:
        """The goal's cotangent, from its value and any cotangent that the caller gave."""
        raise NotImplementedError

    def pull_back(self, products: Products, cotangent: Fields) -> tuple[list[list[Fields]], Fields]:
        """From the cotangent of `sum(products)`, those of each factor and of the parameters."""
        raise NotImplementedError

    def shares(
        self, total: Fields, cotangent: Fields
    ) -> Callable[[Sequence[Operand]], list[Fields]]:
        """For a partial sum, the function from one of its products to that one's cotangents."""
        raise NotImplementedError


@dataclass(frozen=True)
class Best(Arithmetic):
    """The max semiring on scores of `dtype`. In doubles, its long sums do not drift."""

    dtype: np.dtype
    sums_in: np.dtype
    # Whether the caller's charts hold an anchor and a rest.
    has_anchors: bool

    def types(self, is_item: bool) -> Types:
        """See `Arithmetic.types`."""
        return (self.sums_in,)

    def zero(self, is_item: bool) -> Fields:
        """See `Arithmetic.zero`."""
        return (self.function.constant(-math.inf, self.sums_in),)

    def one(self) -> Fields:
        """See `Arithmetic.one`."""
        return (self.function.constant(0, self.sums_in),)

    def lift(self, stored: Fields) -> Fields:
        """See `Arithmetic.lift`."""
        return (stored[0].to(self.sums_in),)

    def sum(self, products: Products, is_partial: bool = False) -> Fields:
        """See `Arithmetic.sum`."""
        return (_pairwise(maximum, self._scores(products)),)

    def winner(self, products: Products, numbers: Sequence[int]) -> Value:
        """The number that goes with the first of the best products."""
        best, *others = self._scores(products)
        winner = self.function.constant(numbers[0], INT32)
        for score, number in zip(others, numbers[1:], strict=True):
            winner, best = (score > best).where(number, winner), score.max(best)
        return winner

    def _scores(self, products: Products) -> list[Value]:
        return [reduce(operator.add, (f.fields[0] for f in product)) for product in products]

    def lower(self, item: Fields) -> Fields:
        """See `Arithmetic.lower`."""
        return (item[0].to(self.dtype),)

    def charted(self, item: Fields) -> Fields:
        """See `Arithmetic.charted`."""
        (rounded,) = self.lower(item)
        anchor = _finite(rounded)
        rest = (item[0] - anchor.to(self.sums_in)).to(self.dtype)
        return (anchor, rest) if self.has_anchors else (rounded,)


class _Dual(NamedTuple):
    """A number, and its tangent if it has one."""

    value: Value
    tangent: Value | None = None

    @property
    def fields(self) -> Fields:
        return (self.value,) if self.tangent is None else (self.value, self.tangent)

    def times(self, other: "_Dual") -> "_Dual":
        if self.tangent is None or other.tangent is None:
            return _Dual(self.value * other.value)
        tangent = self.tangent.times_plus(other.value, self.value * other.tangent)
        return _Dual(self.value * other.value, tangent)

    def scaled(self, factor: Value, plus: "_Dual | None" = None) -> "_Dual":
        if plus is None:
            return _Dual(*(own * factor for own in self.fields))
        return _Dual(*map(lambda own, term: own.times_plus(factor, term), self.fields, plus.fields))

    def over(self, other: "_Dual") -> "_Dual":
        """0 where `other` is."""
        inverse = other.value.differs(0.0).where(other.value.like(1.0) / other.value, 0.0)
        ratio = self.value * inverse
        if self.tangent is None or other.tangent is None:
            return _Dual(ratio)
        return _Dual(ratio, (-ratio).times_plus(other.tangent, self.tangent) * inverse)


@dataclass(frozen=True)
class Wide(Arithmetic):
    """The log semiring as `mantissa * 4 ** exponent`. Sums take no `exp`, and never underflow.

    The exponent is a whole float, and `-inf` for zero. In base 2 the lowest score would overflow
    it. A cotangent is the expected number of uses, which stays normalised at any scale of scores.
    With tangents, a weight has a direction beside its score, and the gradient is the Hessian of
    log Z times those directions.
    """

    has_shares: ClassVar[bool] = True

    dtype: np.dtype
    has_anchors: bool = False
    has_tangents: bool = False

    def types(self, is_item: bool) -> Types:
        """The exponent, the mantissa and any tangent of the mantissa."""
        return (self.dtype,) * (2 + self.has_tangents)

    def cotangent_types(self, is_item: bool) -> Types:
        """See `Arithmetic.cotangent_types`."""
        return (self.dtype,) * (1 + (is_item and self.has_tangents))

    def _constant(self, *numbers: float) -> Fields:
        return tuple(
            self.function.constant(n, self.dtype) for n in numbers[: len(self.types(True))]
        )

    def zero(self, is_item: bool) -> Fields:
        """See `Arithmetic.zero`."""
        return self._constant(-math.inf, 0, 0)

    def one(self) -> Fields:
        """See `Arithmetic.one`."""
        return self._constant(0, 1, 0)

    def lift(self, stored: Fields) -> Fields:
        """See `Arithmetic.lift`."""
        score, *direction = stored
        exponent = (score * (1 / math.log(4))).intrinsic("rint")
        rest = exponent.times_plus(-2 * elementary.LN2_HIGH, score)
        rest = exponent.times_plus(-2 * elementary.LN2_LOW, rest)
        # What is left of a huge score is rounding noise, and must not overflow.
        rest = rest.like(-2.0).max(rest.like(2.0).min(rest))
        mantissa = score.equals(-math.inf).where(0.0, elementary.exp_near_zero(rest, math.log(2)))
        return exponent, mantissa, *(mantissa * step for step in direction)

    def _product(self, factors: Sequence[Operand]) -> tuple[Value, _Dual]:
        exponent = reduce(operator.add, (factor.fields[0] for factor in factors))
        return exponent, reduce(_Dual.times, (_Dual(*factor.fields[1:]) for factor in factors))

    def sum(self, products: Products, is_partial: bool = False) -> Fields:
        """A partial sum keeps the exponent of its largest term, so that shares add up to 1."""
        terms = [*map(self._product, products)]
        top, total = terms[0]
        if len(terms) > 1:
            top, total = _pairwise(Value.max, [exponent for exponent, _ in terms]), None  # type: ignore[assignment]
            for exponent, mantissa in terms:
                total = mantissa.scaled(elementary.power(exponent - top, 2), total)
        if is_partial:
            return top, *total.fields
        info, integers = np.finfo(self.dtype), elementary.integers_for(self.dtype)
        one = (info.maxexp - 1) << info.nmant
        # That of 0 is too low to be negated.
        carry = ((total.value.bits_as(integers) - one) >> (info.nmant + 1)).max(-32)
        scale = (one - (carry << (info.nmant + 1))).bits_as(self.dtype)
        return top + carry.to(self.dtype), *total.scaled(scale).fields

    def lower(self, item: Fields) -> Fields:
        """See `Arithmetic.lower`."""
        anchor, rest = self._in_nats(item)
        return (anchor + rest,)

    def charted(self, item: Fields) -> Fields:
        """See `Arithmetic.charted`."""
        return self._in_nats(item) if self.has_anchors else self.lower(item)

    def _in_nats(self, item: Fields) -> tuple[Value, Value]:
        """The log, as a finite anchor and a rest."""
        exponent, mantissa = item[:2]
        anchor, log = exponent * math.log(4), elementary.log(mantissa)
        rest = exponent.times_plus(2 * elementary.LN2_HIGH, -anchor)
        rest = exponent.times_plus(2 * elementary.LN2_LOW, rest) + log
        # Rounding alone must not take the lowest float to -inf.
        just_above = exponent * (math.log(4) * (1 - 4 * float(np.finfo(self.dtype).eps)))
        is_finite = (anchor + rest).intrinsic("fabs") < math.inf
        return is_finite.where(anchor, 0.0), is_finite.where(rest, just_above + log)

    def seed(self, total: Fields, given: Fields) -> Fields:
        """One use if there is any derivation."""
        (log,) = self.lower(total)
        uses = log.equals(log).where((log > -math.inf).to(self.dtype), log)
        return uses, *self._constant(0)[: self.has_tangents]

    def pull_back(self, products: Products, cotangent: Fields) -> tuple[list[list[Fields]], Fields]:
        """See `Arithmetic.pull_back`."""
        if len(products) == 1:
            return [self._for_each(products[0], _Dual(*cotangent))], ()
        return [*map(self.shares(self.sum(products, True), cotangent), products)], ()

    def shares(
        self, total: Fields, cotangent: Fields
    ) -> Callable[[Sequence[Operand]], list[Fields]]:
        """See `Arithmetic.shares`."""
        per_mantissa = _Dual(*cotangent).over(_Dual(*total[1:]))

        def of_product(factors: Sequence[Operand]) -> list[Fields]:
            exponent, mantissa = self._product(factors)
            share = mantissa.scaled(elementary.power(exponent - total[0], 2))
            return self._for_each(factors, share.times(per_mantissa))

        return of_product

    def _for_each(self, factors: Sequence[Operand], uses: _Dual) -> list[Fields]:
        return [uses.fields if factor.is_item else uses.fields[-1:] for factor in factors]


def _finite(value: Value) -> Value:
    return (value.intrinsic("fabs") < math.inf).where(value, 0.0)


def _pairwise(combine: Callable[[Value, Value], Value], values: Sequence[Value]) -> Value:
    """A tree is done sooner than a chain."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return combine(_pairwise(combine, values[:half]), _pairwise(combine, values[half:]))

"""The numbers that a kernel computes on. The log and max semirings have forms of their own."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from semistruct.engines.native.code import INT32, Function, Value
from semistruct.engines.native.jaxprs import maximum
from semistruct.engines.native.numbers import Dual, Fields, WideNumber, finite_or_zero, pairwise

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
    # The cotangent of an entry that has been handed none.
    no_cotangent: ClassVar[float] = 0.0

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

    def accumulated(self, old: Value, new: Value) -> Value:
        """One field of two cotangents that are handed to the same entry."""
        return old + new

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
        return (pairwise(maximum, self._scores(products)),)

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
        anchor = finite_or_zero(rounded)
        rest = (item[0] - anchor.to(self.sums_in)).to(self.dtype)
        return (anchor, rest) if self.has_anchors else (rounded,)


@dataclass(frozen=True)
class BestThrough(Best):
    """The max semiring, in which a cotangent is the best score of a derivation with the entry."""

    has_shares: ClassVar[bool] = True
    no_cotangent: ClassVar[float] = -math.inf

    def cotangent_types(self, is_item: bool) -> Types:
        """See `Arithmetic.cotangent_types`."""
        return (self.sums_in,)

    def accumulated(self, old: Value, new: Value) -> Value:
        """The better one."""
        return new.max(old)

    def seed(self, total: Fields, given: Fields) -> Fields:
        """The best score."""
        return total

    def pull_back(self, products: Products, cotangent: Fields) -> tuple[list[list[Fields]], Fields]:
        """See `Arithmetic.pull_back`."""
        return [*map(self.shares(self.sum(products), cotangent), products)], ()

    def shares(
        self, total: Fields, cotangent: Fields
    ) -> Callable[[Sequence[Operand]], list[Fields]]:
        """A product falls short of its head by as much as it does of the best product there."""

        def of_product(factors: Sequence[Operand]) -> list[Fields]:
            (score,) = self._scores([factors])
            return [(cotangent[0] + (score - finite_or_zero(total[0])),)] * len(factors)

        return of_product


@dataclass(frozen=True)
class Wide(Arithmetic):
    """The log semiring on `WideNumber`s, whose sums take no `exp` and never underflow.

    A cotangent is the expected number of uses, which stays normalised at any scale of scores. With
    tangents, a weight has a direction beside its score, and the gradient is the Hessian of log Z
    times those directions.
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
        return WideNumber.exp(*stored).fields

    def _product(self, factors: Sequence[Operand]) -> WideNumber:
        return reduce(WideNumber.times, (WideNumber.of_fields(*own.fields) for own in factors))

    def sum(self, products: Products, is_partial: bool = False) -> Fields:
        """A partial sum keeps the exponent of its largest term, so that shares add up to 1."""
        total = WideNumber.sum([*map(self._product, products)])
        return (total if is_partial else total.normalised()).fields

    def lower(self, item: Fields) -> Fields:
        """See `Arithmetic.lower`."""
        return (WideNumber.of_fields(*item).log(),)

    def charted(self, item: Fields) -> Fields:
        """See `Arithmetic.charted`."""
        return WideNumber.of_fields(*item).in_nats() if self.has_anchors else self.lower(item)

    def seed(self, total: Fields, given: Fields) -> Fields:
        """One use if there is any derivation."""
        (log,) = self.lower(total)
        uses = log.equals(log).where((log > -math.inf).to(self.dtype), log)
        return uses, *self._constant(0)[: self.has_tangents]

    def pull_back(self, products: Products, cotangent: Fields) -> tuple[list[list[Fields]], Fields]:
        """See `Arithmetic.pull_back`."""
        if len(products) == 1:
            return [self._for_each(products[0], Dual(*cotangent))], ()
        return [*map(self.shares(self.sum(products, True), cotangent), products)], ()

    def shares(
        self, total: Fields, cotangent: Fields
    ) -> Callable[[Sequence[Operand]], list[Fields]]:
        """See `Arithmetic.shares`."""
        per_mantissa = Dual(*cotangent).over(Dual(*total[1:]))

        def of_product(factors: Sequence[Operand]) -> list[Fields]:
            return self._for_each(factors, self._product(factors).at(total[0]).times(per_mantissa))

        return of_product

    def _for_each(self, factors: Sequence[Operand], uses: Dual) -> list[Fields]:
        return [uses.fields if factor.is_item else uses.fields[-1:] for factor in factors]

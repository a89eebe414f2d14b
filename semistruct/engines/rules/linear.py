"""Sums of whole multiples of names: the one algebra of indices, bounds and times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Linear:
    """Such as `j - i - 1`. As a constraint, it says that this is not negative."""

    # Sorted by name, and with no coefficient of 0.
    terms: tuple[tuple[str, int], ...] = ()
    constant: int = 0

    @classmethod
    def of(cls, name: str, constant: int = 0) -> Linear:
        """`name + constant`. An empty name is 0."""
        return cls(((name, 1),) if name else (), constant)

    @classmethod
    def sum(cls, pieces: Iterable[tuple[Linear, int]], constant: int = 0) -> Linear:
        """Of some that each have a coefficient."""
        terms: dict[str, int] = {}
        for piece, scale in pieces:
            constant += scale * piece.constant
            for name, coefficient in piece.terms:
                terms[name] = terms.get(name, 0) + scale * coefficient
        return cls(tuple(sorted(term for term in terms.items() if term[1])), constant)

    def __add__(self, other: Linear | int) -> Linear:
        if isinstance(other, int):
            return Linear(self.terms, self.constant + other)
        return Linear.sum([(self, 1), (other, 1)])

    def __neg__(self) -> Linear:
        return self * -1

    def __sub__(self, other: Linear | int) -> Linear:
        return self + -other

    def __mul__(self, scale: int) -> Linear:
        terms = tuple((name, scale * coefficient) for name, coefficient in self.terms if scale)
        return Linear(terms, scale * self.constant)

    @property
    def names(self) -> frozenset[str]:
        """Those that it has."""
        return frozenset(name for name, _ in self.terms)

    def coefficient(self, name: str) -> int:
        """That of a name, or 0."""
        for own, coefficient in self.terms:
            if own == name:
                return coefficient
        return 0

    def without(self, name: str) -> Linear:
        """With 0 for a name."""
        return Linear(tuple(term for term in self.terms if term[0] != name), self.constant)

    def substituted(self, values: Mapping[str, Linear]) -> Linear:
        """With others in place of some names."""
        pieces = ((values.get(name) or Linear.of(name), scale) for name, scale in self.terms)
        return Linear.sum(pieces, self.constant)

    def at(self, values: Mapping[str, Any]) -> Any:
        """Its value, in any kind of number."""
        total: Any = self.constant
        for name, scale in self.terms:
            total = (values[name] if scale == 1 else values[name] * scale) + total
        return total

    def __str__(self) -> str:
        text = ""
        for name, scale in sorted(self.terms, key=lambda term: term[1] < 0):
            text += f"{'-' if scale < 0 else '+'}{f'{abs(scale)}*' * (abs(scale) > 1)}{name}"
        return (text + f"{self.constant:+}" * bool(self.constant or not text)).removeprefix("+")


def equal(left: Linear, right: Linear) -> tuple[Linear, Linear]:
    """The constraints for `left == right`."""
    return left - right, right - left


def names_of(linears: Iterable[Linear]) -> set[str]:
    """All that some have."""
    return {name for linear in linears for name, _ in linear.terms}

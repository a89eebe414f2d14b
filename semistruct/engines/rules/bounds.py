"""Reasoning about where a rule can apply, by bounds on the differences of its positions.

This is why rules need no side conditions. From `T[i, i+1] += w[i]` it follows that `T` is never
empty, and so that `T[i, j] += T[i, k] * T[k, j]` has no cycle.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import permutations, product
from typing import NamedTuple, TypeAlias

from semistruct.engines.rules.syntax import Index

ZERO = Index("")

# By a pair of names, the most by which the first exceeds the second.
Region: TypeAlias = Mapping[tuple[str, str], float]


class Bound(NamedTuple):
    """`small <= large`."""

    small: Index
    large: Index

    def contradicts(self, other: "Bound") -> bool:
        """Whether the two can never both hold."""
        return Zone([self, other]).is_empty


def between(low: Index, index: Index, high: Index) -> tuple[Bound, Bound]:
    """`low <= index <= high`."""
    return Bound(low, index), Bound(index, high)


class Zone:
    """All that follows from some bounds: a difference-bound matrix (Dill, 1989)."""

    def __init__(self, bounds: Iterable[Bound]) -> None:
        most: dict[tuple[str, str], float] = {}
        for small, large in bounds:
            pair = small.variable, large.variable
            most[pair] = min(most.get(pair, math.inf), large.offset - small.offset)
        names = {name for pair in most for name in pair}
        for via, a, b in product(names, repeat=3):
            if (a, via) in most and (via, b) in most:
                most[a, b] = min(most.get((a, b), math.inf), most[a, via] + most[via, b])
        self.is_empty = any(most.get((name, name), 0) < 0 for name in names)
        self._most = most

    def most(self, first: Index, second: Index) -> float:
        """The largest value of `first - second`."""
        pair = first.variable, second.variable
        apart = 0 if pair[0] == pair[1] else self._most.get(pair, math.inf)
        return apart + first.offset - second.offset

    def implies(self, bound: Bound) -> bool:
        """Whether `bound` always holds."""
        return self.most(*bound) <= 0

    def region(self, indices: Mapping[str, Index]) -> Region:
        """The bounds among some indices, under the names that they are given."""
        return {(a, b): self.most(indices[a], indices[b]) for a, b in permutations(indices, 2)}


def bounds_of(region: Region, indices: Mapping[str, Index]) -> Iterator[Bound]:
    """The inverse of `Zone.region`."""
    for (a, b), most in region.items():
        if most < math.inf:
            yield Bound(indices[a], indices[b].plus(int(most)))


def union(known: Region | None, new: Region, widen: bool) -> Region:
    """A region that holds both. To `widen` is to drop a bound that grew, so that growing ends."""
    if known is None:
        return new
    return {
        pair: math.inf if widen and new[pair] > most else max(most, new[pair])
        for pair, most in known.items()
    }

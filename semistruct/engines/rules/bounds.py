"""Reasoning about where a rule can apply, by bounds on the differences of its positions.

This is why rules need no side conditions. From `T[i, i+1] += w[i]` it follows that `T` is never
empty, and so that `T[i, j] += T[i, k] * T[k, j]` has no cycle.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import permutations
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
        for (small, less), (large, more) in bounds:
            if more - less < most.get((small, large), math.inf):
                most[small, large] = more - less
        self._most, self.is_empty = _closure(tuple(most.items()))

    def allows(self, *bounds: Bound) -> bool:
        """Whether some more bounds can hold too."""
        if any(self.most(large, small) < 0 for small, large in bounds):
            return False
        names = {index.variable: Index(index.variable) for bound in bounds for index in bound}
        return not Zone([*bounds_of(self.region(names), names), *bounds]).is_empty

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


@lru_cache(maxsize=256)
def _closure(given: tuple[tuple[tuple[str, str], float], ...]) -> tuple[Region, bool]:
    """The tightest bounds that follow, by Floyd and Warshall's method, and whether they clash."""
    most = dict(given)
    names = list(dict.fromkeys(name for pair in most for name in pair))
    rows = [[most.get((a, b), math.inf) for b in names] for a in names]
    for via in range(len(names)):
        for number, row in enumerate(rows):
            if (first := row[via]) < math.inf:
                pairs = zip(row, rows[via], strict=True)
                rows[number] = [old if old <= first + then else first + then for old, then in pairs]
    closed = {(a, b): rows[i][j] for i, a in enumerate(names) for j, b in enumerate(names)}
    return closed, any(closed[name, name] < 0 for name in names)


def bounds_of(region: Region, indices: Mapping[str, Index]) -> Iterator[Bound]:
    """The inverse of `Zone.region`."""
    for (a, b), most in region.items():
        if most < math.inf:
            yield Bound(indices[a], indices[b].plus(int(most)))


def union(known: Region | None, new: Region) -> Region:
    """A region that holds both."""
    return new if known is None else {pair: max(most, new[pair]) for pair, most in known.items()}

"""Sparse matrices over any semiring. The pattern is fixed when tracing, and the weights are not."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# Rows are padded in groups whose longest is at most this many times their shortest.
_SPREAD = 4


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Rows grouped by their number of entries, so that a semiring's own sum serves each group."""

    # By group, the column and the weight's number of each `[entry, row]`.
    groups: tuple[tuple[Int[np.ndarray, "entries rows"], Int[np.ndarray, "entries rows"]], ...]
    # Where each row lies among the groups. An empty one lies just past their end.
    places: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, entries: Int[np.ndarray, "entries 3"], size: int, zero: int) -> "SparseMatrix":
        """From `(row, column, weight's number)`, where weight number `zero` is zero."""
        entries = entries[np.argsort(entries[:, 0], kind="stable")]
        counts = np.bincount(entries[:, 0], minlength=size)
        firsts = counts.cumsum() - counts
        levels = np.ceil(np.log(counts.clip(1)) / np.log(_SPREAD) - 1e-9)
        places, groups, done = np.full(size, np.count_nonzero(counts), np.int32), [], 0
        for level in np.unique(levels[counts > 0]):
            rows = np.flatnonzero((levels == level) & (counts > 0))
            offsets = np.arange(counts[rows].max())[:, None]
            is_entry = offsets < counts[rows]
            padded = entries[firsts[rows] + offsets * is_entry].astype(np.int32)
            groups.append((padded[..., 1], np.where(is_entry, padded[..., 2], np.int32(zero))))
            places[rows], done = done + np.arange(len(rows)), done + len(rows)
        return cls(tuple(groups), places)

    def times(self, semiring: Semiring, weights: Value, vectors: Value) -> Value:
        """`out[row, i]`, the sum over the row's entries of weight times `vectors[column, i]`."""
        sums = [
            semiring._dot(values.index(weights, numbers[..., None]), values.index(vectors, columns))
            for columns, numbers in self.groups
        ]
        empty = values.full_like(vectors, semiring.zero(), 1)
        return values.index(values.concatenate([*sums, empty]), self.places)

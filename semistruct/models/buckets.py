"""Batches of sentences in a few fixed shapes, since each new shape is compiled."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class Example(NamedTuple):
    """One sentence as numbers. `targets` is its gold structure, if it has one."""

    features: Int[np.ndarray, "n features"]
    targets: Int[np.ndarray, " n"] | None = None


class Batch(NamedTuple):
    """Padded examples. Spare rows have length 0."""

    features: Int[np.ndarray, "batch n features"]
    targets: Int[np.ndarray, "batch n"]
    lengths: Int[np.ndarray, " batch"]


def best_limits(lengths: Sequence[int], most: int) -> list[int]:
    """At most `most` lengths to pad up to, chosen so that the least padding is needed."""
    sizes, counts = np.unique(lengths, return_counts=True)
    up_to = np.cumsum(counts)
    # For each size as the top limit: the cells that hold all sentences up to it, and the limits.
    cells, limits = sizes * up_to, [[int(size)] for size in sizes]
    for _ in range(most - 1):
        for top in reversed(range(1, len(sizes))):
            options = cells[:top] + sizes[top] * (up_to[top] - up_to[:top])
            below = int(options.argmin())
            cells[top], limits[top] = options[below], [*limits[below], int(sizes[top])]
    return limits[-1]


class Buckets:
    """Examples grouped by length into at most `shapes` shapes of about `words` cells each."""

    def __init__(self, examples: Sequence[Example], words: int, shapes: int) -> None:
        self.examples = examples
        lengths = [len(example.features) for example in examples]
        limits = best_limits(lengths, shapes)
        bucket = np.searchsorted(limits, lengths)
        self._members = {limit: np.flatnonzero(bucket == i) for i, limit in enumerate(limits)}
        self._rows = {
            limit: min(max(words // limit, 1), len(members))
            for limit, members in self._members.items()
        }

    def __len__(self) -> int:
        return sum(
            -(-len(members) // self._rows[limit]) for limit, members in self._members.items()
        )

    def batches(
        self, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[Int[np.ndarray, " rows"], Batch]]:
        """Every example once, as `(positions in examples, batch)`; shuffled if given `rng`."""
        groups = []
        for limit, members in self._members.items():
            order, rows = members if rng is None else rng.permutation(members), self._rows[limit]
            groups += [(limit, order[i : i + rows]) for i in range(0, len(order), rows)]
        for index in range(len(groups)) if rng is None else rng.permutation(len(groups)):
            limit, positions = groups[index]
            yield positions, _pad([self.examples[i] for i in positions], self._rows[limit], limit)


def _pad(examples: Sequence[Example], rows: int, limit: int) -> Batch:
    batch = Batch(
        np.zeros((rows, limit, examples[0].features.shape[1]), np.int32),
        np.full((rows, limit), -1, np.int32),
        np.zeros(rows, np.int32),
    )
    for row, (features, targets) in enumerate(examples):
        batch.lengths[row] = length = len(features)
        batch.features[row, :length] = features
        if targets is not None:
            batch.targets[row, :length] = targets
    return batch

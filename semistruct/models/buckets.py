"""Batches of sentences in a few fixed shapes, since each new shape is compiled."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from semistruct.nn.pretrained.pieces import Pieces

_MOST_CELLS_A_WORD, _FREE_CELLS = 5, 20_000
# Up to this many analyses a sentence fit in the batches that one does.
FEW_ANALYSES = 8
_LONG_ROW = 128


class Example(NamedTuple):
    """One sentence as numbers. Every axis of each of its `targets` runs over its words."""

    features: Int[np.ndarray, "n features"]
    targets: Mapping[str, Int[np.ndarray, "..."]] = MappingProxyType({})
    name: str = "a sentence"
    # With a pretrained encoder: its vector for each word, or if it is being tuned, the `Pieces`.
    context: Any = None

    @property
    def size(self) -> int:
        """How long a row it needs."""
        return len(self.context.ids if isinstance(self.context, Pieces) else self.features)


# From an example's position, the most words that there is room for, and a source of randomness.
Vary: TypeAlias = Callable[[int, int, np.random.Generator], Example]


class Batch(NamedTuple):
    """Padded examples. Spare rows have length 0."""

    features: Int[np.ndarray, "batch n features"]
    targets: dict[str, Int[np.ndarray, "batch ..."]]
    lengths: Int[np.ndarray, " batch"]
    context: Any = None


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
    """Examples grouped by length. `rows` has the lengths to pad to, and each one's batch size."""

    def __init__(self, examples: Sequence[Example], rows: Mapping[int, int]) -> None:
        self.examples, self._rows, limits = examples, rows, sorted(rows)
        bucket = np.searchsorted(limits, [example.size for example in examples])
        self._members = {limit: np.flatnonzero(bucket == i) for i, limit in enumerate(limits)}

    @classmethod
    def for_training(cls, examples: Sequence[Example], words: int, shapes: int) -> "Buckets":
        """Shapes of about `words` cells each, chosen for these examples.

        There are at most `shapes`, unless a few long examples would then pad all the others.
        """
        lengths = [example.size for example in examples]
        for most in count(shapes):
            limits = best_limits(lengths, most)
            cells = np.take(limits, np.searchsorted(limits, lengths)).sum()
            if cells <= max(_MOST_CELLS_A_WORD * sum(lengths), _FREE_CELLS):
                break
        members = cls(examples, dict.fromkeys(limits, 1))._members
        return cls(examples, {n: min(max(words // n, 1), len(members[n])) for n in limits})

    @classmethod
    def for_prediction(cls, examples: Sequence[Example], analyses: int = 1) -> "Buckets":
        """Shapes that are the same for any examples, so that a stream compiles each just once.

        For many `analyses` of each, batches have fewer rows, and short examples less padding.
        """
        longest = max((example.size for example in examples), default=1)
        lowest, share = 4 if analyses <= FEW_ANALYSES else 2, -(-analyses // FEW_ANALYSES)
        limits = (2**power for power in range(lowest, max((longest - 1).bit_length(), lowest) + 1))
        rows = {n: min(64, 1024 // n, 2**15 // n**2) // share for n in limits}
        return cls(examples, {n: max(size, 1) for n, size in rows.items()})

    def __len__(self) -> int:
        return sum(
            -(-len(members) // self._rows[limit]) for limit, members in self._members.items()
        )

    def batches(
        self, rng: np.random.Generator | None = None, multiple: int = 1, vary: Vary | None = None
    ) -> Iterator[tuple[Int[np.ndarray, " rows"], Batch]]:
        """Every example once, as `(positions in examples, batch)`; shuffled if given `rng`.

        Spare rows bring each batch up to a `multiple`. A shuffled example may `vary`.
        """
        groups = []
        for limit, members in self._members.items():
            order, rows = members if rng is None else rng.permutation(members), self._rows[limit]
            groups += [(limit, order[i : i + rows]) for i in range(0, len(order), rows)]
        for index in range(len(groups)) if rng is None else rng.permutation(len(groups)):
            limit, positions = groups[index]
            rows = -(-self._rows[limit] // multiple) * multiple
            chosen = [vary(i, limit, rng) if vary and rng else self.examples[i] for i in positions]
            yield positions, _pad(chosen, rows, limit)


def _pad(examples: Sequence[Example], rows: int, limit: int) -> Batch:
    kinds, size = examples[0].targets.items(), limit
    # A long row of pieces may have far fewer words, and a parser's work is cubic in those.
    if limit > _LONG_ROW and isinstance(examples[0].context, Pieces):
        limit = min(1 << (max(len(own.features) for own in examples) - 1).bit_length(), limit)
    batch = Batch(
        np.zeros((rows, limit, examples[0].features.shape[1]), np.int32),
        {name: np.full((rows, *[limit] * array.ndim), -1, np.int32) for name, array in kinds},
        np.zeros(rows, np.int32),
        _padded_contexts([example.context for example in examples], rows, size, limit),
    )
    for row, (features, targets, *_) in enumerate(examples):
        batch.lengths[row] = length = len(features)
        batch.features[row, :length] = features
        for name, array in targets.items():
            batch.targets[name][row][(slice(length),) * array.ndim] = array
    return batch


def _padded_contexts(contexts: Sequence[Any], rows: int, size: int, limit: int) -> Any:
    if contexts[0] is None:
        return None
    if isinstance(contexts[0], Pieces):
        return Pieces.padded(contexts, rows, size, limit)
    padded = np.zeros((rows, limit, contexts[0].shape[1]), contexts[0].dtype)
    for row, vectors in zip(padded, contexts, strict=False):
        row[: len(vectors)] = vectors
    return padded

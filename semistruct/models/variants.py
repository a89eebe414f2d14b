"""A fresh variant of each training example for each epoch."""

from collections.abc import Sequence

import numpy as np

from semistruct.models.buckets import Example
from semistruct.models.grafting import Grafts

# A name may fill one passage and be in no other, so words are counted once in so many sentences.
_PASSAGE, _FEWEST_PASSAGES = 50, 15


class Variants:
    """Examples with rare words hidden and subtrees swapped, at the rates of a `Recipe`."""

    def __init__(self, examples: Sequence[Example], rarity: float, grafts: float) -> None:
        self._examples, self._grafts = examples, Grafts(examples, grafts) if grafts else None
        words = [example.features[:, 0] for example in examples]
        size = min(_PASSAGE, -(-len(words) // _FEWEST_PASSAGES))
        passages = (np.concatenate(words[i : i + size]) for i in range(0, len(words), size))
        counts = np.bincount(np.concatenate([*map(np.unique, passages)]))
        self._hiding = rarity / (rarity + np.maximum(counts, 1))

    def __call__(self, position: int, most_words: int, rng: np.random.Generator) -> Example:
        """A variant of the example at `position`."""
        grafts = self._grafts
        example = grafts(position, most_words, rng) if grafts else self._examples[position]
        features = example.features.copy()
        # The first feature is the word, and its 0 is any unknown one.
        features[rng.random(len(features)) < self._hiding[features[:, 0]], 0] = 0
        return example._replace(features=features)

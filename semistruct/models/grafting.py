"""More training sentences for a small treebank, by swapping subtrees of the same kind.

A subtree's kind is its root's relation, side, tag and morphology, so agreement mostly survives.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from semistruct.models.buckets import Example

_LONGEST_SUBTREE = 12


class _Subtree(NamedTuple):
    """The words `start:stop` of an example, which are just those under the word `root`."""

    example: Example
    root: int
    start: int
    stop: int

    def kind(self) -> tuple[int, ...]:
        targets = self.example.targets
        labels = (array[self.root] for name, array in targets.items() if name != "heads")
        return targets["heads"][self.root] > self.root, *labels


def _subtrees(example: Example) -> list[_Subtree]:
    heads = example.targets["heads"]
    if heads.min() < 0:
        return []
    under = [[word] for word in range(len(heads))]
    for word, head in enumerate(heads):
        while head > 0:
            under[head - 1].append(word)
            head = heads[head - 1]
    spans = (_Subtree(example, root, min(own), max(own) + 1) for root, own in enumerate(under))
    return [
        span
        for span, own in zip(spans, under, strict=True)
        if span.stop - span.start == len(own) <= _LONGEST_SUBTREE and heads[span.root] > 0
    ]


def _swapped(old: _Subtree, new: _Subtree) -> Example:
    def joined(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.concatenate([own[: old.start], other[new.start : new.stop], own[old.stop :]])

    own, other = old.example.targets, new.example.targets
    growth = (new.stop - new.start) - (old.stop - old.start)
    outer = own["heads"] + growth * (own["heads"] > old.stop)
    inner = other["heads"] + old.start - new.start
    inner[new.root] = outer[old.root]
    targets = {name: joined(own[name], other[name]) for name in own}
    features = joined(old.example.features, new.example.features)
    # A frozen encoder's vectors go with their words.
    context = (
        None if old.example.context is None else joined(old.example.context, new.example.context)
    )
    return Example(features, targets | {"heads": joined(outer, inner)}, old.example.name, context)


class Grafts:
    """Variants of some examples, in which about `rate` of the subtrees are from other examples.

    A partial tree stays as it is.
    """

    def __init__(self, examples: Sequence[Example], rate: float) -> None:
        self._examples, self._rate = examples, rate
        by_kind: dict[tuple[int, ...], list[_Subtree]] = defaultdict(list)
        # By example, each subtree and all those of its kind, from the right.
        self._options = []
        for example in examples:
            subtrees = sorted(_subtrees(example), key=lambda tree: (-tree.stop, tree.start))
            self._options.append([(subtree, by_kind[subtree.kind()]) for subtree in subtrees])
            for subtree, alike in self._options[-1]:
                alike.append(subtree)

    def __call__(self, position: int, most_words: int, rng: np.random.Generator) -> Example:
        """A variant of the example at `position`."""
        example, options = self._examples[position], self._options[position]
        untouched = len(example.features)
        for (old, alike), luck in zip(options, rng.random(len(options)), strict=True):
            if luck < self._rate and old.stop <= untouched:
                variant = _swapped(old._replace(example=example), alike[rng.integers(len(alike))])
                if len(variant.features) <= most_words:
                    example, untouched = variant, old.start
        return example

"""Brute force in NumPy's float64, sharing nothing with the library."""

from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy.special import logsumexp


class Enumerated:
    """A distribution given by listing its structures, each with the score entries it adds."""

    def __init__(self, listing, scores):
        self.shapes = {name: array.shape for name, array in scores.items()}
        self.structures = np.array([structure for structure, _ in listing])
        self.entries = [entries for _, entries in listing]
        self.scores = np.array(
            [sum(float(scores[name][at]) for name, at in used) for used in self.entries], float
        )
        self.allowed = self.scores > -np.inf
        self.log_partition = logsumexp(self.scores) if self.allowed.any() else -np.inf
        self.log_probs = self.scores - (self.log_partition if self.allowed.any() else 0)
        self.probs = np.exp(self.log_probs)

    def counts(self, name):
        """For each structure, how often it uses each entry of one score array."""
        counts = np.zeros((len(self.entries), *self.shapes[name]))
        for row, used in zip(counts, self.entries, strict=True):
            for at in (at for entry_name, at in used if entry_name == name):
                row[at] += 1
        return counts

    def expectation(self, values):
        return np.tensordot(self.probs, values, 1)

    def cross_entropy(self, other):
        if np.any(self.allowed & ~other.allowed):
            return np.inf
        return -self.probs[self.allowed] @ other.log_probs[self.allowed]

    def best(self, k):
        return np.concatenate([np.sort(self.scores)[::-1], np.full(k, -np.inf)])[:k]

    def position(self, structure):
        assert _key(structure) in self._positions, f"not a structure: {structure}"
        return self._positions[_key(structure)]

    @cached_property
    def _positions(self):
        return {_key(structure): position for position, structure in enumerate(self.structures)}


def _key(structure):
    return np.asarray(structure, int).tobytes()


@cache
def bracketings(first, last):
    """Every binary tree over the words from `first` to `last`, as `(first, split, last)` nodes."""
    if first == last:
        return [()]
    return [
        ((first, split, last), *left, *right)
        for split in range(first, last)
        for left, right in product(bracketings(first, split), bracketings(split + 1, last))
    ]


def is_projective_tree(heads, single_root):
    def ancestors(word):
        chain = []
        while word != 0 and len(chain) <= len(heads):
            chain.append(word := heads[word - 1])
        return chain

    words = range(1, len(heads) + 1)
    return (
        all(ancestors(word)[-1] == 0 for word in words)
        and (not single_root or not heads or heads.count(0) == 1)
        and all(
            head in ancestors(between)
            for word, head in zip(words, heads, strict=True)
            for between in range(min(word, head) + 1, max(word, head))
        )
    )

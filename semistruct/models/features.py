"""Words as rows of feature numbers. The features assume no language or script.

Saved models depend on these definitions: a change to them needs a new format version.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, groupby

import numpy as np
from jaxtyping import Int

_PREFIXES = (1, 2, 3)
_SUFFIXES = (1, 2, 3, 4)
# Rarer values stay unknown, which teaches the model what to do with a new one.
_MIN_COUNT = 2


def _describe(form: str) -> list[str]:
    """One value per feature: the lower-case word, its shape, its prefixes and its suffixes."""
    form = unicodedata.normalize("NFC", form)
    lower = form.lower()
    runs = [kind * min(len(list(run)), 2) for kind, run in groupby(map(_character_kind, form))]
    return [
        lower,
        "".join(runs[:6]),
        *(lower[:size] for size in _PREFIXES),
        *(lower[-size:] for size in _SUFFIXES),
    ]


def _character_kind(character: str) -> str:
    category = unicodedata.category(character)
    if category[0] in "LM":
        return "X" if category in ("Lu", "Lt") else "x"
    return "9" if category[0] == "N" else character


class Vocabulary:
    """The known values of each feature, numbered in one range, each feature's unknown first."""

    def __init__(self, known: Sequence[Sequence[str]]) -> None:
        if len(known) != len(_describe("")):
            raise ValueError(f"expected {len(_describe(''))} lists of features, found {len(known)}")
        self.known = [list(values) for values in known]
        *self.unknown, self.size = accumulate((len(values) + 1 for values in known), initial=0)
        self._numbers = [
            {value: number for number, value in enumerate(values, unknown + 1)}
            for values, unknown in zip(known, self.unknown, strict=True)
        ]

    @classmethod
    def of(cls, forms: Iterable[str]) -> Vocabulary:
        """The vocabulary of a training text."""
        counts: list[Counter[str]] = [Counter() for _ in _describe("")]
        for form, count in Counter(forms).items():
            for counter, value in zip(counts, _describe(form), strict=True):
                counter[value] += count
        return cls([sorted(v for v, n in counter.items() if n >= _MIN_COUNT) for counter in counts])

    @property
    def word_types(self) -> int:
        """How many values the first feature, the word itself, can take. They count from 0."""
        return self.unknown[1]

    def encode(self, forms: Sequence[str]) -> Int[np.ndarray, "n features"]:
        """The feature numbers of each word."""
        tables = list(zip(self._numbers, self.unknown, strict=True))
        rows = [
            [
                numbers.get(value, unknown)
                for (numbers, unknown), value in zip(tables, _describe(form), strict=True)
            ]
            for form in forms
        ]
        return np.array(rows, np.int32)

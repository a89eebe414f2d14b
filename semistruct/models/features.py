"""Words as rows of feature numbers. The features assume no language or script.

Saved models depend on these definitions: a change to them needs a new format version.
"""

from __future__ import annotations

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, groupby

import numpy as np
from jaxtyping import Int

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError

# The position of the feature that is a word's shape.
SHAPE = 1
_PREFIXES = (1, 2, 3)
_SUFFIXES = (1, 2, 3, 4)
# Rarer values stay unknown, which teaches the model what to do with a new one.
_MIN_COUNT = 2


@lru_cache(2**17)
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
    """The known values of each feature, numbered in one range, each feature's unknown first.

    The words' own extra features follow those that are worked out from their forms.
    """

    def __init__(self, known: Sequence[Sequence[str]]) -> None:
        self.extras = len(known) - len(_describe(""))
        if self.extras < 0:
            raise ValueError(f"expected {len(_describe(''))} lists of features, found {len(known)}")
        self.known = [list(values) for values in known]
        *self.unknown, self.size = accumulate((len(values) + 1 for values in known), initial=0)
        self._numbers = [
            {value: number for number, value in enumerate(values, unknown + 1)}
            for values, unknown in zip(known, self.unknown, strict=True)
        ]

    @classmethod
    def of(cls, sentences: Sequence[Sentence], extras: bool = False) -> Vocabulary:
        """The vocabulary of a training text, with or without its extra features."""
        words = Counter((w.form, w.features * extras) for s in sentences for w in s.words)
        counts: dict[int, Counter[str]] = defaultdict(Counter)
        for (form, features), count in words.items():
            for feature, value in enumerate([*_describe(form), *features]):
                counts[feature][value] += count
        return cls([sorted(v for v, n in c.items() if n >= _MIN_COUNT) for c in counts.values()])

    @property
    def word_types(self) -> int:
        """How many values the first feature, the word itself, can take. They count from 0."""
        return self.unknown[1]

    def encode(self, sentence: Sentence) -> Int[np.ndarray, "n features"]:
        """The feature numbers of each word."""
        rows = []
        for word in sentence.words:
            if self.extras and len(word.features) != self.extras:
                cause = (
                    f"the model needs {self.extras} extra features a word, but {word.form!r} has "
                    f"{len(word.features)}; name their columns"
                )
                raise FileError(sentence.path, word.line, cause)
            described = [*_describe(word.form), *word.features]
            rows.append(list(map(dict.get, self._numbers, described, self.unknown)))
        return np.array(rows, np.int32).reshape(len(rows), len(self.known))

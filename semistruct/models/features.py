"""Words as rows of feature numbers. The features assume no language or script.

Saved models depend on these definitions: a change to them needs a new format version.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, groupby
from typing import Any

import numpy as np
from jaxtyping import Int

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError
from semistruct.models.lexicon import LEXICAL_FEATURES, Counts, Lexicon, held_out
from semistruct.models.word_vectors import spellings

# The position of the feature that is a word's shape.
SHAPE = 1
_PREFIXES = (1, 2, 3)
_SUFFIXES = (1, 2, 3, 4)
# Rarer values stay unknown, which teaches the model what to do with a new one.
_MIN_COUNT = 2
# Of a long word's characters, these are kept: so many at its start, and so many at its end.
_FIRST, _LAST = 5, 9
_PADDING, _UNKNOWN, _START, _END = _MARKS = range(4)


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


def _characters(form: str) -> str:
    """With accents apart from their letters, so that each is learnt once."""
    text = unicodedata.normalize("NFD", form)
    return text if len(text) <= _FIRST + _LAST else text[:_FIRST] + text[-_LAST:]


def alphabet_of(sentences: Sequence[Sentence]) -> list[str]:
    """The characters of a training text that are common enough to learn."""
    counts = Counter(c for s in sentences for form in s.forms for c in _characters(form))
    return sorted(character for character, count in counts.items() if count >= _MIN_COUNT)


def _character_kind(character: str) -> str:
    category = unicodedata.category(character)
    if category[0] in "LM":
        return "X" if category in ("Lu", "Lt") else "x"
    return "9" if category[0] == "N" else character


def _values(form: str, lexicon: Lexicon | None, extras: Sequence[str]) -> list[str]:
    return [*_describe(form), *(lexicon.describe(form) if lexicon else ()), *extras]


def known_values(
    sentences: Sequence[Sentence],
    extras: bool = False,
    every_word: bool = False,
    lexical: bool = False,
) -> list[list[str]]:
    """By feature, the values that a training text has often enough, or for words perhaps all."""
    pairs = zip(sentences, lexicons_for(sentences, lexical), strict=True)
    words = Counter((w.form, lexicon, w.features * extras) for s, lexicon in pairs for w in s.words)
    counts: dict[int, Counter[str]] = defaultdict(Counter)
    for word, count in words.items():
        for feature, value in enumerate(_values(*word)):
            counts[feature][value] += count
    known = [sorted(v for v, n in c.items() if n >= _MIN_COUNT) for c in counts.values()]
    return [sorted(counts[0]) if every_word else known[0], *known[1:]]


def lexicons_for(sentences: Sequence[Sentence], lexical: bool) -> Iterable[Lexicon | None]:
    """The lexicon that each sentence trains with, if there are `lexical` features."""
    return held_out(sentences) if lexical else [None] * len(sentences)


class Vocabulary:
    """The known values of each feature, numbered in one range, each feature's unknown first.

    The features are those of a word's form, those from any `lexicon`, and its own extra ones. Its
    row of numbers then has its characters, if there is an `alphabet`, and its place among the words
    that have `vectors`, if any do: a dict of their "words" and their "size".
    """

    def __init__(
        self,
        known: Sequence[Sequence[str]],
        alphabet: Sequence[str] | None = None,
        vectors: Mapping[str, Any] | None = None,
        lexicon: Counts | None = None,
    ) -> None:
        self._lexicon = None if lexicon is None else Lexicon(lexicon)
        usual = len(_describe("")) + LEXICAL_FEATURES * (lexicon is not None)
        self.extras = len(known) - usual
        if self.extras < 0:
            raise ValueError(f"expected {usual} lists of features, found {len(known)}")
        *self.unknown, self.size = accumulate((len(values) + 1 for values in known), initial=0)
        self._numbers = [
            {value: number for number, value in enumerate(values, unknown + 1)}
            for values, unknown in zip(known, self.unknown, strict=True)
        ]
        self._letters = {letter: n for n, letter in enumerate(alphabet or (), len(_MARKS))}
        self.alphabet = len(self._letters) + len(_MARKS)
        # Where in a row the characters start and stop.
        self.columns = len(known), len(known) + (alphabet is not None) * (_FIRST + _LAST + 2)
        self._rows = {word: row for row, word in enumerate(vectors["words"] if vectors else (), 1)}
        self.vectors_shape = (len(vectors["words"]) + 1, vectors["size"]) if vectors else None

    @property
    def word_types(self) -> int:
        """How many values the first feature, the word itself, can take. They count from 0."""
        return self.unknown[1]

    def encode(
        self, sentence: Sentence, lexicon: Lexicon | None = None
    ) -> Int[np.ndarray, "n features"]:
        """The feature numbers of each word. `lexicon` stands in for the vocabulary's own."""
        rows, lexicon = [], lexicon or self._lexicon
        for word in sentence.words:
            if self.extras and len(word.features) != self.extras:
                cause = (
                    f"the model needs {self.extras} extra features a word, but {word.form!r} has "
                    f"{len(word.features)}; name their columns"
                )
                raise FileError(sentence.path, word.line, cause)
            described = _values(word.form, lexicon, word.features)
            numbers = map(dict.get, self._numbers, described, self.unknown)
            rows.append([*numbers, *self._spelling(word.form), *self._vector(word.form)])
        return np.array(rows, np.int32).reshape(len(rows), self.columns[1] + bool(self._rows))

    def _spelling(self, form: str) -> list[int]:
        letters = (self._letters.get(character, _UNKNOWN) for character in _characters(form))
        width = self.columns[1] - self.columns[0]
        return [_START, *letters, _END, *[_PADDING] * width][:width]

    def _vector(self, form: str) -> list[int]:
        return [next(filter(None, map(self._rows.get, spellings(form))), 0)] if self._rows else []

"""What the training data says of the tags of a word, and of words that it is made from.

Saved models depend on these definitions: a change to them needs a new format version.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import TypeAlias

from semistruct.corpus.sentence import Sentence

# By form, how often it has each tag.
Counts: TypeAlias = Mapping[str, Mapping[str, int]]
LEXICAL_FEATURES = 6
_FOLDS = 10
# A word's second tag counts if it has this share of its uses.
_LEAST_SHARE = 0.03
_SHORTEST_STEM, _LONGEST_ENDING, _SHORTEST_TAIL, _LONGEST_TAIL = 3, 4, 4, 20


def tag_counts(sentences: Sequence[Sentence]) -> Counts:
    """The counts in some sentences."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for (form, tag), count in Counter((w.form, w.tag) for s in sentences for w in s.words).items():
        if tag is not None:
            counts[unicodedata.normalize("NFC", form)][tag] += count
    return counts


class Lexicon:
    """A tag dictionary."""

    def __init__(self, counts: Counts) -> None:
        self._cased, self._caseless = counts, defaultdict[str, Counter[str]](Counter)
        for form, tags in counts.items():
            self._caseless[form.lower()].update(tags)
        self.describe = lru_cache(2**16)(self._describe)

    def _describe(self, form: str) -> list[str]:
        """One value per feature, from the entries for a word, its stem and its tail."""
        form = unicodedata.normalize("NFC", form)
        lower, case = form.lower(), "X" if form[:1].isupper() else "x"
        tags = self._caseless.get(lower, Counter())
        second = [tag for tag in _ranked(tags)[1:2] if tags[tag] > _LEAST_SHARE * tags.total()]
        # As "blog" is the stem of "blogs", and the tail of "weblog".
        ends = range(1, min(len(lower) - _SHORTEST_STEM, _LONGEST_ENDING) + 1)
        stems = (f"{t}+{lower[-n:]}" for n in ends for t in self._commonest(lower[:-n]))
        sizes = range(min(len(lower) - 1, _LONGEST_TAIL), _SHORTEST_TAIL - 1, -1)
        tails = (tag for n in sizes for tag in self._commonest(lower[-n:]))
        return [
            _with_count(tags) + case,
            "".join(second),
            _with_count(self._cased.get(form, {})),
            "".join(_ranked(self._cased.get(lower, {}))[:1]) + case,
            next(stems, ""),
            next(tails, ""),
        ]

    def _commonest(self, lower: str) -> list[str]:
        return _ranked(self._caseless.get(lower, {}))[:1]


def held_out(sentences: Sequence[Sentence]) -> Iterator[Lexicon]:
    """For each sentence, a lexicon of all but the stretch of the corpus that it is in.

    Training then meets new words, and known ones with new tags, as often as prediction will.
    """
    size = -(-len(sentences) // _FOLDS)
    for start in range(0, len(sentences), size):
        lexicon = Lexicon(tag_counts([*sentences[:start], *sentences[start + size :]]))
        yield from (lexicon for _ in sentences[start : start + size])


def _ranked(tags: Mapping[str, int]) -> list[str]:
    return sorted(tags, key=lambda tag: (-tags[tag], tag))


def _with_count(tags: Mapping[str, int]) -> str:
    """The commonest tag, and whether the word was seen once, under 4 times, under 8 or more."""
    return f"{_ranked(tags)[0]} {min(sum(tags.values()).bit_length(), 4)}" if tags else ""

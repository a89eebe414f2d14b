"""The ways in which files spell span tags: `B-PER`, `B_PER`, `PER-B`, `b-per`, or plain `PER`."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from semistruct.corpus.known_tags import PARTS_OF_SPEECH
from semistruct.corpus.schemes import (
    OUTSIDE,
    are_span_tags,
    is_span_tag,
    scheme_of,
    spans_to_tags,
    tags_to_spans,
)

Rows: TypeAlias = Sequence[Sequence[str | None]]

_SEPARATORS = "-_.:/"
_OUTSIDES = ("o", "0", "other", "out", "outside", "none")
_HAS_PREFIX = re.compile(rf"(?i:[BI][{_SEPARATORS}].+|.+[{_SEPARATORS}][BI])|[BI]")
# Some tag sets have a part of speech `O`, so it takes this many words to trust labels of a letter.
_FEWEST_FOR_LETTERS = 20


class Spelling(NamedTuple):
    """How a tag is written. With no `separator` it is the label alone, as in the IO scheme."""

    separator: str = "-"
    is_suffix: bool = False
    is_lower: bool = False
    outside: str = OUTSIDE

    def standard(self, tag: str) -> str | None:
        """`tag` as `O` or like `B-PER`, or None if it is not spelt in this way."""
        return _standard(self, tag)

    def standardised(self, rows: Rows) -> list[list[str | None]]:
        """`standard` for each sentence's tags."""
        return [[tag and self.standard(tag) for tag in tags] for tags in rows]

    def own(self, tag: str) -> str:
        """The inverse of `standard`."""
        letter, label = tag[0].lower() if self.is_lower else tag[0], tag[2:]
        if tag == OUTSIDE or not self.separator:
            return self.outside if tag == OUTSIDE else label
        parts = [label, letter] if self.is_suffix else [letter, label]
        return self.separator.join(filter(None, parts))


STANDARD = Spelling()


@lru_cache(2**12)
def _standard(spelling: Spelling, tag: str) -> str | None:
    if tag == spelling.outside:
        return OUTSIDE
    if not spelling.separator:
        return None if _HAS_PREFIX.fullmatch(tag) or not tag else f"I-{tag}"
    letter, label = (tag[-1:], tag[:-2]) if spelling.is_suffix else (tag[:1], tag[2:])
    found = letter.upper() + f"-{label}" * bool(label)
    return found if is_span_tag(found) and spelling.own(found) == tag else None


def spelling_of(tags: Iterable[str | None]) -> Spelling | None:
    """How these tags mark spans, or None if they do not all do so in one way."""
    counts = Counter(tag for tag in tags if tag is not None)
    if are_span_tags(counts):
        return STANDARD
    outside = _outside(counts)
    for spelling in _with_prefixes(outside):
        if all(map(spelling.standard, counts)):
            found = {str(spelling.standard(tag)) for tag in counts}
            has_labels = OUTSIDE in found and any("-" in tag for tag in found)
            if are_span_tags(found) and (has_labels or any(tag[0] == "B" for tag in found)):
                return spelling
    return Spelling("", outside=outside) if _are_bare_labels(counts, outside) else None


def stray_tag(tags: Iterable[str | None]) -> str | None:
    """Among tags of which most mark spans, the first that does not."""
    counts = Counter(tag for tag in tags if tag is not None)
    for spelling in _with_prefixes(_outside(counts)):
        found = {tag: spelling.standard(tag) for tag in counts}
        strays = [tag for tag in counts if not found[tag]]
        has_span = any(str(tag).startswith(("B-", "I-")) for tag in found.values())
        if has_span and strays and 2 * sum(map(counts.__getitem__, strays)) < counts.total():
            return strays[0]
    return None


def spelling_for(rows: Rows, expected: Spelling) -> Spelling | None:
    """As `spelling_of`, but the `expected` one needs no evidence, as where every tag is `PER`."""
    tags = [tag for row in rows for tag in row if tag is not None]
    distinct, found = set(tags), spelling_of(tags)
    is_sure = found is not None and found.separator and distinct != {OUTSIDE}
    spellings = filter(None, [found if is_sure else None, expected, STANDARD, found])
    return next((spelling for spelling in spellings if all(map(spelling.standard, distinct))), None)


def in_one_scheme(gold: Rows, predicted: Rows) -> tuple[Rows, Rows] | None:
    """Both in the standard spelling, or None unless both mark spans.

    Bare labels say nothing of a scheme, so they take the other side's.
    """
    ours = spelling_of(tag for row in gold for tag in row)
    if ours is None or (theirs := spelling_for(predicted, ours)) is None:
        return None
    truths, guesses = ours.standardised(gold), theirs.standardised(predicted)
    if bool(ours.separator) == bool(theirs.separator):
        return truths, guesses
    if ours.separator:
        return truths, _in_scheme_of(truths, guesses)
    return _in_scheme_of(guesses, truths), guesses


def _in_scheme_of(model: Rows, rows: Rows) -> Rows:
    scheme = scheme_of([[tag or OUTSIDE for tag in tags] for tags in model])

    def rewritten(tags: Sequence[str | None]) -> list[str | None]:
        spans = tags_to_spans([tag or OUTSIDE for tag in tags])
        pairs = zip(tags, spans_to_tags(spans, len(tags), scheme), strict=True)
        return [old and new for old, new in pairs]

    return list(map(rewritten, rows))


def _outside(counts: Counter[str]) -> str:
    others = (tag for tag, _ in counts.most_common() if tag.lower() in _OUTSIDES)
    return OUTSIDE if OUTSIDE in counts else next(others, OUTSIDE)


def _with_prefixes(outside: str) -> list[Spelling]:
    return [
        Spelling(separator, is_suffix, is_lower, outside)
        for is_lower in (False, True)
        for is_suffix in (False, True)
        for separator in _SEPARATORS
    ]


def _are_bare_labels(counts: Counter[str], outside: str) -> bool:
    labels = [tag for tag in counts if tag != outside]
    share = counts[outside] / max(counts.total(), 1)
    if not labels or any(_HAS_PREFIX.fullmatch(t) or not any(map(str.isalpha, t)) for t in labels):
        return False
    if 2 * sum(label.upper() in PARTS_OF_SPEECH for label in labels) > len(labels):
        return False
    if 2 * sum(len(label) == 1 for label in labels) >= len(labels):
        return share > 0.5 and counts.total() >= _FEWEST_FOR_LETTERS
    return share >= 0.1 if outside == OUTSIDE else counts[outside] == max(counts.values())

"""Spans that a record gives by their offsets, in words or in characters, and their tags."""

import re
import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from semistruct.corpus.schemes import spans_to_tags

UNITS, ENDS = ("words", "characters"), ("inclusive", "exclusive")
# The names of a span's two ends, and the unit that they imply. Characters come first, since they
# do not depend on how the text was split.
_ENDS = [
    ("start_char", "end_char", "characters"),
    ("char_start", "char_end", "characters"),
    ("start_offset", "end_offset", None),
    ("startOffset", "endOffset", None),
    ("start", "end", None),
    ("begin", "end", None),
    ("token_start", "token_end", "words"),
    ("start_token", "end_token", "words"),
    ("start_idx", "end_idx", None),
    ("start_index", "end_index", None),
    ("from", "to", None),
    ("first", "last", None),
]
_PAIRS = ("span", "offset", "offsets", "position", "pos")
_LABELS = ("label", "type", "entity_group", "entity_type", "tag", "labels", "category", "entity")
_TEXTS = ("text", "word", "mention")
# Scripts that are written with no spaces: Chinese characters and kana.
_UNSPACED = re.compile("[\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f]")


class Offsets(NamedTuple):
    """A span as a record gives it. `text` and `unit` are known if the record says them."""

    label: str
    start: int
    end: int
    text: str | None = None
    unit: str | None = None


class Counting(NamedTuple):
    """What offsets count, and whether an end is in its span. None is not known."""

    unit: str | None = None
    ends: str | None = None

    def __str__(self) -> str:
        return f"spans of {self.unit} with {self.ends} ends"


class Passage(NamedTuple):
    """A record's words, and the text that they came from if it has one."""

    forms: Sequence[str]
    text: str | None = None

    def extents(self, unit: str | None) -> list[tuple[int, int]] | None:
        """Where each word starts and stops, or None if the words are not those of the text."""
        if unit == "words":
            return [(place, place + 1) for place in range(len(self.forms))]
        if self.text is None:
            return None
        found, position = [], 0
        for form in self.forms:
            if (start := self.text.find(form, position)) < 0:
                return None
            found.append((start, position := start + len(form)))
        return found

    def size(self, unit: str | None) -> int:
        """How many units it has."""
        return len(self.forms if unit == "words" else self.text or "")


class Placed(NamedTuple):
    """A span on the words from `first` to `last`, and whether its ends are theirs exactly."""

    label: str
    first: int
    last: int
    is_exact: bool
    cuts_a_word: bool


def tokenised(text: str) -> list[str]:
    """`text` cut at white space, and around each sign and each Chinese or Japanese character."""

    def stands_alone(character: str) -> bool:
        return unicodedata.category(character)[0] in "PS" or bool(_UNSPACED.match(character))

    return [
        token
        for chunk in text.split()
        for is_alone, run in groupby(chunk, stands_alone)
        for token in (run if is_alone else ["".join(run)])
    ]


def parsed(value: Any) -> list[Offsets] | None:
    """The spans in a JSON value, or None if it is not a list of spans."""
    if not isinstance(value, list):
        return None
    spans = [_from_object(v) if isinstance(v, dict) else _from_list(v) for v in value]
    return None if None in spans else list(filter(None, spans))


def _from_list(value: Any) -> Offsets | None:
    if not isinstance(value, list):
        return None
    numbers = [item for item in value if type(item) is int]
    texts = [item for item in value if isinstance(item, str)]
    if len(numbers) == len(value) == 3:
        return Offsets(str(numbers[2]), numbers[0], numbers[1])
    if len(numbers) != 2 or len(texts) not in (1, 2):
        return None
    # Beside the words that it covers, a label is the one in capitals, or else the last.
    label = max(reversed(texts), key=str.isupper)
    return Offsets(label, numbers[0], numbers[1]) if label else None


def _from_object(value: dict[str, Any]) -> Offsets | None:
    label = next((value[key] for key in _LABELS if key in value), None)
    label = label[0] if isinstance(label, list) and len(label) == 1 else label
    text = next((value[key] for key in _TEXTS if isinstance(value.get(key), str)), None)
    if type(label) not in (str, int) or label == "":
        return None
    for start, end, unit in _ends_in(value):
        if type(start) is type(end) is int:
            return Offsets(str(label), start, end, text, unit)
    return None


def _ends_in(value: dict[str, Any]) -> Iterator[tuple[Any, Any, str | None]]:
    # Beside offsets in words, as Prodigy gives them, the others are in characters.
    plain = "characters" if "token_start" in value else None
    yield from ((value.get(start), value.get(end), unit or plain) for start, end, unit in _ENDS)
    pairs = [value[key] for key in _PAIRS if isinstance(value.get(key), list)]
    yield from ((pair[0], pair[1], None) for pair in pairs if len(pair) == 2)


def placed(passage: Passage, spans: Sequence[Offsets], counting: Counting) -> list[Placed]:
    """The words that each span touches. Raises `ValueError` for a span that can touch none."""
    extents = passage.extents(counting.unit) if spans else []
    if extents is None:
        raise ValueError("spans of characters need a text in which the words occur in order")
    starts, stops = ([extent[side] for extent in extents] for side in (0, 1))
    found = []
    for label, start, end, *_ in spans:
        stop, size = end + (counting.ends == "inclusive"), passage.size(counting.unit)
        first, last = bisect_right(stops, start), bisect_left(starts, stop) - 1
        if not 0 <= start < stop <= size or first > last:
            raise ValueError(
                f"the span from {start} to {end} covers no word, or runs outside the {size} "
                f"{counting.unit}, when its end is {counting.ends}"
            )
        is_exact = (starts[first], stops[last]) == (start, stop)
        found.append(
            Placed(label, first, last, is_exact, starts[first] < start or stop < stops[last])
        )
    return found


def as_tags(spans: Sequence[Placed], length: int) -> tuple[list[str], int]:
    """BIO tags for the longest spans that do not overlap, and how many others there are."""
    is_taken, kept = [False] * length, []
    distinct = dict.fromkeys(span[:3] for span in spans)
    for label, first, last in sorted(distinct, key=lambda span: (span[1] - span[2], span[1])):
        if not any(is_taken[first : last + 1]):
            is_taken[first : last + 1] = [True] * (last + 1 - first)
            kept.append((label, first, last))
    return spans_to_tags(kept, length), len(distinct) - len(kept)

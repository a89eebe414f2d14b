"""Labelled spans written as one tag a word: IOB1, BIO and IOBES."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

SCHEMES = ("IOB1", "BIO", "IOBES")
OUTSIDE = "O"
# BILOU is IOBES with two other letters.
_PREFIXES = {"B": "B", "I": "I", "E": "E", "S": "S", "L": "E", "U": "S"}


class Span(NamedTuple):
    """A label on the words from `first` to `last` inclusive."""

    label: str
    first: int
    last: int


class AllowedTransitions(NamedTuple):
    """The moves `[from, to]`, first tags and last tags that a well-formed sequence can have."""

    transitions: Bool[np.ndarray, "K K"]
    start: Bool[np.ndarray, " K"]
    end: Bool[np.ndarray, " K"]


def is_span_tag(tag: str) -> bool:
    """Whether `tag` is `O`, or a prefix with or without a label, as in `B-PER`."""
    return tag == OUTSIDE or (tag[:1] in _PREFIXES and tag[1:2] in ("", "-") and len(tag) != 2)


def are_span_tags(tags: Iterable[str | None]) -> bool:
    """Whether these tags mark spans, as opposed to being parts of speech."""
    kinds = set(tags) - {None}
    is_marked = any(tag == OUTSIDE or "-" in str(tag) for tag in kinds) or kinds == {"B", "I"}
    return is_marked and all(is_span_tag(str(tag)) for tag in kinds)


def _parse(tag: str) -> tuple[str, str | None]:
    if not isinstance(tag, str) or not is_span_tag(tag):
        raise ValueError(f"expected O or a tag such as B-PER; got {tag!r}")
    return (OUTSIDE, None) if tag == OUTSIDE else (_PREFIXES[tag[0]], tag[2:])


def _checked(scheme: str) -> str:
    name = {"IOB2": "BIO", "BIOES": "IOBES", "BILOU": "IOBES"}.get(scheme.upper(), scheme.upper())
    if name not in SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(SCHEMES)}; got {scheme!r}")
    return name


def _prefixes(scheme: str, size: int, touches_its_kind: bool) -> str:
    if scheme == "IOBES":
        return "S" if size == 1 else "B" + "I" * (size - 2) + "E"
    return ("B" if scheme == "BIO" or touches_its_kind else "I") + "I" * (size - 1)


def tags_to_spans(tags: Sequence[str], scheme: str | None = None) -> list[Span]:
    """The spans that `tags` mark.

    Without a `scheme`, any tags are read as conlleval reads them, so a stray `I-X` opens a span.
    With one, only the spans that are written as it prescribes count.

    >>> import semistruct as ss
    >>> ss.corpus.tags_to_spans(["I-X", "O", "B-Y", "I-Y"], "BIO")
    [Span(label='Y', first=2, last=3)]
    """
    parsed = [_parse(tag) for tag in tags]
    spans: list[Span] = []
    for position, (prefix, label) in enumerate(parsed):
        before, label_before = parsed[position - 1] if position else (OUTSIDE, None)
        if label is None:
            continue
        if prefix in "IE" and before in "BI" and label == label_before:
            spans[-1] = spans[-1]._replace(last=position)
        else:
            spans.append(Span(label, position, position))
    if scheme is None:
        return spans
    name = _checked(scheme)

    def is_well_formed(span: Span) -> bool:
        touches = span.first > 0 and parsed[span.first - 1][1] == span.label
        written = "".join(prefix for prefix, _ in parsed[span.first : span.last + 1])
        return written == _prefixes(name, len(written), touches)

    return list(filter(is_well_formed, spans))


def spans_to_tags(
    spans: Iterable[tuple[str, int, int]], length: int, scheme: str = "BIO"
) -> list[str]:
    """The tags of `length` words, for spans `(label, first, last)` that do not overlap."""
    tags, scheme = [OUTSIDE] * length, _checked(scheme)
    previous = Span(OUTSIDE, -2, -2)
    for span in sorted(map(Span._make, spans), key=lambda span: span.first):
        if not 0 <= span.first <= span.last < length:
            raise ValueError(f"{span} does not lie within {length} words")
        if span.first <= previous.last:
            raise ValueError(f"{span} overlaps {previous}")
        touches = (previous.label, previous.last + 1) == (span.label, span.first)
        prefixes = _prefixes(scheme, span.last + 1 - span.first, touches)
        tags[span.first : span.last + 1] = [
            f"{p}-{span.label}" if span.label else p for p in prefixes
        ]
        previous = span
    return tags


def scheme_of(sequences: Sequence[Sequence[str]]) -> str:
    """The scheme in which the most spans are well formed. BIO wins a tie."""
    return max(
        ("BIO", "IOBES", "IOB1"),
        key=lambda scheme: sum(len(tags_to_spans(tags, scheme)) for tags in sequences),
    )


def allowed_transitions(tags: Sequence[str], scheme: str = "BIO") -> AllowedTransitions:
    """Boolean masks over `tags`, under which a chain has just the well-formed sequences.

    >>> import semistruct as ss
    >>> allowed = ss.corpus.allowed_transitions(["O", "B-X", "I-X"])
    >>> allowed.transitions[0].tolist(), allowed.start.tolist()
    ([True, True, False], [True, True, False])
    """
    name = _checked(scheme)
    for tag in tags:
        if name != "IOBES" and _parse(tag)[0] in "ES":
            raise ValueError(f"{tag} is not a tag of {name}; is the scheme IOBES?")

    def may_follow(earlier: str, later: str) -> bool:
        (before, label_before), (prefix, label) = _parse(earlier), _parse(later)
        if name == "IOBES" and before in "BI":
            return prefix in "IE" and label == label_before
        if name == "IOBES":
            return prefix not in "IE"
        return prefix != ("I" if name == "BIO" else "B") or label == label_before

    return AllowedTransitions(
        np.array([[may_follow(earlier, later) for later in tags] for earlier in tags], bool),
        np.array([may_follow(OUTSIDE, tag) for tag in tags], bool),
        np.array([may_follow(tag, OUTSIDE) for tag in tags], bool),
    )

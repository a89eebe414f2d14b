"""Working out what the offsets of spans count, and whether their ends are inclusive."""

from collections.abc import Sequence
from typing import TypeAlias

from semistruct.corpus import offsets
from semistruct.corpus.grid import UnclearColumnsError
from semistruct.corpus.offsets import ENDS, UNITS, Counting, Offsets, Passage

Sample: TypeAlias = Sequence[tuple[Passage, Sequence[Offsets]]]

# Characters are nearly always counted as Python slices them. So many spans must say otherwise.
_FEWEST_INCLUSIVE = 5


def counting_of(sample: Sample, given: Counting, companion: Counting | None) -> Counting:
    """The one way of counting that the spans allow. Raises `UnclearColumnsError` if there are two.

    `companion` is that of a file which this one goes with. It settles what the spans leave open.
    """
    spans = [span for _, found in sample for span in found]
    said = {span.unit for span in spans} - {None}
    units = [given.unit] if given.unit else [unit for unit in UNITS if unit in said or not said]
    ways = [Counting(unit, ends) for unit in units for ends in ENDS if given.ends in (None, ends)]
    tallies = {way: _tally(sample, way) for way in ways}
    # A faulty record is reported by its line, under the way that fits the others.
    fewest = min(faults for faults, _ in tallies.values())
    exact = {way: count for way, (faults, count) in tallies.items() if faults == fewest}
    if any(way.unit == "words" for way in exact) and not fewest:
        # Small numbers lie within any text, but seldom on the ends of its words.
        exact = {way: n for way, n in exact.items() if way.unit == "words" or 2 * n > len(spans)}
    ways = _without_unlikely_ends(exact)
    if companion in ways:
        return companion or ways[0]
    if len(ways) > 1 and spans and not fewest:
        raise _either(ways)
    return ways[-1]


def _tally(sample: Sample, counting: Counting) -> tuple[int, int]:
    """How many records cannot be counted in this way, and how many spans then fit exactly."""
    faults = exact = 0
    for passage, spans in sample:
        try:
            found = offsets.placed(passage, spans, counting)
        except ValueError:
            faults += 1
            continue
        exact += sum(span.is_exact for span in found)
        faults += any(
            _letters(span.text) != _letters("".join(passage.forms[on.first : on.last + 1]))
            for span, on in zip(spans, found, strict=True)
            if span.text and on.is_exact
        )
    return faults, exact


def _letters(text: str) -> str:
    return "".join(text.split()).casefold()


def _without_unlikely_ends(exact: dict[Counting, int]) -> list[Counting]:
    inclusive, exclusive = (Counting("characters", ends) for ends in ENDS)
    if inclusive not in exact or exclusive not in exact:
        return list(exact)
    lead = exact[inclusive] - exact[exclusive]
    if lead >= _FEWEST_INCLUSIVE:
        return [way for way in exact if way != exclusive]
    return [way for way in exact if way != inclusive or (lead >= 0 and exact[inclusive])]


def _either(ways: list[Counting]) -> UnclearColumnsError:
    questions = []
    if len({way.unit for way in ways}) > 1:
        questions.append(
            "the spans could count words or characters; "
            "give --span-unit words or --span-unit characters"
        )
    if len({way.unit for way in ways}) < len(ways):
        questions.append(
            "a span's end could be its last word or character, or the one after; "
            "give --span-ends inclusive or --span-ends exclusive"
        )
    return UnclearColumnsError(". Also, ".join(questions))

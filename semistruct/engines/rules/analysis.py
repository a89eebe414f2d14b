"""Where each item can be derived, what the goal needs, and the order in which to compute."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import count
from typing import TypeAlias

from semistruct.engines.rules.bounds import ZERO, Bound, Region, Zone, between, bounds_of, union
from semistruct.engines.rules.signature import GOAL, Signature
from semistruct.engines.rules.syntax import Factor, Index, mistake
from semistruct.engines.rules.terms import (
    FIRST,
    SECOND,
    SPLIT,
    Split,
    Term,
    head_places,
    places,
    slot,
    zone_of,
)

Regions: TypeAlias = Mapping[str, Region]


class CyclicRulesError(ValueError):
    """Some item is built from itself at the same position."""


def _fixed_point(
    step: Callable[[Regions], Iterator[tuple[str, Region]]], patience: int
) -> dict[str, Region]:
    """The least regions that hold all that `step` finds, or wider ones if those keep growing."""
    regions: dict[str, Region] = {}
    for round_number in count():
        before = dict(regions)
        for name, region in step(regions):
            regions[name] = union(regions.get(name), region, widen=round_number > patience)
        if regions == before:
            break
    return regions


def derivable(signature: Signature, terms: Sequence[Term]) -> Regions:
    """For each item that can be derived, a region outside which it is zero."""

    def step(regions: Regions) -> Iterator[tuple[str, Region]]:
        for term in terms:
            if zone := zone_of(signature, term, regions):
                yield term.head, zone.region(head_places(signature))

    return _fixed_point(step, len(signature.items) + 2)


def useful_zones(
    signature: Signature, terms: Sequence[Term], regions: Regions
) -> list[tuple[Term, Zone]]:
    """The terms that a derivation of the goal can use, each with what holds wherever it does."""
    ends = [Index(length) for length in signature.positions]
    corner = [ZERO, ends[1]] if signature.form == "spans" else ends
    at_corner = [b for s, end in enumerate(corner) for b in between(end, Index(slot(s)), end)]
    own = head_places(signature)

    def zones(wanted: Regions) -> Iterator[tuple[Term, Zone]]:
        for term in terms:
            if term.head not in wanted:
                continue
            if zone := zone_of(signature, term, regions, *bounds_of(wanted[term.head], own)):
                yield term, zone

    def step(wanted: Regions) -> Iterator[tuple[str, Region]]:
        yield GOAL, Zone(at_corner).region(own)
        for term, zone in zones(wanted):
            for part in term.parts:
                yield part.name, zone.region(places(signature, part.indices[: len(corner)]))

    return list(zones(_fixed_point(step, len(signature.items) + 2)))


def simplified(signature: Signature, term: Term, regions: Regions) -> Term:
    """`term` with its region and its split, and with only the guards that its factors lack."""
    zone = zone_of(signature, term, regions)
    assert zone
    if any(SPLIT in part.variables for part in term.parts):
        for end in Index(FIRST), Index(SECOND):
            if (distance := zone.most(Index(SPLIT), end)) == -zone.most(end, Index(SPLIT)):
                only_split = term.substituted({SPLIT: end.plus(int(distance))})
                return simplified(signature, only_split, regions)
        left = next(part for part in term.parts if part.indices[1].variable == SPLIT)
        term = term.substituted({SPLIT: Index(SPLIT, -left.indices[1].offset)})
        zone = zone_of(signature, term, regions)
        assert zone
    if signature.form == "spans":
        term = replace(term, split=_checked_split(signature, term, zone, regions))

    unguarded = zone_of(signature, replace(term, guards=()), regions)
    assert unguarded
    guards = tuple(dict.fromkeys(g for g in term.guards if not unguarded.implies(g)))
    known = {*places(signature, ()), *map(slot, range(len(signature.items[term.head])))}
    for variable in (index.variable for guard in guards for index in guard):
        if variable not in known and not variable.startswith("#"):
            raise mistake(term.line, "a summed position runs past its range. Shift its offsets")
    return replace(term, guards=guards, region=zone.region(head_places(signature)))


def _checked_split(signature: Signature, term: Term, zone: Zone, regions: Regions) -> Split | None:
    """The split of a term over spans, once its parts are known to lie inside the head."""
    for part in term.parts:
        first, last = part.indices[:2]
        is_inside = zone.implies(Bound(Index(FIRST), first)) and first.variable != SECOND
        is_inside &= zone.implies(Bound(last, Index(SECOND))) and last.variable != FIRST
        is_at_one_end = first.variable == last.variable != SPLIT
        sticks_out = (first.variable == FIRST and first.offset < 0) or (
            last.variable == SECOND and last.offset > 0
        )
        if sticks_out or not (is_inside or is_at_one_end):
            raise mistake(
                term.line,
                f"{part.name} reaches outside the span that the rule builds. Spans grow outward, "
                'as in S[i, j] += S[i+1, j-1]. For a grid, give the goal two sizes: "D[n, m]"',
            )
        if is_at_one_end and not (
            zone.implies(Bound(Index(FIRST), first)) and zone.implies(Bound(last, Index(SECOND)))
        ):
            raise mistake(
                term.line,
                f"{part.name} can lie outside the span that the rule builds. Make it a weight",
            )
    halves = sorted((p for p in term.parts if SPLIT in p.variables), key=lambda p: p.indices[0])
    if not halves:
        return None
    left, right = halves
    narrowest = (-int(zone.most(*left.indices[:2])), -int(zone.most(*right.indices[:2])))
    whole = frozenset(p.name for p in halves if _can_be_at_head(signature, term, p, regions))
    weights = tuple(weight for weight in term.weights if SPLIT in weight.variables)
    return Split(left, right, weights, narrowest, whole)


def _can_be_at_head(signature: Signature, term: Term, part: Factor, regions: Regions) -> bool:
    indices = enumerate(part.indices[: len(signature.positions)])
    same = [bound for s, index in indices for bound in between(index, Index(slot(s)), index)]
    return zone_of(signature, term, regions, *same) is not None


def order(
    signature: Signature, terms: Sequence[Term], regions: Regions
) -> tuple[tuple[str, ...], ...]:
    """The items in groups. At the same position, each needs those of earlier groups alone."""
    needs: dict[str, dict[str, str]] = {term.head: {} for term in terms}
    for term in terms:
        for part in term.parts:
            if _can_be_at_head(signature, term, part, regions):
                needs[term.head][part.name] = term.line
    sorter = TopologicalSorter(needs)
    try:
        sorter.prepare()
    except CycleError as error:
        cycle = error.args[1]
        written = (name.split()[0] for name in cycle[1:] if "#" not in name)
        names = list(dict.fromkeys(written))
        through = f", through {' and '.join(names[:-1])}" if len(names) > 1 else ""
        raise mistake(
            needs[cycle[-1]][cycle[-2]],
            f"this is a cycle: {names[-1]} is built from itself at the same position{through}. "
            "Make each round of it cover at least one position, or give its stages their own names",
            CyclicRulesError,
        ) from None
    groups = []
    while ready := sorter.get_ready():
        groups.append(tuple(sorted(ready, key=list(needs).index)))
        sorter.done(*ready)
    return tuple(groups)

"""Where each item can be derived, and what the goal needs."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from semistruct.engines.rules.bounds import ZERO, Bound, Region, Zone, between, bounds_of, union
from semistruct.engines.rules.graphs import components
from semistruct.engines.rules.signature import GOAL, Signature
from semistruct.engines.rules.syntax import Index, mistake, quoted
from semistruct.engines.rules.terms import (
    FIRST,
    SECOND,
    SPLIT,
    Split,
    Term,
    can_be_at_head,
    head_places,
    places,
    slot,
    zone_of,
)

Regions: TypeAlias = Mapping[str, Region]

# A bound that has grown more often than this is dropped, so that growing ends. One that is not yet
# positive, such as a span's least width, may be what rules out a cycle, and so gets longer.
_PATIENCE, _PATIENCE_UP_TO_ZERO = 8, 64


def _fixed_point(
    signature: Signature,
    flows: Mapping[Term, tuple[Iterable[str], Iterable[str]]],
    step: Callable[[Term, Regions], Iterable[tuple[str, Region]]],
    regions: dict[str, Region],
) -> Regions:
    """`regions`, grown to hold all that `step` finds.

    For each term, `flows` has the items whose regions a step reads and those that it adds to. Terms
    that depend on each other are settled before any that follow, so most take just one step.
    """
    readers = defaultdict[str, list[Term]](list)
    for term, (sources, _) in flows.items():
        for name in dict.fromkeys(sources):
            readers[name].append(term)

    def after(node: Term | str) -> Iterable[Term | str]:
        return readers[node] if isinstance(node, str) else flows[node][1]

    for component in components(list[Term | str](flows), after):
        members, growths = set(component), defaultdict[str, Counter](Counter)
        waiting = [node for node in component if isinstance(node, Term)]
        while waiting:
            before: dict[str, Region | None] = {}
            for name, region in (found for term in waiting for found in step(term, regions)):
                before.setdefault(name, regions.get(name))
                regions[name] = union(regions.get(name), region)
            grown = [name for name in before if name in members and regions[name] != before[name]]
            for name in grown:
                if old := before[name]:
                    regions[name] = _widened(signature, old, regions[name], growths[name])
            waiting = [*dict.fromkeys(t for name in grown for t in readers[name] if t in members)]
    return regions


def _widened(signature: Signature, old: Region, new: Region, growths: Counter) -> Region:
    """`new`, without the bounds that keep growing. It adds to their `growths`."""
    widened = dict(new)
    for pair in (pair for pair in new if new[pair] > old[pair]):
        growths[pair] += 1
        patience = _PATIENCE if new[pair] > 0 else _PATIENCE_UP_TO_ZERO
        if growths[pair] > min(patience, len(signature.items) + 2):
            widened[pair] = math.inf
    return widened


def derivable(signature: Signature, terms: Sequence[Term]) -> Regions:
    """For each item that can be derived, a region outside which it is zero."""
    own = head_places(signature)

    def step(term: Term, regions: Regions) -> Iterator[tuple[str, Region]]:
        if zone := zone_of(signature, term, regions):
            yield term.head, zone.region(own)

    flows = {
        term: ([antecedent.name for antecedent in term.antecedents], [term.head]) for term in terms
    }
    return _fixed_point(signature, flows, step, {})


def useful_zones(
    signature: Signature, terms: Sequence[Term], regions: Regions
) -> list[tuple[Term, Zone]]:
    """The terms that a derivation of the goal can use, each with what holds wherever it does."""
    ends = [Index(length) for length in signature.positions]
    corner = [ZERO, ends[1]] if signature.form == "spans" else ends
    at_corner = [b for s, end in enumerate(corner) for b in between(end, Index(slot(s)), end)]
    own, zones = head_places(signature), dict[Term, Zone]()

    def step(term: Term, wanted: Regions) -> Iterator[tuple[str, Region]]:
        if term.head not in wanted:
            return
        if zone := zone_of(signature, term, regions, *bounds_of(wanted[term.head], own)):
            zones[term] = zone
            for antecedent in term.antecedents:
                yield (
                    antecedent.name,
                    zone.region(places(signature, antecedent.indices[: len(corner)])),
                )

    flows = {
        term: ([term.head], [antecedent.name for antecedent in term.antecedents]) for term in terms
    }
    _fixed_point(signature, flows, step, {GOAL: Zone(at_corner).region(own)})
    return [(term, zones[term]) for term in terms if term in zones]


def simplified(signature: Signature, term: Term, regions: Regions) -> Term:
    """`term` with its region and its split, and with only the guards that its factors lack."""
    zone = zone_of(signature, term, regions)
    assert zone
    if any(SPLIT in antecedent.variables for antecedent in term.antecedents):
        for end in Index(FIRST), Index(SECOND):
            if (distance := zone.most(Index(SPLIT), end)) == -zone.most(end, Index(SPLIT)):
                only_split = term.substituted({SPLIT: end.plus(int(distance))})
                return simplified(signature, only_split, regions)
        left = next(
            antecedent for antecedent in term.antecedents if antecedent.indices[1].variable == SPLIT
        )
        term = term.substituted({SPLIT: Index(SPLIT, -left.indices[1].offset)})
        zone = zone_of(signature, term, regions)
        assert zone
    if signature.form == "spans":
        term = replace(term, split=_checked_split(signature, term, zone))

    unguarded = zone_of(signature, replace(term, guards=()), regions)
    assert unguarded
    guards = tuple(dict.fromkeys(g for g in term.guards if not unguarded.implies(g)))
    known = {*places(signature, ()), *map(slot, range(len(signature.items[term.head])))}
    for variable in (index.variable for guard in guards for index in guard):
        if variable not in known and not variable.startswith("#"):
            raise mistake(term.line, "a summed position runs past its range. Shift its offsets")
    return replace(term, guards=guards, region=zone.region(head_places(signature)))


def _checked_split(signature: Signature, term: Term, zone: Zone) -> Split | None:
    """The split of a term over spans, once its antecedents are known to lie inside the head."""
    for antecedent in term.antecedents:
        (first, last), name = antecedent.indices[:2], quoted(antecedent.name.partition(" #")[0])
        is_inside = zone.implies(Bound(Index(FIRST), first)) and first.variable != SECOND
        is_inside &= zone.implies(Bound(last, Index(SECOND))) and last.variable != FIRST
        is_at_one_end = first.variable == last.variable != SPLIT
        sticks_out = (first.variable == FIRST and first.offset < 0) or (
            last.variable == SECOND and last.offset > 0
        )
        if sticks_out or not (is_inside or is_at_one_end):
            raise mistake(
                term.line,
                f"{name} reaches outside the span that the rule builds. Spans grow outward, "
                'as in S[i, j] += S[i+1, j-1]. For a grid, give the goal two sizes: "D[n, m]"',
            )
        if is_at_one_end and not (
            zone.implies(Bound(Index(FIRST), first)) and zone.implies(Bound(last, Index(SECOND)))
        ):
            raise mistake(
                term.line,
                f"{name} can lie outside the span that the rule builds. Make it a weight",
            )
    halves = sorted(
        (p for p in term.antecedents if SPLIT in p.variables), key=lambda p: p.indices[0]
    )
    if not halves:
        return None
    left, right = halves
    narrowest = (-int(zone.most(*left.indices[:2])), -int(zone.most(*right.indices[:2])))
    whole = frozenset(p.name for p in halves if can_be_at_head(signature, zone, p))
    weights = tuple(weight for weight in term.weights if SPLIT in weight.variables)
    return Split(left, right, weights, narrowest, whole)

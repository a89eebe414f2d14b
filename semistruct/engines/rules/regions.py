"""Where each item can be derived and is of use, as bounds in a few directions.

This is abstract interpretation with templates (Sankaranarayanan et al., 2005). The directions are
each slot, the differences of slots, the sum of two widths, which orders pairs of spans, and any in
which a rule itself bounds them.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple, TypeAlias

from semistruct.engines.rules import polyhedra
from semistruct.engines.rules.clauses import Access, Clause, Clauses
from semistruct.engines.rules.linear import Linear, equal, names_of
from semistruct.engines.rules.polyhedra import Polyhedron
from semistruct.engines.rules.terms import slot

# By item, constraints on its slots. An item that is zero everywhere is left out.
Regions: TypeAlias = Mapping[str, Polyhedron]
# By a direction, the constant that makes it a constraint.
_Hull: TypeAlias = dict[tuple, int]

# A bound that has grown more often than this is dropped, so that growing ends.
_PATIENCE = 2


class _Flow(NamedTuple):
    """Where the sources are in their regions and the constraints hold, the target is in its own."""

    sources: tuple[Access, ...]
    constraints: Sequence[Linear]
    target: Access


def within(regions: Regions, accesses: Iterable[Access]) -> list[Linear]:
    """That some entries are in their items' regions."""
    return [own for access in accesses for own in access.of_slots(regions[access.name])]


def applicable(rules: Clauses, regions: Regions) -> dict[Clause, Polyhedron]:
    """The clauses that can apply within the regions, each with all that then holds."""
    found = {}
    for clause in rules.clauses:
        accesses = clause.head, *clause.antecedents
        if all(access.name in regions for access in accesses):
            holds = polyhedra.tidied([*clause.constraints, *within(regions, accesses)])
            if not polyhedra.is_empty([*holds, *rules.facts]):
                found[clause] = holds
    return found


def derivable(rules: Clauses) -> Regions:
    """Outside these, items are zero."""
    return _solved(rules, [_Flow(c.antecedents, c.constraints, c.head) for c in rules.clauses])


def useful(rules: Clauses, regions: Regions) -> Regions:
    """The parts of some regions that the roots can read."""
    roots = (Access(n, _slots(rules, n)) for n in rules.roots if n in regions)
    flows = [_Flow((), regions[root.name], root) for root in roots]
    for clause, holds in reversed(applicable(rules, regions).items()):
        reads = (own for own in clause.antecedents if own.name not in rules.roots)
        flows += [_Flow((clause.head,), holds, own) for own in reads]
    found = _solved(rules, flows)
    return {n: polyhedra.irredundant([*found[n], *regions[n]], rules.facts) for n in found}


def _slots(rules: Clauses, item: str) -> tuple[Linear, ...]:
    return tuple(Linear.of(slot(number)) for number in range(len(rules.items[item])))


def _directions(rules: Clauses, item: str) -> list[Linear]:
    slots, lengths = _slots(rules, item), [*map(Linear.of, rules.vocabulary.lengths)]
    found, widths = [*slots], []
    sizes = [extent[0].variable if extent else None for extent in rules.items[item]]
    for own, size in zip(slots, sizes, strict=True):
        if size is None:
            found += [own - length for length in lengths]
            found += [own - a - b for a, b in combinations(lengths, 2)]
        elif size in rules.vocabulary.lengths:
            found.append(own - Linear.of(size))
    for (first, a), (second, b) in combinations(zip(slots, sizes, strict=True), 2):
        if a == b or None in (a, b) or {a, b} <= {*rules.vocabulary.lengths}:
            found.append(second - first)
        if a == b and a in rules.vocabulary.lengths:
            widths.append(second - first)
    return found + [a + b for a, b in combinations(widths, 2) if a.names.isdisjoint(b.names)]


def _at_target(rules: Clauses, flow: _Flow, constraints: Iterable[Linear]) -> Polyhedron:
    """What they say of the target's slots."""
    slots = _slots(rules, flow.target.name)
    at = [own for pair in zip(slots, flow.target.indices, strict=True) for own in equal(*pair)]
    holds = [*constraints, *at, *rules.box(flow.target.name), *rules.facts]
    return polyhedra.projected(holds, {*names_of(slots), *rules.vocabulary.lengths})


def _solved(rules: Clauses, flows: Sequence[_Flow]) -> Regions:
    """Regions that hold all that the flows lead to."""
    hulls, regions = dict[str, _Hull](), dict[str, Polyhedron]()
    directions = {item: _directions(rules, item) for item in rules.items}
    for flow in flows:
        own = directions[flow.target.name]
        for bound in (Linear(c.terms) for c in _at_target(rules, flow, flow.constraints)):
            if len(bound.names - {*rules.vocabulary.lengths}) > 1 and not {bound, -bound} & {*own}:
                own.append(bound)
    images: dict[tuple[str, Polyhedron], _Hull] = {}

    def image(flow: _Flow) -> _Hull | None:
        if any(source.name not in regions for source in flow.sources):
            return None
        item = flow.target.name
        holds = _at_target(rules, flow, [*flow.constraints, *within(regions, flow.sources)])
        if polyhedra.is_empty(holds):
            return None
        if (key := (item, holds)) not in images:
            images[key] = _hull(holds, directions[item])
        return images[key]

    def settle(item: str, hull: _Hull) -> None:
        hulls[item] = hull
        regions[item] = polyhedra.tidied([*rules.box(item), *map(Linear, hull, hull.values())])

    waiting, growths = deque(range(len(flows))), Counter[tuple]()
    while waiting:
        item = (flow := flows[waiting.popleft()]).target.name
        if (new := image(flow)) is None:
            continue
        if item in hulls and (new := _widened(item, hulls[item], new, growths)) == hulls[item]:
            continue
        settle(item, new)
        readers = (n for n, own in enumerate(flows) if any(s.name == item for s in own.sources))
        waiting.extend([number for number in readers if number not in waiting])
    # One more round gets back the bounds, such as a band's, that every flow keeps to.
    for item in [*hulls] * 2:
        found = [hull for flow in flows if flow.target.name == item and (hull := image(flow))]
        common = [terms for terms in found[0] if all(terms in h for h in found)] if found else []
        settle(item, hulls[item] | {terms: max(h[terms] for h in found) for terms in common})
    return {item: polyhedra.irredundant(own, rules.facts) for item, own in regions.items()}


def _hull(constraints: Sequence[Linear], directions: Iterable[Linear]) -> _Hull:
    found: _Hull = {(): 0}
    for direction in directions:
        least, most = polyhedra.extremes(constraints, direction)
        bounds = (direction.terms, -least), ((-direction).terms, most)
        found |= {terms: int(bound) for terms, bound in bounds if math.isfinite(bound)}
    return found


def _widened(item: str, old: _Hull, new: _Hull, growths: Counter[tuple]) -> _Hull:
    """A hull of both. That a width is positive may rule out a cycle, and so is given up last."""
    found = {}
    for terms in (own for own in old if own in new):
        growths[item, terms] += new[terms] > old[terms]
        if new[terms] <= old[terms] or growths[item, terms] <= _PATIENCE:
            found[terms] = max(old[terms], new[terms])
        elif new[terms] <= 0:
            found[terms] = max(new[terms], -1)
    return found

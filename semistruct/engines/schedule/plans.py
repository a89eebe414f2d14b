"""A plan for any clauses: loops over time, and in them each item's cells and terms.

An item is stored along its times and then its other slots, each counted from its least value
there. So a band takes no more room than its cells.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

from semistruct.engines.rules import polyhedra, regions, transforms
from semistruct.engines.rules.clauses import Access, Clause, Clauses, behind
from semistruct.engines.rules.linear import Linear, equal, names_of
from semistruct.engines.rules.polyhedra import Polyhedron
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import mistake, quoted
from semistruct.engines.rules.terms import slot
from semistruct.engines.schedule import nests, times
from semistruct.engines.schedule.nests import Loop, Nest, UnboundedError, nest_of
from semistruct.engines.schedule.times import Order, Timed

# A chart that is read no further back keeps just its latest steps.
_MOST_LAG = 64


def time_at(depth: int) -> str:
    """The variable of a loop over time."""
    return f"@t{depth}"


class Term(NamedTuple):
    """A clause, with loops over its other variables for one cell of its head."""

    clause: Clause
    holds: Polyhedron
    nest: Nest
    # If those have a bucket: loops over all its variables for one step, with none.
    by_step: Nest | None

    @property
    def columns(self) -> list[str]:
        """The names that a derivation records of it."""
        accesses = self.clause.head, *self.clause.antecedents, *self.clause.weights
        return sorted(names_of(index for access in accesses for index in access.indices))


@dataclass(frozen=True, eq=False)
class Item:
    """How one is filled and where it is kept."""

    name: str
    rank: int
    region: Polyhedron
    # One for each loop around it.
    times: tuple[Linear, ...]
    cells: Nest
    terms: tuple[Term, ...]
    axes: tuple[Loop, ...]

    def coordinates(self, indices: Sequence[Linear]) -> dict[str, Linear]:
        """The slots and the times of an entry."""
        found = {slot(number): index for number, index in enumerate(indices)}
        return found | {time_at(n): own.substituted(found) for n, own in enumerate(self.times)}

    def is_time(self, axis: Loop) -> bool:
        """Whether one of its axes is a time's."""
        return axis.variable in map(time_at, range(len(self.times)))

    @property
    def own(self) -> Access:
        """The entry at its slots."""
        return Access(self.name, tuple(Linear.of(slot(number)) for number in range(self.rank)))


class Sweep(NamedTuple):
    """A loop over time. It covers the bounds of each item in it."""

    variable: str
    bounds: tuple[Polyhedron, ...]
    # The same, whatever the lengths and the outer times.
    limits: tuple[Polyhedron, ...]
    body: tuple[Sweep | Item, ...]


def items_in(body: Sequence[Sweep | Item]) -> Iterator[Item]:
    """In the order in which a step fills them."""
    for own in body:
        yield from items_in(own.body) if isinstance(own, Sweep) else [own]


@dataclass(frozen=True, eq=False)
class Plan:
    """Nothing in it depends on a size. Its `rules` are the `source`, perhaps with more items."""

    source: Clauses
    rules: Clauses
    body: tuple[Sweep | Item, ...]

    @cached_property
    def items(self) -> dict[str, Item]:
        """By name."""
        return {item.name: item for item in items_in(self.body)}

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """Those of every item."""
        return tuple(term for item in self.items.values() for term in item.terms)

    @cached_property
    def weights(self) -> dict[str, int]:
        """How many axes each weight has that it reads."""
        read = (own for term in self.terms for own in term.clause.weights)
        return dict(sorted((own.name, len(own.indices)) for own in read))

    @cached_property
    def depths(self) -> dict[str, int]:
        """For the items that only the next few steps read, how many steps must be kept."""
        sweeps = {own.name: top for top in self.body for own in items_in([top]) if own.times}
        by_time = (
            n for n in sweeps if [a.variable for a in self.items[n].axes[:1]] == [time_at(0)]
        )
        lags = {name: 0.0 for name in by_time if name not in self.rules.roots}
        for term in self.terms:
            head = term.clause.head
            for read in (own for own in term.clause.antecedents if own.name in lags):
                if sweeps.get(head.name) is not sweeps[read.name]:
                    lags[read.name] = math.inf
                    continue
                now, then = (a.of_slots(self.items[a.name].times)[0] for a in (head, read))
                lag = polyhedra.extremes([*term.holds, *self.rules.facts], now - then)[1]
                lags[read.name] = max(lags[read.name], lag)
        return {name: 1 << int(lag).bit_length() for name, lag in lags.items() if lag < _MOST_LAG}


@lru_cache(maxsize=256)
def plan_of(rules: Clauses) -> Plan:
    """With sums factored out, unless their items could not be ordered."""
    if len((factored := transforms.factored(rules)).items) > len(rules.items):
        with suppress(ValueError):
            return _plan(rules, factored)
    return _plan(rules, rules)


def check(rules: Clauses) -> None:
    """Raise if there is no plan. A cycle that the goal does not need is a mistake too."""
    clauses = regions.applicable(rules, regions.derivable(rules))
    times.order(rules, clauses)
    goals = [
        [*term.holds, *rules.facts] for term in plan_of(rules).terms if term.clause.head[0] == GOAL
    ]
    lines = {clause.line for clause in clauses}
    idle = (own for own in rules.clauses if own.antecedents and own.line not in lines)
    for clause, length in itertools.product(idle, rules.vocabulary.lengths):
        if all(polyhedra.implies(holds, -Linear.of(length)) for holds in goals):
            raise mistake(
                clause.line,
                f"{quoted(str(clause.antecedents[0]))} is read before it can be known: no base "
                f"case leads there, so only {length} = 0 has a derivation. Rules run away from "
                "their base case, as F[t] += F[t-1] * w[t-1] does from F[0], or "
                f"B[t] += B[t+1] * w[t] from B[{length}]",
            )


def _plan(source: Clauses, rules: Clauses) -> Plan:
    derivable = regions.derivable(rules)
    known = dict(regions.useful(rules, derivable))
    clauses = regions.applicable(rules, known)
    # Dropping a clause can leave an item with none.
    while idle := known.keys() - {clause.head.name for clause in clauses}:
        known = {item: region for item, region in known.items() if item not in idle}
        clauses = regions.applicable(rules, known)
    if GOAL in rules.roots and GOAL not in known:
        advice = "Is there a base case, such as F[0] += 1 or S[i, i] += 1?"
        raise mistake(rules.clauses[-1].line, f"no rule can derive the goal. {advice}")
    planner = _Planner(rules, known, clauses)
    order = times.order(rules, clauses)
    return Plan(source, rules, planner.body(tuple(map(planner.with_goal, order)), {}))


class _Planner:
    def __init__(
        self, rules: Clauses, known: dict[str, Polyhedron], clauses: dict[Clause, Polyhedron]
    ) -> None:
        self.rules, self.regions, self.clauses = rules, known, clauses
        self.extents = dict(rules.items)

    def with_goal(self, loop: Timed | str) -> Timed | str:
        """The loop, adding up the goal's terms at each step, so that charts need not be kept."""
        if isinstance(loop, str) or self.rules.roots != (GOAL,):
            return loop
        now, added = Linear.of(slot(0)), dict[Clause, Polyhedron]()
        total = Access(f"the goal by step #{len(self.extents)}", (Linear.of("step"),))
        for clause, holds in [*self.clauses.items()]:
            is_simple = clause.head.name == GOAL and len(clause.antecedents) == 1
            if (
                is_simple
                and not clause.lookups
                and (read := clause.antecedents[0])[0] in loop.times
            ):
                head = total._replace(indices=(*read.of_slots([loop.times[read.name]]),))
                added[replace(clause, head=head)] = self.clauses.pop(clause, holds)
        if not added:
            return loop
        hulls = [
            polyhedra.projected(
                [*holds, *equal(now, clause.head.indices[0]), *self.rules.facts],
                {slot(0), *self.rules.symbols},
            )
            for clause, holds in added.items()
        ]
        common = (c for h in hulls for c in h if all(polyhedra.implies(o, c) for o in hulls))
        self.regions[total.name] = region = polyhedra.irredundant(common, self.rules.facts)
        self.extents[total.name] = ((),)
        goal = Clause(
            Access(GOAL, ()), (total,), (), (), (), (), {"step": ()}, next(iter(added)).line
        )
        self.clauses |= added | {goal: (*total.of_slots(region),)}
        return Timed({**loop.times, total.name: now}, (*loop.body, total.name))

    def body(
        self, order: Order, outer: Mapping[str, tuple[Linear, ...]]
    ) -> tuple[Sweep | Item, ...]:
        return tuple(
            self._item(own, outer.get(own, ())) if isinstance(own, str) else self._sweep(own, outer)
            for own in order
        )

    def _sweep(self, loop: Timed, outer: Mapping[str, tuple[Linear, ...]]) -> Sweep:
        inner = {item: (*outer.get(item, ()), time) for item, time in loop.times.items()}
        body, depth = self.body(loop.body, inner), len(next(iter(inner.values()))) - 1

        def bounds(kept: set[str]) -> tuple[Polyhedron, ...]:
            found = []
            for item, own in inner.items():
                holds = [*self.regions[item], *_at_times(own), *self.rules.facts]
                holds = [*polyhedra.projected(holds, {*kept, time_at(depth)})]
                own_bounds = (c for c in holds if c.coefficient(time_at(depth)))
                found.append(polyhedra.irredundant(own_bounds, self.rules.facts))
            for own in [*found]:
                found.remove(own)
                within = partial(polyhedra.implies, [*own, *self.rules.facts])
                found += [] if any(all(map(within, other)) for other in found) else [own]
            return tuple(found)

        by_lengths = bounds({*map(time_at, range(depth)), *self.rules.symbols})
        return Sweep(time_at(depth), by_lengths, bounds({*self.rules.sizes}), body)

    def _item(self, name: str, own_times: tuple[Linear, ...]) -> Item:
        rules, region, now = self.rules, self.regions[name], _at_times(own_times)
        clauses = {
            clause: holds for clause, holds in self.clauses.items() if clause.head[0] == name
        }
        slots, clocks = self._slots(name, own_times), [*map(time_at, range(len(own_times)))]
        # Cells are stored alike at any lengths.
        stored = polyhedra.projected([*region, *rules.facts], {*slots, *rules.sizes})
        try:
            axes = nests.loops(nest_of(rules, [*stored, *now], [*clocks, *slots]))
            cells = nest_of(rules, [*region, *now], slots)
        except UnboundedError:
            raise self._unbounded_item(name, next(iter(clauses)).line) from None
        terms = (
            self._term(clause, holds, [*region, *now], now) for clause, holds in clauses.items()
        )
        return Item(name, len(slots), region, own_times, cells, tuple(terms), tuple(axes))

    def _slots(self, name: str, own_times: Sequence[Linear]) -> list[str]:
        """Labels, then positions, whose loops are long; and last, those that the times settle."""
        extents, settled = self.extents[name], list[str]()
        for time in own_times:
            open_terms = [(abs(n), -int(v[1:]), v) for v, n in time.terms if v not in settled]
            settled += [min(open_terms)[2]] if open_terms else []
        is_long = [bool(self.rules.vocabulary.length_of(extent)) for extent in extents]
        free = [slot(n) for n in sorted(range(len(extents)), key=is_long.__getitem__)]
        return [own for own in free if own not in settled] + settled

    def _unbounded_item(self, name: str, line: str) -> ValueError:
        def is_open(number: int) -> bool:
            holds = [*self.regions[name], *self.rules.facts]
            found = polyhedra.projected(holds, {slot(number), *self.rules.sizes})
            return all(own.coefficient(slot(number)) >= 0 for own in found)

        number = next(filter(is_open, range(len(self.extents[name]))), 0)
        return mistake(
            line,
            f"nothing says how many values index {number + 1} of {quoted(name)} takes. Use that "
            "index in a weight, bound it by a comparison such as (c < 5), or name it in lengths=",
        )

    def _term(
        self, clause: Clause, holds: Polyhedron, known: list[Linear], now: list[Linear]
    ) -> Term:
        rules, head, tables = self.rules, clause.head, self.rules.vocabulary.tables
        at_head = [
            c for n, index in enumerate(head.indices) for c in equal(Linear.of(slot(n)), index)
        ]
        in_head, sized = behind(names_of(head.indices), clause.lookups), rules.vocabulary.sizes
        inverted = [
            own.variable
            for own in clause.lookups
            if own.variable in in_head and tables[own.table].size.variable in {"", *sized}
        ]
        variables, rest = [*clause.extents], (clause.lookups, clause.nonzero)
        try:
            nest = nest_of(rules, [*holds, *at_head], variables, known, *rest, inverted)
            if not nests.buckets(nest):
                return Term(clause, holds, nest, None)
            by_step = nest_of(rules, [*holds, *head.of_slots(now)], variables, (), *rest)
        except UnboundedError as error:
            name = quoted(error.args[0])
            raise mistake(
                clause.line,
                f"the sum over {name} has no bound. Use {name} in a weight or an item, or bound it "
                f"by a comparison such as ({name} < 5)",
            ) from None
        return Term(clause, holds, nest, by_step)


def _at_times(own_times: Sequence[Linear]) -> list[Linear]:
    return [c for n, time in enumerate(own_times) for c in equal(Linear.of(time_at(n)), time)]

"""An order for any clauses: each item gets a time, which is a sum of multiples of its slots.

Items that depend on each other share a loop over that time. What they still need of each other
within one of its steps is ordered in the same way, by a loop inside it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from semistruct.engines.rules import polyhedra
from semistruct.engines.rules.clauses import Access, Clause, Clauses
from semistruct.engines.rules.graphs import components
from semistruct.engines.rules.linear import Linear, equal
from semistruct.engines.rules.polyhedra import Polyhedron
from semistruct.engines.rules.syntax import mistake, quoted
from semistruct.engines.rules.terms import slot
from semistruct.engines.schedule.farkas import Search

# An order that needs a larger multiple of a slot is surely a mistake.
_STEEPEST = 4
_ONE = Linear((), 1)


class Timed(NamedTuple):
    """A loop: the time of each item in it, and their order within a step."""

    times: Mapping[str, Linear]
    body: "Order"


Order: TypeAlias = tuple["Timed | str", ...]


class UnorderedError(ValueError):
    """No order fills every item before it is read."""


class _Need(NamedTuple):
    clause: Clause
    antecedent: Access
    holds: Polyhedron

    def lag(self, times: Mapping[str, Linear]) -> Linear:
        head, antecedent = self.clause.head, self.antecedent
        return (
            head.of_slots([times[head.name]])[0] - antecedent.of_slots([times[antecedent.name]])[0]
        )


def order(rules: Clauses, clauses: Mapping[Clause, Polyhedron]) -> Order:
    """For some clauses, each with what holds wherever it applies."""
    needs = [
        _Need(clause, antecedent, polyhedra.tidied([*holds, *rules.facts]))
        for clause, holds in clauses.items()
        for antecedent in clause.antecedents
    ]
    return _order(rules, [*dict.fromkeys(clause.head.name for clause in clauses)], needs)


def _groups(items: Sequence[str], needs: Sequence[_Need]) -> list[tuple[list[str], list[_Need]]]:
    """The items that need each other, with those needs. Each group needs earlier ones alone."""
    readers = {item: list[str]() for item in items}
    for need in needs:
        readers[need.antecedent.name].append(need.clause.head.name)
    return [
        (group, [n for n in needs if {n.antecedent.name, n.clause.head.name} <= {*group}])
        for group in components(items[::-1], readers.__getitem__)
    ]


def _order(rules: Clauses, items: Sequence[str], needs: Sequence[_Need]) -> Order:
    found: list[Timed | str] = []
    for group, own in _groups(items, needs):
        if not own:
            found += group
            continue
        times = _times(rules, group, own, True) or _times(rules, group, own, False)
        lags = [need.lag(times) for need in own] if times else []
        level = [
            need._replace(holds=(*need.holds, -lag))
            for need, lag in zip(own, lags, strict=False)
            if not polyhedra.implies(need.holds, lag - 1)
        ]
        if not times or len(level) == len(own):
            raise _no_order(group, own)
        found.append(Timed(times, _order(rules, group, level)))
    return tuple(found)


def _times(
    rules: Clauses, items: Sequence[str], needs: Sequence[_Need], is_enough: bool
) -> dict[str, Linear]:
    """The simplest that leave no cycle within a step if one loop `is_enough`, or else few needs."""
    search, scales = Search(), dict[str, list[Linear]]()

    def whole(most: float, cost: float) -> Linear:
        # Of two orders that are as good, the one that runs forward wins.
        return search.unknown(0, most, cost, True) - search.unknown(0, most, 1.05 * cost, True)

    for item in items:
        own = (whole(_STEEPEST, 1 + number / 256) for number in range(len(rules.items[item])))
        scales[item] = [*own, whole(math.inf, 1 / 16)]
    ranks = {item: search.unknown(0, len(items)) for item in items}
    for clause, antecedent, holds in needs:
        is_earlier = search.unknown(0, 1, 0 if is_enough else -256 * len(items), True)
        products = [(-is_earlier, _ONE)]
        for access, sign in (clause.head, 1), (antecedent, -1):
            pairs = zip(scales[access.name], (*access.indices, _ONE), strict=True)
            products += [(scale * sign, index) for scale, index in pairs]
        search.require_on(holds, products)
        if is_enough:
            after = ranks[clause.head.name] - ranks[antecedent.name] - 1
            search.require(after + is_earlier * (len(items) + 1))
    if (values := search.solution()) is None:
        return {}
    times = {}
    for item in items:
        *found, constant = (round(scale.at(values)) for scale in scales[item])
        times[item] = Linear.sum([(Linear.of(slot(s)), n) for s, n in enumerate(found)], constant)
    # The search is in floats.
    return times if all(polyhedra.implies(need.holds, need.lag(times)) for need in needs) else {}


def _no_order(items: Sequence[str], needs: Sequence[_Need]) -> ValueError:
    def pairs(need: _Need) -> list[tuple[Linear, Linear]]:
        own = zip(need.antecedent.indices, need.clause.head.indices, strict=False)
        return [(read, built) for read, built in own if read != built]

    def may_stay(need: _Need) -> bool:
        return not polyhedra.is_empty([*need.holds, *(c for p in pairs(need) for c in equal(*p))])

    cycles = [pair for pair in _groups(items, [*filter(may_stay, needs)]) if pair[1]]
    if not cycles:
        line, others = (
            needs[-1].clause.line,
            {n.clause.line for n in needs} - {needs[-1].clause.line},
        )
        return mistake(
            line,
            f"{quoted(str(needs[-1].antecedent))} is read before it can be known, since no order "
            f"of its entries suits {f'`{quoted(min(others))}` as well' if others else 'every read'}"
            ". Let the rules run one way, or give each direction an item of its own",
            UnorderedError,
        )
    group, own = cycles[0]
    need = next((n for n in own if pairs(n)), own[-1])
    item = need.clause.head.name
    rest = " and ".join(name for name in group if name != item)
    through = f", through {quoted(rest)}" if rest else ""
    if not pairs(need):
        advice = (
            f"this is a cycle: {item} is built from itself at the same position{through}. Make "
            "each round of it cover at least one position, or give its stages their own names"
        )
    else:
        read, built = pairs(need)[0]
        sign = ">" if polyhedra.implies(need.holds, read - built) else "<"
        advice = (
            f"this may be a cycle: {item} can be built from itself{through}, since nothing keeps "
            f"{quoted(str(need.antecedent))} apart from {quoted(str(need.clause.head))}. Multiply "
            f"by a comparison that orders them, such as ({quoted(f'{read} {sign} {built}')})"
        )
    return mistake(need.clause.line, advice, UnorderedError)

"""Clauses that are derived from others: the same sums in fewer steps, and the outside pass."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

from semistruct.engines.rules import polyhedra, regions
from semistruct.engines.rules.clauses import Access, Clause, Clauses, behind
from semistruct.engines.rules.linear import Linear, names_of
from semistruct.engines.rules.signature import GOAL, Extent
from semistruct.engines.rules.vocabulary import Vocabulary

# Sums are ordered for these sizes.
_TYPICAL_LENGTH, _TYPICAL_LABELS = 64, 16


def is_hidden(item: str) -> bool:
    """Whether an item was made here. No name in a rule has a space."""
    return " " in item and item != GOAL


def factored(rules: Clauses) -> Clauses:
    """A sum that needs only some of its clause's variables gets an item of its own.

    This is variable elimination, or the hook trick (Eisner and Blatz, 2007).
    """
    items, clauses = dict(rules.items), list[Clause]()
    for clause in _with_shared_weights(rules.clauses, items):
        sums = list[Clause]()
        while options := [*_sums(rules.vocabulary, clause, f"sum #{len(items)}")]:
            *_, clause, inner, axes = min(options, key=lambda option: option[0])
            items[inner.head.name] = axes
            sums.append(inner)
        clauses += [clause, *sums]
    return rules.with_clauses(clauses, items=items)


def _with_shared_weights(
    clauses: Iterable[Clause], items: dict[str, tuple[Extent, ...]]
) -> Iterator[Clause]:
    """`(A + B) * w` in place of `A * w + B * w`, if `w` is costly to read. It adds to `items`."""
    alike = defaultdict[Hashable, list[Clause]](list)
    for clause in clauses:
        is_costly = any(len(names_of(own.indices)) > 1 for own in clause.weights)
        entries = {own.variable for own in clause.lookups}
        is_local = all(clause.extents.values()) and {*clause.extents} == names_of(
            clause.head.indices
        )
        read = names_of(index for own in clause.antecedents for index in own.indices)
        weights = tuple(own[:2] for own in clause.weights)
        key = clause.line, clause.head, weights, frozenset(clause.constraints), clause.nonzero
        is_apart = not (is_costly and is_local and len(clause.antecedents) == 1) or read & entries
        alike[clause if is_apart else key].append(clause)
    for first, *others in alike.values():
        if not others:
            yield first
            continue
        total = Access(f"sum #{len(items)}", tuple(map(Linear.of, first.extents)))
        items[total.name], entries = (
            tuple(first.extents.values()),
            {own[0] for own in first.lookups},
        )
        for clause in first, *others:
            yield replace(_having(clause, entries, False), head=total, weights=())
        yield replace(first, antecedents=(total,))


def _sums(
    vocabulary: Vocabulary, clause: Clause, name: str
) -> Iterator[tuple[int, Clause, Clause, tuple[Extent, ...]]]:
    """For each variable that is worth summing first: the cost, both clauses, and the new axes."""
    in_head = behind(names_of(clause.head.indices), clause.lookups)
    extents = dict(clause.extents)
    for lookup in clause.lookups:
        size = vocabulary.tables[lookup.table].size
        extents[lookup.variable] = (size,) * (size.variable in {"", *vocabulary.sizes})
    for variable in (own for own in clause.extents if own not in in_head):
        bound = {v for v in extents if variable in behind([v], clause.lookups)}
        parts = _having(clause, bound)
        used = [index for own in (*parts.antecedents, *parts.weights) for index in own.indices]
        used += [index for lookup in parts.lookups for index in lookup.indices]
        needed = names_of([*used, *parts.constraints, *parts.nonzero]) - bound
        # An entry is looked up again if its indices are needed anyway.
        again = [
            own
            for own in clause.lookups
            if own.variable in needed and names_of(own.indices) & extents.keys() <= needed
        ]
        slots = [v for v in extents if v in needed - {own.variable for own in again}]
        if len(slots) + 1 >= len(clause.extents) or not all(extents[v] for v in slots):
            continue
        if not (factors := [*parts.antecedents, *parts.weights]):
            continue
        total = Access(name, tuple(map(Linear.of, slots)), min(own.place for own in factors))
        outer, unused = _having(clause, bound, False), extents.keys() - needed - bound
        inner = replace(
            parts,
            head=total,
            lookups=(*again, *parts.lookups),
            constraints=tuple(own for own in clause.constraints if own.names.isdisjoint(unused)),
            extents={v: extents[v] for v in (*slots, variable)},
        )
        rest = polyhedra.projected(clause.constraints, names_of(clause.constraints) - bound)
        outer = replace(
            outer,
            antecedents=(*outer.antecedents, total),
            constraints=rest,
            extents={v: own for v, own in clause.extents.items() if v != variable},
        )
        cost = _typical(vocabulary, inner.extents.values())
        yield cost, outer, inner, tuple(extents[v] for v in slots)


def _having(clause: Clause, names: set[str], has: bool = True) -> Clause:
    """With just the factors and constraints that have one of some names, or that have none."""

    def accesses(own: tuple[Access, ...]) -> tuple[Access, ...]:
        return tuple(a for a in own if names_of(a.indices).isdisjoint(names) != has)

    def linears(own: tuple[Linear, ...]) -> tuple[Linear, ...]:
        return tuple(linear for linear in own if linear.names.isdisjoint(names) != has)

    return replace(
        clause,
        antecedents=accesses(clause.antecedents),
        weights=accesses(clause.weights),
        lookups=tuple(own for own in clause.lookups if (own.variable in names) == has),
        constraints=linears(clause.constraints),
        nonzero=linears(clause.nonzero),
    )


def _typical(vocabulary: Vocabulary, extents: Iterable[Extent]) -> int:
    is_label = [bool(extent) and not vocabulary.length_of(extent) for extent in extents]
    return math.prod(_TYPICAL_LABELS if own else _TYPICAL_LENGTH for own in is_label)


def outside_of(name: str) -> str:
    """The item for the outside of an item, or for the derivations through a weight."""
    return f"outside {name}"


def with_outside(rules: Clauses, of_weights: bool) -> Clauses:
    """With clauses that hand each head's outside down to its factors (Goodman, 1999).

    Its roots are the items' outsides. Or they are the goal and, for each entry of each weight, the
    sum over the derivations that use it, once for each use.
    """
    known, top = regions.derivable(rules), Access(outside_of(GOAL), ())
    clauses = [*rules.clauses, Clause(top, (), (), (), (), (), {}, rules.clauses[-1].line)]
    for clause, holds in regions.applicable(rules, known).items():
        above = clause.head._replace(name=outside_of(clause.head.name))
        for target in (*clause.antecedents, *clause.weights * of_weights):
            others = (own for own in clause.antecedents if own is not target)
            head = target._replace(name=outside_of(target.name))
            clauses.append(
                replace(clause, head=head, antecedents=(above, *others), constraints=holds)
            )
    outsides = {outside_of(item): axes for item, axes in rules.items.items()}
    through = {
        outside_of(name): tuple((axis,) for axis in axes)
        for name, axes in rules.vocabulary.weights.items()
    }
    roots = (GOAL, *through) if of_weights else tuple(outsides)
    return rules.with_clauses(clauses, items={**rules.items, **outsides, **through}, roots=roots)

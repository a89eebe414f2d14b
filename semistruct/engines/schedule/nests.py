"""Loop nests that visit just the points of a polyhedron (Ancourt and Irigoin, 1991)."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from semistruct.engines.rules import polyhedra
from semistruct.engines.rules.clauses import Clauses, Lookup, behind
from semistruct.engines.rules.linear import Linear, equal, names_of
from semistruct.engines.rules.polyhedra import Polyhedron
from semistruct.engines.rules.syntax import Index

# In a loop's `counts`, how many turns it takes.
COUNT = "the count"


class Loop(NamedTuple):
    """`for variable` between its bounds. The sizes alone bound how many values it takes."""

    variable: str
    bounds: Polyhedron = ()
    counts: Polyhedron = ()

    def most(self, sizes: dict[str, int]) -> int:
        """How many values it can take."""
        return max(polyhedra.interval(self.counts, COUNT, sizes).stop - 1, 0)


class Let(NamedTuple):
    """`variable = value`."""

    variable: str
    value: Linear


class Bucket(NamedTuple):
    """A loop over the entries of a table that hold the lookup's value, which is known.

    Each axis has a variable for its index, or None if that is known too.
    """

    lookup: Lookup
    variables: tuple[str | None, ...]


Binder: TypeAlias = Loop | Let | Lookup | Bucket


class Level(NamedTuple):
    """What gives some variables their values, and the conditions that can then be tested."""

    binder: Binder | None
    guards: Polyhedron
    nonzero: tuple[Linear, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that it binds."""
        if isinstance(self.binder, Bucket):
            return tuple(filter(None, self.binder.variables))
        return (self.binder.variable,) if self.binder else ()


# From the outermost in. The first has no binder.
Nest: TypeAlias = tuple[Level, ...]


class UnboundedError(ValueError):
    """Its argument is a variable that has no bound."""


def loops(nest: Nest) -> list[Loop]:
    """Its plain loops."""
    return [level.binder for level in nest if isinstance(level.binder, Loop)]


def buckets(nest: Nest) -> list[Bucket]:
    """Its loops over a table's entries."""
    return [level.binder for level in nest if isinstance(level.binder, Bucket)]


def nest_of(
    rules: Clauses,
    constraints: Iterable[Linear],
    variables: Sequence[str],
    known: Sequence[Linear] = (),
    lookups: Sequence[Lookup] = (),
    nonzero: Iterable[Linear] = (),
    inverted: Collection[str] = (),
) -> Nest:
    """The loops over some variables, as near to their order as is cheap.

    Args:
        rules: They have the lengths and the sizes.
        constraints: Any name in them that is neither a variable nor a lookup's is given.
        variables: Those to loop over.
        known: What holds of the given names.
        lookups: Variables that tables give.
        nonzero: More conditions.
        inverted: The lookups that may be found from their values.
    """
    binders, required = _binders(rules, [*constraints], variables, lookups, inverted)
    # What follows from inner constraints can bound an outer loop, but need not be tested.
    implied, by_level, counts = required, list[Polyhedron](), dict[str, Polyhedron]()
    for level in (Level(binder, (), ()) for binder in reversed(binders)):
        if isinstance(level.binder, Let):
            value = {level.binder.variable: level.binder.value}
            required, implied = (
                polyhedra.tidied(c.substituted(value) for c in own) for own in (required, implied)
            )
        own = implied if isinstance(level.binder, Loop) else required
        if isinstance(level.binder, Loop):
            counts[level.binder.variable] = _counts(rules, level.binder.variable, [*own, *known])
        by_level.append(tuple(c for c in own if not c.names.isdisjoint(level.variables)))
        required = tuple(c for c in required if c.names.isdisjoint(level.variables))
        for variable in level.variables:
            implied = polyhedra.eliminated(implied, variable)

    holds, levels = [*known, *rules.facts], list[Level]()
    waiting, unbound = [*nonzero], {v for b in binders for v in Level(b, (), ()).variables}
    for binder, own in zip([None, *binders], [required, *reversed(by_level)], strict=True):
        holds += _given_by(rules, binder)
        guards = polyhedra.irredundant(own, holds)
        if isinstance(binder, Loop):
            # Where nothing can hold, every bound would seem to follow.
            guards = guards if _is_bounded(binder.variable, guards) else own
            binder = Loop(binder.variable, guards, counts[binder.variable])
        holds += equal(Linear.of(binder[0]), binder[1]) if isinstance(binder, Let) else guards
        level = Level(binder, () if isinstance(binder, Loop) else guards, ())
        unbound -= {*level.variables}
        levels.append(level._replace(nonzero=(*(n for n in waiting if not n.names & unbound),)))
        waiting = [own for own in waiting if own.names & unbound]
    return tuple(levels)


def _binders(
    rules: Clauses,
    constraints: list[Linear],
    variables: Sequence[str],
    lookups: Sequence[Lookup],
    inverted: Collection[str],
) -> tuple[list[Binder], Polyhedron]:
    """In their order; and the constraints, with those on the indices that buckets find."""
    binders, pending = list[Binder](), [*lookups]
    arguments = behind([lookup.variable for lookup in lookups], lookups)
    # Once a table's indices are known, its entry may settle other variables.
    free = sorted(variables, key=lambda variable: variable not in arguments)
    lengths = {*rules.vocabulary.lengths}
    while unknown := {*free, *(lookup.variable for lookup in pending)}:
        # Examples that share a loop differ in their lengths, so those settle no variable.
        tidy, settled = polyhedra.tidied(constraints), dict[str, Let]()
        for own in (c for c in tidy if -c in tidy and not c.names & lengths):
            name, *others = [*(own.names & unknown)] or [""]
            if not others and own.coefficient(name) == -1:
                settled[name] = Let(name, own.without(name))
        ready = [lookup for lookup in pending if not names_of(lookup.indices) & unknown]
        sought = [
            lookup
            for lookup in pending
            if lookup.variable in settled.keys() & inverted and lookup not in ready
        ]
        if name := next((own for own in free if own in settled), ""):
            binders.append(settled[name])
            free.remove(name)
        elif sought:
            pending.remove(lookup := sought[0])
            axes = [
                f"{lookup.variable} along {axis}" if index.names & (unknown | lengths) else None
                for axis, index in enumerate(lookup.indices)
            ]
            binders += settled[lookup.variable], Bucket(lookup, tuple(axes))
            for own_name, index in zip(axes, lookup.indices, strict=True):
                constraints += equal(Linear.of(own_name), index) if own_name else ()
        elif ready:
            binders.append(ready[0])
            pending.remove(ready[0])
        else:
            binders.append(Loop(free.pop(0)))
    return binders, polyhedra.tidied(constraints)


def _given_by(rules: Clauses, binder: Binder | None) -> list[Linear]:
    """What a table's own axes and range make sure of. An entry that is out of range reads as -1."""
    found, known = list[Linear](), rules.vocabulary

    def within(variable: str, axis: Index, least: int) -> None:
        size = Linear.of(axis.variable and f"#{axis.variable}", axis.offset)
        if axis.variable in {"", *known.sizes}:
            found.extend([Linear.of(variable, -least), size - 1 - Linear.of(variable)])

    if isinstance(binder, Lookup) and known.tables[binder.table].size.offset >= 0:
        within(binder.variable, known.tables[binder.table].size, -1)
    if isinstance(binder, Bucket):
        for variable, axis in zip(
            binder.variables, known.tables[binder.lookup.table].axes, strict=True
        ):
            within(variable, axis, 0) if variable else None
    return found


def _is_bounded(variable: str, bounds: Iterable[Linear]) -> bool:
    return len({bound.coefficient(variable) > 0 for bound in bounds}) == 2


def _counts(rules: Clauses, variable: str, holds: Sequence[Linear]) -> Polyhedron:
    """A loop takes at most as many turns as lie from one of its values to another."""
    last = {variable: Linear.of(variable) + Linear.of(COUNT, -1)}
    both = [*rules.facts, *holds, *(own.substituted(last) for own in holds)]
    found = polyhedra.projected(both, {COUNT, *rules.sizes})
    if found == polyhedra.EMPTY:
        return (-Linear.of(COUNT),)
    if not (counts := [own for own in found if own.coefficient(COUNT) < 0]):
        raise UnboundedError(variable)
    return polyhedra.irredundant(counts, rules.facts)

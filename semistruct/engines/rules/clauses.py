"""Rules as clauses: products whose indices are linear, under linear constraints.

A table's entry becomes a variable, which is named as the entry is written. A length keeps its name,
and the size of an axis is `#` and its name.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from semistruct.engines.rules import limits, polyhedra
from semistruct.engines.rules.expressions import Statement
from semistruct.engines.rules.linear import Linear, names_of
from semistruct.engines.rules.polyhedra import Polyhedron
from semistruct.engines.rules.signature import Extent
from semistruct.engines.rules.syntax import NOT_ZERO, Factor, Index, TooLargeError, mistake
from semistruct.engines.rules.terms import slot
from semistruct.engines.rules.vocabulary import Vocabulary


class Access(NamedTuple):
    """An entry of an item or a weight, and its place among the factors of its rule."""

    name: str
    indices: tuple[Linear, ...]
    place: int = 0

    def of_slots(self, linears: Iterable[Linear]) -> list[Linear]:
        """Some sums of an item's slots, at this entry."""
        values = {slot(number): index for number, index in enumerate(self.indices)}
        return [linear.substituted(values) for linear in linears]

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.indices))}]" if self.indices else self.name


class Lookup(NamedTuple):
    """`variable = table[indices]`."""

    variable: str
    table: str
    indices: tuple[Linear, ...]


@dataclass(frozen=True, eq=False)
class Clause:
    """A product that is added to its head at all the values of its variables that are allowed."""

    head: Access
    antecedents: tuple[Access, ...]
    weights: tuple[Access, ...]
    # Each comes after those that its indices have.
    lookups: tuple[Lookup, ...]
    constraints: Polyhedron
    # None of these may be 0.
    nonzero: tuple[Linear, ...]
    # All but the lookups', in the order of the text.
    extents: Mapping[str, Extent]
    line: str


@dataclass(frozen=True, eq=False)
class Clauses:
    """Some clauses, the axes of their items, and the items that are asked for."""

    vocabulary: Vocabulary
    items: Mapping[str, tuple[Extent, ...]]
    clauses: tuple[Clause, ...]
    roots: tuple[str, ...]

    @cached_property
    def sizes(self) -> dict[str, Extent]:
        """By its name in a constraint, what each size is the largest of."""
        extents = [extent for axes in self.items.values() for extent in axes]
        extents += [extent for clause in self.clauses for extent in clause.extents.values()]
        found = {_largest(extent): extent for extent in extents if _is_mixed(extent)}
        return found | {f"#{name}": (Index(name),) for name in sorted(self.vocabulary.sizes)}

    @cached_property
    def facts(self) -> Polyhedron:
        """What holds of the lengths and the sizes."""
        found = [Linear.of(name) for name in (*self.sizes, *self.vocabulary.lengths)]
        found += [Linear.of(f"#{name}") - Linear.of(name) for name in self.vocabulary.lengths]
        for name, extent in self.sizes.items():
            found += [Linear.of(name) - size_of((index,), self.vocabulary) for index in extent]
        return polyhedra.tidied(found)

    @property
    def symbols(self) -> set[str]:
        """The names of the lengths and the sizes."""
        return {*self.sizes, *self.vocabulary.lengths}

    def box(self, item: str) -> Polyhedron:
        """That each slot of an item is within its axis."""
        slots = [Linear.of(slot(number)) for number in range(len(self.items[item]))]
        return (*_within(slots, self.items[item], self.vocabulary),)

    def with_clauses(self, clauses: Iterable[Clause], **changes: object) -> "Clauses":
        """With others in place of its own."""
        return replace(self, clauses=tuple(clauses), **changes)  # type: ignore[arg-type]


def _is_mixed(extent: Extent) -> bool:
    return len({index.variable for index in extent}) > 1


def _largest(extent: Extent) -> str:
    return f"#max({', '.join(map(str, sorted(extent)))})"


def size_of(extent: Extent, vocabulary: Vocabulary) -> Linear:
    """How many values an index takes. Past an example's length, it takes none."""
    if _is_mixed(extent):
        return Linear.of(_largest(extent))
    name, offset = max(extent)
    return Linear.of(f"#{name}" if name and name not in vocabulary.lengths else name, offset)


def _within(
    indices: Iterable[Linear], extents: Iterable[Extent], vocabulary: Vocabulary
) -> list[Linear]:
    pairs = [*zip(indices, extents, strict=True)]
    ends = (size_of(extent, vocabulary) - 1 - index for index, extent in pairs if extent)
    return [*(index for index, _ in pairs), *ends]


def clause_of(vocabulary: Vocabulary, statement: Statement) -> Clause:
    """For a plain product."""
    lookups, constraints, nonzero = dict[str, Lookup](), list[Linear](), list[Linear]()

    def of_atom(atom: str | Factor) -> Linear:
        if isinstance(atom, str):
            is_constant = atom in vocabulary.constants
            return size_of((Index(atom),), vocabulary) if is_constant else Linear.of(atom)
        table, entry = vocabulary.tables[atom.name], Linear.of(str(atom))
        lookups[str(atom)] = Lookup(str(atom), atom.name, within(atom, table.axes))
        is_sized = table.size.variable in {"", *vocabulary.sizes}
        constraints.extend(_within([entry], [(table.size,) * is_sized], vocabulary))
        return entry

    def of_index(index: Index) -> Linear:
        if max([abs(index.offset), *(abs(n) for _, n in index.terms)]) > limits.LARGEST_INDEX:
            advice = f"{index} has a number past the limit of {limits.LARGEST_INDEX:,}"
            raise mistake(statement.line, advice, TooLargeError)
        return Linear.sum([(of_atom(atom), scale) for atom, scale in index.terms], index.offset)

    def within(factor: Factor, axes: Sequence[Index]) -> tuple[Linear, ...]:
        indices = tuple(map(of_index, factor.indices))
        constraints.extend(_within(indices, [(axis,) for axis in axes], vocabulary))
        return indices

    accesses, weights = list[Access](), list[Access]()
    for place, factor in enumerate((statement.head, *statement.body)):
        if factor.is_comparison:
            (nonzero if factor.name == NOT_ZERO else constraints).append(of_index(*factor.indices))
        elif factor.name in vocabulary.items:
            accesses.append(Access(factor.name, tuple(map(of_index, factor.indices)), place))
        else:
            axes = vocabulary.weights[factor.name]
            weights.append(Access(factor.name, within(factor, axes), place))
    extents = vocabulary.extents([statement.head, *statement.body])
    if len(extents) + len(lookups) > limits.MOST_VARIABLES:
        advice = f"a product is past the limit of {limits.MOST_VARIABLES} indices and entries"
        raise mistake(statement.line, f"{advice}. Break it into several rules", TooLargeError)
    constraints += _within(map(Linear.of, extents), extents.values(), vocabulary)
    head, *antecedents = accesses
    found = polyhedra.tidied(constraints)
    # With `(i <= j)`, `(i != j)` is `(i < j)`, which can prove an order.
    signed = [sign for own in nonzero for sign in (own, -own) if polyhedra.implies(found, sign)]
    return Clause(
        head,
        tuple(antecedents),
        tuple(weights),
        tuple(lookups.values()),
        polyhedra.tidied([*found, *(own - 1 for own in signed)]),
        tuple(own for own in nonzero if own not in signed and -own not in signed),
        extents,
        statement.line,
    )


def behind(names: Iterable[str], lookups: Sequence[Lookup]) -> set[str]:
    """Some names, with all that the indices of their lookups have."""
    found = set(names)
    for lookup in reversed(lookups):
        if lookup.variable in found:
            found |= names_of(lookup.indices)
    return found

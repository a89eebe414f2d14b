"""Rules in the form that the engines run: each written from the point of view of its head."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from semistruct.engines.rules.bounds import ZERO, Bound, Region, Zone, between, bounds_of
from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import Factor, Index, Rule, mistake


def slot(number: int) -> str:
    """The variable for an index of the head, which no name in a rule can be."""
    return f"@{number}"


def size_of(variable: str) -> str:
    """The name under which a guard finds how many values a label takes."""
    return f"#{variable}"


FIRST, SECOND, SPLIT = slot(0), slot(1), "@k"


class Split(NamedTuple):
    """The sum over `SPLIT` of `left * right`, and of any weights that need all three positions."""

    left: Factor
    right: Factor
    weights: tuple[Factor, ...]
    # The least width of each half, and those halves that can be the whole span.
    narrowest: tuple[int, int]
    whole: frozenset[str]

    @property
    def left_start(self) -> int:
        """How far into the span the left half starts."""
        return self.left.indices[0].offset

    @property
    def right_start(self) -> int:
        """How far into the span the right half starts, less the width of the left half."""
        return self.left_start + self.right.indices[0].offset

    @property
    def gap(self) -> int:
        """The width of the span, less those of its halves."""
        return self.right_start - self.right.indices[1].offset


@dataclass(frozen=True, eq=False)
class Term:
    """One product that is added to `head[@0, @1, ...]` wherever all the guards hold."""

    head: str
    antecedents: tuple[Factor, ...]  # The items that it multiplies.
    weights: tuple[Factor, ...]
    guards: tuple[Bound, ...]
    line: str
    # Where it can be other than zero, as bounds on the head's positions.
    region: Region | None = None
    split: Split | None = None

    @property
    def local_antecedents(self) -> tuple[Factor, ...]:
        """The items at a fixed distance from the head."""
        return tuple(
            antecedent for antecedent in self.antecedents if SPLIT not in antecedent.variables
        )

    @property
    def local_weights(self) -> tuple[Factor, ...]:
        """The weights that are the same for every split."""
        return tuple(weight for weight in self.weights if SPLIT not in weight.variables)

    def excludes(self, other: "Term") -> bool:
        """Whether guards keep the two from ever applying to the same entry."""
        return any(a.contradicts(b) for a in self.guards for b in other.guards)

    def renamed(self, rename: Callable[[Index], Index]) -> "Term":
        """The term with every index passed through `rename`."""
        antecedents, weights = (
            tuple(Factor(f.name, tuple(map(rename, f.indices))) for f in factors)
            for factors in (self.antecedents, self.weights)
        )
        guards = tuple(Bound(*map(rename, guard)) for guard in self.guards)
        return replace(self, antecedents=antecedents, weights=weights, guards=guards)

    def substituted(self, values: Mapping[str, Index]) -> "Term":
        """The term with some variables replaced."""
        return self.renamed(lambda i: values.get(i.variable, Index(i.variable)).plus(i.offset))


def to_term(signature: Signature, rule: Rule) -> Term:
    """`rule` with plain variables in its head. What the head's pattern said becomes guards."""
    head, count = rule.head, len(signature.positions)
    values, guards = dict[str, Index](), list[Bound]()
    for number, index in enumerate(head.indices):
        own = Index(slot(number))
        if not index.variable or index.variable in values:
            guards += between(index, own, index)
            continue
        values[index.variable] = own.plus(-index.offset)
        if number >= count and index.offset:
            guards += between(ZERO, Index(index.variable), Index(size_of(own.variable), -1))
    for variable, extent in signature.extents([head, *rule.body]).items():
        if length := signature.length_of(extent):
            guards += between(ZERO, Index(variable), Index(length))

    def from_head(antecedent: Factor, number: int) -> Index:
        index = antecedent.indices[number]
        is_span = signature.form == "spans"
        for other in (number, 1 - number) if is_span else (number,):
            if head.indices[other].variable == index.variable:
                return Index(slot(other), index.offset - head.indices[other].offset)
        if is_span and index.variable:
            return Index(SPLIT, index.offset)
        raise mistake(rule.line, f"{antecedent} is not at a constant distance from the head")

    antecedents = []
    for antecedent in (factor for factor in rule.body if factor.name in signature.items):
        positions = [from_head(antecedent, number) for number in range(count)]
        for written, index in zip(antecedent.indices, positions, strict=False):
            if index.variable == SPLIT:
                values[written.variable] = Index(SPLIT)
        antecedents.append(Factor(antecedent.name, (*positions, *antecedent.indices[count:])))
    weights = tuple(factor for factor in rule.body if factor.name not in signature.items)
    return Term(head.name, tuple(antecedents), weights, tuple(guards), rule.line).substituted(
        values
    )


def head_of(signature: Signature, item: str) -> Factor:
    """An item as the head of its terms."""
    return Factor(item, tuple(Index(slot(s)) for s in range(len(signature.items[item]))))


def places(signature: Signature, indices: Iterable[Index]) -> dict[str, Index]:
    """What the names in a region stand for, given the indices of a factor."""
    fixed = {name: Index(name) for name in ("", *signature.lengths)}
    return fixed | {slot(number): index for number, index in enumerate(indices)}


def head_places(signature: Signature) -> dict[str, Index]:
    """`places`, for the positions of the head."""
    return places(signature, (Index(slot(s)) for s in range(len(signature.positions))))


def zone_of(
    signature: Signature, term: Term, regions: Mapping[str, Region], *more: Bound
) -> Zone | None:
    """What holds wherever `term` is not zero, or None if it is zero everywhere."""
    if any(antecedent.name not in regions for antecedent in term.antecedents):
        return None
    zone = Zone([*_bounds(signature, term, regions), *more])
    return None if zone.is_empty else zone


def can_be_at_head(signature: Signature, zone: Zone, antecedent: Factor) -> bool:
    """Whether an antecedent of a term with this zone can have the positions of its head."""
    indices = enumerate(antecedent.indices[: len(signature.positions)])
    return zone.allows(*(b for s, index in indices for b in between(index, Index(slot(s)), index)))


def _bounds(signature: Signature, term: Term, regions: Mapping[str, Region]) -> Iterator[Bound]:
    yield from term.guards
    for number, length in enumerate(signature.positions):
        yield from between(ZERO, Index(slot(number)), Index(length))
    if signature.form == "spans":
        yield Bound(Index(FIRST), Index(SECOND))
    for antecedent in term.antecedents:
        yield from bounds_of(regions[antecedent.name], places(signature, antecedent.indices))
        # An item that stands for part of a rule can have one of its positions as a label.
        labels = zip(antecedent.indices, signature.items[antecedent.name], strict=True)
        for index, extent in list(labels)[len(signature.positions) :]:
            if name := signature.length_of(extent):
                yield from between(ZERO, index, Index(name))
    for weight in term.weights:
        for index, size in zip(weight.indices, signature.weights[weight.name], strict=True):
            if size.variable in signature.positions:
                yield from between(ZERO, index, size.plus(-1))

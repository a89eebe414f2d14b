"""A program's terms as statements that each have one loop at most.

Sums over labels and splits are taken one variable at a time, and each gets an item of its own. So
two rules that take the same sum share it, and an outside pass finds every total in a chart. Nothing
here depends on a size.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

from semistruct.engines.rules.bounds import Bound
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.signature import GOAL, Extent, Signature
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, Term
from semistruct.engines.rules.wavefront import Wavefront

# The item that holds the result, at the goal's cell alone. No name in a rule can be the same.
RESULT = "the result"
# A product that applies only in so many first steps is a base case.
_MOST_PEELED_STEPS = 4
# Another wavefront is another kernel, and so must save this factor of cells.
_WORTH_A_KERNEL = 4


class Product(NamedTuple):
    """Factors that are multiplied where the guards hold. It is zero outside its `steps`."""

    factors: tuple[Factor, ...]
    guards: tuple[Bound, ...] = ()
    steps: tuple[float, float] = (0, math.inf)
    # The number of the program's term that it completes.
    term: int | None = None


class Statement(NamedTuple):
    """`item[positions, labels]` is the sum of the products, or of one product over `summed`."""

    item: str
    labels: tuple[str, ...]
    extents: Mapping[str, Extent]
    products: tuple[Product, ...]
    summed: str | None = None
    # A split point keeps this far from the start of its span, and this far from its end.
    insets: tuple[int, int] = (0, 0)

    def during(self, first: float, last: float) -> tuple[Product, ...]:
        """The products that can apply between two steps."""
        return tuple(p for p in self.products if p.steps[0] <= last and p.steps[1] >= first)

    @property
    def peeled_steps(self) -> int:
        """How many first steps have base cases, which the later steps need not compute."""
        lasts = (p.steps[1] for p in self.products if p.steps[1] < _MOST_PEELED_STEPS)
        return int(max(lasts, default=-1)) + 1


class Staged(NamedTuple):
    """A weight that many cells read, and that is therefore copied once, in the order of its use.

    It lacks some position of the cell. Any other weight is read from its own array when it is due.
    """

    weight: Factor
    position: str | None
    labels: tuple[str, ...]
    extents: tuple[Extent, ...]


@dataclass(frozen=True, eq=False)
class Schedule:
    """What is computed at each cell, in order, and the wavefront that orders the cells."""

    signature: Signature
    front: Wavefront
    statements: tuple[Statement, ...]
    # These run at the goal's cell alone, after the others. The last one gives `RESULT`.
    final: tuple[Statement, ...]
    # By the name that stands for it in a product.
    staged: Mapping[str, Staged]

    @cached_property
    def items(self) -> dict[str, tuple[Extent, ...]]:
        """The extents of each item's labels, in the order of the statements."""
        return {s.item: tuple(map(s.extents.__getitem__, s.labels)) for s in self.all}

    @property
    def all(self) -> tuple[Statement, ...]:
        """The statements, and then the final ones."""
        return *self.statements, *self.final

    @property
    def has_splits(self) -> bool:
        """Whether any statement sums over a split point."""
        return any(statement.summed == SPLIT for statement in self.statements)

    @property
    def positions(self) -> tuple[str, ...]:
        """The variables for a cell's positions."""
        return (FIRST, SECOND)[: len(self.signature.positions)]

    def length_name(self, position: str) -> str:
        """The length that a position runs to."""
        return self.signature.positions[position == SECOND]

    def factors(self) -> Iterator[Factor]:
        """Every factor of every product."""
        return (f for s in self.all for product in s.products for f in product.factors)

    def lag(self, antecedent: Factor) -> int | None:
        """How many steps back an item is read, or None if that varies."""
        variables = tuple(index.variable for index in antecedent.indices[: len(self.positions)])
        return self.front.lag(antecedent) if variables == self.positions else None


def schedule_of(program: Program) -> Schedule:
    """The schedule for a program with sizes. Most sizes get the same one."""

    def cells(front: Wavefront) -> int:
        return math.prod(shape_of(front, program.signature, program.sizes))

    usual, smallest = program.wavefronts[0], min(program.wavefronts, key=cells)
    front = smallest if _WORTH_A_KERNEL * cells(smallest) < cells(usual) else usual
    return _schedule(_Source(program.terms, tuple(program.items), program.goal, front, program))


def shape_of(front: Wavefront, signature: Signature, sizes: Mapping[str, int]) -> tuple[int, int]:
    """How many steps a wavefront takes, and how many lanes it has."""
    lanes = sizes[signature.positions[front.lane == SECOND]] + 1 if front.lane else 1
    others = sizes[signature.positions[front.other == SECOND]] + 1
    return others + max(front.slope, 0) * (lanes - 1), lanes


@dataclass(frozen=True)
class _Source:
    """A program, as a key that leaves out its sizes."""

    terms: tuple[Term, ...]
    items: tuple[str, ...]
    goal: str
    front: Wavefront
    program: Program = field(compare=False)


@lru_cache(maxsize=256)
def _schedule(source: _Source) -> Schedule:
    writer = _Writer(source.program, source.front)
    for item in source.items:
        if item != GOAL:
            writer.add_item(item)
    count = len(writer.statements)
    if GOAL in source.items:
        writer.add_item(GOAL)
    result = Statement(RESULT, (), {}, (Product((source.program.head(source.goal),)),))
    statements = *writer.statements, result
    staged = {name: table for table, name in writer.staged.items()}
    signature = source.program.signature
    return Schedule(signature, source.front, statements[:count], statements[count:], staged)


class _Writer:
    def __init__(self, program: Program, front: Wavefront) -> None:
        self.program, self.front, self.positions = program, front, program.positions
        self.statements, self.staged = list[Statement](), dict[Staged, str]()
        # By what it computes, the number of the statement of each item that was made here.
        self._made: dict[tuple, int] = {}

    def add_item(self, item: str) -> None:
        labels = self.program.labels(item)
        own = self.program.signature.items[item][len(self.positions) :]
        extents = dict(zip(labels, own, strict=True))
        terms = enumerate(self.program.terms)
        products = tuple(self._product(n, term) for n, term in terms if term.head == item)
        self.statements.append(Statement(item, labels, extents, products))

    def _product(self, number: int, term: Term) -> Product:
        """What is left of a term once its sums are items."""
        extents, labels = self.program.extents(term), self.program.labels(term.head)
        factors = [*term.antecedents, *(self._staged(weight, extents) for weight in term.weights)]
        while summed := [v for v in self._labels(factors) if v not in labels]:
            # A split point cannot be the label of an item, and so goes first.
            breadth = partial(self._breadth, factors)
            variable = SPLIT if SPLIT in summed else min(summed, key=breadth)
            group = [factor for factor in factors if variable in factor.variables]
            factors = [factor for factor in factors if variable not in factor.variables]
            group = self._read_once(term, group, self._labels(group))
            factors.append(self._item(term, group, variable))
        factors = self._read_once(term, factors, labels)
        return Product(tuple(factors), term.guards, self.front.steps(term), number)

    def _labels(self, factors: Sequence[Factor]) -> list[str]:
        variables = dict.fromkeys(v for factor in factors for v in factor.variables)
        return [variable for variable in variables if variable not in self.positions]

    def _breadth(self, factors: Sequence[Factor], variable: str) -> int:
        """How many labels the loops have that sum over `variable`."""
        return len(self._labels([factor for factor in factors if variable in factor.variables]))

    def _staged(self, weight: Factor, extents: Mapping[str, Extent]) -> Factor:
        own = [position for position in self.positions if position in weight.variables]
        # On a steep wavefront, the entries along the other position are not side by side.
        is_steep = own == [self.front.other] and self.front.slope > 1
        if len(own) == len(self.positions) or SPLIT in weight.variables or is_steep:
            return weight
        labels = tuple(self._labels([weight]))
        table = Staged(weight, next(iter(own), None), labels, tuple(extents[v] for v in labels))
        name = self.staged.setdefault(table, f"{weight} #{len(self.staged)}")
        return Factor(name, tuple(map(Index, labels)))

    def _read_once(self, term: Term, factors: list[Factor], loops: Sequence[str]) -> list[Factor]:
        """A weight that the loops would fetch again and again becomes an item."""

        def is_repeated(factor: Factor) -> bool:
            is_fetched = factor.name in self.program.signature.weights
            return (
                is_fetched
                and SPLIT not in factor.variables
                and bool({*loops} - {*factor.variables})
            )

        return [self._item(term, [f], None) if is_repeated(f) else f for f in factors]

    def _item(self, term: Term, factors: list[Factor], summed: str | None) -> Factor:
        """An item for the product of some of a term's factors, summed over one variable."""
        known, steps, insets = self.program.extents(term), self.front.steps(term), (0, 0)
        extents = {variable: known[variable] for variable in self._labels(factors)}
        labels = tuple(variable for variable in extents if variable != summed)
        if summed == SPLIT and (split := term.split):
            first = split.left_start + split.narrowest[0]
            insets = first, split.gap + split.narrowest[1] - split.left_start
        key = tuple(factors), summed, insets, tuple(extents.items())
        number = self._made.setdefault(key, len(self.statements))
        if number < len(self.statements):
            before = self.statements[number].products[0].steps
            steps = min(before[0], steps[0]), max(before[1], steps[1])
        name, products = f"{' * '.join(map(str, factors))} #{number}", (Product(key[0], (), steps),)
        statement = Statement(name, labels, extents, products, summed, insets)
        self.statements[number : number + 1] = [statement]
        return Factor(name, tuple(map(Index, (*self.positions, *labels))))

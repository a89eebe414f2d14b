"""Sums of weights that need all three positions of a split, which no item over a span can hold.

In `A[i, k] * B[k, j] * (u[i, k, j] + v[i, k, j]) * ...`, the sums can join the left half if `j` is
a label there. The right half then has its own end as a label too, and the two must agree. That
takes O(n⁴) time in place of O(n³), so it is for sums that would give many products.
"""

from collections.abc import Callable

from semistruct.engines.rules import limits
from semistruct.engines.rules.expressions import (
    Statement,
    Sum,
    certain_of,
    count_of,
    factors_of,
    rewritten,
)
from semistruct.engines.rules.signature import Extent
from semistruct.engines.rules.syntax import Factor, Index


def with_end_as_label(
    items: dict[str, tuple[Extent, ...]], statement: Statement
) -> list[Statement]:
    """The same derivations, with any such sums on one side of their split. It adds to `items`."""
    end, label = statement.head.indices[1].variable, "the end"
    across, right = _across(items, statement)
    if count_of(tuple(across)) <= limits.FEW_ACROSS_A_SPLIT or right is None:
        return [statement]
    copies: dict[str, str] = {}

    def moved(index: Index) -> Index:
        return Index(label, index.offset) if index.variable == end else index

    def of_weight(weight: Factor) -> Factor:
        return Factor(weight.name, tuple(map(moved, weight.indices)))

    def of_part(part: Factor) -> Factor:
        if part.name not in items or part.indices[1].variable != end:
            return part
        name = copies.setdefault(part.name, f"{part.name} #{len(items) + len(copies)}")
        return Factor(name, (*part.indices, moved(part.indices[1])))

    def changed(operand: Factor | Sum, change: Callable[[Factor], Factor]) -> Factor | Sum:
        if isinstance(operand, Factor):
            return change(operand)
        own = rewritten(statement._replace(product=(operand,)), lambda f: [(change(f),)])
        return Sum(new.product for new in own)

    new = {operand: changed(operand, of_weight) for operand in across}
    half = changed(right, of_part)
    if label not in certain_of(half):
        return [statement]
    found = []
    for item, copy in copies.items():
        items[copy] = (*items[item], items[item][1])
        indices = tuple(Index(f"index {number}") for number in range(len(items[item])))
        head = Factor(copy, (*indices, indices[1]))
        found.append(Statement(head, (Factor(item, indices),), statement.line))
    product = tuple(half if o is right else new.get(o, o) for o in statement.product)
    return [*found, statement._replace(product=product)]


def _across(
    items: dict[str, tuple[Extent, ...]], statement: Statement
) -> tuple[list[Factor | Sum], Factor | Sum | None]:
    """The sums that would fit a left half but for the span's end, and the right half."""
    first, end = (index.variable for index in statement.head.indices[:2])
    ends = {
        operand: {
            i.variable for f in factors_of((operand,)) if f.name in items for i in f.indices[:2]
        }
        for operand in statement.product
    }
    splits = set().union(*ends.values()) - {"", first, end}
    halves = {operand: own for operand, own in ends.items() if own & splits}
    right = next((operand for operand, own in halves.items() if end in own), None)
    places, across = {frozenset(own) for own in halves.values()}, list[Factor | Sum]()
    for operand in statement.product:
        if (
            isinstance(operand, Sum)
            and not ends[operand]
            and splits.intersection(operand.variables)
        ):
            needed = {v for v in operand.variables if v in splits or v in (first, end)}
            if not any(needed <= own for own in places) and any(
                needed - {end} <= own for own in places
            ):
                across.append(operand)
    return across, right

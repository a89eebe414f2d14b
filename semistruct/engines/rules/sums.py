"""Rewriting rules so that an item holds each sum in brackets, and none is multiplied out.

A product is taken an operand at a time, and whenever it has become a sum, that sum is an item. So
`F[t+1] += F[t] * (a[t] + b[t]) * (c[t] + d[t])` would become

    P[t+1] += F[t] * a[t] + F[t] * b[t]
    F[t+1] += P[t+1] * c[t] + P[t+1] * d[t]

Such an item has the labels that the rest of the rule still needs. A label is summed over only in
the products that have it, so those that have it and those that do not are kept in separate items.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import TypeAlias

from semistruct.engines.rules import limits
from semistruct.engines.rules.across_splits import with_end_as_label
from semistruct.engines.rules.expressions import (
    Nested,
    Scope,
    Statement,
    Sum,
    certain_of,
    factors_of,
    nested_products,
    scoped_factors,
    variables_of,
)
from semistruct.engines.rules.signature import Extent, Signature
from semistruct.engines.rules.syntax import Factor, Index, Rule, mistake

_Body: TypeAlias = tuple[Factor, ...]
_Operands: TypeAlias = list[Factor | Sum]

_FEW_FACTORS = 4


def with_sums_as_items(
    signature: Signature, statements: Iterable[Statement]
) -> tuple[Signature, list[Rule]]:
    """The same derivations, by rules that are plain products."""
    items, rules = dict(signature.items), list[Rule]()
    signature = replace(signature, items=items)
    if signature.form == "spans":
        statements = [new for old in statements for new in with_end_as_label(items, old)]
    for statement in statements:
        has_sums = any(isinstance(operand, Sum) for operand in statement.product)
        rewriter = _Rewriter(signature, items, rules, statement)
        bodies = rewriter.bodies() if has_sums else [statement.body]
        rules += [Rule(statement.head, body, statement.line) for body in bodies]
    return signature, rules


@dataclass
class _Partial:
    """Some operands of a product, as a sum of plain products."""

    bodies: list[_Body]
    # By variable, how many of those operands have it, and how many surely have it.
    uses: Counter[str]
    certain: Counter[str]

    @classmethod
    def of(cls, bodies: list[_Body], operands: Sequence[Factor | Sum]) -> "_Partial":
        certain = Counter(chain.from_iterable(map(certain_of, operands)))
        return cls(bodies, Counter(variables_of(operands)), certain)


class _Rewriter:
    """For one statement. It adds to `items`, which are those of `signature`, and to `rules`."""

    def __init__(
        self,
        signature: Signature,
        items: dict[str, tuple[Extent, ...]],
        rules: list[Rule],
        statement: Statement,
    ) -> None:
        self.signature, self.items, self.rules, self.statement = signature, items, rules, statement
        self.own = statement.head.indices[: len(signature.positions)]
        self.ends = {index.variable for index in self.own}
        # The new items that are sums of weights alone.
        self.tables = set[str]()

    def bodies(self) -> list[_Body]:
        """The statement's right-hand side, as a sum of plain products."""
        nested = nested_products(self.statement)
        self._survey(nested)
        sums = defaultdict[Sum | None, list[list[_Body]]](list)
        for here in reversed(nested):
            # The present product, and the uses of variables in all of it.
            self.here, self.whole = here, _Partial.of([], here.product)
            bodies = {
                operand: [body for own in reversed(sums.pop(operand)) for body in own]
                for operand in here.product
                if isinstance(operand, Sum)
            }
            sums[here.within].append(self._product(bodies))
        return sums[None][0]

    def _survey(self, nested: list[Nested]) -> None:
        """Find each variable's extent, those that split a span, and those that no item can have."""
        self.extents, self.splits = dict[Scope, Extent](), set[Scope]()
        factors = [(self.statement.head, nested[0].scopes), *scoped_factors(nested)]
        seen, shifted = defaultdict[Scope, set[Extent]](set), set[Scope]()
        for factor, scopes in factors:
            for variable, extent in self.signature.extents([factor]).items():
                seen[scope := scopes[variable]].add(extent)
                self.extents[scope] = tuple(dict.fromkeys(self.extents.get(scope, ()) + extent))
            shifted.update(scopes[v] for v, by in factor.indices if v and by < 0)
            if factor.name in self.items and self.signature.form == "spans":
                self.splits.update(scopes[v] for v, _ in factor.indices[:2] if v)
        self.splits -= {(variable, 0) for variable in self.ends}
        # A label runs as far as the longest axis that it has in a product. If it is shifted back,
        # that is a bound. A new item would lose it, unless another item makes it the same in all.
        held = {(variable, 0) for variable in self.statement.head.variables} | {
            (variable, number)
            for number, own in enumerate(nested)
            for variable in variables_of(self._parts(own.product))
        }
        self.ragged = {scope for scope in shifted - held if len(seen[scope]) > 1}

    def _parts(self, product: Iterable[Factor | Sum]) -> list[Factor]:
        factors = (operand for operand in product if isinstance(operand, Factor))
        return [f for f in factors if f.name in self.items and f.name not in self.tables]

    def _is_split(self, variable: str) -> bool:
        return self.here.scopes[variable] in self.splits

    def _places(self, variables: Iterable[str]) -> set[str]:
        """Those that the positions of an item must stand for, and that cannot be its labels."""
        return {v for v in variables if v in self.ends or self._is_split(v)}

    def _product(self, sums: dict[Sum, list[_Body]]) -> list[_Body]:
        """The present product, given its sums."""

        def has_parts(operand: Factor | Sum) -> bool:
            return any(map(self._parts, sums[operand] if isinstance(operand, Sum) else [[operand]]))

        def partials(operands: Iterable[Factor | Sum]) -> Iterator[_Partial]:
            """One for each sum, and one for each run of factors."""
            for _, run in groupby(operands, lambda o: o if isinstance(o, Sum) else None):
                own = tuple(run)
                bodies = sums[own[0]] if isinstance(own[0], Sum) else [tuple(factors_of(own))]
                yield _Partial.of(bodies, own)

        operands = sorted(self.here.product, key=lambda o: (not has_parts(o), len(o.variables)))
        if self.signature.form != "spans":
            return self._times(partials(self._by_labels(operands))).bodies
        count = sum(map(has_parts, operands))
        sides, across, rest = self._sides(operands[:count], operands[count:])
        first = [self._as_items(self._times(partials(side))) for side in sides]
        rest = self._by_labels(rest, operands[:count])
        return self._times([*first, *partials([*across, *rest])]).bodies

    def _sides(
        self, with_parts: _Operands, weights: _Operands
    ) -> tuple[list[_Operands], _Operands, _Operands]:
        """Each item with weights on its side of a split, those across a split, and the rest."""
        sides, across, rest = [[operand] for operand in with_parts], _Operands(), _Operands()
        by_split = defaultdict[str, list[tuple[set[str], _Operands]]](list)
        for side in sides:
            places = self._places(side[0].variables)
            for split in filter(self._is_split, places):
                by_split[split].append((places, side))
        for operand in weights:
            needed = self._places(operand.variables)
            if split := min(filter(self._is_split, needed), default=""):
                fitting = (side for places, side in by_split[split] if needed <= places)
                next(fitting, across).append(operand)
            else:
                rest.append(operand)
        return sides, across, rest

    def _by_labels(self, operands: _Operands, before: Sequence[Factor | Sum] = ()) -> _Operands:
        """In an order that is done with each summed label soon, so that items have few of them."""
        having = defaultdict[str, list[int]](list)
        for number, operand in enumerate(operands):
            for variable in operand.variables:
                if variable not in self.here.shared:
                    having[variable].append(number)
        ordered, waiting = dict[int, Factor | Sum](), list(reversed(range(len(operands))))

        def meet(met: Iterable[Factor | Sum]) -> None:
            waiting.extend(reversed([n for v in variables_of(met) for n in having.pop(v, ())]))

        meet(before)
        while waiting:
            if (number := waiting.pop()) not in ordered:
                ordered[number] = operands[number]
                meet([operands[number]])
        return list(ordered.values())

    def _times(self, partials: Iterable[_Partial]) -> _Partial:
        so_far = _Partial([()], Counter(), Counter())
        for partial in partials:
            is_long = len(partial.bodies) > limits.FEW_PRODUCTS
            left = self._as_items(so_far).bodies
            right = (self._as_items(partial) if is_long else partial).bodies
            if len(left) * len(right) > max(limits.MOST_PRODUCTS, len(left), len(right)):
                raise mistake(
                    self.statement.line,
                    "no item can hold these sums, and multiplied out they are past the limit of "
                    f"{limits.MOST_PRODUCTS:,} products. Add up the weights before you pass them, "
                    "or break the rule into several",
                )
            so_far.bodies = [a + b for a in left for b in right]
            so_far.uses.update(partial.uses)
            so_far.certain.update(partial.certain)
        return so_far

    def _as_items(self, partial: _Partial) -> _Partial:
        """`partial`, with one item in place of any products that the rest cannot tell apart."""
        if len(partial.bodies) == 1:
            return partial
        here, whole, bodies = self.here, self.whole, []
        groups = defaultdict[tuple, list[tuple[_Body, list[str]]]](list)
        for body in partial.bodies:
            variables = dict.fromkeys(variables_of(body))
            needed = [v for v in variables if v in here.shared or whole.uses[v] > partial.uses[v]]
            # An item for weights alone has the head's positions, where the text may not.
            own = (
                i.variable
                for f in body
                if f.name in self.tables
                for i in f.indices[: len(self.own)]
            )
            places = self._places(needed) | self.ends.intersection(own)
            labels = [variable for variable in needed if variable not in places]
            positions = self._positions(body, places)
            is_ragged = any(here.scopes[label] in self.ragged for label in labels)
            if positions is None or is_ragged or len(labels) > limits.MOST_INDICES:
                bodies.append(body)
                continue
            # Where the rest surely has a label, a product without it can take its every value.
            is_inexact = frozenset(
                v for v in labels if v not in here.bound and whole.certain[v] == partial.certain[v]
            )
            groups[positions, is_inexact].append((body, labels))
        for (positions, _), group in groups.items():
            # A long product by itself needs an item too, or each later sum would copy it.
            is_short = len(group) == 1 and len(group[0][0]) <= _FEW_FACTORS
            bodies.append(group[0][0] if is_short else (self._item(positions, group),))
        return replace(partial, bodies=bodies)

    def _positions(self, body: _Body, places: set[str]) -> tuple[Index, ...] | None:
        """Those of an item that can stand for a product, of which the rest needs `places`."""
        if self.signature.form != "spans":
            return self.own
        spans = [part.indices[:2] for part in self._parts(body)]
        if not spans and self.here.within:
            # In a bracket whose only position is a split, weights make an empty span there.
            own = self._places(self.whole.uses)
            if len(own) == 1 and places <= own <= self.here.bound - self.ends:
                return (Index(min(own)),) * 2
        # Alone, a span at one end of the head's, such as `W[i, i+1]`, need not lie inside it.
        is_at_one_end = bool(spans) and all(a.variable == b.variable for a, b in spans)
        if places <= self.ends and not is_at_one_end:
            return self.own
        firsts, lasts = (
            {index for index in ends if index.variable in places or not index.variable}
            for ends in ([span[0] for span in spans], [span[1] for span in spans])
        )
        found = (*firsts, *lasts)
        is_span = len(firsts) == len(lasts) == 1 and places <= {index.variable for index in found}
        return found if is_span else None

    def _item(self, positions: tuple[Index, ...], group: list[tuple[_Body, list[str]]]) -> Factor:
        """A new item for the sum of some products, each with the labels that it must keep."""
        labels = dict.fromkeys(label for _, own in group for label in own)
        head = Factor(f"a sum in brackets #{len(self.items)}", (*positions, *map(Index, labels)))
        extents = (self.extents[self.here.scopes[label]] for label in labels)
        self.items[head.name] = (*self.items[self.statement.head.name][: len(positions)], *extents)
        if not any(self._parts(body) for body, _ in group):
            self.tables.add(head.name)
        self.rules += [Rule(head, body, self.statement.line) for body, _ in group]
        return head

"""Rewriting span rules so that each splits its span at one point at most.

The factors that belong to one side of a split become an item of their own. So in
`S[i, j] += S[i, k] * S[k+1, j-1] * pair[k, j-1]`, `pair` multiplies once a span, not once a split.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import (
    Factor,
    Index,
    Rule,
    mistake,
    quoted,
)


def binarise(signature: Signature, rules: Sequence[Rule]) -> tuple[Signature, list[Rule]]:
    """The same derivations, by more items and simpler rules."""
    rewriter = _Rewriter(signature)
    for rule in rules:
        rewriter.add(rule)
    return rewriter.signature, rewriter.rules


class _Rewriter:
    def __init__(self, signature: Signature) -> None:
        self.items, self.rules = dict(signature.items), list[Rule]()
        self.signature = replace(signature, items=self.items)

    def add(self, rule: Rule) -> None:
        while splits := self._splits(rule):
            if (simpler := self._with_one_split_fewer(rule, splits)) is None:
                rule = self._with_sides_apart(rule, splits[0])
                break
            rule = simpler
        self.rules.append(rule)

    def _parts(self, rule: Rule) -> list[Factor]:
        return [factor for factor in rule.body if factor.name in self.signature.items]

    def _ends(self, factors: Sequence[Factor]) -> list[str]:
        return [index.variable for factor in factors for index in factor.indices[:2]]

    def _splits(self, rule: Rule) -> list[str]:
        summed = set(self._ends(self._parts(rule))) - {"", *self._ends([rule.head])}
        return sorted(summed)

    def _sides(
        self, rule: Rule, splits: list[str]
    ) -> dict[str, tuple[Factor, Factor, list[Factor]]]:
        """By split, the item that ends there, the one that starts there, and any that do both."""
        by_ends = defaultdict[tuple[str, bool, bool], list[Factor]](list)
        for part in self._parts(rule):
            first, last = self._ends([part])
            for end in {first, last}:
                by_ends[end, end == first, end == last].append(part)
        for split in splits:
            if len(by_ends[split, False, True]) != 1 or len(by_ends[split, True, False]) != 1:
                raise mistake(
                    rule.line,
                    f"{split} is summed over, so it must split the span: one item ends at it and "
                    f"one starts at it, as in A[i, {split}] * B[{split}, j]",
                )
        return {
            k: (by_ends[k, False, True][0], by_ends[k, True, False][0], by_ends[k, True, True])
            for k in splits
        }

    def _weights_on(self, rule: Rule) -> dict[str, list[Factor]]:
        """By variable, the weights that have it."""
        found = defaultdict(list)
        for weight in (factor for factor in rule.body if factor.name in self.signature.weights):
            for variable in weight.variables:
                found[variable].append(weight)
        return found

    def _beyond(self, rule: Rule, parts: Sequence[Factor]) -> set[str]:
        """The positions of the rule's items that are not those of `parts`."""
        return set(self._ends([rule.head, *self._parts(rule)])) - set(self._ends(parts))

    def _with_one_split_fewer(self, rule: Rule, splits: list[str]) -> Rule | None:
        sides = self._sides(rule, splits)
        for left, _, inner in sides.values():
            if inner:
                last = max(part.indices[1] for part in (left, *inner))
                return self._grouped(rule, [left, *inner], left.indices[0], last)
        if len(splits) == 1:
            return None
        weights = self._weights_on(rule)
        for split, (left, right, _) in sides.items():
            beyond = self._beyond(rule, [left, right])
            if all(beyond.isdisjoint(weight.variables) for weight in weights[split]):
                group = [left, right, *weights[split]]
                return self._grouped(rule, group, left.indices[0], right.indices[1])
        raise mistake(
            rule.line,
            "its weights tie several split points together. Break it into rules of two items each",
        )

    def _with_sides_apart(self, rule: Rule, split: str) -> Rule:
        left, right, _ = self._sides(rule, [split])[split]
        # With such an offset, the split's own range is a bound that only an item can hold.
        limits = left.indices[1].offset > 0, right.indices[0].offset < 0
        for side, other, is_limited in (right, left, limits[1]), (left, right, limits[0]):
            weights, beyond = self._weights_on(rule), self._beyond(rule, [side])
            own = [weight for weight in weights[split] if beyond.isdisjoint(weight.variables)]
            outer = {
                v for f in (rule.head, *self._parts(rule)) if f is not side for v in f.variables
            }
            beyond |= set(other.variables) - set(side.variables)
            for label in sorted(set(side.variables) - outer):
                if all(beyond.isdisjoint(weight.variables) for weight in weights[label]):
                    taken = set(own)
                    own += [weight for weight in weights[label] if weight not in taken]
            if own or is_limited:
                rule = self._grouped(rule, [side, *own], *side.indices[:2])
        return rule

    def _grouped(self, rule: Rule, group: list[Factor], first: Index, last: Index) -> Rule:
        """`rule` with the factors of `group` replaced by a new item over that span."""
        rest, left_over = [], Counter(group)
        for factor in rule.body:
            left_over[factor] -= 1
            rest += [factor] if left_over[factor] < 0 else []
        extents = self.signature.extents([rule.head, *rule.body])
        outside = {v for factor in (rule.head, *rest) for v in factor.variables}
        inside = dict.fromkeys(v for factor in group for v in factor.variables)
        labels = [v for v in inside if v in outside and v not in (first.variable, last.variable)]
        name = f"{quoted(' * '.join(map(str, group)))} #{len(self.signature.items)}"
        axes = (*self.signature.items[rule.head.name][:2], *(extents[v] for v in labels))
        self.items[name] = axes
        head = Factor(name, (first, last, *map(Index, labels)))
        self.add(Rule(head, tuple(group), rule.line))
        return rule._replace(body=(*rest, head))

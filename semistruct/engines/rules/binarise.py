"""Rewriting span rules so that each splits its span at one point at most.

The factors that belong to one side of a split become an item of their own. So in
`S[i, j] += S[i, k] * S[k+1, j-1] * pair[k, j-1]`, `pair` multiplies once a span, not once a split.
"""

from collections.abc import Sequence
from dataclasses import replace

from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import Factor, Index, Rule, mistake


def binarise(signature: Signature, rules: Sequence[Rule]) -> tuple[Signature, list[Rule]]:
    """The same derivations, by more items and simpler rules."""
    rewriter = _Rewriter(signature)
    for rule in rules:
        rewriter.add(rule)
    return rewriter.signature, rewriter.rules


class _Rewriter:
    def __init__(self, signature: Signature) -> None:
        self.signature, self.rules = signature, list[Rule]()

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

    def _sides(self, rule: Rule, split: str) -> tuple[Factor, Factor, list[Factor]]:
        """The item that ends at `split`, the one that starts there, and any that do both."""
        by_ends: dict[tuple[bool, ...], list[Factor]] = {}
        for part in self._parts(rule):
            by_ends.setdefault(tuple(end == split for end in self._ends([part])), []).append(part)
        lefts, rights = by_ends.get((False, True), []), by_ends.get((True, False), [])
        if len(lefts) != 1 or len(rights) != 1:
            raise mistake(
                rule.line,
                f"{split} is summed over, so it must split the span: one item ends at it and one "
                f"starts at it, as in A[i, {split}] * B[{split}, j]",
            )
        return lefts[0], rights[0], by_ends.get((True, True), [])

    def _weights_on(self, rule: Rule, variable: str) -> list[Factor]:
        weights = self.signature.weights
        return [f for f in rule.body if f.name in weights and variable in f.variables]

    def _fits(self, rule: Rule, weight: Factor, parts: Sequence[Factor]) -> bool:
        """Whether `weight` reads no position of the rule's items but those of `parts`."""
        positions = set(self._ends([rule.head, *self._parts(rule)]))
        return set(weight.variables) & positions <= set(self._ends(parts))

    def _with_one_split_fewer(self, rule: Rule, splits: list[str]) -> Rule | None:
        for split in splits:
            left, _, inner = self._sides(rule, split)
            if inner:
                last = max(part.indices[1] for part in (left, *inner))
                return self._grouped(rule, [left, *inner], left.indices[0], last)
        if len(splits) == 1:
            return None
        for split in splits:
            (left, right, _), weights = self._sides(rule, split), self._weights_on(rule, split)
            if all(self._fits(rule, weight, [left, right]) for weight in weights):
                group = [left, right, *weights]
                return self._grouped(rule, group, left.indices[0], right.indices[1])
        raise mistake(
            rule.line,
            "its weights tie several split points together. Break it into rules of two items each",
        )

    def _with_sides_apart(self, rule: Rule, split: str) -> Rule:
        left, right, _ = self._sides(rule, split)
        # With such an offset, the split's own range is a bound that only an item can hold.
        limits = left.indices[1].offset > 0, right.indices[0].offset < 0
        for side, other, is_limited in (right, left, limits[1]), (left, right, limits[0]):
            own = [w for w in self._weights_on(rule, split) if self._fits(rule, w, [side])]
            outer = {
                v for f in (rule.head, *self._parts(rule)) if f is not side for v in f.variables
            }
            theirs = set(other.variables) - set(side.variables)
            for label in sorted(set(side.variables) - outer):
                weights = self._weights_on(rule, label)
                if all(
                    self._fits(rule, w, [side]) and not theirs & {*w.variables} for w in weights
                ):
                    own += [weight for weight in weights if not any(weight is w for w in own)]
            if own or is_limited:
                rule = self._grouped(rule, [side, *own], *side.indices[:2])
        return rule

    def _grouped(self, rule: Rule, group: list[Factor], first: Index, last: Index) -> Rule:
        """`rule` with the factors of `group` replaced by a new item over that span."""
        rest = list(rule.body)
        for factor in group:
            rest.remove(factor)
        extents = self.signature.extents([rule.head, *rule.body])
        outside = {v for factor in (rule.head, *rest) for v in factor.variables}
        inside = dict.fromkeys(v for factor in group for v in factor.variables)
        labels = [v for v in inside if v in outside and v not in (first.variable, last.variable)]
        name = f"{' * '.join(map(str, group))} #{len(self.signature.items)}"
        axes = (*self.signature.items[rule.head.name][:2], *(extents[v] for v in labels))
        self.signature = replace(self.signature, items={**self.signature.items, name: axes})
        head = Factor(name, (first, last, *map(Index, labels)))
        self.add(Rule(head, tuple(group), rule.line))
        return rule._replace(body=(*rest, head))

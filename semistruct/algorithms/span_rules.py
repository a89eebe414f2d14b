"""Span recurrences stated as rules, with the inside pass and the backtrace that follow from them.

The rules are a weighted deduction system in the sense of Goodman (1999), "Semiring Parsing".
"""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import (
    Chart,
    Index,
    by_width,
    by_width_and_split,
    overrun,
    plan_stages,
)
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, unfold
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By item, its weight on each span `[first, last]`. An item without one has weight one. The weights
# of splits stand under their own names, as `[first, last, last of the left half]`.
Weights: TypeAlias = dict[str, Value]


class Rule(NamedTuple):
    """For each item built: `item[i, j] = weight[i, j] * sum_k left[i, k] * right[k + gap, j]`.

    Each term is also multiplied by `split_weight[i, j, k]`, if the rule names such a weight.
    Neighbouring rules that build the same items add up.
    """

    builds: tuple[str, ...]
    left: str
    right: str
    gap: int
    split_weight: str | None = None

    @property
    def group(self) -> str:
        """A name for the rules that build these items, which no item has."""
        return f"sum for {' and '.join(self.builds)}"


class Recurrence(NamedTuple):
    """Rules in the order they apply, the items that single positions have, and the goal item."""

    rules: tuple[Rule, ...]
    leaves: tuple[str, ...]
    goal: str

    @property
    def items(self) -> list[str]:
        """The items, in the order of their numbers in a derivation."""
        built = [item for rule in self.rules for item in rule.builds]
        return list(dict.fromkeys([*built, *self.leaves]))

    @property
    def groups(self) -> dict[str, tuple[Rule, ...]]:
        """The rules that add up, in order."""
        return {name: tuple(rules) for name, rules in groupby(self.rules, lambda rule: rule.group)}

    def any_weight(self, weights: Weights) -> Value:
        """The weights of some item, for their shape and types."""
        return next(weights[item] for item in self.items if item in weights)

    def rules_for(self, item: str) -> tuple[Rule, ...]:
        """The rules that build `item`: none, if only single positions have it."""
        return tuple(rule for rule in self.rules if item in rule.builds)


def _join(
    semiring: Semiring, recurrence: Recurrence, rule: Rule, spans: Spans, charts: Charts
) -> Value:
    # A half that can only be a single position leaves one split.
    only_split: tuple[Index, int] | None = None
    if not recurrence.rules_for(rule.right):
        only_split = spans.width - rule.gap, 1
    elif not recurrence.rules_for(rule.left):
        only_split = 0, 1
    left, right = spans.halves(charts[rule.left], charts[rule.right], rule.gap, only_split)
    if rule.split_weight is not None:
        splits = np.s_[: values.length(left), : spans.stage.count]
        left = semiring.times(left, values.index(spans.rows[rule.split_weight], splits))
    return semiring._dot(left, right)


def _apply(
    recurrence: Recurrence,
    rules: tuple[Rule, ...],
    spans: Spans,
    charts: Charts,
    semiring: Semiring,
) -> dict[str, Value]:
    rule, terms = rules[0], [_join(semiring, recurrence, rule, spans, charts) for rule in rules]
    sums = terms[0] if len(terms) == 1 else semiring.sum(values.stack(terms), 0)
    fits = charts[rule.left].fits(spans.width, spans.stage.count)
    sums = values.select(fits, sums, semiring.zero())
    rows = {}
    for item in rule.builds:
        one = values.full_like(sums, semiring.one())
        rows[item] = semiring.times(sums, spans.weights(item) if item in spans.rows else one)
    return rows


def _inside(semiring: Semiring, recurrence: Recurrence, weights: Weights) -> Charts:
    weights = {
        name: by_width(weight) if name in recurrence.items else by_width_and_split(weight)
        for name, weight in weights.items()
    }
    table = recurrence.any_weight(weights)
    size, like = values.length(table), values.index(table, np.s_[0, : values.length(table)])
    stages = plan_stages(size, lowest=1)
    charts = dict.fromkeys(
        recurrence.items, Chart.empty(size, overrun(stages), like, semiring.zero())
    )
    for item in recurrence.leaves:
        one = values.full_like(like, semiring.one())
        leaves = values.index(weights[item], np.s_[0, :size]) if item in weights else one
        charts[item] = charts[item].with_row(0, leaves)
    steps = tuple(partial(_apply, recurrence, rules) for rules in recurrence.groups.values())
    return sweep.fill(steps, stages, charts, semiring, weights)


def total(
    semiring: Semiring, recurrence: Recurrence, weights: Weights, length: Int[Array, ""]
) -> Value:
    """The goal over the first `length` positions."""
    return _inside(semiring, recurrence, weights)[recurrence.goal].at(length - 1, 0)


def items(semiring: Semiring, recurrence: Recurrence, weights: Weights) -> dict[str, Value]:
    """The value of each item, as `[first, last]`."""
    return {item: chart.matrix() for item, chart in _inside(semiring, recurrence, weights).items()}


def backtrace(
    chooser: Chooser,
    recurrence: Recurrence,
    weights: Weights,
    items: dict[str, Value],
    length: Int[Array, ""],
    most_splits: int,
    token: Token,
) -> Node:
    """The derivation of the goal that `token` asks for."""
    semiring, names, size = chooser.semiring, recurrence.items, values.length(items)
    most_rules = max(len(recurrence.rules_for(item)) for item in names)
    one = values.full_like(recurrence.any_weight(weights), semiring.one())
    zero = values.full_like(one, semiring.zero())

    def by_last(rule: Rule) -> Value:
        halves = values.pad(
            values.index(items[rule.right], np.s_[rule.gap :]), semiring.zero(), 0, rule.gap
        )
        return values.move_axis(halves, 1, 0)

    # Rule after rule, a row for each end of a span, along which the left half's last position runs.
    # The rule after the last one has no split, and fills in where an item has fewer rules.
    lefts = values.concatenate([*(items[rule.left] for rule in recurrence.rules), zero])
    rights = values.concatenate([*map(by_last, recurrence.rules), zero])
    own_weights = values.merge_axes(values.concatenate([weights.get(item, one) for item in names]))
    numbers = [[*map(recurrence.rules.index, recurrence.rules_for(item))] for item in names]
    recipes = [(names.index(r.left), names.index(r.right), r.gap) for r in recurrence.rules]

    def rule_number(item: Array, alternative: int) -> Array:
        return _look_up(
            [[*row, *[len(recipes)] * most_rules][alternative] for row in numbers], item
        )

    def halves(number: Array, first: Array, last: Array) -> list[Value]:
        left = values.take(lefts, number * size + first)
        for index, rule in enumerate(recurrence.rules):
            if rule.split_weight is not None:
                weight = values.index(weights[rule.split_weight], (first, last))
                left = values.select(number == index, semiring.times(left, weight), left)
        return [left, values.take(rights, number * size + last)]

    def split(node: Node) -> tuple[Node, Node, Token]:
        first, last = node.start, node.start + node.width
        rules = [rule_number(node.item, alternative) for alternative in range(most_rules)]
        factors = values.concatenate([halves(number, first, last) for number in rules])
        own = values.index(values.take(own_weights, (node.item * size + first) * size + last), None)
        choice, (left_token, right_token, own_token) = chooser.choose([*factors, own], node.token)
        alternative, middle = jnp.divmod(choice, size) if most_rules > 1 else (0, choice)
        left, right, gap = (
            _look_up(c, _look_up(rules, alternative)) for c in zip(*recipes, strict=True)
        )
        return (
            Node(left, first, middle - first, left_token),
            Node(right, middle + gap, last - middle - gap, right_token),
            own_token,
        )

    root = Node(jnp.int32(names.index(recurrence.goal)), jnp.int32(0), length - 1, token)
    return unfold(split, root, most_splits)


def _look_up(numbers: Sequence[Index], index: Index) -> Int[Array, ""]:
    """`numbers[index]` for a short list, as arithmetic, which fuses where a gather does not."""
    return sum(((index == i) * jnp.int32(n) for i, n in enumerate(numbers)), jnp.int32(0))

"""Span recurrences stated as rules, and the inside pass that follows from them.

The rules are a weighted deduction system in the sense of Goodman (1999), "Semiring Parsing".
"""

from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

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
    empty = Chart.empty(size, overrun(stages), like, semiring.zero())
    charts = dict.fromkeys(recurrence.items, empty)
    for item in recurrence.leaves:
        one = values.full_like(like, semiring.one())
        leaves = values.index(weights[item], np.s_[0, :size]) if item in weights else one
        charts[item] = empty.with_row(0, leaves)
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

"""Span recurrences stated as rules, with the inside pass and the backtrace that follow from them.

The rules are a weighted deduction system in the sense of Goodman (1999), "Semiring Parsing".
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import Chart, Index, overrun, plan_stages
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, unfold
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By item, its weight on each span, laid out by `by_width`. An item without one has weight one.
# The weights of splits stand under their own names, laid out by `by_width_and_split`.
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
    def name(self) -> str:
        """The key of the chart that holds this rule's sums."""
        return f"{self.left} * {self.right}"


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

    def rules_for(self, item: str) -> tuple[Rule, ...]:
        """The rules that build `item`: none, if only single positions have it."""
        return tuple(rule for rule in self.rules if item in rule.builds)


Join: TypeAlias = Callable[[Semiring, Recurrence, Rule, Spans, Charts], Value]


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
    join: Join,
    recurrence: Recurrence,
    rules: tuple[Rule, ...],
    spans: Spans,
    charts: Charts,
    semiring: Semiring,
) -> dict[str, Value]:
    rule, terms = rules[0], [join(semiring, recurrence, rule, spans, charts) for rule in rules]
    sums = terms[0] if len(terms) == 1 else semiring.sum(values.stack(terms), 0)
    fits = charts[rule.left].fits(spans.width, spans.stage.count)
    sums = values.select(fits, sums, semiring.zero())
    rows = {rule.name: sums} if rule.name in charts else {}
    for item in rule.builds:
        one = values.full_like(sums, semiring.one())
        rows[item] = semiring.times(sums, spans.weights(item) if item in spans.rows else one)
    return rows


def _any_item_table(recurrence: Recurrence, weights: Weights) -> Value:
    return next(weights[item] for item in recurrence.items if item in weights)


def inside(
    semiring: Semiring,
    recurrence: Recurrence,
    weights: Weights,
    join: Join = _join,
    keep_sums: bool = False,
) -> Charts:
    """The chart of every item and, with `keep_sums`, of every rule's sums before weighting."""
    table = _any_item_table(recurrence, weights)
    size, like = values.length(table), values.index(table, np.s_[0, : values.length(table)])
    names = recurrence.items + [rule.name for rule in recurrence.rules if keep_sums]
    stages = plan_stages(size, lowest=1)
    charts = dict.fromkeys(names, Chart.empty(size, overrun(stages), like, semiring.zero()))
    for item in recurrence.leaves:
        one = values.full_like(like, semiring.one())
        leaves = values.index(weights[item], np.s_[0, :size]) if item in weights else one
        charts[item] = charts[item].with_row(0, leaves)
    groups = groupby(recurrence.rules, key=lambda rule: rule.builds)
    steps = tuple(partial(_apply, join, recurrence, tuple(rules)) for _, rules in groups)
    return sweep.fill(steps, stages, charts, semiring, weights)


def total(recurrence: Recurrence, charts: Charts, length: Int[Array, ""]) -> Value:
    """The goal item over the first `length` positions."""
    return charts[recurrence.goal].at(length - 1, 0)


def backtrace(
    chooser: Chooser,
    recurrence: Recurrence,
    weights: Weights,
    charts: Charts,
    length: Int[Array, ""],
    most_splits: int,
    token: Token,
) -> Node:
    """The derivation of the goal that `token` asks for."""
    semiring, items, size = chooser.semiring, recurrence.items, charts[recurrence.goal].size
    most_rules = max(len(recurrence.rules_for(item)) for item in items)

    def recipe(rule: Rule) -> tuple[int, int, int, int]:
        number = recurrence.rules.index(rule)
        return items.index(rule.left), items.index(rule.right), rule.gap, number

    # By item and alternative. So wide a gap leaves no split, and fills in for a missing rule.
    missing = [(0, 0, size, -1)] * most_rules
    recipes = jnp.array(
        [[*map(recipe, recurrence.rules_for(item)), *missing][:most_rules] for item in items],
        jnp.int32,
    )
    one = values.full_like(_any_item_table(recurrence, weights), semiring.one())
    all_weights = values.stack([weights.get(item, one) for item in items])
    all_cells = values.stack([charts[item].cells for item in items])
    splits = jnp.arange(size, dtype=jnp.int32)

    def cells(item: Array, widths: Array, starts: Array) -> Value:
        offsets = charts[recurrence.goal].offsets(widths, starts)
        return jax.tree.map(lambda leaf: leaf.at[item, offsets].get(mode="clip"), all_cells)

    def halves(node: Node, alternative: int) -> list[Value]:
        left, right, gap, number = recipes[node.item, alternative]
        lefts = cells(left, splits, node.start)
        for index, rule in enumerate(recurrence.rules):
            if rule.split_weight is not None:
                weight = values.index(weights[rule.split_weight], np.s_[node.width, :, node.start])
                lefts = values.select(number == index, semiring.times(lefts, weight), lefts)
        return [lefts, cells(right, node.width - gap - splits, node.start + splits + gap)]

    def split(node: Node) -> tuple[Node, Node, Token]:
        factors = values.concatenate([halves(node, number) for number in range(most_rules)])
        own = values.index(all_weights, np.s_[node.item, node.width, node.start, None])
        choice, (left_token, right_token, own_token) = chooser.choose([*factors, own], node.token)
        alternative, width = jnp.divmod(choice, size) if most_rules > 1 else (0, choice)
        left, right, gap, _ = recipes[node.item, alternative]
        return (
            Node(left, node.start, width, left_token),
            Node(right, node.start + width + gap, node.width - gap - width, right_token),
            own_token,
        )

    root = Node(jnp.int32(items.index(recurrence.goal)), jnp.int32(0), length - 1, token)
    return unfold(split, root, most_splits)

"""Span recurrences stated as rules, with the inside pass and the backtrace that follow from them.

The rules are a weighted deduction system in the sense of Goodman (1999), "Semiring Parsing".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import Chart, overrun, plan_stages
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, unfold
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By item, its weight on each span, laid out by `by_width`. An item without one has weight one.
Weights: TypeAlias = dict[str, Value]


class Rule(NamedTuple):
    """For each item built: `item[i, j] = weight[i, j] * sum_k left[i, k] * right[k + gap, j]`."""

    builds: tuple[str, ...]
    left: str
    right: str
    gap: int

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
        return [item for rule in self.rules for item in rule.builds]


Join: TypeAlias = Callable[[Semiring, Rule, Spans, Charts], Value]


def _join(semiring: Semiring, rule: Rule, spans: Spans, charts: Charts) -> Value:
    return semiring._dot(*spans.halves(charts[rule.left], charts[rule.right], rule.gap))


def _apply(
    join: Join, rule: Rule, spans: Spans, charts: Charts, inputs: tuple[Semiring, Weights]
) -> dict[str, Value]:
    semiring, weights = inputs
    fits = charts[rule.left].fits(spans.width, spans.stage.count)
    sums = values.select(fits, join(semiring, rule, spans, charts), semiring.zero())
    rows = {rule.name: sums} if rule.name in charts else {}
    for item in rule.builds:
        one = values.full_like(sums, semiring.one())
        rows[item] = semiring.times(sums, spans.weights(weights[item]) if item in weights else one)
    return rows


def inside(
    semiring: Semiring,
    recurrence: Recurrence,
    weights: Weights,
    join: Join = _join,
    keep_sums: bool = False,
) -> Charts:
    """The chart of every item and, with `keep_sums`, of every rule's sums before weighting."""
    table = next(iter(weights.values()))
    size, like = values.length(table), values.index(table, np.s_[0, : values.length(table)])
    names = recurrence.items + [rule.name for rule in recurrence.rules if keep_sums]
    stages = plan_stages(size, lowest=1)
    charts = dict.fromkeys(names, Chart.empty(size, overrun(stages), like, semiring.zero()))
    for item in recurrence.leaves:
        one = values.full_like(like, semiring.one())
        leaves = values.index(weights[item], np.s_[0, :size]) if item in weights else one
        charts[item] = charts[item].with_row(0, leaves)
    steps = tuple(partial(_apply, join, rule) for rule in recurrence.rules)
    return sweep.fill(steps, stages, charts, (semiring, weights))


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
    items, size = recurrence.items, charts[recurrence.goal].size
    # By item: the items of its two halves, and the gap between them.
    recipes = jnp.array(
        [
            (items.index(rule.left), items.index(rule.right), rule.gap)
            for rule in recurrence.rules
            for _ in rule.builds
        ],
        jnp.int32,
    )
    one = values.full_like(next(iter(weights.values())), chooser.semiring.one())
    all_weights = values.stack([weights.get(item, one) for item in items])
    all_cells = values.stack([charts[item].cells for item in items])
    splits = jnp.arange(size, dtype=jnp.int32)

    def cells(item: Array, widths: Array, starts: Array) -> Value:
        offsets = charts[recurrence.goal].offsets(widths, starts)
        return jax.tree.map(lambda leaf: leaf.at[item, offsets].get(mode="clip"), all_cells)

    def split(node: Node) -> tuple[Node, Node, Token]:
        left, right, gap = recipes[node.item]
        factors = [
            cells(left, splits, node.start),
            cells(right, node.width - gap - splits, node.start + splits + gap),
            values.index(all_weights, np.s_[node.item, node.width, node.start, None]),
        ]
        width, (left_token, right_token, own_token) = chooser.choose(factors, node.token)
        return (
            Node(left, node.start, width, left_token),
            Node(right, node.start + width + gap, node.width - gap - width, right_token),
            own_token,
        )

    root = Node(jnp.int32(items.index(recurrence.goal)), jnp.int32(0), length - 1, token)
    return unfold(split, root, most_splits)

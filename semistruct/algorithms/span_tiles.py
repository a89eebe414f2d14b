"""The inside and outside passes of any span rules over a whole batch, tile by tile, for a CPU.

The outside pass runs on wide floats, and each cell gathers its probability from its parents. A
split takes the share of its parent's probability that its term had in the parent's sum. The terms
are the very ones that were summed, so none is lost however large the scores are.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semistruct.algorithms.chart import Index
from semistruct.algorithms.platforms import as_one_kernel
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights
from semistruct.algorithms.sweep import Charts
from semistruct.algorithms.tiles import Tiling, by_steps, by_terms
from semistruct.semirings import values
from semistruct.semirings.base import Elementwise, Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value
from semistruct.semirings.wide import loose_product, scale_down

# A width, and the start of the first of some neighbouring spans.
Span: TypeAlias = tuple[Index, Index]


def items(
    semiring: Semiring, recurrence: Recurrence, weights: Weights, lengths: Int[Array, " batch"]
) -> dict[str, Value]:
    """The value of each item, as `[example, first, last]`."""
    batch = _Batch(semiring, recurrence, weights, lengths)
    charts = batch.inside()
    return {item: batch.form.leave(batch.tiling.unpack(charts[item])) for item in recurrence.items}


def total(
    semiring: Semiring, recurrence: Recurrence, weights: Weights, lengths: Int[Array, " batch"]
) -> Value:
    """The goal over the first `lengths` positions."""
    batch = _Batch(semiring, recurrence, weights, lengths)
    return batch.total(batch.inside())


def log_partition_and_gradient(
    recurrence: Recurrence, scores: Weights, lengths: Int[Array, " batch"]
) -> tuple[Float[Array, " batch"], Weights]:
    """Log Z, and the probability that each weight is used."""
    batch = _Batch(Log(), recurrence, scores, lengths)
    charts = batch.inside()
    flows = batch.outside(charts)
    gradient = {n: batch.tiling.unpack(flows[n], n not in recurrence.items) for n in scores}
    return batch.total(charts), gradient


class _Batch:
    """The weights of a batch, as charts in the semiring's elementwise form."""

    def __init__(
        self, semiring: Semiring, recurrence: Recurrence, weights: Weights, lengths: Array
    ) -> None:
        self.form = cast(Elementwise, semiring._elementwise())
        self.recurrence, self.lengths = recurrence, lengths
        self.tiling = Tiling(jax.tree.leaves(weights)[0].shape[1], len(lengths))
        self.weights = {
            name: self.form.enter(
                self.tiling.pack(w, semiring.zero(), name not in recurrence.items)
            )
            for name, w in weights.items()
        }

    def total(self, charts: Charts) -> Value:
        cells = self.tiling.offset(self.lengths - 1, 0) + jnp.arange(len(self.lengths))
        return self.form.leave(values.index(charts[self.recurrence.goal], cells))

    def inside(self) -> Charts:
        inside = partial(_inside, self.form.semiring, self.recurrence, self.tiling)
        room = self.tiling.room(self.lengths)
        return as_one_kernel(inside, self.weights, room, self.lengths.max())

    def outside(self, charts: Charts) -> Charts:
        room = self.tiling.room(self.lengths)
        goals = jnp.where(jnp.arange(len(room)) < len(self.lengths), room - 1, -1)
        outside = partial(_outside, self.recurrence, self.tiling)
        return as_one_kernel(outside, self.weights, charts, goals, self.lengths.max())


def _factors(
    read: Callable[..., Value], rule: Rule, cells: Charts, span: Span, split: Array
) -> list[Value]:
    """What one term of `rule` multiplies. Its left half has the width `split`."""
    (width, start), rest = span, split + rule.gap
    halves = [
        read(cells[rule.left], split, start),
        read(cells[rule.right], width - rest, start + rest),
    ]
    if rule.split_weight is None:
        return halves
    return [*halves, read(cells[rule.split_weight], width, start, split)]


def _inside(
    semiring: Semiring,
    recurrence: Recurrence,
    tiling: Tiling,
    weights: Weights,
    room: Int[Array, " row"],
    longest: Int[Array, ""],
) -> Charts:
    """The chart of every item, and under each group of rules, that of its unweighted sums."""
    like = tiling.row(recurrence.any_weight(weights), 0)
    zero, one = values.full_like(like, semiring.zero()), values.full_like(like, semiring.one())

    def weight(item: str, width: Index) -> Value:
        return tiling.row(weights[item], width) if item in weights else one

    def sum_tile(
        rules: tuple[Rule, ...], cells: Charts, width: Array, start: Array, zero: Value
    ) -> Value:
        def fold(add: Callable[[Any, list[Value]], Any], total: Any) -> Any:
            def add_term(rule: Rule, split: Array, total: Any) -> Any:
                return add(total, _factors(tiling.tile, rule, cells, (width, start), split))

            for rule in rules:
                total = by_terms(partial(add_term, rule), width + 1 - rule.gap, total)
            return total

        return semiring._sum_products(fold, zero)

    def step(narrower: Array, charts: Charts) -> Charts:
        width = narrower + 1
        for group, rules in recurrence.groups.items():
            of_tile = partial(sum_tile, rules, weights | charts, width)
            sums = values.select(
                width < room, tiling.by_tiles(of_tile, longest - width, zero), zero
            )
            rows = {item: semiring.times(sums, weight(item, width)) for item in rules[0].builds}
            for name, row in (rows | {group: sums}).items():
                charts = charts | {name: tiling.with_row(charts[name], row, width)}
        return charts

    empty = tiling.empty(like, semiring.zero())
    charts = dict.fromkeys([*recurrence.items, *recurrence.groups], empty)
    # At a constant width the write would become padding, which at times runs ten times slower.
    first = jnp.minimum(longest, 0)
    for item in recurrence.leaves:
        charts[item] = tiling.with_row(empty, values.select(room > 0, weight(item, 0), zero), first)
    return by_steps(step, longest - 1, charts)


def _outside(
    recurrence: Recurrence,
    tiling: Tiling,
    weights: Weights,
    charts: Charts,
    goals: Int[Array, " row"],
    longest: Int[Array, ""],
) -> Charts:
    """The probability of each weight, and under each group, its probability over its mantissa.

    `goals` is the width of the goal where its span starts, and -1 in the rest of a row.
    """

    def share(
        read: Callable[..., Value], flows: Charts, rule: Rule, span: Span, split: Array
    ) -> Array:
        mantissa, exponent = loose_product(_factors(read, rule, weights | charts, span, split))
        below_sum = exponent - read(charts[rule.group].exponent, *span)
        return mantissa * read(flows[rule.group], *span) * scale_down(below_sum)

    def probability(flows: Charts, item: str, width: Array) -> Float[Array, " row"]:
        def as_left_half(rule: Rule, start: Array, sibling: Array, total: Array) -> Array:
            parent = width + rule.gap + sibling, start
            return total + share(tiling.tile, flows, rule, parent, width)

        def as_right_half(rule: Rule, start: Array, sibling: Array, total: Array) -> Array:
            parent = width + rule.gap + sibling, start - rule.gap - sibling
            return total + share(tiling.tile, flows, rule, parent, sibling)

        def gather(start: Array, total: Array) -> Array:
            # The most positions that a span of this tile has on each side.
            before = jnp.minimum(start + tiling.spans, longest - width) - 1
            after = longest - width - start - 1
            for rule in recurrence.rules:
                if rule.left == item:
                    total = by_terms(
                        partial(as_left_half, rule, start), after + 1 - rule.gap, total
                    )
                if rule.right == item:
                    total = by_terms(
                        partial(as_right_half, rule, start), before + 1 - rule.gap, total
                    )
            return total

        own = tiling.row(charts[item].mantissa, width)
        is_goal = (item == recurrence.goal) & (goals == width) & (own != 0)
        return tiling.by_tiles(gather, longest - width, is_goal.astype(own.dtype))

    def step(done: Array, flows: Charts) -> Charts:
        width = longest - 1 - done

        def write_split(rule: Rule, flows: Charts, split: Array, table: Array) -> Array:
            shares = share(tiling.row, flows, rule, (width, 0), split)
            return tiling.with_row(table, shares, width, split)

        for group, rules in reversed(recurrence.groups.items()):
            rows = {item: probability(flows, item, width) for item in rules[0].builds}
            sums = tiling.row(charts[group].mantissa, width)
            rows[group] = jnp.where(sums != 0, reduce(operator.add, rows.values()) / sums, 0)
            kept = [name for name in rows if name in flows]
            flows = flows | {name: tiling.with_row(flows[name], rows[name], width) for name in kept}
            for rule in rules:
                if name := rule.split_weight:
                    write = partial(write_split, rule, flows)
                    flows[name] = by_steps(write, width + 1 - rule.gap, flows[name])
        return flows

    likes = weights | {group: charts[group] for group in recurrence.groups}
    return by_steps(step, longest, {name: jnp.zeros_like(v.mantissa) for name, v in likes.items()})

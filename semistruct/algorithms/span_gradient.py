"""The log-partition of a span recurrence, with a fast first derivative.

Both passes run on wide floats, so no `exp` is taken per split, and they visit splits in blocks,
so the work follows the width. In the outside pass each cell gathers its probability from its
parents. It serves recurrences with one rule per item and no weights on splits.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.algorithms import sweep, tuned
from semistruct.algorithms.chart import LANES, Chart, plan_stages
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights, inside, total
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value
from semistruct.semirings.wide import Wide, WideFloat, scale_down

# Splits per block. LLVM unrolls so short a reduction, and then vectorises across spans.
# The last block overshoots into a chart's margin, which is `LANES` rows at least.
_BLOCK = LANES


def evaluate(
    semiring: Semiring, recurrence: Recurrence, weights: Weights, length: Int[Array, ""]
) -> Value:
    """The goal over the first `length` positions, by the fast path where there is one."""
    is_simple = all(len(recurrence.rules_for(item)) == 1 for item in recurrence.items)
    if type(semiring) is Log and is_simple and not any(r.split_weight for r in recurrence.rules):
        paths = tuned.Paths(
            partial(_plain, recurrence),
            partial(_inside, recurrence),
            partial(_inside_outside, recurrence),
        )
        return tuned.log_partition(paths, weights, length)
    return total(recurrence, inside(semiring, recurrence, weights), length)


def _plain(recurrence: Recurrence, weights: Weights, length: Int[Array, ""]) -> Float[Array, ""]:
    return Log().lower(total(recurrence, inside(Log(), recurrence, weights), length))


def _inside(recurrence: Recurrence, weights: Weights, length: Int[Array, ""]) -> Float[Array, ""]:
    return Wide().lower(total(recurrence, _wide_inside(recurrence, weights, False), length))


def _inside_outside(
    recurrence: Recurrence, weights: Weights, length: Int[Array, ""]
) -> tuple[Float[Array, ""], Weights]:
    """Log Z, and the probability of each weighted item on each span."""
    charts = _wide_inside(recurrence, weights, True)
    goal = charts[recurrence.goal]
    empty = dict.fromkeys(weights, Chart.empty(goal.size, 1, goal.cells.mantissa, 0.0))
    for rule in recurrence.rules:
        empty[rule.name] = Chart.empty(goal.size, 1, goal.cells, Wide().zero())
    steps = [partial(_gather, recurrence, rule) for rule in reversed(recurrence.rules)]
    flows = sweep.run(steps, plan_stages(goal.size, 0), empty, (charts, length), widest_first=True)
    value = Wide().lower(total(recurrence, charts, length))
    return value, {item: flows[item].table() for item in weights}


def _wide_inside(recurrence: Recurrence, weights: Weights, keep_sums: bool) -> Charts:
    lifted = {item: Wide().lift(table) for item, table in weights.items()}
    return inside(Wide(), recurrence, lifted, _join_in_blocks, keep_sums)


def _join_in_blocks(
    _: Semiring, __: Recurrence, rule: Rule, spans: Spans, charts: Charts
) -> WideFloat:
    """`Wide.sum` of the products of the halves: their top exponent first, then the sum at it."""

    def products(first: Array) -> WideFloat:
        left, right = spans.halves(charts[rule.left], charts[rule.right], rule.gap, (first, _BLOCK))
        return WideFloat(left.mantissa * right.mantissa, left.exponent + right.exponent)

    def aligned(first: Array) -> Array:
        mantissa, exponent = products(first)
        return mantissa * scale_down(exponent - top)

    splits = spans.width + 1 - rule.gap
    top = _reduce_blocks(lambda first: products(first).exponent, splits, _larger, -np.inf)
    return WideFloat(_reduce_blocks(aligned, splits, _add, 0), top)


def _gather(
    recurrence: Recurrence, rule: Rule, spans: Spans, flows: Charts, inputs: tuple[Charts, Array]
) -> dict[str, Value]:
    """The probability of the items that `rule` builds, and of the rule per unit of its sum.

    A split takes the share of its parent's probability that its term had in the parent's sum.
    The terms are the very ones that were summed, so none is lost however large the scores are.
    """
    charts, length = inputs
    width, count = spans.width, spans.stage.count

    def as_left_half(parent: Rule, first: Array) -> tuple[WideFloat, WideFloat]:
        return (
            flows[parent.name].growing_right(width + parent.gap + first, 0, _BLOCK, count),
            charts[parent.right].growing_right(first, width + parent.gap, _BLOCK, count),
        )

    def as_right_half(parent: Rule, first: Array) -> tuple[WideFloat, WideFloat]:
        reach = parent.gap + first
        return (
            flows[parent.name].growing_left(width + reach, -reach, _BLOCK, count),
            charts[parent.left].growing_left(first, -reach, _BLOCK, count),
        )

    def shares(role: Callable[[Array], Value], exponent: Array, first: Array) -> Array:
        per_unit, sibling = role(first)
        scale = scale_down(exponent + sibling.exponent + per_unit.exponent)
        return per_unit.mantissa * sibling.mantissa * scale

    probabilities = {}
    for item in rule.builds:
        mantissa, exponent = charts[item].row(width, 0, count)
        roles = [partial(as_left_half, r) for r in recurrence.rules if r.left == item]
        roles += [partial(as_right_half, r) for r in recurrence.rules if r.right == item]
        parents = charts[item].size - width
        probability = mantissa * sum(
            _reduce_blocks(partial(shares, role, exponent), parents, _add, 0) for role in roles
        )
        if item == recurrence.goal:
            is_goal = (jnp.arange(count) == 0) & (width == length - 1) & (mantissa != 0)
            probability = jnp.where(is_goal, 1, probability)
        probabilities[item] = probability

    sums = charts[rule.name].row(width, 0, count)
    per_unit = WideFloat(sum(probabilities.values()) / sums.mantissa, -sums.exponent)
    rows = {item: probability for item, probability in probabilities.items() if item in flows}
    return rows | {rule.name: values.select(sums.mantissa != 0, per_unit, Wide().zero())}


def _reduce_blocks(
    block: Callable[[Array], Float[Array, "block count"]],
    terms: Int[Array, ""],
    combine: Callable[[Array, Array], Array],
    identity: float,
) -> Float[Array, " count"]:
    """Combine the first `terms` terms, of which `block(first)` gives a block from `first` on."""
    like = jax.eval_shape(block, terms)
    initial = np.array(identity, like.dtype)

    def step(index: Array, result: Array) -> Array:
        return combine(result, lax.reduce(block(index * _BLOCK), initial, combine, (0,)))

    blocks = lax.div(terms + _BLOCK - 1, jnp.int32(_BLOCK))
    return lax.fori_loop(jnp.int32(0), blocks, step, jnp.full(like.shape[1:], initial))


# Spelled so that XLA fuses the reduction with its operand; see `numerics.maximum`.
def _add(a: Array, b: Array) -> Array:
    return a - (-b)


def _larger(a: Array, b: Array) -> Array:
    return lax.select(a > b, a, b)

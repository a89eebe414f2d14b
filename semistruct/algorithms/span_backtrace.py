"""The walk back through the items of any span rules."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.algorithms.chart import (
    Index,
)
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, unfold
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights
from semistruct.semirings import values
from semistruct.semirings.values import Value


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
        halves = values.index(items[rule.right], np.s_[rule.gap :])
        return values.move_axis(values.pad(halves, semiring.zero(), 0, rule.gap), 1, 0)

    # Rule after rule, a row for each end of a span, along which the left half's last position runs.
    # The rule after the last one has no split, and fills in where an item has fewer rules.
    lefts = values.concatenate([*(items[rule.left] for rule in recurrence.rules), zero])
    rights = values.concatenate([*map(by_last, recurrence.rules), zero])
    own_weights = values.merge_axes(values.concatenate([weights.get(item, one) for item in names]))
    numbers = [[*map(recurrence.rules.index, recurrence.rules_for(item))] for item in names]
    recipes = [(names.index(r.left), names.index(r.right), r.gap) for r in recurrence.rules]

    def rule_number(item: Array, alternative: int) -> Array:
        by_item = [row[alternative] if alternative < len(row) else len(recipes) for row in numbers]
        return _look_up(by_item, item)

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
        number = _look_up(rules, alternative)
        left, right, gap = (_look_up(column, number) for column in zip(*recipes, strict=True))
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

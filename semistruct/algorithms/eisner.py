"""Eisner's algorithm for projective dependency trees (Eisner, 1996).

Position 0 is the root. Over a span, `right` is its first word with all that it governs to its
right, and `left` is the mirror image. `right_arc` and `left_arc` join the two ends by an arc.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from semistruct.algorithms import span_rules
from semistruct.algorithms.chart import by_width
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights
from semistruct.algorithms.sweep import Charts
from semistruct.semirings import values
from semistruct.semirings.values import Value

EISNER = Recurrence(
    rules=(
        Rule(builds=("right_arc", "left_arc"), left="right", right="left", gap=1),
        Rule(builds=("right",), left="right_arc", right="right", gap=0),
        Rule(builds=("left",), left="left", right="left_arc", gap=0),
    ),
    leaves=("right", "left"),
    goal="right",
)


def single_root(size: int, length: Int[Array, ""]) -> Bool[Array, "size size"]:
    """Where `right` may stand if the root has one dependent: it covers no word or all of them."""
    first, last = jnp.ogrid[:size, :size]
    return (first > 0) | (last == 0) | (last == length)


def weigh(arcs: Value, right: Value | None = None) -> Weights:
    """The weights of `EISNER` from `arcs[head, dependent]`, and a weight on `right` if any."""
    matrices = {"right_arc": arcs, "left_arc": values.move_axis(arcs, 1, 0), "right": right}
    return {item: by_width(matrix) for item, matrix in matrices.items() if matrix is not None}


def backtrace(
    chooser: Chooser, weights: Weights, charts: Charts, length: Int[Array, ""], token: Token
) -> Int[Array, " n"]:
    """The head of each of `length` words, in the tree that `token` asks for."""
    size = charts["right"].size
    nodes = span_rules.backtrace(chooser, EISNER, weights, charts, length + 1, 2 * size - 2, token)
    first, last = nodes.start, nodes.start + nodes.width
    rightward = nodes.item == EISNER.items.index("right_arc")
    is_arc = (nodes.width > 0) & (rightward | (nodes.item == EISNER.items.index("left_arc")))
    dependents = jnp.where(is_arc, jnp.where(rightward, last, first), 0)
    return jnp.full(size, -1, jnp.int32).at[dependents].set(jnp.where(rightward, first, last))[1:]

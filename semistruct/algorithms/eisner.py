"""Projective dependency trees (Eisner, 1996), and adjacent siblings (McDonald and Pereira, 2006).

Position 0 is the root. Over a span, `right` is its first word with all that it governs to its
right, and `left` is the mirror image. `right_arc` and `left_arc` join the two ends by an arc.
`between` is all that lies from one sibling to the next.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semistruct.algorithms import span_backtrace
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.span_rules import Recurrence, Rule, Weights
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

_COMPLETIONS = (
    Rule(builds=("right",), left="right_arc", right="right", gap=0),
    Rule(builds=("left",), left="left", right="left_arc", gap=0),
)

FIRST_ORDER = Recurrence(
    rules=(
        Rule(builds=("right_arc", "left_arc"), left="right", right="left", gap=1),
        *_COMPLETIONS,
    ),
    leaves=("right", "left"),
    goal="right",
)

SECOND_ORDER = Recurrence(
    rules=(
        Rule(builds=("between",), left="right", right="left", gap=1),
        Rule(builds=("right_arc",), left="word", right="left", gap=1),
        Rule(("right_arc",), left="right_arc", right="between", gap=0, split_weight="rightward"),
        Rule(builds=("left_arc",), left="right", right="word", gap=1),
        Rule(("left_arc",), left="between", right="left_arc", gap=0, split_weight="leftward"),
        *_COMPLETIONS,
    ),
    leaves=("word", "right", "left"),
    goal="right",
)


def single_root(size: int, length: Int[Array, ""]) -> Bool[Array, "size size"]:
    """Where `right` may stand if the root has one dependent: it covers no word or all of them."""
    first, last = jnp.ogrid[:size, :size]
    return (first > 0) | (last == 0) | (last == length)


def weigh(
    semiring: Semiring, arcs: Value, right: Value | None = None, siblings: Value | None = None
) -> tuple[Recurrence, Weights]:
    """The recurrence for `arcs[head, dependent]` and `siblings[head, dependent, sibling]`."""
    matrices = {"right_arc": arcs, "left_arc": values.move_axis(arcs, 1, 0), "right": right}
    weights = {item: matrix for item, matrix in matrices.items() if matrix is not None}
    if siblings is None:
        return FIRST_ORDER, weights
    weights["rightward"] = siblings
    weights["leftward"] = values.move_axis(siblings, 1, 0)
    if right is not None:
        # The root reaches a second dependent from its first, and owes `right`'s weight up to there.
        owed = values.index(right, np.s_[:, None])
        weights["rightward"] = semiring.times(weights["rightward"], owed)
    return SECOND_ORDER, weights


def backtrace(
    chooser: Chooser,
    recurrence: Recurrence,
    weights: Weights,
    items: dict[str, Value],
    length: Int[Array, ""],
    token: Token,
) -> tuple[Int[Array, " n"], Token]:
    """Each word's head in the tree that `token` asks for, and the token left for that arc."""
    size = values.length(items)
    most_splits = (size - 1) * (2 if recurrence is FIRST_ORDER else 3)
    nodes = span_backtrace.backtrace(
        chooser, recurrence, weights, items, length + 1, most_splits, token
    )
    first, last = nodes.start, nodes.start + nodes.width
    rightward = nodes.item == recurrence.items.index("right_arc")
    is_arc = (nodes.width > 0) & (rightward | (nodes.item == recurrence.items.index("left_arc")))
    dependents = jnp.where(is_arc, jnp.where(rightward, last, first), 0)
    arc_of = jnp.zeros(size, jnp.int32).at[dependents].set(jnp.arange(len(first), dtype=jnp.int32))
    return values.index((jnp.where(rightward, first, last), nodes.token), arc_of[1:])

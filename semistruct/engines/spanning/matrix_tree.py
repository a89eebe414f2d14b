"""The sum over all spanning trees that hang from node 0, with no subtraction.

Nodes are eliminated from last to second. A node's pivot is the sum of the arcs that still enter
it, each route `head -> node -> dependent` joins the arc `head -> dependent` divided by that pivot,
and the total is the product of the pivots. This is the determinant of the matrix-tree theorem,
computed as the directed star-mesh transform (Fomin, Grigoriev and Koshevoy, 2016).

For trees in which the root has one dependent, the root's arc is left out of every pivot but the
last. The node that is kept for last must then be able to reach all the words, and by arcs that
are not negligible: see `reweighting.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.portable import sweep
from semistruct.engines.portable.chart import LANES, plan_stages
from semistruct.engines.portable.sweep import Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class Layout(NamedTuple):
    """The number of words, and whether the root has one dependent."""

    length: Int[Array, ""]
    single_root: bool

    def in_pivot(self, node: Int[Array, ""], heads: Int[Array, " heads"]) -> Bool[Array, " heads"]:
        """Which of the arcs from `heads` into `node` count toward its pivot."""
        return (heads > 0) | (node == 1) | jnp.logical_not(self.single_root)


class Elimination(NamedTuple):
    """What each node had when its turn came, from the last node to the root."""

    pivots: Value  # [turn]
    # [side, turn, other node]. Side 0 is the incoming arcs over the pivot, and 1 the outgoing.
    arcs: Value


class _Rows(NamedTuple):
    """`cells[side, turn]`, which the sweep writes a turn at a time."""

    cells: Value

    def with_row(self, turn: Int[Array, ""], row: Value) -> "_Rows":
        return _Rows(values.put(self.cells, turn, values.index(row, np.s_[:, None]), axis=1))


def _step(spans: Spans, done: dict[str, _Rows], inputs: tuple[Semiring, Layout]) -> dict:
    (semiring, layout), earlier = inputs, done["arcs"].cells
    node, others = spans.rows["node"], jnp.arange(spans.stage.count)
    via = values.index(values.take(earlier, node, axis=2), np.s_[::-1, :, None])
    routes = jax.vmap(semiring._dot)(via, earlier)
    direct = values.index(spans.rows["arcs"], np.s_[:, : len(others)])
    arcs = values.select(others[None] < node, semiring._plus(direct, routes), semiring.zero())

    counted = layout.in_pivot(node, others)
    pivot = semiring.sum(values.select(counted, values.index(arcs, 0), semiring.zero()), 0)
    pivot = values.select((node > 0) & (node <= layout.length), pivot, semiring.one())
    shares = semiring.divide(arcs, values.index(pivot, np.s_[None, None]))
    arcs = values.select(jnp.arange(2) == 0, shares, arcs)
    return {"pivots": values.index(pivot, None), "arcs": arcs}


def eliminate(semiring: Semiring, arcs: Value, layout: Layout) -> Elimination:
    """Remove every node of `arcs[head, dependent]`, from the highest down."""
    size = values.length(arcs)
    both = values.move_axis(values.stack([values.move_axis(arcs, 1, 0), arcs]), 0, 1)
    both = values.resize(values.index(both, np.s_[::-1]), semiring.zero(), size, 2, size + LANES)
    tables = {"node": jnp.arange(size, dtype=jnp.int32)[::-1], "arcs": both}

    pivots = _Rows(values.full_like(values.index(arcs, np.s_[:1]), semiring.one()))
    rows, finished = values.index(values.move_axis(both, 0, 1), np.s_[:, :0]), []
    # The turns of a stage share a loop, with room for the nodes that remain.
    for stage in plan_stages(size, lowest=0, most=2):
        rows = values.resize(rows, semiring.zero(), 2, stage.high, stage.count)
        done = {"pivots": pivots, "arcs": _Rows(rows)}
        done = sweep.fill((_step,), (stage,), done, (semiring, layout), tables)
        pivots, rows = done["pivots"], done["arcs"].cells
        new = values.move_axis(values.index(rows, np.s_[:, stage.low :]), 1, 0)
        finished.append(values.resize(new, semiring.zero(), values.length(new), 2, size + LANES))
    by_turn = values.concatenate(finished)
    return Elimination(values.index(pivots.cells, 0), values.move_axis(by_turn, 0, 1))


def first_word(among: Bool[Array, " nodes"]) -> Int[Array, ""]:
    """The first of the marked words, or else node 1."""
    first = jnp.where(among, jnp.arange(len(among), dtype=jnp.int32), len(among)).min()
    return jnp.maximum(first % len(among), 1)


def kept_for_last(order: Int[Array, " nodes"], word: Int[Array, ""]) -> Int[Array, " nodes"]:
    """`order` with `word` moved up to just after the root."""
    places = jnp.arange(len(order))
    is_passed = (places > 1) & (places <= jnp.where(order == word, places, 0).sum())
    return jnp.where(places == 1, word, jnp.where(is_passed, jnp.roll(order, 1), order))


def permuted(arcs: Value, order: Int[Array, " nodes"]) -> Value:
    """`arcs` with `order[i]` as node `i`."""
    return jax.tree.map(
        lambda leaf: leaf.at[order[:, None], order].get(
            mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
        ),
        arcs,
    )


def total(semiring: Semiring, arcs: Value, layout: Layout) -> Value:
    """The sum over all trees."""
    return semiring._product(eliminate(semiring, arcs, layout).pivots)


def heads_of_last(
    semiring: Semiring, arcs: Value, order: Int[Array, " nodes"], layout: Layout
) -> Value:
    """By head, the sum over the trees that give `order[1]` that head, up to a common factor.

    Under a single root, it is enough that `order[1]` or `order[2]` can reach all the words.
    """
    size = values.length(arcs)
    nodes = jnp.arange(size)
    elimination = eliminate(semiring, permuted(arcs, order), layout)
    shares = values.index(elimination.arcs, np.s_[0, ::-1, :size])

    # How readily a walk up the arcs reaches the root before it meets the last word.
    def step(escapes: Value, inputs: tuple[Array, Value]) -> tuple[Value, None]:
        escape = semiring._dot(inputs[1], escapes)
        return values.select(nodes != inputs[0], escapes, escape), None

    one = values.full_like(values.index(arcs, 0), semiring.one())
    escapes = values.select(nodes == 0, one, semiring.zero())
    if size > 2:
        # If the last word hardly reaches node 2, that pivot is tiny and its escape dwarfs the
        # root's. So both are scaled to sum to one. If the pivot is zero, so is the root's.
        pivot = values.index(elimination.pivots, np.s_[-3:-2])
        escapes = semiring.times(escapes, semiring.divide(pivot, pivot))
        escapes = values.select(nodes != 2, escapes, values.index(shares, (2, 0)))
        escapes = semiring.divide(escapes, values.index(semiring.sum(escapes, 0), None))
        escapes, _ = lax.scan(step, escapes, values.index((nodes, shares), np.s_[3:]))
    places = jnp.zeros_like(order).at[order].set(nodes.astype(order.dtype))
    return semiring.times(values.take(arcs, order[1], axis=1), values.index(escapes, places))

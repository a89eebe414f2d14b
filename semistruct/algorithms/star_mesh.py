"""The sum over all spanning trees that hang from node 0, with no subtraction.

Nodes are eliminated from last to second. A node's pivot is the sum of the arcs that still enter
it, each route `head -> node -> dependent` joins the arc `head -> dependent` divided by that pivot,
and the total is the product of the pivots. This is the determinant of the matrix-tree theorem,
computed as the directed star-mesh transform (Fomin, Grigoriev and Koshevoy, 2016).

For trees in which the root has one dependent, the root's arc is left out of every pivot but the
last. The node that is kept for last must then be able to reach all the words.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import LANES, Chart, plan_stages
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class Layout(NamedTuple):
    """The number of words, the word to eliminate last, and whether the root has one dependent."""

    length: Int[Array, ""]
    last: Int[Array, ""]
    single_root: Bool[Array, ""]

    def order(self, size: int) -> Int[Array, " size"]:
        """The nodes with `last` and node 1 swapped. It is its own inverse."""
        nodes = jnp.arange(size)
        return jnp.where(nodes == 1, self.last, jnp.where(nodes == self.last, 1, nodes))


def _step(spans: Spans, charts: Charts, inputs: tuple[Semiring, Layout]) -> dict[str, Value]:
    """Eliminate one node. Its row of each chart covers the nodes that remain, as if by width."""
    semiring, layout = inputs
    node, others = charts["shares"].size - 1 - spans.width, jnp.arange(spans.stage.count)
    shares, outgoing = (
        charts[name].growing_right(0, 0, spans.stage.high, spans.stage.count)
        for name in ("shares", "outgoing")
    )

    def with_routes(direct: str, ends: Value, via: Value) -> Value:
        routes = semiring._dot(ends, values.index(via, np.s_[:, node, None]))
        arcs = semiring.sum(values.stack([spans.weights(direct), routes]), 0)
        return values.select(others < node, arcs, semiring.zero())

    incoming = with_routes("incoming", shares, outgoing)
    counted = (others > 0) | (node == 1) | ~layout.single_root
    pivot = semiring.sum(values.select(counted, incoming, semiring.zero()), 0)
    pivot = values.select((node > 0) & (node <= layout.length), pivot, semiring.one())
    return {
        "pivots": values.index(pivot, None),
        "shares": semiring.divide(incoming, values.index(pivot, None)),
        "outgoing": with_routes("outgoing", outgoing, shares),
    }


def eliminate(semiring: Semiring, arcs: Value, layout: Layout) -> Charts:
    """The pivot, the shares of the incoming arcs and the outgoing arcs of each node in turn."""
    size = values.length(arcs)
    order = layout.order(size)

    def table(matrix: Value) -> Value:
        columns = values.index(values.move_axis(values.index(matrix, order[::-1]), 1, 0), order)
        return values.move_axis(values.pad(columns, semiring.zero(), 0, LANES), 1, 0)

    tables = {"outgoing": table(arcs), "incoming": table(values.move_axis(arcs, 1, 0))}
    empty = Chart.empty(size, 0, values.index(arcs, 0), semiring.zero())
    charts = dict.fromkeys(["pivots", "shares", "outgoing"], empty)
    return sweep.fill((_step,), plan_stages(size, 0, most=2), charts, (semiring, layout), tables)


def pivots(charts: Charts) -> Value:
    """The pivots, whose product is the sum over all trees."""
    return values.index(charts["pivots"].growing_right(0, 0, charts["pivots"].size, 1), np.s_[:, 0])


def total(semiring: Semiring, arcs: Value, layout: Layout) -> Value:
    """The sum over all trees."""
    return semiring._product(pivots(eliminate(semiring, arcs, layout)))


def heads_of_last(semiring: Semiring, arcs: Value, layout: Layout) -> Value:
    """By head, the sum over the trees that give the last word that head, up to a common factor."""
    size = values.length(arcs)
    nodes = jnp.arange(size)
    shares = values.index(eliminate(semiring, arcs, layout)["shares"].table(), np.s_[::-1, :size])

    # How readily a walk up the arcs reaches the root before it meets the last word.
    def step(escapes: Value, inputs: tuple[Array, Value]) -> tuple[Value, None]:
        escape = semiring._dot(inputs[1], escapes)
        return values.select(nodes != inputs[0], escapes, escape), None

    one = values.full_like(values.index(arcs, 0), semiring.one())
    from_root = values.select(nodes == 0, one, semiring.zero())
    escapes, _ = lax.scan(step, from_root, values.index((nodes, shares), np.s_[2:]))
    into_last = values.index(arcs, np.s_[:, layout.last])
    return semiring.times(into_last, values.index(escapes, layout.order(size)))

"""CKY over spans with head words, in O(n^4) (Eisner and Satta, 1999).

A cell holds one weight per word. For a word inside the span, it is the span headed by that word.
For a word outside, it is the span as that word's dependent, with its own head summed out. The
head of a parent is inside just one of its children, so a split is an elementwise product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import Chart, Index, by_width, overrun, plan_stages
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, choose_labels, to_chart, unfold
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.values import Value


class HeadedSpans(NamedTuple):
    """A sentence's weights, as semiring values. Words count from 0."""

    spans: Value  # [first, last, label]
    arcs: Value  # [head, dependent]
    root: Value  # [head]
    heads: Value | None = None  # [first, last, head]


def _covers(start: Index, width: Index, size: int) -> Bool[Array, "*spans size"]:
    distances = jnp.arange(size) - jnp.asarray(start)[..., None]
    return (distances >= 0) & (distances <= width)


def _cells(attach: LinearMap, width: Index, children: Value, weights: dict[str, Value]) -> Value:
    """A row of cells `[start, word]`, from the sums over its children and its own weights."""
    semiring, count = attach.semiring, values.length(children)
    headed = semiring.times(children, values.index(weights["spans"], np.s_[:count, None]))
    if weights["heads"] is not None:
        headed = semiring.times(headed, values.index(weights["heads"], np.s_[:count]))
    starts, size = jnp.arange(count), values.length(attach.matrix)
    inside = _covers(starts, width, size) & (starts + width < size)[:, None]
    headed = values.select(inside, headed, semiring.zero())
    return values.select(inside, headed, jax.vmap(attach.__call__)(headed))


def _step(spans: Spans, charts: Charts, attach: LinearMap) -> dict[str, Value]:
    children = attach.semiring._dot(*spans.halves(charts["cell"], charts["cell"], gap=1))
    return {"cell": _cells(attach, spans.width, children, spans.rows)}


def inside(semiring: Semiring, weights: HeadedSpans) -> Chart:
    """The cells of all spans."""
    size = values.length(weights.root)
    tables = by_width({"spans": semiring.sum(weights.spans, 2), "heads": weights.heads})
    attach = LinearMap(semiring, values.move_axis(weights.arcs, 1, 0))
    childless = values.full_like(weights.arcs, semiring.one())
    words = _cells(attach, 0, childless, values.index(tables, 0))
    stages = plan_stages(size, lowest=1, lanes=1)
    chart = Chart.empty(size, overrun(stages), words, semiring.zero()).with_row(0, words)
    return sweep.fill((_step,), stages, {"cell": chart}, attach, tables)["cell"]


def total(semiring: Semiring, weights: HeadedSpans, chart: Chart, length: Int[Array, ""]) -> Value:
    """The sum over all trees of the first `length` words. Later words' arcs must be zero."""
    return semiring._dot(chart.at(length - 1, 0), weights.root)


def backtrace(
    chooser: Chooser, weights: HeadedSpans, chart: Chart, length: Int[Array, ""], token: Token
) -> Int[Array, "n n 2"]:
    """The label and the head of each span of the tree that `token` asks for."""
    semiring, size = chooser.semiring, chart.size
    splits = jnp.arange(size, dtype=jnp.int32)

    def child(head: Array, start: Array, width: Array, token: Token) -> Node:
        inside = _covers(start, width, size)
        headed = values.select(inside, chart.at(width, start), semiring.zero())
        own_head, (own_token, _) = chooser.choose([headed, values.index(weights.arcs, head)], token)
        head, token = values.select(inside[head], (head, token), (own_head, own_token))
        return Node(head, start, width, token)

    def split(node: Node) -> tuple[Node, Node, Token]:
        halves = [
            chart.at(splits, node.start),
            chart.at(node.width - 1 - splits, node.start + splits + 1),
        ]
        labels = values.index(weights.spans, np.s_[node.start, node.start + node.width, None])
        factors = [*values.index(halves, np.s_[:, node.item]), semiring.sum(labels, 1)]
        width, (left_token, right_token, own_token) = chooser.choose(factors, node.token)
        return (
            child(node.item, node.start, width, left_token),
            child(node.item, node.start + width + 1, node.width - 1 - width, right_token),
            own_token,
        )

    head, (token, _) = chooser.choose([chart.at(length - 1, 0), weights.root], token)
    nodes = unfold(split, Node(head, jnp.int32(0), length - 1, token), size - 1)
    labels = choose_labels(chooser, weights.spans, nodes)
    return jnp.stack([to_chart(nodes, labels, size), to_chart(nodes, nodes.item, size)], -1)

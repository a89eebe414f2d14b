"""Questions about the spanning trees under node 0, each sent to the algorithm that answers it.

Each takes the log-scores of one example, which must be `-inf` outside `graph.usable`. A tree is
each word's head, without a slot for the root. It is -1 in the padding, and if there is no tree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from semistruct.engines.decoding.requests import Distinct, Request, Samples, Top
from semistruct.engines.decoding.spanning_distinct import distinct_trees
from semistruct.engines.decoding.spanning_k_best import best_trees
from semistruct.engines.spanning import (
    edmonds,
    matrix_tree,
    matrix_tree_averages,
    matrix_tree_products,
    sampling,
)
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.reweighting import heads_first
from semistruct.semirings import numerics, values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.entropy import Divergence, Entropy
from semistruct.semirings.expectation import Expectation
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value


class Graph(NamedTuple):
    """What is known about the trees apart from their weights."""

    # At `[head, dependent]`, whether some tree has that arc.
    usable: Bool[Array, "nodes nodes"]
    length: Int[Array, ""]
    single_root: bool

    @property
    def is_word(self) -> Bool[Array, " nodes"]:
        """The nodes that need a head."""
        nodes = jnp.arange(len(self.usable))
        return (nodes > 0) & (nodes <= self.length)

    @property
    def layout(self) -> Layout:
        """What an elimination needs to know."""
        return Layout(self.length, self.single_root)


def total(
    semiring: Semiring, weights: Value, arcs: Float[Array, "nodes nodes labels"], graph: Graph
) -> Value:
    """The sum over all trees. `weights` are the `arcs`, lifted and summed over their labels."""
    if type(semiring) is Log:
        return matrix_tree_products.log_partition(weights, graph.layout)
    if type(semiring) is Max:
        return best(weights, graph)[1]
    if type(semiring) is Entropy:
        return matrix_tree_averages.entropy(weights, graph.layout)
    if type(semiring) is Expectation:
        return matrix_tree_averages.expectation(weights, graph.layout)
    if type(semiring) is Divergence:
        return matrix_tree_averages.divergence(semiring, weights, graph.layout)
    if type(semiring).divide is Semiring.divide:
        raise IntractableError(
            f"spanning trees cannot be summed in {type(semiring).__name__}, which has no `divide`: "
            "with sums and products alone, that takes exponential time"
        )
    # Any other semiring may read scores in its own way, so it gets them unchanged.
    heads = edmonds.best_heads(
        numerics.peak(arcs, 2) * edmonds.headroom(len(arcs)), graph.single_root
    )
    order = heads_first(heads, graph.length)
    return matrix_tree.total(semiring, matrix_tree.permuted(weights, order), graph.layout)


def lowered(semiring: Semiring, total: Value) -> Any:
    """`semiring.lower`, except that a log Z which has overflowed keeps its marginals."""
    return total if type(semiring) is Log else semiring.lower(total)


def decode(
    arcs: Float[Array, "nodes nodes labels"], graph: Graph, request: Request
) -> tuple[Int[Array, "size n"], Int[Array, "size n"], Float[Array, " size"]]:
    """The heads and labels of the trees that are asked for, and for `Top`, their scores.

    Otherwise the scores are 0, since a tree that does not exist is -1 already.
    """
    if isinstance(request, Top):
        return k_best(arcs, graph, request.size)
    words = jnp.arange(1, len(arcs))

    def draw_labels(key: PRNGKeyArray, heads: Array) -> Array:
        return jax.random.categorical(key, numerics.log_normalise(arcs[heads, words], 1)[2])

    if isinstance(request, Samples):
        for_heads, for_labels = jax.vmap(jax.random.split, out_axes=1)(request.keys)
        heads = sampling.sample(Log().sum(arcs, 2), graph.layout, for_heads)[:, 1:]
        heads = jnp.where(_has_head(arcs, graph), heads, -1)
        labels = jax.vmap(draw_labels)(for_labels, heads)
    elif isinstance(request, Distinct):
        trees, exists = distinct_trees(arcs, graph.single_root, request)
        heads = jnp.where(exists[:, None] & _has_head(arcs, graph), trees[:, 1:, 0], -1)
        labels = trees[:, 1:, 1]
    else:
        heads = best(Max().sum(arcs, 2), graph)[0][None]
        labels = arcs[heads, words].argmax(2)
    labels = jnp.where(heads < 0, -1, labels).astype(heads.dtype)
    return heads, labels, jnp.zeros(request.size, arcs.dtype)


def best(
    arcs: Float[Array, "nodes nodes"], graph: Graph
) -> tuple[Int[Array, " n"], Float[Array, ""]]:
    """The best tree and its score. A score that overflows is `-inf`, but still has its tree."""
    heads = edmonds.best_heads(arcs * edmonds.headroom(len(arcs)), graph.single_root)
    score = edmonds.tree_score(arcs, heads, graph.is_word)
    return jnp.where(_has_head(arcs, graph), heads[1:], -1), score


def k_best(
    arcs: Float[Array, "nodes nodes labels"], graph: Graph, k: int
) -> tuple[Int[Array, "k n"], Int[Array, "k n"], Float[Array, " k"]]:
    """The heads, labels and scores of the `k` best trees, best first, then -1 and `-inf`."""
    heads, labels, exists = best_trees(arcs, graph.is_word, graph.single_root, k)
    scores = arcs[heads, jnp.arange(len(arcs)), labels].sum(1, where=graph.is_word)
    scores = numerics.nan_where(jnp.isnan(arcs).any(), jnp.where(exists, scores, -jnp.inf))
    # Rounding can swap two that nearly tie.
    order = jnp.argsort(-lax.stop_gradient(scores), stable=True)
    is_filled = exists[:, None] & graph.is_word
    heads, labels = (jnp.where(is_filled, slots, -1)[order, 1:] for slots in (heads, labels))
    return heads, labels, scores[order]


def max_marginals(arcs: Float[Array, "nodes nodes"], graph: Graph) -> Float[Array, "nodes nodes"]:
    """For each arc, the best score of a tree that has it."""
    nodes, scale = jnp.arange(len(arcs), dtype=jnp.int32), edmonds.headroom(len(arcs))
    heads = edmonds.best_heads(arcs * scale, graph.single_root)
    # While the root's dependent in the best tree remains, no pivot is worse than that tree needs.
    order = matrix_tree.kept_for_last(nodes, matrix_tree.first_word(heads == 0))

    def column(word: Array) -> Array:
        last = matrix_tree.kept_for_last(order, word)
        scores = matrix_tree.heads_of_last(Max(), arcs * scale, last, graph.layout)
        return numerics.shifted(scores, numerics.maximum(scores, 0), 0)

    regrets = values.pad(lax.map(column, nodes[1:]), -jnp.inf, 1, 0).T
    scores = edmonds.tree_score(arcs * scale, heads, graph.is_word) + regrets
    return jnp.where(graph.usable, scores / scale, -jnp.inf)


def _has_head(arcs: Float[Array, "nodes nodes ..."], graph: Graph) -> Bool[Array, " n"]:
    return graph.is_word[1:] & graph.usable.any() & ~jnp.isnan(arcs).any()

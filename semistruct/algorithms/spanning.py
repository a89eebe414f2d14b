"""Questions about the spanning trees under node 0, each sent to the algorithm that answers it.

`usable[head, dependent]` marks the arcs that are in some tree, and the other arcs must be zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.algorithms import edmonds, reachability, star_mesh, star_mesh_gradient
from semistruct.algorithms.choosers import Best, Chooser, Ranked, Token
from semistruct.algorithms.star_mesh import Layout
from semistruct.semirings import numerics, values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value


class Graph(NamedTuple):
    """What is known about the trees apart from their weights."""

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
        """An order of elimination. A word that can be a single root's dependent reaches all."""
        last = jnp.maximum(jnp.argmax(self.usable[0]), 1) if self.single_root else 1
        return Layout(self.length, jnp.int32(last), jnp.array(self.single_root))


def total(semiring: Semiring, arcs: Value, graph: Graph) -> Value:
    """The sum over all trees."""
    if type(semiring) is Log:
        return star_mesh_gradient.log_partition(arcs, graph.layout)
    if type(semiring) is Max:
        return decoder(Best(), arcs, graph)[0]
    if type(semiring) is KBest:
        return decoder(Ranked(semiring.k), arcs, graph)[0]
    if type(semiring).divide is Semiring.divide:
        raise IntractableError(
            f"spanning trees cannot be summed in {type(semiring).__name__}, which has no `divide`: "
            "with sums and products alone, that takes exponential time"
        )
    return star_mesh.total(semiring, arcs, graph.layout)


def decoder(
    chooser: Chooser, arcs: Value, graph: Graph
) -> tuple[Value, Callable[[Token], tuple[Int[Array, " n"], Token]]]:
    """The total, and a function from a token to each word's head and the token for that arc."""
    if isinstance(chooser, Best):
        heads = edmonds.best_heads(arcs, graph.single_root)
        best = edmonds.tree_score(arcs, heads, graph.is_word, graph.single_root)
        return best, lambda _: (heads[1:], None)
    if isinstance(chooser, Ranked):
        ranking = edmonds.best_trees(arcs, graph.is_word, graph.single_root)
        return ranking.scores, lambda rank: (ranking.heads[rank, 1:], ranking.ranks[rank, 1:])
    log_partition = star_mesh.total(Log(), arcs, graph.layout)
    return log_partition, lambda key: _sample(chooser, lax.stop_gradient(arcs), graph, key)


def _sample(
    chooser: Chooser, arcs: Float[Array, "nodes nodes"], graph: Graph, key: Token
) -> tuple[Int[Array, " n"], Token]:
    """Draw one word's head at a time, given the heads so far.

    Until a single root has its dependent, the next word is the last head drawn: it too can reach
    all the words. From then on the root has no other arc, and any order will do.
    """
    nodes = jnp.arange(len(arcs), dtype=jnp.int32)

    def draw(state: tuple[Array, Array, Layout], key: Token) -> tuple[tuple, None]:
        arcs, heads, layout = state
        head, _ = chooser.choose([star_mesh.heads_of_last(Log(), arcs, layout)], key)
        is_word, is_head = nodes == layout.last, nodes[:, None] == head
        takes_root = layout.single_root & (head == 0)
        rivals = jnp.where(is_word, ~is_head, is_head & takes_root)
        heads = jnp.where(is_word & (heads < 0), head, heads)
        climbing = layout.single_root & ~takes_root
        pending = jnp.argmax(graph.is_word & (heads < 0)).astype(jnp.int32)
        following = jnp.where(climbing, head, jnp.maximum(pending, 1))
        return (
            jnp.where(rivals, -jnp.inf, arcs),
            heads,
            Layout(graph.length, following, climbing),
        ), None

    head_keys, arc_keys = jax.random.split(key, (2, len(arcs) - 1))
    (_, heads, _), _ = lax.scan(draw, (arcs, jnp.full_like(nodes, -1), graph.layout), head_keys)
    return heads[1:], arc_keys


def max_marginals(arcs: Float[Array, "nodes nodes"], graph: Graph) -> Float[Array, "nodes nodes"]:
    """For each arc, the best score of a tree that has it."""
    # The root rule has no bearing on the head of a word that cannot reach all the others.
    bound = graph.single_root & reachability.reaches_all(graph.usable, graph.is_word)

    def column(word: Array) -> Array:
        layout = Layout(graph.length, word, bound[word])
        scores = star_mesh.heads_of_last(Max(), arcs, layout)
        return numerics.shifted(scores, numerics.maximum(scores, 0), 0)

    regrets = lax.map(column, jnp.arange(1, len(arcs), dtype=jnp.int32))
    regrets = values.pad(regrets, -jnp.inf, 1, 0).T
    return jnp.where(graph.usable, total(Max(), arcs, graph) + regrets, -jnp.inf)

"""The k best spanning trees, by splitting the trees that remain into disjoint sets (Lawler, 1972).

Without its best tree, a set splits into one subset per word: the trees that agree with the best
before that word, and differ at it. So a set takes one row to describe, and k trees take memory
proportional to k times the nodes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.decoding.tournament import Tournament
from semistruct.engines.spanning import edmonds
from semistruct.semirings import numerics, values


class _Trees(NamedTuple):
    """The trees that have `heads` and `ranks` before `word`. A rank counts an arc's labels."""

    heads: Int[Array, " nodes"]
    ranks: Int[Array, " nodes"]
    word: Int[Array, ""]
    # By head, how many of the best labels of its arc into `word` are ruled out.
    spent: Int[Array, " nodes"]

    def subset(self, word: Int[Array, ""]) -> "_Trees":
        """Those that first differ from `heads` and `ranks` at `word`, from `self.word` on."""
        is_head = jnp.arange(len(self.heads)) == self.heads[word]
        return self._replace(word=word, spent=jnp.where(word == self.word, self.spent, 0) + is_head)


class _Search(NamedTuple):
    """The latest tree, and tables with a row for each one before it."""

    last: _Trees
    exists: Bool[Array, ""]
    # Each tree's set, flattened.
    found: Int[Array, "k fields"]
    # By word, the best score in that subset, if its tree is yet to be taken.
    waiting: Float[Array, "k nodes"]
    # The best of each row.
    queue: Tournament
    # The row that the latest tree came from, and what is left in it: a write still to be made.
    taken: tuple[Int[Array, ""], Float[Array, " nodes"]]


def best_trees(
    arcs: Float[Array, "nodes nodes labels"],
    is_word: Bool[Array, " nodes"],
    single_root: bool,
    k: int,
) -> tuple[Int[Array, "k nodes"], Int[Array, "k nodes"], Bool[Array, " k"]]:
    """The heads and labels of the `k` best trees, best first, and which of those trees exist."""
    size = len(arcs)
    nodes = jnp.arange(size, dtype=jnp.int32)
    options, labels = lax.top_k(lax.stop_gradient(arcs), min(k, arcs.shape[2]))
    # What all of a word's arcs share would only round away the differences between trees.
    options *= edmonds.headroom(size)
    options -= numerics.finite_or_zero(numerics.maximum(options[..., 0], 0))[:, None]

    def option(heads: Array, words: Array, ranks: Array) -> Array:
        return options.at[heads, words, ranks].get(mode="fill", fill_value=-jnp.inf)

    def solve(trees: _Trees) -> tuple[_Trees, Array]:
        """The same set, with its best tree as `heads` and `ranks`, and that tree's score."""
        is_fixed, is_split = nodes < trees.word, nodes == trees.word
        fixed = option(trees.heads, nodes, trees.ranks)
        fixed = jnp.where(nodes[:, None] == trees.heads, fixed, -jnp.inf)
        split = option(nodes, trees.word, trees.spent)[:, None]
        scores = jnp.where(is_fixed, fixed, jnp.where(is_split, split, options[..., 0]))
        heads = edmonds.best_heads(scores, single_root)
        ranks = jnp.where(is_fixed, trees.ranks, jnp.where(is_split, trees.spent[heads], 0))
        return trees._replace(heads=heads, ranks=ranks), edmonds.tree_score(scores, heads, is_word)

    def next_best(search: _Search, rank: Array) -> tuple[_Search, tuple]:
        """Split the last tree's set. Only scores wait in the queue, so solve its winner again."""
        last, exists, found, waiting, queue, taken = search
        scores = jax.vmap(lambda word: solve(last.subset(word))[1])(nodes)
        scores = jnp.where(is_word & (nodes >= last.word) & exists, scores, -jnp.inf)
        # XLA copies a whole table unless a step writes it before reading, and under `vmap`, at
        # a row that depends on the example. The last row is spare.
        rank = jnp.where(exists, rank, k - 1)
        found = values.put(found, rank, ravel_pytree(last)[0][None])
        for slot, row in taken, (rank, scores):
            waiting, queue = values.put(waiting, slot, row[None]), queue.with_score(slot, row.max())

        parent = queue.winner()
        scores = values.take(waiting, parent)
        word = numerics.first_best(scores)
        last, _ = solve(unflatten(values.take(found, parent)).subset(word))
        exists, taken = scores[word] > -jnp.inf, (parent, scores.at[word].set(-jnp.inf))
        return _Search(last, exists, found, waiting, queue, taken), (last.heads, last.ranks, exists)

    best, score = solve(_Trees(0 * nodes, 0 * nodes, jnp.int32(0), 0 * nodes))
    fields, unflatten = ravel_pytree(best)
    waiting = jnp.full((k, size), -jnp.inf, arcs.dtype)
    start = _Search(
        last=best,
        exists=score > -jnp.inf,
        found=jnp.zeros((k, len(fields)), fields.dtype),
        waiting=waiting,
        queue=Tournament.empty(k, arcs.dtype),
        taken=(jnp.int32(0), waiting[0]),
    )
    _, later = lax.scan(next_best, start, jnp.arange(k - 1, dtype=jnp.int32))
    first = values.index((best.heads, best.ranks, start.exists), None)
    heads, ranks, exists = values.concatenate([first, later])
    return heads, labels.at[heads, nodes, ranks].get(mode="clip"), exists

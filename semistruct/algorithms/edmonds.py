"""The best spanning tree (Chu and Liu, 1965; Edmonds, 1967), and the k best (Lawler, 1972)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.semirings import numerics

_first_best = jax.vmap(numerics.first_best, 1)


class _Contraction(NamedTuple):
    """Groups of nodes, each named by its lowest member, and what every round so far has seen."""

    rounds: Int[Array, ""]
    merged: Bool[Array, ""]
    groups: Int[Array, " nodes"]
    # Whether any arc enters the node's group.
    is_reached: Bool[Array, " nodes"]
    # Each arc's score, less those of the arcs that it would displace.
    gains: Float[Array, "nodes nodes"]
    past_groups: Int[Array, "nodes nodes"]
    # By round, the head of the member that each group's best arc enters, and -1 for the others.
    past_heads: Int[Array, "nodes nodes"]


def best_heads(arcs: Float[Array, "nodes nodes"], single_root: bool) -> Int[Array, " nodes"]:
    """Each node's head in the best tree under node 0. It is -1 where no tree reaches."""
    size = len(arcs)
    nodes = jnp.arange(size, dtype=jnp.int32)

    def contract(state: _Contraction) -> _Contraction:
        """Every group picks its best incoming arc, and each cycle of picks becomes one group."""
        together = state.groups[:, None] == state.groups
        gains = jnp.where(together, -jnp.inf, state.gains)
        if single_root:
            # With the root as a last resort, the tree has as few root arcs as any can.
            has_other = jnp.any(together & jnp.any(gains[1:] > -jnp.inf, 0)[:, None], 0)
            gains = jnp.where((nodes[:, None] == 0) & has_other, -jnp.inf, gains)
        heads = _first_best(gains)
        offers = jnp.where(together, numerics.maximum(gains, 0)[:, None], -jnp.inf)
        entries, best_offers = _first_best(offers), numerics.maximum(offers, 0)
        groups = _merge_cycles(state.groups, state.groups[heads[entries]])
        return _Contraction(
            state.rounds + 1,
            numerics.anywhere(groups != state.groups),
            groups,
            best_offers > -jnp.inf,
            numerics.shifted(state.gains, best_offers, 0),
            state.past_groups.at[state.rounds].set(state.groups),
            state.past_heads.at[state.rounds].set(jnp.where(entries == nodes, heads, -1)),
        )

    blank = jnp.zeros((size, size), jnp.int32)
    start = _Contraction(
        jnp.int32(0), jnp.array(True), nodes, nodes < 0, lax.stop_gradient(arcs), blank, blank
    )
    end = lax.while_loop(lambda state: state.merged & (state.rounds < size), contract, start)

    def expand(undone: Array, heads: Array) -> Array:
        """A group keeps its arc unless one from a later round enters it."""
        groups, offered = (
            past[end.rounds - 1 - undone] for past in (end.past_groups, end.past_heads)
        )
        entered = jnp.any((groups[:, None] == groups) & (heads[:, None] >= 0), 0)
        return jnp.where(entered, heads, offered)

    heads = lax.fori_loop(jnp.int32(0), end.rounds, expand, jnp.full(size, -1, jnp.int32))
    return jnp.where(end.is_reached, heads, -1)


def _merge_cycles(groups: Int[Array, " nodes"], parents: Int[Array, " nodes"]) -> Array:
    """`groups` with each cycle of `parents` under its lowest name. Each pass doubles its jump."""

    def jump(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestors, lowest = state
        return ancestors[ancestors], jnp.minimum(lowest, lowest[ancestors])

    ancestors, lowest = lax.fori_loop(0, len(groups).bit_length(), jump, (parents, groups))
    return jnp.where(jnp.any(ancestors[:, None] == groups, 0), lowest, groups)


def tree_score(
    arcs: Float[Array, "nodes nodes"],
    heads: Int[Array, " nodes"],
    is_word: Bool[Array, " nodes"],
    single_root: bool,
) -> Float[Array, ""]:
    """The score of what `best_heads` returned, which is `-inf` if that is not a tree."""
    is_tree = jnp.all((heads >= 0) | ~is_word)
    if single_root:
        is_tree &= jnp.sum(is_word & (heads == 0)) <= 1
    score = jnp.where(is_tree, arcs[heads, jnp.arange(len(heads))].sum(where=is_word), -jnp.inf)
    return jnp.where(jnp.isnan(arcs).any(), jnp.nan, score)


class Ranking(NamedTuple):
    """Trees, best first: each node's head, which of that arc's options it takes, and the score."""

    heads: Int[Array, "k nodes"]
    ranks: Int[Array, "k nodes"]
    scores: Float[Array, " k"]


def best_trees(
    options: Float[Array, "nodes nodes k"], is_word: Bool[Array, " nodes"], single_root: bool
) -> Ranking:
    """The k best trees, where each arc has up to k parallel `options`, best first.

    A set of trees is the first option that it allows on each arc. Without its best tree, it splits
    into one set per word: the trees that agree with the best before that word, and differ at it.
    """
    size, _, k = options.shape
    nodes = jnp.arange(size, dtype=jnp.int32)
    padded = jnp.pad(lax.stop_gradient(options), [(0, 0), (0, 0), (0, 1)], constant_values=-jnp.inf)

    def scores_at(first: Int[Array, "nodes nodes"]) -> Array:
        return jnp.take_along_axis(padded, first[..., None], 2, mode="clip")[..., 0]

    def solve(arcs: Array) -> tuple[Array, Array]:
        heads = best_heads(arcs, single_root)
        return heads, tree_score(arcs, heads, is_word, single_root)

    def narrow(current: Array, following: Array, none: float, heads: Array, word: Array) -> Array:
        used = nodes[:, None] == heads
        kept = jnp.where((nodes < word) & ~used, none, current)
        return jnp.where((nodes == word) & used, following, kept)

    def next_best(state: tuple, rank: Array) -> tuple[tuple, Ranking]:
        (first, heads, split_at, score), firsts, trees, pool_heads, pool_scores = state
        current, following = scores_at(first), scores_at(first + 1)
        subsets = jax.vmap(lambda word: solve(narrow(current, following, -jnp.inf, heads, word)))
        subset_heads, subset_scores = subsets(nodes)
        is_new = is_word & (nodes >= split_at) & (score > -jnp.inf)
        firsts, trees = firsts.at[rank].set(first), trees.at[rank].set(heads)
        pool_heads = pool_heads.at[rank].set(subset_heads)
        pool_scores = pool_scores.at[rank].set(jnp.where(is_new, subset_scores, -jnp.inf))

        parent, word = jnp.divmod(numerics.first_best(pool_scores.ravel()), size)
        first = narrow(firsts[parent], firsts[parent] + 1, k, trees[parent], word)
        heads, score = pool_heads[parent, word], pool_scores[parent, word]
        pool_scores = pool_scores.at[parent, word].set(-jnp.inf)
        state = (first, heads, word, score), firsts, trees, pool_heads, pool_scores
        return state, Ranking(heads, first[heads, nodes], score)

    heads, score = solve(padded[..., 0])
    blank = jnp.zeros((k, size, size), jnp.int32)
    pool_scores = jnp.full((k, size), -jnp.inf, options.dtype)
    start = (blank[0], heads, jnp.int32(0), score), blank, blank[:, 0], blank, pool_scores
    later = lax.scan(next_best, start, jnp.arange(k - 1))[1]
    found = jax.tree.map(
        lambda best, rest: jnp.concatenate([best[None], rest]),
        Ranking(heads, 0 * nodes, score),
        later,
    )
    # The scores again, now with derivatives. Rounding can swap two that nearly tie.
    scores = options[found.heads, nodes, found.ranks].sum(1, where=is_word)
    scores = jnp.where(jnp.isfinite(found.scores), scores, found.scores)
    order = jnp.argsort(-lax.stop_gradient(scores), stable=True)
    return Ranking(found.heads[order], found.ranks[order], scores[order])

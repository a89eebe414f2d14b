"""The best spanning tree under node 0 (Chu and Liu, 1965; Edmonds, 1967).

Here all the groups of nodes pick at once, in rounds, which suits any device. `tarjan_kernel.py` has
the form for a CPU.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.engines.primitive import choose
from semistruct.engines.spanning import tarjan_kernel
from semistruct.engines.spanning.matrix_tree import first_word
from semistruct.semirings import numerics, values


def headroom(size: int) -> float:
    """A factor that rounds nothing, and keeps sums over `size` nodes finite at the lowest float."""
    return 2.0 ** -(size.bit_length() + 3)


def within_headroom(scores: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
    """The scores, with any finite one so large that sums over the nodes could overflow cut down."""
    most = float(jnp.finfo(scores.dtype).max) * headroom(len(scores))
    return jnp.where(scores == -jnp.inf, scores, jnp.clip(scores, -most, most))


class Solution(NamedTuple):
    """The best tree, and the dual variables that prove it so, as scores that are never positive.

    A tree is below the best by its `slacks`, and by a dual for each extra entry into a cycle.
    """

    # If there is no tree, some word's head is -1.
    heads: Int[Array, " nodes"]
    slacks: Float[Array, "nodes nodes"]
    # The sum of the dual variables of the cycles that the arc enters.
    duals: Float[Array, "nodes nodes"]


class _Contraction(NamedTuple):
    """Groups of nodes, each named by its lowest member."""

    rounds: Int[Array, ""]
    merged: Bool[Array, ""]
    groups: Int[Array, " nodes"]
    # At `[entry, node]` within a group, the node's head if the group is entered at `entry`.
    subtrees: Int[Array, "nodes nodes"]
    # Each node's head if its group is entered by its best arc, and -1 if it has none.
    heads: Int[Array, " nodes"]
    # Each arc's score, less those of the arcs that it would displace.
    gains: Float[Array, "nodes nodes"]
    duals: Float[Array, "nodes nodes"]
    # The same for a single root's arcs, in two terms: the best into the group, and the distance
    # below that. The first can become huge, and would then round the second away.
    root_gains: Float[Array, " nodes"]
    root_slacks: Float[Array, " nodes"]


def best_heads(arcs: Float[Array, "nodes nodes"], single_root: bool) -> Int[Array, " nodes"]:
    """Each node's head in the best tree, of scores that have `headroom`.

    If there is no tree, some word's is -1.
    """
    return choose(
        lambda arcs: _in_rounds(single_root, arcs, jnp.inf)[0],
        lambda arcs: tarjan_kernel.solve(single_root, arcs, None)[0],
        _no_heads,
        lax.stop_gradient(arcs),
    )


def _no_heads(arcs: Float[Array, "nodes nodes"]) -> Int[Array, " nodes"]:
    return jnp.zeros(len(arcs), jnp.int32)


def solve(arcs: Float[Array, "nodes nodes"], single_root: bool, cap: float) -> Solution:
    """The best tree of constant scores that have `headroom`, with no cycle's dual past `cap`."""
    heads, gains, duals, root_slacks = choose(
        partial(_in_rounds, single_root),
        partial(tarjan_kernel.solve, single_root),
        lambda arcs, _: (_no_heads(arcs), arcs, arcs, arcs[0]),
        *(arcs, jnp.asarray(cap, arcs.dtype)),
    )
    if not single_root:
        return Solution(heads, gains, duals)
    # Every tree has one arc from the root, so their duals can be measured from the best one's.
    # A cycle around both words then drops out exactly.
    top, apart = first_word(heads == 0), (jnp.arange(len(arcs)) == 0)[:, None]
    root_duals = values.take(duals, top) - values.take(duals, top, 1)
    return Solution(
        heads, jnp.where(apart, root_slacks, gains), jnp.where(apart, root_duals, duals)
    )


def _in_rounds(
    single_root: bool, arcs: Float[Array, "nodes nodes"], cap: Float[ArrayLike, ""]
) -> tuple[Int[Array, " nodes"], Array, Array, Float[Array, " nodes"]]:
    """Merge cycles of best arcs until there are none: the heads, gains, duals and root slacks.

    A single root's arcs take no part: one of them enters the group that is left without an arc.
    """
    size = len(arcs)
    nodes = jnp.arange(size, dtype=jnp.int32)

    def contract(state: _Contraction) -> _Contraction:
        """Every group picks its best incoming arc, and each cycle of picks becomes one group."""
        together = state.groups[:, None] == state.groups

        def best_in_group(scores: Array) -> tuple[Array, Array]:
            return _best(jnp.where(together, scores[:, None], -jnp.inf))

        offers, heads = _best(jnp.where(together, -jnp.inf, state.gains))
        offers, entries = best_in_group(offers)
        groups = _merge_cycles(state.groups, _at(state.groups, _at(heads, entries)))
        heads = jnp.where(entries == nodes, heads, _at(state.subtrees, entries, nodes))
        paid = numerics.finite_or_zero(offers)
        # The first round's groups are single words, which no tree enters twice.
        duals = jnp.where(state.rounds > 0, jnp.maximum(paid, jnp.negative(cap)), 0)
        if single_root:
            leaders = best_in_group(state.root_gains)[0]
            behind = state.root_gains - numerics.finite_or_zero(leaders)
            state = state._replace(
                root_gains=leaders - paid, root_slacks=state.root_slacks + behind
            )
        return state._replace(
            rounds=state.rounds + 1,
            merged=numerics.anywhere(groups != state.groups),
            groups=groups,
            subtrees=jnp.where(together, state.subtrees, heads),
            heads=jnp.where(offers > -jnp.inf, heads, -1),
            gains=jnp.where(together, state.gains, state.gains - paid),
            duals=jnp.where(together, state.duals, state.duals + duals),
        )

    apart = single_root & (nodes == 0)[:, None]
    start = _Contraction(
        rounds=jnp.int32(0),
        merged=jnp.array(True),
        groups=nodes,
        subtrees=jnp.zeros((size, size), jnp.int32),
        heads=nodes,
        gains=jnp.where(apart, -jnp.inf, arcs),
        duals=jnp.zeros_like(arcs),
        root_gains=arcs[0],
        root_slacks=jnp.zeros_like(arcs[0]),
    )
    end = lax.while_loop(lambda state: state.merged & (state.rounds < size), contract, start)
    heads = end.heads
    if single_root:
        slacks = jnp.where(heads < 0, end.root_slacks, -jnp.inf)
        top = slacks.argmax()
        is_rooted = (end.groups == _at(end.groups, top)) & (_at(slacks, top) > -jnp.inf)
        heads = jnp.where(is_rooted, _at(end.subtrees, top, nodes), heads)
    return heads, end.gains, end.duals, end.root_slacks


def _best(scores: Float[Array, "options m"]) -> tuple[Float[Array, " m"], Int[Array, " m"]]:
    """Each column's maximum and its first row. Two plain reductions vectorise, unlike `argmax`."""
    top = numerics.maximum(scores, 0, False)
    rows = lax.broadcasted_iota(jnp.int32, scores.shape, 0)
    return top, jnp.where(scores == top, rows, len(scores) - 1).min(0)


def _at(array: Array, *positions: Int[Array, "..."]) -> Array:
    return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _merge_cycles(groups: Int[Array, " nodes"], parents: Int[Array, " nodes"]) -> Array:
    """`groups` with each cycle of `parents` under its lowest name. Each pass doubles its jump."""

    def jump(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ancestors, lowest = state
        return _at(ancestors, ancestors), jnp.minimum(lowest, _at(lowest, ancestors))

    ancestors, lowest = lax.fori_loop(0, len(groups).bit_length(), jump, (parents, groups))
    is_on_cycle = jnp.zeros(len(groups), bool).at[ancestors].set(True)
    return jnp.where(_at(is_on_cycle, groups), lowest, groups)


def tree_score(
    arcs: Float[Array, "nodes nodes"], heads: Int[Array, " nodes"], is_word: Bool[Array, " nodes"]
) -> Float[Array, ""]:
    """The score of what `best_heads` returned, which is `-inf` if that is not a tree."""
    is_tree = jnp.all((heads >= 0) | ~is_word)
    score = jnp.where(is_tree, arcs[heads, jnp.arange(len(heads))].sum(where=is_word), -jnp.inf)
    return numerics.nan_where(jnp.isnan(arcs).any(), score)

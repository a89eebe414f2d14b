"""Chu-Liu-Edmonds for a CPU kernel: one group of nodes at a time, in n² (Tarjan, 1977).

Each word in turn picks its best incoming arc. While that closes a cycle, the cycle's groups merge
under the word's name and pick again. The picks are then read backwards (Camerini, Fratta and
Maffioli, 1979).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.spanning.loops import by_steps
from semistruct.semirings import numerics, values


class _Pick(NamedTuple):
    """A group's best incoming arc. If it has none, the head is one past the last node."""

    members: Bool[Array, "*picks nodes"]
    is_cycle: Bool[Array, "*picks"]
    head: Int[Array, "*picks"]
    word: Int[Array, "*picks"]
    paid: Float[Array, "*picks"]
    # The gain of the group's best arc from the root.
    root_gain: Float[Array, "*picks"]


class Picks(NamedTuple):
    """The picks in the order that they were made."""

    made: Int[Array, ""]
    table: _Pick


class _Offers(NamedTuple):
    """By head, the best arc into a group: its score less those it would displace, and its word."""

    gains: Float[Array, "*groups nodes"]
    words: Int[Array, "*groups nodes"]


class _Growth(NamedTuple):
    """The group that is picking."""

    offers: _Offers
    # Each node's group.
    groups: Int[Array, " nodes"]
    head: Int[Array, ""]
    is_cycle: Bool[Array, ""]
    picks: Picks


class _Forest(NamedTuple):
    """The groups that have picked, by name."""

    offers: _Offers
    groups: Int[Array, " nodes"]
    heads: Int[Array, " nodes"]
    # For each node, the group at which following the picks comes to an end.
    tops: Int[Array, " nodes"]
    picks: Picks


def contract(arcs: Float[Array, "nodes nodes"], single_root: bool) -> Picks:
    """Merge cycles until there are none. A single root's arc is picked only for want of another."""
    size = len(arcs)
    nodes = jnp.arange(size, dtype=jnp.int32)

    def pick(forest: _Forest, name: Array, growth: _Growth) -> _Growth:
        (gains, words), groups, _, is_cycle, (made, table) = growth
        members = groups == name
        outside = jnp.where(members | (single_root & (nodes == 0)), -jnp.inf, gains)
        best = numerics.largest(outside)
        has_arc = best > -jnp.inf
        head = jnp.where(has_arc, jnp.where(outside == best, nodes, size - 1).min(), 0)
        paid, found = jnp.where(has_arc, best, 0), has_arc | (gains[0] > -jnp.inf)
        word = values.take(words, head)
        new = _Pick(members, is_cycle, jnp.where(found, head, size), word, paid, gains[0])
        picks = Picks(made + 1, values.overwrite(table, made, values.index(new, None)))

        def absorb(state: tuple[_Offers, Array, Array]) -> tuple[_Offers, Array, Array]:
            offers, groups, other = state
            theirs = values.take(forest.offers, other)
            return (
                values.select(theirs.gains > offers.gains, theirs, offers),
                jnp.where(groups == other, name, groups),
                values.take(groups, values.take(forest.heads, other)),
            )

        is_cycle = values.take(forest.tops, head) == name
        start = _Offers(gains - paid, words), groups, values.take(groups, head)
        offers, groups, _ = lax.while_loop(lambda s: is_cycle & (s[2] != name), absorb, start)
        return _Growth(offers, groups, head, is_cycle, picks)

    def attach(word: Array, forest: _Forest) -> _Forest:
        offers = _Offers(values.take(arcs, word, 1), jnp.full_like(nodes, word))
        start = _Growth(offers, forest.groups, word, jnp.array(False), forest.picks)
        end = lax.while_loop(
            lambda growth: growth.is_cycle | (growth.head == word),
            lambda growth: pick(forest, word, growth),
            start,
        )
        return _Forest(
            values.overwrite(forest.offers, word, values.index(end.offers, None)),
            end.groups,
            values.overwrite(forest.heads, word, end.head[None]),
            jnp.where(forest.tops == word, values.take(forest.tops, end.head), forest.tops),
            end.picks,
        )

    blank = _Pick(nodes < 0, nodes[0] < 0, nodes[0], nodes[0], *jnp.zeros(2, arcs.dtype))
    picks = Picks(jnp.int32(0), values.broadcast_scalar(blank, 2 * size))
    offers = _Offers(jnp.zeros_like(arcs), jnp.zeros_like(arcs, jnp.int32))
    return by_steps(attach, 1, size, _Forest(offers, nodes, nodes, nodes, picks)).picks


def expand(picks: Picks, single_root: bool) -> Int[Array, " nodes"]:
    """Each node's head in the best tree. If there is no tree, some word's is -1."""
    size = picks.table.members.shape[1]
    nodes = jnp.arange(size, dtype=jnp.int32)

    def keep(later: Array, heads: Array) -> Array:
        """A pick stands unless a later one has entered its group."""
        pick = values.take(picks.table, picks.made - 1 - later)
        is_entered = jnp.where(pick.members, heads, -1).max() >= 0
        return jnp.where((nodes == pick.word) & ~is_entered, pick.head, heads)

    heads = by_steps(keep, 0, picks.made, jnp.full_like(nodes, -1))
    has_rival_roots = single_root & (jnp.sum(heads == 0) > 1)
    return jnp.where((heads == size) | has_rival_roots, -1, heads)


def duals(
    arcs: Float[Array, "nodes nodes"], picks: Picks, cap: float
) -> tuple[Float[Array, "nodes nodes"], Float[Array, "nodes nodes"], Float[Array, " nodes"]]:
    """The gains, tolls and root slacks of `edmonds.py`, found by paying for each pick again."""

    def pay(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (gains, tolls, root_gains, root_slacks), pick = state, values.take(picks.table, number)
        enters = ~pick.members[:, None] & pick.members
        behind = root_gains - numerics.finite_or_zero(pick.root_gain)
        return (
            gains - jnp.where(enters, pick.paid, 0),
            tolls + jnp.where(enters & pick.is_cycle, jnp.maximum(pick.paid, -cap), 0),
            jnp.where(pick.members, pick.root_gain - pick.paid, root_gains),
            root_slacks + jnp.where(pick.members, behind, 0),
        )

    start: tuple[Array, ...] = arcs, jnp.zeros_like(arcs), arcs[0], jnp.zeros_like(arcs[0])
    gains, tolls, _, root_slacks = by_steps(pay, 0, picks.made, start)
    return gains, tolls, root_slacks

"""Numbering the states of a graph so that rules can fill them in turn.

A state is one node. On a cycle it is two: paths come into its component at the one and go out at
the other, and the component's closure joins all of the first kind to all of the second.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.common.topology import Topology

# In place of a node: no path leads to the state, or none from it to a state that was final.
UNREACHED, DEAD_END = -1, -2
# A closure takes time cubic in its states, and its gradient keeps about a hundred matrices.
LARGEST_COMPONENT = 2048
_LARGE_STEP = 64


class Order(NamedTuple):
    """For each state, its two nodes. On a cycle, also its block and its row there; or else -1."""

    enter: Int[Any, " S"]
    leave: Int[Any, " S"]
    block: Int[Any, " S"]
    row: Int[Any, " S"]

    @classmethod
    def of_nodes(cls, nodes: Int[Any, " S"]) -> "Order":
        """With no cycle."""
        return cls(nodes, nodes, 0 * nodes - 1, 0 * nodes - 1)


class Blocks(NamedTuple):
    """Room for the components that have cycles. Each goes in a block of the least size it fits."""

    sizes: tuple[int, ...] = ()
    counts: tuple[int, ...] = ()

    @classmethod
    def for_all(cls, orders: Sequence[Order]) -> "Blocks":
        """They are rounded up, so that similar graphs share their compiled programs."""
        counts = dict[int, int]()
        for order in orders:
            is_first = order.row == 0
            sizes = _block_sizes((order.leave - order.enter)[is_first])
            for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
                rounded = len(order.row) if size == 1 else 1 << int(count - 1).bit_length()
                counts[int(size)] = max(counts.get(size, 0), rounded)
        return cls(tuple(sorted(counts)), tuple(counts[size] for size in sorted(counts)))

    @property
    def entries(self) -> int:
        """How many they have in all."""
        return sum(count * size**2 for size, count in zip(*self, strict=True))


def _block_sizes(members: Int[np.ndarray, " C"]) -> Int[np.ndarray, " C"]:
    powers = 1 << np.ceil(np.log2(members)).astype(int)
    steps = -(-members // _LARGE_STEP) * _LARGE_STEP
    return np.minimum(np.minimum(powers, steps), LARGEST_COMPONENT + 1)


def unused_states(
    graph: Topology, start: int, may_be_final: Bool[np.ndarray, " S"]
) -> Int[np.ndarray, " S"]:
    """`UNREACHED` or `DEAD_END` for the states to leave out, so that their cycles do no harm."""
    if np.all(graph.source < graph.target):
        return np.zeros(graph.size, int)
    is_reached = graph.reached(np.array([start]))
    graph = graph.only(is_reached[graph.source])
    component = graph.components()
    if np.all(component[graph.source] != component[graph.target]):
        return np.where(is_reached, 0, UNREACHED)
    is_live = graph.reversed().reached(np.flatnonzero(may_be_final))
    return np.where(is_reached, np.where(is_live, 0, DEAD_END), UNREACHED)


def order_of(graph: Topology, unused: Int[np.ndarray, " S"]) -> Order:
    """That of a graph whose arcs are known."""
    if np.all(graph.source < graph.target):
        return Order.of_nodes(np.where(unused, unused, np.arange(graph.size)))
    graph = graph.only(graph.among(unused == 0))
    component = graph.components()
    members = np.bincount(component)
    is_cyclic = np.zeros(len(members), bool)
    is_cyclic[component[graph.source[component[graph.source] == component[graph.target]]]] = True
    nodes, row = members * (1 + is_cyclic), _place_in_group(component)
    enter = (nodes.cumsum() - nodes)[component] + row
    block = np.full(len(members), -1)
    block[is_cyclic] = _place_in_group(_block_sizes(members[is_cyclic]))
    return Order(
        np.where(unused, unused, enter),
        np.where(unused, unused, enter + (members * is_cyclic)[component]),
        block[component],
        np.where(is_cyclic[component], row, -1),
    )


def _place_in_group(groups: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    ranked, places = np.argsort(groups, kind="stable"), np.empty_like(groups)
    places[ranked] = np.arange(len(groups)) - np.searchsorted(groups[ranked], groups[ranked])
    return places


def longest_paths(
    source: Int[Array, " E"],
    target: Int[Array, " E"],
    is_arc: Bool[Array, " E"],
    is_start: Bool[Array, " S"],
) -> tuple[Int[Array, " S"], Bool[Array, ""]]:
    """How many arcs can lead to each state from a start, or -1; and whether a cycle was met."""

    def deepen(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        depths, _, rounds = state
        before = depths.at[source].get(mode="clip")
        deeper = depths.at[target].max(jnp.where(is_arc & (before >= 0), before + 1, -1))
        return deeper, jnp.any(deeper != depths), rounds + 1

    start = is_start.astype(jnp.int32) - 1, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda own: own[1] & (own[2] < len(is_start)), deepen, start)[:2]


def traced_order(
    source: Int[Array, " E"],
    target: Int[Array, " E"],
    is_arc: Bool[Array, " E"],
    is_start: Bool[Array, " S"],
) -> Order:
    """That of traced arcs, in a round for each level. After a cycle, all states are dead ends."""
    depths, is_cyclic = longest_paths(source, target, is_arc, is_start)
    nodes = jnp.argsort(jnp.argsort(depths)).astype(jnp.int32)
    return Order.of_nodes(jnp.where(is_cyclic, DEAD_END, jnp.where(depths < 0, UNREACHED, nodes)))

"""Reading one binary derivation out of a finished chart, from the top down."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from semistruct.algorithms.choosers import Chooser, Token
from semistruct.semirings import values
from semistruct.semirings.values import Value


class Node(NamedTuple):
    """An item over a span, or an array of them. A width of -1 marks an unused slot."""

    item: Int[Array, "*nodes"]
    start: Int[Array, "*nodes"]
    width: Int[Array, "*nodes"]
    token: Token


def unfold(split: Callable[[Node], tuple[Node, Node, Token]], root: Node, most_splits: int) -> Node:
    """Every node under `root`, splitting each in turn until all have width 0.

    `split` gives a node's two children, and the token left for the node's own weight. That is
    the token that the node has in the result.
    """
    slots = jnp.arange(2 * most_splits + 1, dtype=jnp.int32)
    nodes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, slots.shape), root)
    nodes = nodes._replace(width=jnp.where(slots == 0, root.width, -1))

    def step(state: tuple[Node, Array], free_slot: Array) -> tuple[tuple[Node, Array], None]:
        nodes, previous = state
        slot = jnp.min(jnp.where((slots > previous) & (nodes.width > 0), slots, len(slots)))
        left, right, token = split(jax.tree.map(lambda leaf: leaf.at[slot].get(mode="clip"), nodes))
        for position, child in (free_slot, left), (free_slot + 1, right):
            nodes = values.select((slots != position) | (slot == len(slots)), nodes, child)
        return (nodes._replace(token=values.select(slots != slot, nodes.token, token)), slot), None

    return lax.scan(step, (nodes, jnp.int32(-1)), slots[1::2])[0][0]


def choose_labels(chooser: Chooser, spans: Value, nodes: Node) -> Int[Array, " nodes"]:
    """The label that each node's token asks for, by the weights `spans[first, last, label]`."""
    options = values.index(spans, (nodes.start, nodes.start + nodes.width))
    return jax.vmap(chooser.choose)([options], nodes.token)[0]


def to_chart(nodes: Node, labels: Int[Array, " nodes"], size: int) -> Int[Array, "size size"]:
    """`labels` at `[first, last]` of each node's span, and -1 everywhere else."""
    first = jnp.where(nodes.width >= 0, nodes.start, size)
    empty = jnp.full((size, size), -1, jnp.int32)
    return empty.at[first, nodes.start + nodes.width].set(labels, mode="drop")

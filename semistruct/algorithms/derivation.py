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
    """Every node under `root`, in no set order, splitting each until all have width 0.

    `split` gives a node's two children, and the token left for the node's own weight. That is
    the token that the node has in the result.
    """
    # Nodes that wait their turn do not overlap, so half as many slots as splits are enough.
    slots = jnp.arange(most_splits // 2 + 1, dtype=jnp.int32)

    def step(state: tuple[Node, Node, Array], _: None) -> tuple[tuple[Node, Node, Array], Node]:
        node, stack, depth = state
        left, right, token = split(node)
        is_split = node.width > 0
        left_is_open, right_is_open = is_split & (left.width > 0), is_split & (right.width > 0)
        waiting = values.take(stack, jnp.maximum(depth - 1, 0))
        waiting = waiting._replace(width=jnp.where(depth > 0, waiting.width, -1))
        following = values.select(left_is_open, left, values.select(right_is_open, right, waiting))
        stack = values.select(slots != depth, stack, right)
        depth = jnp.maximum(depth + left_is_open + right_is_open - 1, 0)
        finished = [
            node._replace(width=jnp.where(is_split, node.width, -1), token=token),
            *(n._replace(width=jnp.where(is_split & (n.width == 0), 0, -1)) for n in (left, right)),
        ]
        return (following, stack, depth), values.stack(finished)

    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, slots.shape), root)
    _, nodes = lax.scan(step, (root, stack, jnp.int32(0)), length=most_splits)
    alone = root._replace(width=jnp.where(root.width == 0, 0, -1))
    return values.concatenate([values.merge_axes(nodes), values.index(alone, None)])


def choose_labels(chooser: Chooser, spans: Value, nodes: Node) -> Int[Array, " nodes"]:
    """The label that each node's token asks for, by the weights `spans[first, last, label]`."""
    options = values.index(spans, (nodes.start, nodes.start + nodes.width))
    return jax.vmap(chooser.choose)([options], nodes.token)[0]


def to_chart(nodes: Node, labels: Int[Array, " nodes"], size: int) -> Int[Array, "size size"]:
    """`labels` at `[first, last]` of each node's span, and -1 everywhere else."""
    first = jnp.where(nodes.width >= 0, nodes.start, size)
    empty = jnp.full((size, size), -1, jnp.int32)
    return empty.at[first, nodes.start + nodes.width].set(labels, mode="drop")

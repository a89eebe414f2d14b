"""Which arcs of a graph lie in some spanning tree that hangs from node 0."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from semistruct.semirings import numerics


def usable_arcs(
    allowed: Bool[Array, "nodes nodes"], is_word: Bool[Array, " nodes"], single_root: bool
) -> Bool[Array, "nodes nodes"]:
    """The `allowed[head, dependent]` arcs that some tree has: none, if there is no tree."""
    itself = jnp.eye(len(allowed), dtype=bool)
    if single_root:
        allowed = allowed.at[0].set(allowed[0] & _reaches_all(allowed, is_word))
    # An arc is in a tree just when its head can be reached without passing its dependent.
    avoiding = _spread(allowed, jnp.broadcast_to(itself[0], itself.shape), itself)
    return allowed & avoiding.T & jnp.all(avoiding[0] | ~is_word)


def _reaches_all(
    arcs: Bool[Array, "nodes nodes"], is_word: Bool[Array, " nodes"]
) -> Bool[Array, " nodes"]:
    """The nodes from which a path leads to every word."""
    itself = jnp.eye(len(arcs), dtype=bool)
    return jnp.all(_spread(arcs, itself, jnp.zeros_like(itself)) | ~is_word, 1)


def _spread(
    arcs: Bool[Array, "nodes nodes"],
    sources: Bool[Array, "searches nodes"],
    blocked: Bool[Array, "searches nodes"],
) -> Bool[Array, "searches nodes"]:
    """The nodes that each search reaches from its sources, without entering a blocked one."""

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, frontier = state
        frontier = (frontier.astype("float32") @ arcs.astype("float32") > 0) & ~reached & ~blocked
        return reached | frontier, frontier

    return lax.while_loop(lambda state: numerics.anywhere(state[1]), advance, (sources, sources))[0]

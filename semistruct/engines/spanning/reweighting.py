"""Moderate scores that give spanning trees the same probabilities, and an order to sum them in.

Eliminating nodes divides by pivots, so a huge score that gets into a pivot must cancel later, and
takes the small ones with it. Two things prevent that, and both come from the best tree.

Dependents are eliminated before their heads. Every pivot then holds its word's arc in the best
tree, and is not far above it. Wide floats need no such order, since their exponents cancel exactly.

Edmonds' dual variables write a tree's distance below the best as a sum of costs that are never
negative: one for each arc, and one for each extra entry into a contracted cycle. Costs are capped
where all the trees that pay one weigh less, together, than the smallest float.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.engines.spanning import edmonds
from semistruct.semirings import numerics


class Reweighted(NamedTuple):
    """A tree's score is `offset`, plus its `arcs`, less its `excess` over `edmonds.headroom`."""

    arcs: Float[Array, "nodes nodes"]
    offset: Float[Array, ""]
    # It sums to 0 over any tree whose probability a float can hold.
    excess: Float[Array, "nodes nodes"]
    # The best tree.
    heads: Int[Array, " nodes"]


def reweighted(arcs: Float[Array, "nodes nodes"], single_root: bool) -> Reweighted:
    """Of scores that are `-inf` on arcs that no tree has. Only the new `arcs` have derivatives."""
    size = len(arcs)
    nodes, scale = jnp.arange(size, dtype=jnp.int32), edmonds.headroom(size)
    # Past the subnormal floats too, even when shared by as many trees as there can be.
    cap = scale * (1.25 * -math.log(jnp.finfo(arcs.dtype).tiny) + size * math.log(size))
    scores = lax.stop_gradient(arcs) * scale
    heads, slacks, duals = edmonds.solve(scores, single_root, cap)
    best, best_duals = (jnp.where(heads >= 0, table[heads, nodes], 0) for table in (scores, duals))
    costs = jnp.maximum(slacks, -cap) + (duals - best_duals)
    is_allowed = scores != -jnp.inf
    return Reweighted(
        _following(jnp.where(is_allowed, costs / scale, -jnp.inf), arcs),
        numerics.fused_sum(best, 0) / scale,
        jnp.where(is_allowed, costs - (scores - best), 0),
        heads,
    )


def _following(new: Float[Array, "*shape"], old: Float[Array, "*shape"]) -> Array:
    """The constant `new`, with the derivatives of `old`, and NaN where that is."""
    return new + jnp.where(old == -jnp.inf, 0, old - lax.stop_gradient(old))


def heads_first(heads: Int[Array, " nodes"], length: Int[Array, ""]) -> Int[Array, " nodes"]:
    """The root, the words by their depth in a tree, and the padding."""
    size = len(heads)
    nodes = jnp.arange(size, dtype=jnp.int32)
    heads = jnp.maximum(heads, 0)

    def deepen(_: int, depths: Array) -> Array:
        return jnp.where(nodes > 0, depths[heads] + 1, 0)

    depths = lax.fori_loop(0, size, deepen, jnp.zeros_like(nodes))
    return lax.sort_key_val(jnp.where(nodes <= length, depths, size + 1), nodes)[1]

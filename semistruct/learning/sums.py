"""Sums by group that stay accurate over millions of terms."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

_SHORTEST_BLOCK = 256


def sum_by_group(
    terms: Float[Array, "n *shape"], groups: Int[ArrayLike, " n"], count: int
) -> Float[Array, "count *shape"]:
    """The sum of the terms in each of `count` groups. A term in no such group is dropped.

    `segment_sum` adds one term at a time, so a float32 total drifts and at last stops growing.
    Here it covers only a block of terms, and the blocks are reduced as a tree.
    """
    # With `count` terms or more a block, the table of blocks is no larger than the input.
    block, groups = max(_SHORTEST_BLOCK, count), jnp.asarray(groups)
    blocks = -(-len(terms) // block)
    cells = jnp.arange(len(terms)) // block * count + groups
    cells = jnp.where((groups >= 0) & (groups < count), cells, -1)
    table = jax.ops.segment_sum(terms, cells, blocks * count)
    return table.reshape(blocks, count, *terms.shape[1:]).sum(0)

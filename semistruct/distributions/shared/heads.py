"""Facts about `heads[n]`, which holds each word's head: 0 for the root, and -1 for padding."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from semistruct.distributions.shared import brackets


def to_arcs(heads: Int[Array, " n"]) -> Bool[Array, "n+1 n+1"]:
    """The arcs, as `[head, dependent]`."""
    return jnp.arange(len(heads) + 1)[:, None] == jnp.pad(heads, (1, 0), constant_values=-1)


def all_reach_root(heads: Int[Array, " n"]) -> Bool[Array, ""]:
    """Whether there is no cycle. Each round doubles the distance to every node's ancestor."""
    ancestors = jnp.pad(jnp.maximum(heads, 0), (1, 0))
    for _ in range(len(heads).bit_length()):
        ancestors = ancestors[ancestors]
    return jnp.all(ancestors == 0)


def is_projective(heads: Int[Array, " n"]) -> Bool[Array, ""]:
    """Whether no arcs cross, which they do just when the runs of gaps under them do."""
    arcs = to_arcs(heads)
    gaps = jnp.triu(arcs | arcs.T, 1)[:-1, 1:]
    return ~jnp.any(gaps & brackets.crossing(gaps))


def inner_siblings(heads: Int[Array, " n"]) -> Int[Array, " n"]:
    """For each word, the nearest one with the same head that lies between the two, or 0."""
    words = jnp.arange(1, len(heads) + 1)
    word, other = words[:, None], words[None]
    between = (heads[:, None] == heads) & is_between(other, heads[:, None], word)
    nearest_on_left = jnp.where(between, other, 0).max(1, initial=0)
    nearest_on_right = jnp.where(between, other, len(words) + 1).min(1, initial=len(words) + 1)
    return jnp.where(between.any(1) & (heads > words), nearest_on_right, nearest_on_left)


def is_between(inner: Int[Array, "..."], one: Int[Array, "..."], other: Int[Array, "..."]) -> Array:
    """Whether `inner` is strictly between two positions, in either order."""
    return (jnp.minimum(one, other) < inner) & (inner < jnp.maximum(one, other))

"""Sets of spans as boolean matrices `[first, last]`, with both ends included."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.distributions.shared.model import agrees, is_filled


def within(size: int, length: Int[Array, ""]) -> Bool[Array, "size size"]:
    """All spans of the first `length` positions."""
    first, last = jnp.ogrid[:size, :size]
    return (first <= last) & (last < length)


def crossing(spans: Bool[Array, "n n"]) -> Bool[Array, "n n"]:
    """The spans that overlap one of `spans` with neither inside the other."""
    size = len(spans)
    first, last = jnp.ogrid[:size, :size]
    earliest_start = jnp.where(spans, first, size).min(0, keepdims=True, initial=size)
    latest_end = jnp.where(spans, last, -1).max(1, keepdims=True, initial=-1)
    # [i, j]: does one of `spans` start before i and end at j? Or start at i and end after j?
    reaches_in = (first <= last) & (earliest_start < first)
    reaches_out = (first <= last) & (latest_end > last)
    ends_inside = jnp.cumsum(reaches_in, 1) > reaches_in
    starts_inside = lax.cumsum(reaches_out.astype(jnp.int32), 0, reverse=True) > reaches_out
    return ends_inside | starts_inside


def is_binary_tree(spans: Bool[Array, "n n"], length: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether spans of `length` words are a binary tree: no other set this large is nested."""
    return (spans.sum() == 2 * length - 1) & ~jnp.any(spans & crossing(spans))


def splits(spans: Bool[Array, "n n"]) -> Int[Array, "n n"]:
    """For each span of a binary tree, the last word of its left child."""
    # A left child is the widest other constituent that starts where its parent does.
    return jnp.roll(lax.cummax(jnp.where(spans, jnp.arange(len(spans)), 0), axis=1), 1, axis=1)


def compatible(partial: Int[Array, "n n"], labels: int) -> Bool[Array, "n n labels"]:
    """The labelled spans that may appear in a binary tree that agrees with `partial`.

    A binary tree has a span just when none of its own crosses it, so that requires the span.
    """
    return agrees(partial, labels) & ~crossing(is_filled(partial))[..., None]

"""The forward algorithm over labelled segments (Sarawagi and Cohen, 2004), and the walk back.

After a word, `prefix[0, label]` has a segment that ends there. `prefix[age, label]` has one that
is still open after `age` words, and has not yet been paid for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from semistruct.algorithms import trellis
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.trellis import Trace
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class Segments(NamedTuple):
    """Semiring weights. A segment's width is the distance from its first word to its last."""

    endings: Value  # [last word, width, K]
    transitions: Value  # [from, to]
    start: Value  # [K]
    end: Value  # [K]


def forward(semiring: Semiring, weights: Segments, length: Int[Array, ""]) -> Trace:
    """Prefixes, flattened. Each step keeps `[width, K]`: what precedes a segment ending there."""
    move, labels = semiring._linear_map(weights.transitions), values.length(weights.start)

    def extend(flat: Value, inputs: tuple[Array, Value]) -> tuple[Value, Value]:
        word, endings = inputs
        prefix = jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), flat, endings)
        opening = values.select(word == 0, weights.start, move(values.index(prefix, 0)))
        opened = values.concatenate([values.index(opening, None), values.index(prefix, np.s_[1:])])
        still_open = values.index(values.merge_axes(opened), np.s_[:-labels])
        return values.concatenate([semiring._dot(opened, endings), still_open]), opened

    words = jnp.arange(values.length(weights.endings))
    nothing = values.full_like(values.merge_axes(values.index(weights.endings, 0)), semiring.zero())
    return trellis.forward(semiring, extend, nothing, (words, weights.endings), words < length)


def total(semiring: Semiring, weights: Segments, trace: Trace) -> Value:
    """The sum over all labelled segmentations."""
    return trellis.total(semiring, trace, semiring.times(_closed(weights, trace.last), weights.end))


def backtrace(
    chooser: Chooser, weights: Segments, trace: Trace, token: Token
) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Each word's distance from the start of its segment, and its label. Padding is junk."""

    def step(later: tuple[Array, Array, Token], inputs: Value) -> tuple[Value, Value]:
        (age, label, token), (is_real, prefix, opened, endings) = later, inputs
        by_width = list(values.index((opened, endings), np.s_[:, label]))
        width, (closing_token, _) = chooser.choose(by_width, token)
        distance, token = values.select(age == 0, (width, closing_token), (age - 1, token))
        into_label = values.index(weights.transitions, np.s_[:, label])
        previous, (moving_token, _) = chooser.choose([_closed(weights, prefix), into_label], token)
        earlier = values.select(distance == 0, (previous, moving_token), (label, token))
        return values.select(is_real, (distance, *earlier), later), (distance, label)

    label, (token, _) = chooser.choose([_closed(weights, trace.last), weights.end], token)
    inputs = trace.is_real, trace.prefixes, trace.kept, weights.endings
    return lax.scan(step, (jnp.int32(0), label, token), inputs, reverse=True)[1]


def _closed(weights: Segments, prefix: Value) -> Value:
    return values.index(prefix, np.s_[: values.length(weights.start)])

"""The forward algorithm of CTC (Graves et al., 2006), and the walk back through it.

A prefix is two vectors, by the number of labels spelt: those in a blank, and those in a label.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.algorithms import trellis
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.trellis import Trace
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class Spelling(NamedTuple):
    """Each frame's semiring weights. Labels count from 1, and label 0 has weight zero."""

    blanks: Value  # [T]
    labels: Value  # [T, U + 1]
    # Whether the next label differs, so that no blank need part the two.
    may_skip: Bool[Array, " U+1"]
    frame_count: Int[Array, ""]
    label_count: Int[Array, ""]


def forward(semiring: Semiring, spelling: Spelling) -> Trace:
    """Prefixes by their state."""

    def extend(prefix: list[Value], frame: tuple[Value, Value]) -> list[Value]:
        (in_blank, in_label), (blank, labels) = prefix, frame
        spelt = semiring._plus(in_blank, in_label)
        ready = values.shift(values.select(spelling.may_skip, spelt, in_blank), semiring.zero())
        return [
            semiring.times(spelt, values.index(blank, None)),
            semiring.times(semiring._plus(in_label, ready), labels),
        ]

    size = len(spelling.may_skip)
    one, zero = (
        values.full_like(spelling.blanks, c, size) for c in (semiring.one(), semiring.zero())
    )
    first = [values.select(jnp.arange(size) == 0, one, zero), zero]
    is_real = jnp.arange(values.length(spelling.blanks)) < spelling.frame_count
    frames = spelling.blanks, spelling.labels
    return trellis.forward_elementwise(semiring, extend, first, frames, is_real)


def total(semiring: Semiring, spelling: Spelling, trace: Trace) -> Value:
    """The sum over all ways to spell the labels."""
    return trellis.total(semiring, trace, _endings(spelling, trace))


def backtrace(chooser: Chooser, spelling: Spelling, trace: Trace, token: Token) -> Int[Array, " T"]:
    """The label that each frame is in, or 0 for a blank, on the path that `token` asks for."""

    def step(later: tuple[Array, Array, Token], inputs: tuple[Array, Value]) -> tuple[Value, Array]:
        (in_label, spelt, token), (is_real, prefix) = later, inputs
        # A state is entered from a blank or a label. A label may also go on.
        kinds, counts = jnp.int32([0, 1, 1]), jnp.stack([spelt - in_label] * 2 + [spelt])
        leads = jnp.stack([True, (in_label == 0) | spelling.may_skip[spelt - 1], in_label == 1])
        sources = values.index(values.stack(prefix), (kinds, counts))
        choice, (token,) = chooser.choose(
            [values.select(leads, sources, chooser.semiring.zero())], token
        )
        earlier = kinds[choice], counts[choice], token
        return values.select(is_real, earlier, later), in_label * spelt

    in_label, (token,) = chooser.choose([_endings(spelling, trace)], token)
    last = in_label, spelling.label_count, token
    return lax.scan(step, last, (trace.is_real, trace.prefixes), reverse=True)[1]


def _endings(spelling: Spelling, trace: Trace) -> Value:
    return values.stack(values.index(trace.last, spelling.label_count))

"""Paths that start in state 0 and advance by 0, 1 or 2 states a step.

This is the recurrence of CTC (Graves et al., 2006), and of monotone alignments.
"""

from typing import NamedTuple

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

ADVANCES = 3


class Band(NamedTuple):
    """Semiring weights, by the state arrived at. Give `step_moves`, or the other two."""

    end: Value  # [states]
    step_moves: Value = None  # [steps, advance, states]
    moves: Value = None  # [advance, states]
    emissions: Value = None  # [steps, states]


def forward(semiring: Semiring, band: Band, length: Int[Array, ""]) -> Trace:
    """Prefixes by their state, over the first `length` steps."""
    states = values.length(band.end)

    def extend(prefix: Value, inputs: tuple[Value, Value]) -> tuple[Value, None]:
        step_moves, emission = inputs
        padded = values.pad(prefix, semiring.zero(), ADVANCES - 1, 0)
        sources = [values.index(padded, np.s_[first : first + states]) for first in (2, 1, 0)]
        if step_moves is not None:
            return semiring._dot(values.stack(sources), step_moves), None
        return semiring.times(semiring._dot(values.stack(sources), band.moves), emission), None

    one = values.full_like(band.end, semiring.one())
    first = values.select(jnp.arange(states) == 0, one, semiring.zero())
    inputs = band.step_moves, band.emissions
    return trellis.forward(
        semiring, extend, first, inputs, jnp.arange(values.length(inputs)) < length
    )


def total(semiring: Semiring, band: Band, trace: Trace) -> Value:
    """The sum over all paths."""
    return trellis.total(semiring, trace, semiring.times(trace.last, band.end))


def backtrace(chooser: Chooser, band: Band, trace: Trace, token: Token) -> Int[Array, " steps"]:
    """The state after each step of the path that `token` asks for. Padding repeats the last."""

    def step(later: tuple[Array, Token], inputs: tuple[Array, Value, Value]) -> tuple[Value, Array]:
        (state, token), (is_real, prefix, step_moves) = later, inputs
        sources = state - jnp.arange(ADVANCES, dtype=jnp.int32)
        prefixes = values.select(
            sources >= 0, values.index(prefix, sources), chooser.semiring.zero()
        )
        moves = values.index(band.moves if step_moves is None else step_moves, np.s_[:, state])
        advance, (token, _) = chooser.choose([prefixes, moves], token)
        return values.select(is_real, (state - advance, token), later), state

    state, (token, _) = chooser.choose([trace.last, band.end], token)
    inputs = trace.is_real, trace.prefixes, band.step_moves
    return lax.scan(step, (state, token), inputs, reverse=True)[1]

"""The forward algorithm on a linear chain (Rabiner, 1989), and the walk back through it."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from semistruct.algorithms import trellis
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.trellis import Trace
from semistruct.semirings import values
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.values import Value


class Chain(NamedTuple):
    """The weights of a chain, as semiring values. A weight of None is the semiring's one."""

    emissions: Value  # [n, K]
    transitions: Value = None  # [from, to]
    step_transitions: Value = None  # [n - 1, from, to]
    start: Value = None  # [K]
    end: Value = None  # [K]


def forward(semiring: Semiring, chain: Chain, length: Int[Array, ""]) -> Trace:
    """Prefixes by their last tag. Each step keeps where it leads, before its emission."""
    shared = None if chain.transitions is None else semiring._linear_map(chain.transitions)

    def move(prefix: Value, step_transitions: Value | None) -> Value:
        if step_transitions is not None:
            matrix = _times(semiring, step_transitions, chain.transitions)
            return LinearMap(semiring, matrix)(prefix)
        if shared is not None:
            return shared(prefix)
        return values.index(semiring.sum(prefix, 0), None)

    def extend(prefix: Value, inputs: tuple[Value, Value]) -> tuple[Value, Value]:
        emission, step_transitions = inputs
        arrival = move(prefix, step_transitions)
        return semiring.times(arrival, emission), arrival

    first = _times(semiring, values.index(chain.emissions, 0), chain.start)
    inputs = values.index(chain.emissions, np.s_[1:]), chain.step_transitions
    is_real = jnp.arange(1, values.length(chain.emissions)) < length
    return trellis.forward(semiring, extend, first, inputs, is_real)


def total(semiring: Semiring, chain: Chain, trace: Trace) -> Value:
    """The sum over all tag sequences."""
    return trellis.total(semiring, trace, _times(semiring, trace.last, chain.end))


def backtrace(chooser: Chooser, chain: Chain, trace: Trace, token: Token) -> Int[Array, " n"]:
    """The tags that `token` asks for, chosen from last to first. In padding they are junk."""

    def choose(token: Token, prefix: Value, *others: Value | None) -> tuple[Array, Token]:
        tag, tokens = chooser.choose([prefix, *(w for w in others if w is not None)], token)
        return tag, tokens[0]

    incoming = values.move_axis(chain.transitions, 1, 0)

    def step(later: tuple[Array, Token], inputs: tuple[Array, Value, Value]) -> tuple[Value, Array]:
        (tag, token), (is_real, prefix, step_transitions) = later, inputs
        columns = values.index(incoming, tag), values.index(step_transitions, np.s_[:, tag])
        return values.select(is_real, choose(token, prefix, *columns), later), tag

    inputs = trace.is_real, trace.prefixes, chain.step_transitions
    (first, _), later = lax.scan(step, choose(token, trace.last, chain.end), inputs, reverse=True)
    return jnp.concatenate([first[None], later])


def _times(semiring: Semiring, *factors: Value | None) -> Value:
    return reduce(semiring.times, [factor for factor in factors if factor is not None])

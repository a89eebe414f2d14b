"""The forward algorithm on a linear chain (Rabiner, 1989), and the walk back through it."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.algorithms.choosers import Chooser, Token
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


class Trace(NamedTuple):
    """A forward pass. A prefix is the sum over the beginnings of sequences, by their last tag."""

    prefixes: Value  # [n - 1, K]: what each step starts from, once its factor is out.
    factors: Value  # [n - 1], or None if the semiring takes none out.
    arrivals: Value  # [n - 1, K]: where each step leads, before its emission.
    last: Value  # [K]: the prefix that ends at the last word.


def forward(semiring: Semiring, chain: Chain, length: Int[Array, ""]) -> Trace:
    """Extend the prefixes one word at a time. Steps past `length` change nothing."""
    shared = None if chain.transitions is None else semiring._linear_map(chain.transitions)

    def move(prefix: Value, step_transitions: Value | None) -> Value:
        if step_transitions is not None:
            matrix = _times(semiring, step_transitions, chain.transitions)
            return LinearMap(semiring, matrix)(prefix)
        if shared is not None:
            return shared(prefix)
        return values.index(semiring.sum(prefix, 0), None)

    # Recomputing a step for its derivative keeps the [K, K] terms of each one out of memory.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(prefix: Value, inputs: tuple[Array, Value, Value]) -> tuple[Value, Value]:
        is_real, emission, step_transitions = inputs
        scaled, factor = semiring._factor_out(prefix)
        arrival = move(scaled, step_transitions)
        extended = values.select(is_real, semiring.times(arrival, emission), prefix)
        return extended, (scaled, factor, arrival)

    first = _times(semiring, values.index(chain.emissions, 0), chain.start)
    later = values.index(chain.emissions, np.s_[1:])
    last, steps = lax.scan(step, first, (real_steps(chain, length), later, chain.step_transitions))
    return Trace._make([*steps, last])


def total(semiring: Semiring, chain: Chain, trace: Trace, length: Int[Array, ""]) -> Value:
    """The sum over all tag sequences."""
    rest = semiring.sum(_times(semiring, trace.last, chain.end), 0)
    if trace.factors is None:
        return rest
    factors = values.select(real_steps(chain, length), trace.factors, semiring.one())
    return _product(semiring, values.concatenate([values.index(rest, None), factors]))


def backtrace(
    chooser: Chooser, chain: Chain, trace: Trace, length: Int[Array, ""], token: Token
) -> Int[Array, " n"]:
    """The tags that `token` asks for, chosen from last to first. Past `length` they are junk."""

    def choose(token: Token, prefix: Value, *others: Value | None) -> tuple[Array, Token]:
        tag, tokens = chooser.choose([prefix, *(w for w in others if w is not None)], token)
        return tag, tokens[0]

    incoming = values.move_axis(chain.transitions, 1, 0)

    def step(later: tuple[Array, Token], inputs: tuple[Array, Value, Value]) -> tuple[Value, Array]:
        (tag, token), (is_real, prefix, step_transitions) = later, inputs
        columns = values.index(incoming, tag), values.index(step_transitions, np.s_[:, tag])
        return values.select(is_real, choose(token, prefix, *columns), later), tag

    inputs = real_steps(chain, length), trace.prefixes, chain.step_transitions
    (first, _), later = lax.scan(step, choose(token, trace.last, chain.end), inputs, reverse=True)
    return jnp.concatenate([first[None], later])


def real_steps(chain: Chain, length: Int[Array, ""]) -> Bool[Array, " n-1"]:
    """The steps that lead to a word, not into padding."""
    return jnp.arange(1, values.length(chain.emissions)) < length


def _times(semiring: Semiring, *factors: Value | None) -> Value:
    return reduce(semiring.times, [factor for factor in factors if factor is not None])


def _product(semiring: Semiring, factors: Value) -> Value:
    """The product along the first axis, taken pairwise so that rounding does not build up."""
    count = values.length(factors)
    factors = values.pad(factors, semiring.one(), 0, (1 << (count - 1).bit_length()) - count)
    while half := values.length(factors) // 2:
        factors = semiring.times(
            values.index(factors, np.s_[:half]), values.index(factors, np.s_[half:])
        )
    return values.index(factors, 0)

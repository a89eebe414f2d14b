"""The forward algorithm on a linear chain (Rabiner, 1989), and the walk back through it."""

from functools import reduce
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


def total_in_parallel(semiring: Semiring, chain: Chain, length: Int[Array, ""]) -> Value:
    """The same sum in log n rounds, each of which multiplies neighbouring matrices.

    This is the upward half of an associative scan. Its derivative is the downward half.
    """
    size, tags = jax.tree.leaves(chain.emissions)[0].shape[:2]
    is_diagonal, into = (
        jnp.eye(tags, dtype=bool)[None],
        values.index(chain.emissions, np.s_[:, None]),
    )
    shared = values.index(chain.transitions, None)
    moves = _times(semiring, values.index(into, np.s_[1:]), shared, chain.step_transitions)
    first = _times(
        semiring, values.index(into, np.s_[:1]), values.index(chain.start, np.s_[None, None])
    )
    first = values.select(is_diagonal, first, semiring.zero())
    moves = values.select(jnp.ones((1, tags, tags), bool), moves, semiring.zero())
    stay = values.select(is_diagonal, values.full_like(first, semiring.one()), semiring.zero())
    matrices = values.select(jnp.arange(size) < length, values.concatenate([first, moves]), stay)

    def multiply(earlier: Value, later: Value) -> tuple[Value, Value]:
        product = jax.vmap(semiring._linear_map(later).__call__)(earlier)
        rest, factor = semiring._factor_out(values.merge_axes(product))
        return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), rest, product), factor

    factors = []
    while pairs := values.length(matrices) // 2:
        halves = (values.index(matrices, np.s_[side : 2 * pairs : 2]) for side in (0, 1))
        products, factor = jax.vmap(multiply)(*halves)
        matrices = values.concatenate([products, values.index(matrices, np.s_[2 * pairs :])])
        factors += [] if factor is None else [factor]
    endings = _times(semiring, semiring.sum(values.index(matrices, 0), 0), chain.end)
    rest = values.index(semiring.sum(endings, 0), None)
    return semiring._product(values.concatenate([rest, *factors]))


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

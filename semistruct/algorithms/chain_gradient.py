"""The log-partition of a chain with shared transitions, with a fast derivative.

The forward algorithm runs on rescaled probabilities, so a step is one matrix product. Marginals
then flow back along the chain, and the transitions' gradient is one more product. If any sum
comes close to underflow, the log-space recurrence answers instead.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.algorithms import tuned
from semistruct.algorithms.chain import Chain, forward, total
from semistruct.semirings import numerics
from semistruct.semirings.base import LinearMap
from semistruct.semirings.log import Log
from semistruct.semirings.prob import Prob
from semistruct.semirings.scaled_map import matmul


def _floor(array: Array, power: float) -> float:
    """A power of the smallest float.

    Flushing to zero loses up to its first power. While normalisers are above the power 1/4 and
    sums above the power 1/2, the relative error of a sum is at most the power 1/4: 3e-10 a term.
    """
    return float(jnp.finfo(array.dtype).tiny) ** power


def _inverse(array: Float[Array, "*shape"], power: float) -> Float[Array, "*shape"]:
    """`1 / array`, kept finite below the floor, where the result will be discarded."""
    return numerics.reciprocal(jnp.maximum(array, _floor(array, power)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Matmul(LinearMap):
    def __call__(self, vector: Float[Array, " K"]) -> Float[Array, " K"]:
        return matmul(vector, self.matrix)


class _Rescaled(Prob):
    """Probabilities that are brought back to a sum of 1 before every step."""

    def _linear_map(self, matrix: Float[Array, "K K"]) -> LinearMap:
        return _Matmul(self, matrix)

    def _factor_out(self, vector: Float[Array, " K"]) -> tuple[Array, Array]:
        normaliser = vector.sum()
        return vector * _inverse(normaliser, 1 / 4), normaliser


class _Forward(NamedTuple):
    """Log Z, whether underflow may have spoilt it, and the chain of its marginals.

    P(tag i at t | tag j at t + 1) is `prefixes[t, i] * transitions[i, j] / arrivals[t, j]`.
    """

    log_partition: Float[Array, ""]
    doubtful: Bool[Array, ""]
    prefixes: Float[Array, "n-1 K"]
    transitions: Float[Array, "K K"]
    arrivals: Float[Array, "n-1 K"]
    last_marginals: Float[Array, " K"]


def _rescaled_forward(chain: Chain, length: Int[Array, ""]) -> _Forward:
    def optional(scores: Array | None) -> Array:
        return jnp.zeros_like(chain.emissions[0]) if scores is None else scores

    # A column's shift moves into the emissions. If it is `-inf`, they forbid the tag instead.
    transitions, into_tag = numerics.exp_shifted(chain.transitions, 0)
    transitions = jnp.where(into_tag == -jnp.inf, 1, transitions)
    positions = jnp.arange(len(chain.emissions))
    entry = jnp.where(positions[:, None] == 0, optional(chain.start), into_tag)
    emissions, shifts = numerics.exp_shifted(chain.emissions + entry, 1)
    end, end_shift = numerics.exp_shifted(optional(chain.end), 0)

    trace = forward(_Rescaled(), Chain(emissions, transitions), length)
    is_real, arrivals = trace.is_real, trace.kept
    normalisers = jnp.append(jnp.where(is_real, trace.factors, 1), jnp.sum(trace.last * end))
    underflows = is_real & (numerics.peak(-arrivals, 1) > -_floor(end, 1 / 2))
    doubtful = underflows.any() | jnp.any(normalisers <= _floor(end, 1 / 4))

    steps = numerics.log_of_tiny(jnp.maximum(normalisers, _floor(end, 1 / 4)))
    steps += jnp.where(positions < length, shifts, 0)
    return _Forward(
        steps.sum() + end_shift,
        numerics.anywhere(doubtful & (length > 0)),
        trace.prefixes,
        transitions,
        arrivals,
        trace.last * end * _inverse(normalisers[-1], 1 / 4),
    )


def _in_log_space(chain: Chain, length: Int[Array, ""]) -> Float[Array, ""]:
    return total(Log(), chain, forward(Log(), chain, length))


@jax.custom_jvp
def log_partition(chain: Chain, length: Int[Array, ""]) -> Float[Array, ""]:
    """Log Z of a chain that has `transitions` and no `step_transitions`."""
    fast = _rescaled_forward(chain, length)
    return lax.cond(fast.doubtful, lambda: _in_log_space(chain, length), lambda: fast.log_partition)


@log_partition.defjvp
def _log_partition_jvp(
    primals: tuple[Chain, Array], tangents: tuple[Chain, Array]
) -> tuple[Array, Array]:
    (chain, length), (tangent, _) = primals, tangents
    fast = _rescaled_forward(chain, length)
    reverse = fast.transitions.T

    def step(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        is_real, prefix, arrival = inputs
        per_arrival = numerics.renormalise(later, 0) * _inverse(arrival, 1 / 2)
        per_arrival = jnp.where(is_real, per_arrival, 0)
        return jnp.where(is_real, prefix * matmul(per_arrival, reverse), later), per_arrival

    inputs = jnp.arange(1, len(chain.emissions)) < length, fast.prefixes, fast.arrivals
    first, per_arrival = lax.scan(step, fast.last_marginals, inputs, reverse=True)

    marginals = jnp.concatenate([first[None], per_arrival * fast.arrivals])
    change = jnp.sum(marginals * tangent.emissions)
    change += jnp.sum(per_arrival * matmul(fast.prefixes, fast.transitions * tangent.transitions))
    for marginal, boundary in (first, tangent.start), (fast.last_marginals, tangent.end):
        change += 0 if boundary is None else jnp.sum(marginal * boundary)

    exact = partial(_in_log_space, length=length)
    return tuned.unless_doubtful(fast.doubtful, (fast.log_partition, change), exact, chain, tangent)

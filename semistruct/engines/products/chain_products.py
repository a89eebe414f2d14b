"""Log Z of a chain with shared transitions by matrix products over the batch, on any device.

The forward variables are probabilities, brought back to a sum of 1 at each step (Rabiner, 1989).
Marginals then flow back along the chain, and the transitions' gradient is one more product. If any
sum comes close to underflow, an exact path answers instead.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.common import derivatives, settings
from semistruct.engines.products.chain_form import Chain
from semistruct.semirings import numerics, values
from semistruct.semirings.scaled_map import einsum, matmul

# A product of small matrices adds its terms one by one, which drifts past about this many.
_BLOCK = 256
# Counting the moves reads the forward variables by column. Rows a power of two apart would evict
# each other from the cache, so long ones end in a margin.
_MARGIN, _LONG_ROW = 16, 128


def _floor(array: Array, power: float) -> float:
    """A power of the smallest float.

    Flushing to zero loses up to its first power. While normalisers are above the power 1/4 and
    sums above the power 1/2, the relative error of a sum is at most the power 1/4: 3e-10 a term.
    """
    return float(jnp.finfo(array.dtype).tiny) ** power


def _inverse(array: Float[Array, "*shape"], power: float) -> Float[Array, "*shape"]:
    """`1 / array`, kept finite below the floor, where the result will be discarded."""
    return numerics.reciprocal(jnp.maximum(array, _floor(array, power)))


def row_peaks(scores: Float[Array, "rows K"]) -> Float[Array, " rows"]:
    """The maximum of each row, as a constant. A reduction over a few tags is slow to start."""
    scores = lax.stop_gradient(scores)
    return scores.max(1) if scores.shape[1] > numerics.UNROLLED else reduce(jnp.maximum, scores.T)


class Forward(NamedTuple):
    """Log Z, whether underflow may have spoilt it, and the chain of its marginals.

    P(tag i at t | tag j at t + 1) is `forward[t, i] * transitions[i, j] / arrivals[t, j]`.
    """

    log_partition: Float[Array, ""]
    is_inexact: Bool[Array, ""]
    forward: Float[Array, "steps-1 K+margin"]
    transitions: Float[Array, "K K"]
    arrivals: Float[Array, "steps-1 K"]
    last_marginals: Float[Array, " K"]


def rescaled_forward(chain: Chain, length: Int[Array, ""]) -> Forward:
    """The forward pass over the first `length` steps."""
    assert chain.transitions is not None
    # A column's shift moves into the emissions. If it is `-inf`, they forbid the tag instead.
    transitions, into_tag = numerics.exp_shifted(chain.transitions, 0)
    transitions = jnp.where(into_tag == -jnp.inf, 1, transitions)
    positions = jnp.arange(len(chain.emissions))
    scores = jnp.where(positions[:, None] == 0, chain.first, chain.emissions + into_tag)
    shifts = row_peaks(scores)
    emissions = jnp.exp(numerics.shifted(scores, shifts, 1))
    end, end_shift = numerics.exp_shifted(chain.end, 0)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(unscaled: Array, here: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        (is_real, emission), normaliser = here, unscaled.sum()
        forward = unscaled * _inverse(normaliser, 1 / 4)
        arrival = matmul(forward, transitions)
        stored = jnp.pad(forward, (0, _MARGIN * (len(forward) >= _LONG_ROW)))
        return jnp.where(is_real, arrival * emission, unscaled), (stored, normaliser, arrival)

    is_real = positions[1:] < length
    last, (forward, normalisers, arrivals) = lax.scan(step, emissions[0], (is_real, emissions[1:]))
    normalisers = jnp.append(jnp.where(is_real, normalisers, 1), jnp.sum(last * end))
    underflows = is_real & (lax.stop_gradient(arrivals).min(1) < _floor(end, 1 / 2))
    is_inexact = underflows.any() | jnp.any(normalisers <= _floor(end, 1 / 4))

    steps = numerics.log_of_tiny(jnp.maximum(normalisers, _floor(end, 1 / 4)))
    steps += jnp.where(positions < length, shifts, 0)
    return Forward(
        jnp.where(length > 0, steps.sum() + end_shift, -jnp.inf),
        numerics.anywhere(is_inexact & (length > 0)),
        forward,
        transitions,
        arrivals,
        last * end * _inverse(normalisers[-1], 1 / 4),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_partition(
    exact: Callable[[Chain, Array], Array], chain: Chain, length: Int[Array, ""]
) -> Float[Array, ""]:
    """Log Z over the first `length` steps. `exact` is the fallback."""
    fast = rescaled_forward(chain, length)
    return lax.cond(fast.is_inexact, lambda: exact(chain, length), lambda: fast.log_partition)


@log_partition.defjvp
@settings.standard()
def _log_partition_jvp(
    exact: Callable[[Chain, Array], Array],
    primals: tuple[Chain, Array],
    tangents: tuple[Chain, Array],
) -> tuple[Array, Array]:
    (chain, length), (tangent, _) = primals, tangents
    assert tangent.transitions is not None
    fast = rescaled_forward(chain, length)
    reverse, tags = fast.transitions.T, len(chain.end)

    def step(later: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        is_real, forward, arrival = inputs
        per_arrival = numerics.renormalise(later, 0) * _inverse(arrival, 1 / 2)
        per_arrival = jnp.where(is_real, per_arrival, 0)
        earlier = forward[:tags] * matmul(per_arrival, reverse)
        return jnp.where(is_real, earlier, later), per_arrival

    inputs = jnp.arange(1, len(chain.emissions)) < length, fast.forward, fast.arrivals
    first, per_arrival = lax.scan(step, fast.last_marginals, inputs, reverse=True)

    change = jnp.sum(jnp.pad(per_arrival * fast.arrivals, [(1, 0), (0, 0)]) * tangent.emissions)
    moves = fast.transitions * tangent.transitions
    change += _summed_moves(fast.forward[:, :tags], moves, per_arrival)
    change += jnp.sum(first * tangent.first) + jnp.sum(fast.last_marginals * tangent.end)
    return derivatives.unless_inexact(
        fast.is_inexact,
        (fast.log_partition, change),
        lambda chain: exact(chain, length),
        chain,
        tangent,
    )


def _summed_moves(
    left: Float[Array, "steps K"], matrix: Float[Array, "K K"], right: Float[Array, "steps K"]
) -> Float[Array, ""]:
    """The sum of `left @ matrix @ right` over the steps, in blocks if they are many."""
    steps, tags = left.shape
    if steps <= _BLOCK:
        # This way round, XLA gives the transposed product to its faster library.
        return jnp.sum(left * matmul(right, matrix.T))
    if tags <= numerics.UNROLLED:
        return jnp.sum((left[:, :, None] * right[:, None]).sum(0) * matrix)
    blocks = -(-steps // max(_BLOCK, tags))
    size = -(-steps // blocks)
    left, right = (
        values.resize(a, 0, blocks * size).reshape(blocks, size, tags) for a in (left, right)
    )
    return jnp.sum(einsum("bti,btj->bij", left, right).sum(0) * matrix)

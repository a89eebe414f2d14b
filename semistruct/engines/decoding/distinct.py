"""Sampling without replacement, for any walk whose choices make each result in just one way.

As in `k_best.py`, the results that remain are kept as disjoint sets. A set copies an earlier draw
up to some choice, takes one of the options before that draw's own there or one of those after it,
and is free from then on. Its probability is a product of shares that the draw has noted. Nothing is
subtracted, so a set that holds 1e-100 of the mass is as exact as any other.

Each draw picks a set in proportion to its probability, and then takes one walk within it. The
draws' sets compete through Gumbel variables, each conditioned to lie below the last winner, as in
stochastic beam search (Kool et al., 2019). Here the search goes a draw at a time, and not a choice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.decoding.choosers import Interval, Sampler, Shares, log_total
from semistruct.engines.decoding.requests import Distinct
from semistruct.engines.decoding.tournament import Tournament
from semistruct.semirings import numerics, values

# Besides one for each choice, a draw takes two numbers for the queue and one to pick the next set.
EXTRA = 3
PAST_ALL_OPTIONS = 2**31 - 1


class _Set(NamedTuple):
    """The results whose every choice is from `low` up to `high`, and their log-probability."""

    low: Int[Array, " choices"]
    high: Int[Array, " choices"]
    log_mass: Float[Array, ""]

    def without(
        self, taken: Int[Array, " choices"], part: Int[Array, ""], log_mass: Array
    ) -> "_Set":
        """One `part` of what is left of it after a draw. There are two for each choice."""
        numbers, choice, is_after = jnp.arange(len(taken)), part >> 1, (part & 1) == 1
        low, high = jnp.where(is_after, taken + 1, self.low), jnp.where(is_after, self.high, taken)
        is_copied, is_free = numbers < choice, numbers > choice
        return _Set(
            jnp.where(is_copied, taken, jnp.where(is_free, 0, low)),
            jnp.where(is_copied, taken + 1, jnp.where(is_free, PAST_ALL_OPTIONS, high)),
            log_mass,
        )


class _Search(NamedTuple):
    """The set to draw from next, and tables with a row for each draw."""

    current: _Set
    # The Gumbel variable that it won with.
    bound: Float[Array, ""]
    # Each draw's set, and the options that it took.
    drawn: tuple[_Set, Int[Array, "k choices"]]
    # The log-probabilities of the parts of each set that are yet to be drawn from.
    waiting: Float[Array, "k parts"]
    queue: Tournament
    # The row that the current set came from, and what is left in it: a write still to be made.
    source: tuple[Int[Array, ""], Float[Array, " parts"]]


def uniforms(request: Distinct, choices: int, dtype: Any) -> Float[Array, "k numbers"]:
    """The random numbers of a search. More draws or more choices only add to their ends."""
    tiny = jnp.finfo(dtype).tiny
    draw = partial(jax.random.uniform, shape=(EXTRA + choices,), dtype=dtype, minval=tiny)
    return jax.vmap(draw)(jax.random.split(request.key, request.size))


def distinct(
    walk: Callable[[Interval], tuple[Any, Shares]],
    noise: Float[Array, "k numbers"],
) -> tuple[Any, Bool[Array, " k"]]:
    """What `walk(cues)` gives for each of k draws in turn, and which of them exist.

    A walk must choose by `Confined`, and list its choices in an order in which none depends on a
    later one. The `noise` is from `uniforms`.
    """
    sampler, k, choices = Sampler(), len(noise), noise.shape[1] - EXTRA

    def draw(search: _Search, here: tuple[Array, Array]) -> tuple[_Search, tuple[Any, Array]]:
        (current, bound, drawn, waiting, queue, source), (rank, uniform) = search, here
        result, shares = walk(Interval(current.low, current.high, uniform[EXTRA:]))
        copied = current.log_mass + jnp.cumsum(values.shift(shares.own, 0))
        parts = (copied[:, None] + shares.beside).ravel()
        # XLA copies a whole table unless a step writes it before reading it.
        drawn = values.overwrite(drawn, rank, values.index((current, shares.taken), None))
        for (row, masses), luck in zip([source, (rank, parts)], uniform[:2], strict=True):
            waiting = values.overwrite(waiting, row, masses[None])
            queue = queue.with_score(row, _gumbel_below(bound, log_total([masses]), luck))

        row = queue.winner()
        (parent, taken), masses = values.take((drawn, waiting), row)
        part, _ = sampler.choose([masses], uniform[2])
        following = parent.without(taken, part, values.take(masses, part))
        source = row, jnp.where(jnp.arange(len(masses)) == part, -jnp.inf, masses)
        search = _Search(
            following, numerics.finite_or_zero(queue.top), drawn, waiting, queue, source
        )
        return search, (result, current.log_mass > -jnp.inf)

    zeros, nothing = jnp.zeros(choices, jnp.int32), jnp.full(2 * choices, -jnp.inf, noise.dtype)
    everything = _Set(zeros, zeros + PAST_ALL_OPTIONS, jnp.zeros((), noise.dtype))
    start = _Search(
        everything,
        jnp.array(jnp.inf, noise.dtype),
        values.broadcast_scalar((everything, zeros), k),
        values.broadcast_scalar(nothing, k),
        Tournament.empty(k, noise.dtype),
        (jnp.int32(0), nothing),
    )
    return lax.scan(draw, start, (jnp.arange(k, dtype=jnp.int32), noise))[1]


def _gumbel_below(
    bound: Float[Array, ""], location: Float[Array, ""], uniform: Float[Array, ""]
) -> Float[Array, ""]:
    """A Gumbel variable that is conditioned to lie below `bound`."""
    free = numerics.finite_or_zero(location) - jnp.log(-jnp.log(uniform))
    return jnp.where(location > -jnp.inf, -numerics.log_add(-bound, -free), -jnp.inf)

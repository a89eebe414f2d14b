"""Filtering: a chain's forward variables, normalised at each position."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import driver
from semistruct.engines.primitive import choose
from semistruct.engines.products import (
    chain_form,
    chain_kernel,
    chain_products,
    chain_totals,
)
from semistruct.engines.products.chain_scores import Scores
from semistruct.semirings import anchored, numerics
from semistruct.semirings.log import Log


def filtered(problem: Problem, in_logs: bool) -> Float[Array, "steps K"]:
    """At each step of rules that are a chain, each tag's probability given the steps so far.

    They are all 0 at a step that no path reaches, and junk in the padding. The goal must have no
    weights of its own.
    """
    chain, length = chain_form.as_chain(Log(), problem)
    if not chain_form.has_shared_transitions(problem.program):
        return _from_chart(in_logs, problem, len(chain.emissions))
    if not chain_totals.suits_kernel(*chain.emissions.shape):
        return _by_products(in_logs, problem)

    return choose(
        lambda problem, *_: _by_products(in_logs, problem),
        lambda _, *given: chain_kernel.filtered(in_logs, *given),
        lambda _, scores, __: scores.emissions,
        *(problem, Scores.of(chain, length), length),
    )


def _by_products(in_logs: bool, problem: Problem) -> Float[Array, "steps K"]:
    """On any device. Each step is normalised, so rounding does not build up in a derivative."""
    chain, length = chain_form.as_chain(Log(), problem)
    assert chain.transitions is not None
    # The products leave out the best move into each tag.
    into_tag = numerics.peak(chain.transitions, 0)
    fast, (steps, tags) = chain_products.rescaled_forward(chain, length), chain.emissions.shape

    def rescaled() -> Array:
        if not in_logs:
            return jnp.concatenate([fast.forward[:, :tags], fast.last_marginals[None]])
        # Only in the padding may a sum be 0.
        arrivals = numerics.log_of_tiny(jnp.where(fast.arrivals == 0, 1, fast.arrivals))
        later = arrivals + (chain.emissions[1:] + into_tag)
        return Log().lower(
            numerics.log_normalise(jnp.concatenate([chain.first[None], later]), 1)[2]
        )

    exact = jax.checkpoint(lambda: _from_chart(in_logs, problem, steps))
    return lax.cond(fast.is_inexact, exact, rescaled)


def _from_chart(in_logs: bool, problem: Problem, steps: int) -> Float[Array, "steps K"]:
    """By the plain engine, whose chart holds each forward variable as an anchor and a rest."""
    chart = driver.inside(Log(), problem).charts[problem.program.items[0]]
    tops = numerics.finite_or_zero(numerics.peak(anchored.rounded(chart), 1))
    _, shares, logs = numerics.log_normalise(anchored.relative(chart, tops[:, None])[-steps:], 1)
    return Log().lower(logs) if in_logs else shares

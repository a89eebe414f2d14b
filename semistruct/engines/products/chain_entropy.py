"""The entropy of a chain with shared transitions, with a fast derivative.

It is log Z less the mean score, so its gradient is minus the Hessian of log Z times the scores (Li
and Eisner, 2009). Where that difference would lose its precision, the plain engine answers instead.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semistruct.engines import kernels
from semistruct.engines.common import derivatives, settings
from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import driver
from semistruct.engines.products import chain_products, chain_totals
from semistruct.engines.products.chain_form import Chain, as_chain
from semistruct.engines.products.chain_scores import Scores
from semistruct.semirings import numerics
from semistruct.semirings.entropy import Entropy
from semistruct.semirings.expectation import Average

# A score below this stands for `-inf`. If it has any probability, too much cancels anyway.
_LOWEST = -(2.0**40)


@jax.custom_jvp
def total(problem: Problem) -> Average:
    """The goal in the entropy semiring. Alone, it comes from the rules."""
    return _by_rules(problem)


def _by_rules(problem: Problem) -> Average:
    return (kernels if kernels.serve(Entropy(), problem.program) else driver).total(
        Entropy(), problem
    )


@total.defjvp
@settings.standard()
def _total_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Average, Average]:
    (problem,), weights = primals, (primals[0].weights, tangents[0].weights)
    chain, tangent, length = jax.jvp(
        lambda given: as_chain(Entropy(), problem.with_weights(given)),
        weights[:1],
        weights[1:],
        has_aux=True,
    )
    scores, shift = _centred(_field(chain, 0, length, -jnp.inf), length)
    own = jax.tree.map(
        lambda s, within: within - jnp.where(s > _LOWEST, s, _LOWEST),
        scores,
        _field(chain, 1, length),
    )
    moving = _field(tangent, 0, length), _field(tangent, 1, length)
    # Log Z's own change cancels that of the scores in the features, so neither is counted.
    (log_total, surprise), changes = chain_totals.with_mean(scores, own, moving, length)
    entropy = numerics.finite_or_zero(log_total) + surprise
    # Each step and each nat of surprise add about one rounding error.
    is_precise = (surprise + length <= 64 * entropy + 16) & (log_total < jnp.inf)
    value, change = derivatives.unless_inexact(
        numerics.anywhere(~is_precise & (log_total != -jnp.inf)),
        (jnp.stack([log_total + shift, entropy]), changes),
        lambda given: jnp.stack(_by_rules(problem.with_weights(given))),
        *weights,
    )
    return Average(*value), Average(*change)


def _field(chain: Chain, field: int, length: Int[Array, ""], padding: float = 0) -> Scores:
    """The log-weights, or else the entropies within the parts, of a chain in the semiring."""
    return Scores.of(Chain(*(w if w is None else w[field] for w in chain)), length, padding)


def _centred(scores: Scores, length: Int[Array, ""]) -> tuple[Scores, Float[Array, ""]]:
    """The same distribution with scores that peak at 0, and what that takes from each path."""
    steps = numerics.finite_or_zero(chain_products.row_peaks(scores.emissions))
    move = numerics.finite_or_zero(numerics.peak(scores.transitions.ravel(), 0))
    centred = Scores(scores.emissions - steps[:, None], scores.transitions - move)
    return centred, steps.sum() + jnp.maximum(length - 1, 0) * move

"""Supervised losses for any distribution.

An example whose gold structure is impossible has an infinite loss and no gradient.
"""

from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.distributions.base import Distribution
from semistruct.distributions.shared import checks
from semistruct.semirings import numerics

Reduction: TypeAlias = Literal["mean", "sum", "none"]


def nll_loss(
    dist: Distribution,
    gold: Int[ArrayLike, "..."],
    *,
    partial: bool = False,
    weights: Float[ArrayLike, "*#batch"] | None = None,
    reduction: Reduction = "mean",
) -> Float[Array, "..."]:
    """The negative log-likelihood of `gold`.

    Args:
        dist: The model's distribution.
        gold: The right structure of each example.
        partial: Whether `gold` may have open slots, which are then summed over.
        weights: Each example's weight. One of weight 0 is left out, even if its loss is infinite.
        reduction: "mean" divides the weighted sum by the sum of the weights, "sum" does not, and
            "none" gives each example's weighted loss.

    >>> import semistruct as ss
    >>> round(float(ss.nll_loss(ss.LinearChainCRF([[0.0, 0.0]]), [1])), 3)
    0.693
    """
    return _reduce(-(dist.log_marginal if partial else dist.log_prob)(gold), weights, reduction)


def perceptron_loss(
    dist: Distribution,
    gold: Int[ArrayLike, "..."],
    *,
    weights: Float[ArrayLike, "*#batch"] | None = None,
    reduction: Reduction = "mean",
) -> Float[Array, "..."]:
    """How far the best structure outscores `gold` (Collins, 2002). See `nll_loss` for the rest."""
    return _reduce(_lead(dist, dist.argmax(), gold, 0), weights, reduction)


def max_margin_loss(
    dist: Distribution,
    gold: Int[ArrayLike, "..."],
    *,
    margin: Float[ArrayLike, ""] = 1.0,
    weights: Float[ArrayLike, "*#batch"] | None = None,
    reduction: Reduction = "mean",
) -> Float[Array, "..."]:
    """The most by which any structure's score plus `margin` times its cost exceeds that of `gold`.

    The Hamming cost is half the number of parts that only one of the two structures has: the
    number of wrong tags, heads or labelled spans. See `nll_loss` for the other arguments.

    >>> import semistruct as ss
    >>> float(ss.max_margin_loss(ss.LinearChainCRF([[0.25, 0.0], [3.0, 0.0]]), [0, 0]))
    0.75
    """
    margin = checks.as_positive("margin", margin, or_zero=True)
    checks.check_scalar("margin", margin)
    gold_parts, scale = dist.to_parts(gold), lax.stop_gradient(margin)
    rival = dist.tilt(
        jax.tree.map(lambda parts: scale * (0.5 - jnp.minimum(parts, 1)), gold_parts)
    ).argmax()

    def differences(theirs: Array, ours: Array, axes: str) -> Array:
        return jnp.abs(theirs - ours).sum(tuple(range(-len(axes.split()), 0)))

    by_array = jax.tree.map(differences, dist.to_parts(rival), gold_parts, dist._part_axes)
    cost = sum(jax.tree.leaves(by_array)) / 2
    return _reduce(_lead(dist, rival, gold, margin * cost), weights, reduction)


def _lead(dist: Distribution, rival: Array, gold: ArrayLike, cost: ArrayLike) -> Array:
    gold_score = dist.score(gold)
    lead = dist.score(rival) - numerics.finite_or_zero(gold_score) + cost
    return jnp.where(gold_score == -jnp.inf, jnp.inf, numerics.clamp(lead, 0, None))


def _reduce(losses: Array, weights: ArrayLike | None, reduction: Reduction) -> Array:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f"reduction must be 'mean', 'sum' or 'none'; got {reduction!r}")
    factors = checks.as_positive("weights", 1.0 if weights is None else weights, or_zero=True)
    shape = checks.broadcast_batches({"the loss": losses.shape, "weights": factors.shape})
    if shape != losses.shape:
        raise ValueError(f"weights must have shape {list(losses.shape)}; got {list(factors.shape)}")
    factors = jnp.broadcast_to(factors.astype(losses.dtype), losses.shape)
    weighted = factors * jnp.where((factors == 0) & ~jnp.isfinite(losses), 0, losses)
    if reduction == "none":
        return weighted
    total = factors.sum() if reduction == "mean" else 1
    return weighted.sum() / jnp.where(total == 0, 1, total)

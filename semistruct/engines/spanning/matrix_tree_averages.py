"""Entropies, expectations and divergences of spanning trees, from their marginals.

An entropy is log Z less the mean score. Once each word's arcs are normalised, log Z is near 0
unless a cycle is strong, and little cancels. Otherwise the batch falls back to the chain rule: an
elimination in the semiring itself, on reweighted scores.

The log-weights in the results only tell whether there is a tree.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.engines.common import derivatives
from semistruct.engines.spanning import edmonds, matrix_tree
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.matrix_tree_products import log_partition
from semistruct.engines.spanning.reweighting import heads_first, reweighted
from semistruct.semirings import numerics, values
from semistruct.semirings.entropy import UNIT, Divergence, DivergenceValue, Entropy
from semistruct.semirings.expectation import Average, weighted_sum
from semistruct.semirings.log import Log

# Terms of this many nats, or this many times the result, may cancel. That costs about 1e-6.
_HARMLESS_NATS, _HARMLESS_FACTOR = 16.0, 4.0


def expectation(arcs: Average, layout: Layout) -> Average:
    """The total in `Expectation`."""
    marginals = jax.grad(log_partition)(arcs.log_weight, layout)
    return Average(_any_tree(arcs.log_weight), _mean(marginals, arcs.mean))


def entropy(arcs: Average, layout: Layout) -> Average:
    """The total in `Entropy`."""
    mean = _guarded(_entropy_from_marginals, _entropy_by_chain_rule, arcs, layout)
    return Average(_any_tree(arcs.log_weight), mean)


def divergence(semiring: Divergence, arcs: DivergenceValue, layout: Layout) -> DivergenceValue:
    """The total in `Divergence`."""
    # Some tree has each arc that p allows.
    infinite = jnp.any(arcs.infinite & (arcs.log_p > -jnp.inf))
    # The divergence is then never read, and should not cause a fallback.
    log_q = jnp.where(infinite, arcs.log_p / UNIT, arcs.log_q)
    mean = _guarded(
        partial(_divergence_from_marginals, semiring),
        partial(_divergence_by_chain_rule, semiring),
        (arcs.log_p, log_q, arcs.divergence),
        layout,
    )
    return DivergenceValue(_any_tree(arcs.log_p), _any_tree(arcs.log_q), mean, infinite)


def _guarded(
    fast: Callable[[Any, Layout], tuple[Array, Array]],
    exact: Callable[[Any, Layout], Array],
    arcs: Any,
    layout: Layout,
) -> Float[Array, ""]:
    """The value that `fast` gives, unless it says that it is inexact. `exact` has the curvature."""

    def on_length(way: Callable[[Any, Layout], Any]) -> Callable[[Any, Array], Any]:
        """The root rule shapes the program, so it must not be traced."""
        return lambda arcs, length: way(arcs, layout._replace(length=length))

    def value(arcs: Any, layout: Layout) -> Array:
        found, is_inexact = fast(arcs, layout)
        return lax.cond(numerics.anywhere(is_inexact), partial(exact, arcs, layout), lambda: found)

    def value_and_gradient(arcs: Any, layout: Layout) -> tuple[Array, Any]:
        (found, is_inexact), gradient = jax.value_and_grad(fast, has_aux=True)(arcs, layout)
        slow = partial(jax.value_and_grad(exact), arcs, layout)
        return lax.cond(numerics.anywhere(is_inexact), slow, lambda: (found, gradient))

    paths = derivatives.Paths(on_length(exact), on_length(value), on_length(value_and_gradient))
    return derivatives.log_partition(paths, arcs, layout.length)


def _entropy_from_marginals(arcs: Average, layout: Layout) -> tuple[Array, Array]:
    p = _normalised(arcs.log_weight, layout)
    log_z, marginals = jax.value_and_grad(log_partition)(p, layout)
    value = log_z + _mean(marginals, arcs.mean - p)
    return value, _is_inexact(value, jnp.abs(log_z), p)


def _divergence_from_marginals(
    semiring: Divergence, arcs: tuple[Array, Array, Array], layout: Layout
) -> tuple[Array, Array]:
    p, q = _normalised(arcs[0], layout), _normalised(arcs[1] * UNIT, layout)
    log_p, marginals = jax.value_and_grad(log_partition)(p, layout)
    log_q = log_partition(q, layout)
    log_p = numerics.finite_or_zero(log_p)
    own, own_total = (numerics.finite_or_zero(p), log_p) if semiring.relative else (0, 0)
    surprises = jnp.where(p == -jnp.inf, 0, arcs[2] * UNIT + (own - q))
    value = (log_q - own_total) + _mean(marginals, surprises)
    # A marginal's error is in proportion to its arc's share of a pivot, which is at most this.
    shares = jnp.exp(jnp.minimum(p - jnp.minimum(log_p, 0), 0))
    largest = numerics.maximum(jnp.where(shares == 0, 0, shares * jnp.abs(surprises)).ravel(), 0)
    return value / UNIT, _is_inexact(value, jnp.abs(log_q) + jnp.abs(own_total) + largest, p)


def _is_inexact(
    value: Float[Array, ""], terms: Float[Array, ""], arcs: Float[Array, "nodes nodes"]
) -> Bool[Array, ""]:
    """Whether `value` may have lost precision to terms of this size."""
    is_safe = jnp.isfinite(value) & (terms <= _HARMLESS_NATS + _HARMLESS_FACTOR * value)
    return (_any_tree(arcs) == 0) & ~is_safe


def _normalised(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, "nodes nodes"]:
    """The same distribution, with weights that sum to 1 into each word and out of a single root."""

    def log_sums(scores: Array) -> Array:
        return numerics.finite_or_zero(Log().sum(lax.stop_gradient(scores), 0))

    if not layout.single_root:
        return arcs - log_sums(arcs)
    arcs -= log_sums(arcs[1:])
    return arcs - jnp.where(jnp.arange(len(arcs)) == 0, log_sums(arcs[0]), 0)[:, None]


def _mean(marginals: Float[Array, "nodes nodes"], terms: Float[Array, "nodes nodes"]) -> Array:
    """Word by word, so that what a word's terms share does not magnify its marginals' drift."""
    return weighted_sum(numerics.renormalise(marginals, 0), terms, 0).sum()


def _any_tree(arcs: Float[Array, "nodes nodes"]) -> Float[Array, ""]:
    """0, or `-inf` for a graph with no tree, which has no usable arc."""
    return jnp.where(jnp.any(arcs[0] != -jnp.inf), 0, -jnp.inf).astype(arcs.dtype)


def _entropy_by_chain_rule(arcs: Average, layout: Layout) -> Float[Array, ""]:
    new = reweighted(arcs.log_weight, layout.single_root)
    arcs = matrix_tree.permuted(Average(new.arcs, arcs.mean), heads_first(new.heads, layout.length))
    return matrix_tree.eliminate(Entropy(), arcs, layout).pivots.mean.sum()


def _divergence_by_chain_rule(
    semiring: Divergence, arcs: tuple[Array, Array, Array], layout: Layout
) -> Float[Array, ""]:
    log_p, log_q, within = arcs
    both = jax.vmap(lambda scores: reweighted(scores, layout.single_root))(
        jnp.stack([log_p, log_q * UNIT])
    )
    p, q = values.index(both, 0), values.index(both, 1)
    # p may favour trees that q all but forbids, so what was capped in q is charged in full. The
    # mean of p's own excess is 0: where the two are alike, taking it off leaves less to cancel.
    difference = q.excess - p.excess
    is_alike = 2 * jnp.abs(difference).max() < jnp.abs(q.excess).max()
    excess = jnp.where(is_alike, difference, q.excess) / (edmonds.headroom(len(log_p)) * UNIT)
    new = DivergenceValue(p.arcs, q.arcs / UNIT, within + excess, jnp.zeros(log_p.shape, bool))
    ordered = matrix_tree.permuted(new, heads_first(p.heads, layout.length))
    return matrix_tree.eliminate(semiring, ordered, layout).pivots.divergence.sum()

"""Entropies, expectations and divergences of spanning trees, summed on reweighted scores.

The averaged quantity is scaled down on the way, since it too can be as large as the lowest float.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.engines.spanning import edmonds, matrix_tree
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.reweighting import reweighted
from semistruct.semirings import values
from semistruct.semirings.entropy import UNIT, Divergence, DivergenceValue, Entropy
from semistruct.semirings.expectation import Average, Averages


def average(semiring: Averages, arcs: Average, layout: Layout) -> Average:
    """The total in `Entropy` or `Expectation`."""
    new = reweighted(arcs.log_weight, layout.length, bool(layout.single_root))
    scale = 1 if isinstance(semiring, Entropy) else edmonds.headroom(len(new.order))
    arcs = matrix_tree.permuted(Average(new.arcs, arcs.mean * scale), new.order)
    total = matrix_tree.total(semiring, arcs, layout)
    return Average(_restored(total.log_weight, new.offset), total.mean / scale)


def divergence(semiring: Divergence, arcs: DivergenceValue, layout: Layout) -> DivergenceValue:
    """The total in `Divergence`."""
    both = jax.vmap(lambda scores: reweighted(scores, layout.length, bool(layout.single_root)))(
        jnp.stack([arcs.log_p, arcs.log_q * UNIT])
    )
    p, q = values.index(both, 0), values.index(both, 1)
    # p may favour trees that q all but forbids, so what was capped in q is charged in full. The
    # mean of p's own excess is 0: where the two are alike, taking it off leaves less to cancel.
    difference = q.excess - p.excess
    is_alike = 2 * jnp.abs(difference).max() < jnp.abs(q.excess).max()
    excess = jnp.where(is_alike, difference, q.excess) / (edmonds.headroom(len(p.order)) * UNIT)
    arcs = DivergenceValue(p.arcs, q.arcs / UNIT, arcs.divergence + excess, arcs.infinite)
    total = matrix_tree.total(semiring, matrix_tree.permuted(arcs, p.order), layout)
    return total._replace(
        log_p=_restored(total.log_p, p.offset), log_q=_restored(total.log_q, q.offset / UNIT)
    )


def _restored(log_weight: Float[Array, ""], offset: Float[Array, ""]) -> Float[Array, ""]:
    """An offset that has overflowed must not make the set of trees look empty."""
    return log_weight + jnp.maximum(offset, jnp.finfo(offset.dtype).min)

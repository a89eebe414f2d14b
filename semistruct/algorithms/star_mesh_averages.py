"""Entropies, expectations and divergences of spanning trees, summed on reweighted scores.

The averaged quantity is scaled down on the way, since it too can be as large as the lowest float.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.algorithms import edmonds, star_mesh
from semistruct.algorithms.reweighting import reweighted
from semistruct.algorithms.star_mesh import Layout
from semistruct.semirings import numerics, values
from semistruct.semirings.entropy import Divergence, DivergenceValue, Entropy
from semistruct.semirings.expectation import Average, Averages, weighted_sum


def average(semiring: Averages, arcs: Average, layout: Layout) -> Average:
    """The total in `Entropy` or `Expectation`."""
    new = reweighted(arcs.log_weight, layout.length, bool(layout.single_root))
    scale = 1 if isinstance(semiring, Entropy) else edmonds.headroom(len(new.order))
    arcs = star_mesh.permuted(Average(new.arcs, arcs.mean * scale), new.order)
    total = star_mesh.total(semiring, arcs, layout)
    return Average(_restored(total.log_weight, new.offset), total.mean / scale)


def divergence(semiring: Divergence, arcs: DivergenceValue, layout: Layout) -> DivergenceValue:
    """The total in `Divergence`."""
    both = jax.vmap(lambda scores: reweighted(scores, layout.length, bool(layout.single_root)))(
        jnp.stack([arcs.log_p, arcs.log_q])
    )
    p, q = values.index(both, 0), values.index(both, 1)
    # p may favour trees that q all but forbids, so what was capped in q is charged in full. The
    # mean of p's own excess is 0: where the two are alike, taking it off leaves less to cancel.
    difference = q.excess - p.excess
    is_alike = 2 * jnp.abs(difference).max() < jnp.abs(q.excess).max()
    scale = edmonds.headroom(len(p.order))
    charges = arcs.divergence * scale + jnp.where(is_alike, difference, q.excess)
    arcs = star_mesh.permuted(DivergenceValue(p.arcs, q.arcs, charges, arcs.infinite), p.order)
    total = star_mesh.total(_ScaledDivergence(semiring.relative, scale), arcs, layout)
    return DivergenceValue(
        _restored(total.log_p, p.offset),
        _restored(total.log_q, q.offset),
        total.divergence / scale,
        total.infinite,
    )


class _ScaledDivergence(Divergence):
    """Its values hold `scale` times the divergence."""

    def __init__(self, relative: bool, scale: float) -> None:
        super().__init__(relative)
        self.scale = scale

    def sum(self, value: DivergenceValue, axis: int) -> DivergenceValue:
        choice = super().sum(value._replace(divergence=jnp.zeros_like(value.divergence)), axis)
        within = weighted_sum(numerics.log_normalise(value.log_p, axis)[1], value.divergence, axis)
        return choice._replace(divergence=self.scale * choice.divergence + within)


def _restored(log_weight: Float[Array, ""], offset: Float[Array, ""]) -> Float[Array, ""]:
    """An offset that has overflowed must not make the set of trees look empty."""
    return log_weight + jnp.maximum(offset, jnp.finfo(offset.dtype).min)

"""The log-partition of spanning trees on plain probabilities, with log space as the fallback.

The arcs into each word are scaled to sum to 1, so no tree's weight exceeds 1 and a term that is
flushed to zero changes the total by about the smallest float. Well above that, the total is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.algorithms import star_mesh, tuned
from semistruct.algorithms.star_mesh import Elimination, Layout
from semistruct.semirings import numerics, values
from semistruct.semirings.log import Log
from semistruct.semirings.prob import Prob
from semistruct.semirings.scaled_map import matmul


class _Bounded(Prob):
    """Probabilities that cannot overflow, but whose pivots may be tiny."""

    def times(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return left * right

    def divide(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return left * numerics.reciprocal(jnp.where(right == 0, 1, right))

    def _plus(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return left + right

    def _dot(self, left: Float[Array, "k 1"], right: Float[Array, "k n"]) -> Float[Array, " n"]:
        return matmul(left[:, 0], right)


def log_partition(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    """Log Z over the trees of `arcs[head, dependent]`."""
    return tuned.log_partition(tuned.Paths(_plain, _value, _value_and_gradient), arcs, layout)


def _plain(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    # It is always compiled and seldom run.
    return Log().lower(star_mesh.total(Log(), arcs, layout, most_stages=1))


class _Scaled(NamedTuple):
    """Log Z, whether underflow may have spoilt it, and what its gradient needs."""

    log_partition: Float[Array, ""]
    doubtful: Bool[Array, ""]
    weights: Float[Array, "nodes nodes"]
    elimination: Elimination


def _scaled(arcs: Float[Array, "nodes nodes"], layout: Layout) -> _Scaled:
    # A single root's arcs are in no pivot but the last, so they get a scale of their own.
    apart = layout.single_root & (jnp.arange(len(arcs)) == 0)[:, None]
    columns, weights, _ = numerics.log_normalise(jnp.where(apart, -jnp.inf, arcs), 0)
    columns = numerics.finite_or_zero(columns)
    from_root, root = numerics.exp_shifted(arcs[0] - columns, 0)
    weights = jnp.where(apart, from_root, weights)
    elimination = star_mesh.eliminate(_Bounded(), weights, layout)
    logs = jnp.log(elimination.pivots)
    # The last pivot of a single root can exceed 1, by what the others fell short.
    is_safe = jnp.minimum(logs, 0).sum() > 0.75 * jnp.log(jnp.finfo(arcs.dtype).tiny)
    total = logs.sum() + columns.sum() + jnp.where(apart[0, 0], numerics.finite_or_zero(root), 0)
    # A graph with no tree has no usable arc.
    has_tree = jnp.any(arcs[0] != -jnp.inf)
    return _Scaled(total, has_tree & ~is_safe, weights, elimination)


def _slopes(elimination: Elimination, layout: Layout) -> Float[Array, "nodes nodes"]:
    """The derivative of log Z by each weight, found by putting the nodes back one at a time.

    The one subtraction is between expected numbers of dependents, so its error stays small.
    """

    def restore(slopes: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        node, pivot, arcs = turn
        others = jnp.arange(arcs.shape[1])
        outgoing, through = jax.vmap(matmul)(arcs, slopes)
        counted = (others > 0) | (node == 1) | ~layout.single_root
        incoming = _Bounded().divide(through + counted * (1 - jnp.sum(outgoing * arcs[1])), pivot)
        new = jnp.where(others < node, jnp.stack([outgoing, incoming]), 0)
        slopes = values.put(slopes, node, new[:, None], axis=1)
        return values.put(slopes, node, new[::-1, :, None], axis=2), None

    size = len(elimination.pivots)
    nodes = jnp.arange(size, dtype=jnp.int32)[::-1]
    # The matrix and its transpose, so that both products run along rows.
    slopes = jnp.zeros((2, 0, 0), elimination.pivots.dtype)
    for stage in reversed(star_mesh.stages(size)):
        turns = nodes, elimination.pivots, elimination.arcs[..., : stage.count].swapaxes(0, 1)
        turns = values.index(turns, slice(stage.low, stage.high))
        slopes = values.resize(slopes, 0, 2, stage.count, stage.count)
        slopes, _ = lax.scan(restore, slopes, turns, reverse=True)
    return star_mesh.swapped(slopes[0, :size, :size], layout)


def _guarded(fast: Any, doubtful: Bool[Array, ""], exact: Callable[[], Any]) -> Any:
    return lax.cond(numerics.anywhere(doubtful), exact, lambda: fast)


def _value(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    fast = _scaled(arcs, layout)
    return _guarded(fast.log_partition, fast.doubtful, partial(_plain, arcs, layout))


def _value_and_gradient(arcs: Float[Array, "nodes nodes"], layout: Layout) -> tuple[Array, Array]:
    fast = _scaled(arcs, layout)
    marginals = jnp.maximum(fast.weights * _slopes(fast.elimination, layout), 0)
    exact = partial(jax.value_and_grad(_plain), arcs, layout)
    return _guarded((fast.log_partition, marginals), fast.doubtful, exact)

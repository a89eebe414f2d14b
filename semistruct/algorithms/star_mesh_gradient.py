"""The log-partition of spanning trees on plain probabilities, with log space as the fallback.

The arcs into each word are scaled to sum to 1, so no tree's weight exceeds 1 and a term that is
flushed to zero changes the total by about the smallest float. Well above that, the total is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.algorithms import star_mesh, tuned
from semistruct.algorithms.star_mesh import Layout
from semistruct.semirings import numerics
from semistruct.semirings.log import Log
from semistruct.semirings.prob import Prob


class _Bounded(Prob):
    """Probabilities that cannot overflow, but whose pivots may be tiny."""

    def times(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return left * right

    def divide(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return left * numerics.reciprocal(jnp.where(right == 0, 1, right))


def log_partition(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    """Log Z over the trees of `arcs[head, dependent]`."""
    return tuned.log_partition(tuned.Paths(_plain, _value, _value_and_gradient), arcs, layout)


def _plain(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    return Log().lower(star_mesh.total(Log(), arcs, layout))


def _scaled(arcs: Float[Array, "nodes nodes"], layout: Layout) -> tuple[Array, Bool[Array, ""]]:
    """Log Z, and whether underflow may have spoilt it."""
    # A single root's arcs are in no pivot but the last, so they get a scale of their own.
    apart = layout.single_root & (jnp.arange(len(arcs)) == 0)[:, None]
    columns = numerics.log_normalise(lax.stop_gradient(jnp.where(apart, -jnp.inf, arcs)), 0)[0]
    columns = numerics.finite_or_zero(columns)
    root = numerics.finite_or_zero(numerics.peak(arcs[0] - columns, 0)) * layout.single_root
    weights = jnp.exp(arcs - columns - jnp.where(apart, root, 0))
    pivots = star_mesh.pivots(star_mesh.eliminate(_Bounded(), weights, layout))
    logs = jnp.log(pivots)
    floor = 0.75 * jnp.log(jnp.finfo(arcs.dtype).tiny)
    has_tree = jnp.any(arcs > -jnp.inf)
    # The last pivot of a single root can exceed 1, by what the others fell short.
    return logs.sum() + columns.sum() + root, has_tree & ~(jnp.minimum(logs, 0).sum() > floor)


def _guarded(fast: Any, doubtful: Bool[Array, ""], exact: Callable[[], Any]) -> Any:
    return lax.cond(numerics.anywhere(doubtful), exact, lambda: fast)


def _value(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    return _guarded(*_scaled(arcs, layout), partial(_plain, arcs, layout))


def _value_and_gradient(arcs: Float[Array, "nodes nodes"], layout: Layout) -> tuple[Array, Array]:
    (value, doubtful), gradient = jax.value_and_grad(_scaled, has_aux=True)(arcs, layout)
    fast = value, jnp.where(arcs == -jnp.inf, 0, gradient)
    return _guarded(fast, doubtful, partial(jax.value_and_grad(_plain), arcs, layout))

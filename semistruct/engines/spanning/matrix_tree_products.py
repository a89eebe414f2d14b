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
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines import derivatives
from semistruct.engines.spanning import matrix_tree
from semistruct.engines.spanning.matrix_tree import Elimination, Layout
from semistruct.engines.spanning.reweighting import around_best_tree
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

    def on_length(path: Callable[..., Any]) -> Callable[..., Any]:
        """The root rule shapes the program, so it must not be traced."""
        return lambda arcs, length: path(arcs, layout._replace(length=length))

    paths = derivatives.Paths(on_length(_plain), on_length(_value), on_length(_value_and_gradient))
    return derivatives.log_partition(paths, arcs, layout.length)


def _plain(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    new = around_best_tree(arcs, layout.length, bool(layout.single_root))
    # It is always compiled and seldom run.
    pivots, _ = matrix_tree.eliminate(Log(), matrix_tree.permuted(new.arcs, new.order), layout, 1)
    return Log().lower(pivots.sum()) + new.offset


class _Scaled(NamedTuple):
    """Log Z, whether underflow may have spoilt it, and what its gradient needs."""

    log_partition: Float[Array, ""]
    doubtful: Bool[Array, ""]
    weights: Float[Array, "nodes nodes"]
    # The word that changed places with node 1, to be eliminated last.
    last: Int[Array, ""] | None
    elimination: Elimination


def _scaled(arcs: Float[Array, "nodes nodes"], layout: Layout) -> _Scaled:
    nodes = jnp.arange(len(arcs))
    # A single root's arcs are in no pivot but the last, so they get a scale of their own.
    apart = layout.single_root & (nodes == 0)[:, None]
    weights, tops = numerics.exp_shifted(jnp.where(apart, -jnp.inf, arcs), 0)
    sums = jnp.where(tops == -jnp.inf, 1, weights.sum(0))
    weights, tops, last = weights * (1 / sums), numerics.finite_or_zero(tops), None
    if layout.single_root:
        leads = arcs[0] - tops
        top = leads.argmax()
        from_root = jnp.exp(leads - numerics.finite_or_zero(leads[top])) / sums
        weights, last = jnp.where(apart, from_root, weights), matrix_tree.first_word(from_root > 0)
        # That scale is one word's root arc less its top. The top may be huge, so it is left out
        # of the sum instead of being added and subtracted.
        tops = jnp.where(nodes == top, arcs[0], tops)
    elimination = matrix_tree.eliminate(_Bounded(), _swapped(weights, last), layout)
    logs = jnp.log(elimination.pivots)
    # The last pivot of a single root can exceed 1, by what the others fell short.
    is_safe = jnp.minimum(logs, 0).sum() > 0.75 * jnp.log(jnp.finfo(arcs.dtype).tiny)
    total = (logs + jnp.log(sums)).sum() + tops.sum()
    # A graph with no tree has no usable arc.
    has_tree = jnp.any(arcs[0] != -jnp.inf)
    return _Scaled(total, has_tree & ~is_safe, weights, last, elimination)


def _swapped(arcs: Float[Array, "nodes nodes"], word: Int[Array, ""] | None) -> Array:
    """`arcs` with `word`, if any, and node 1 in each other's places. It is faster than a gather."""
    if word is None:
        return arcs
    nodes = jnp.arange(len(arcs))[:, None]
    for _ in "heads", "dependents":
        others = jnp.where(nodes == word, arcs[1], arcs)
        arcs = jnp.where(nodes == 1, values.take(arcs, word), others).T
    return arcs


def _slopes(elimination: Elimination, layout: Layout) -> Float[Array, "nodes nodes"]:
    """The derivative of log Z by each weight, found by putting the nodes back one at a time.

    The one subtraction is between expected numbers of dependents, so its error stays small.
    """

    def restore(slopes: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        node, pivot, arcs = turn
        others = jnp.arange(arcs.shape[1])
        outgoing, through = jax.vmap(matmul)(arcs, slopes)
        counted = layout.in_pivot(node, others)
        incoming = _Bounded().divide(through + counted * (1 - jnp.sum(outgoing * arcs[1])), pivot)
        new = jnp.where(others < node, jnp.stack([outgoing, incoming]), 0)
        slopes = values.put(slopes, node, new[:, None], axis=1)
        return values.put(slopes, node, new[::-1, :, None], axis=2), None

    size = len(elimination.pivots)
    nodes = jnp.arange(size, dtype=jnp.int32)[::-1]
    # The matrix and its transpose, so that both products run along rows.
    slopes = jnp.zeros((2, 0, 0), elimination.pivots.dtype)
    for stage in reversed(matrix_tree.stages(size)):
        turns = nodes, elimination.pivots, elimination.arcs[..., : stage.count].swapaxes(0, 1)
        turns = values.index(turns, slice(stage.low, stage.high))
        slopes = values.resize(slopes, 0, 2, stage.count, stage.count)
        slopes, _ = lax.scan(restore, slopes, turns, reverse=True)
    return slopes[0, :size, :size]


def _guarded(fast: Any, doubtful: Bool[Array, ""], exact: Callable[[], Any]) -> Any:
    return lax.cond(numerics.anywhere(doubtful), exact, lambda: fast)


def _value(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    fast = _scaled(arcs, layout)
    return _guarded(fast.log_partition, fast.doubtful, partial(_plain, arcs, layout))


def _value_and_gradient(arcs: Float[Array, "nodes nodes"], layout: Layout) -> tuple[Array, Array]:
    fast = _scaled(arcs, layout)
    slopes = _swapped(_slopes(fast.elimination, layout), fast.last)
    marginals = jnp.maximum(fast.weights * slopes, 0)
    exact = partial(jax.value_and_grad(_plain), arcs, layout)
    return _guarded((fast.log_partition, marginals), fast.doubtful, exact)

"""The log-partition of spanning trees on plain probabilities, with wide floats as the fallback.

The arcs into each word are scaled to sum to 1, so no tree's weight exceeds 1 and a term that is
flushed to zero changes the total by about the smallest float. Well above that, the total is exact.

The second derivative is the tangent of the same two passes. Its closed form, in products of the
inverse Laplacian, would cancel wherever a cycle is strong. On a CPU, `matrix_tree_kernel.py` runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.common import derivatives
from semistruct.engines.primitive import choose
from semistruct.engines.spanning import matrix_tree, matrix_tree_kernel
from semistruct.engines.spanning.arithmetic import Floats, WideFloats
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.matrix_tree_kernel import Graphs
from semistruct.engines.spanning.matrix_tree_passes import (
    Elimination,
    Passes,
    over_words,
    padded_size,
)
from semistruct.engines.spanning.reweighting import reweighted
from semistruct.semirings import numerics, values
from semistruct.semirings.values import Value
from semistruct.semirings.wide import Wide

# A kernel takes scores up to this as they are. Its exponents then add exactly over any sentence.
_MODERATE = 2.0**9


def log_partition(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Float[Array, ""]:
    """Log Z over the trees of `arcs[head, dependent]`."""
    single_root = layout.single_root
    run = partial(guarded, single_root)
    value = partial(run, lambda done: done.log_partition)

    def value_by_kernel(arcs: Array, lengths: Array) -> Array:
        graphs, offset = for_kernel(single_root, arcs, lengths)
        return matrix_tree_kernel.log_partition(graphs) + offset

    def by_kernel(arcs: Array, lengths: Array, *direction: Array) -> tuple[Array, Array]:
        graphs, offset = for_kernel(single_root, arcs, lengths)
        total, marginals = matrix_tree_kernel.with_marginals(graphs, *direction)
        return total + offset, marginals

    def curvature(arcs: Array, length: Array, direction: Array) -> Array:
        return jax.jvp(partial(run, Eliminated.marginals, length=length), (arcs,), (direction,))[1]

    paths = derivatives.Paths(
        value,
        partial(choose, value, value_by_kernel, lambda arcs, _: arcs[0, 0]),
        partial(
            choose,
            partial(run, lambda done: (done.log_partition, done.marginals())),
            by_kernel,
            lambda arcs, _: (arcs[0, 0], arcs),
        ),
        partial(choose, curvature, lambda *a: by_kernel(*a)[1], lambda a, *_: a, is_symmetric=True),
    )
    return derivatives.log_partition(paths, arcs, layout.length)


def for_kernel(
    single_root: bool, arcs: Float[Array, "#batch nodes nodes"], lengths: Int[Array, " #batch"]
) -> tuple[Graphs, Float[Array, " batch"]]:
    """Moderate scores with the same distributions, and what they take from each log Z."""
    is_huge = ((jnp.abs(arcs) > _MODERATE) & (arcs != -jnp.inf)).any((1, 2))
    # No pivot but the last has an arc from the root, so a word that may well have it goes there.
    leads = arcs[:, 0] - numerics.finite_or_zero(numerics.maximum(arcs[:, 1:], 1, False))
    is_likely = jnp.exp(leads - numerics.finite_or_zero(leads.max(1, keepdims=True))) > 0
    first_words = jax.vmap(matrix_tree.first_word)
    as_they_are = arcs, first_words(is_likely), jnp.zeros(len(arcs), arcs.dtype)

    def moderated() -> tuple[Array, Array, Array]:
        new = jax.vmap(partial(reweighted, single_root=single_root))(arcs)
        last = first_words(new.heads == 0)
        return values.select(is_huge, (new.arcs, last, new.offset), as_they_are)

    arcs, last, offset = lax.cond(is_huge.any(), moderated, lambda: as_they_are)
    return Graphs(arcs, lengths, last if single_root else None), offset


class Eliminated(NamedTuple):
    """Log Z, whether underflow may have spoilt it, and what marginals and samples are made from."""

    log_partition: Float[Array, ""]
    is_inexact: Bool[Array, ""]
    passes: Passes
    # The word that changed places with node 1, to be eliminated last.
    last: Int[Array, ""] | None
    weights: Value
    elimination: Elimination

    def marginals(self) -> Float[Array, "nodes nodes"]:
        """The probability of each arc."""
        numbers, size = self.passes.numbers, self.passes.words + 1
        marginals: Value = numbers.times(self.weights, self.passes.cotangents(self.elimination))
        return _swapped(jnp.maximum(numbers.as_floats(marginals), 0), self.last)[:size, :size]


def guarded(
    single_root: bool,
    question: Callable[[Eliminated], Any],
    arcs: Float[Array, "nodes nodes"],
    length: Int[Array, ""],
) -> Any:
    """`question` of an exact elimination."""
    layout = Layout(length, single_root)
    fast = _scaled(arcs, layout)
    return lax.cond(
        numerics.anywhere(fast.is_inexact),
        lambda: question(_wide(arcs, layout)),
        lambda: question(fast),
    )


def _scaled(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Eliminated:
    words, size = len(arcs) - 1, padded_size(len(arcs) - 1)
    arcs = values.resize(arcs, -jnp.inf, size, size)
    nodes, from_root = jnp.arange(size, dtype=jnp.int32), arcs[0]
    # A single root's arcs are in no pivot but the last, so they get a scale of their own.
    apart = layout.single_root & (nodes == 0)[:, None]
    arcs = jnp.where(apart, -jnp.inf, arcs)
    tops = numerics.peak(arcs, 0)
    weights = jnp.exp(numerics.shifted(arcs, tops, 0))
    sums = jnp.where(tops == -jnp.inf, 1, lax.stop_gradient(weights).sum(0))
    weights, tops, last = weights * (1 / sums), numerics.finite_or_zero(tops), None
    if layout.single_root:
        leads = from_root - tops
        top = numerics.first_best(leads)
        lead = lax.stop_gradient(values.take(leads, top))
        rooted = jnp.exp(leads - numerics.finite_or_zero(lead)) / sums
        last = matrix_tree.first_word(rooted > 0)
        weights = _swapped(jnp.where(apart, rooted, weights), last)
        # That scale is one word's root arc less its top. The top may be huge, so it is left out
        # of the sum instead of being added and subtracted.
        tops = jnp.where(nodes == top, from_root, tops)
    passes = Passes(Floats(), words, layout)
    elimination = passes.eliminate(weights)
    logs = jnp.log(lax.stop_gradient(elimination.pivots))
    # The last pivot of a single root can exceed 1, by what the others fell short.
    is_safe = jnp.minimum(logs, 0).sum() > 0.75 * jnp.log(jnp.finfo(arcs.dtype).tiny)
    total = numerics.fused_sum(logs + (jnp.log(sums) + lax.stop_gradient(tops)), 0)
    # A graph with no tree has no usable arc.
    has_tree = jnp.any(from_root != -jnp.inf)
    return Eliminated(total, has_tree & ~is_safe, passes, last, weights, elimination)


def _wide(arcs: Float[Array, "nodes nodes"], layout: Layout) -> Eliminated:
    words, size = len(arcs) - 1, padded_size(len(arcs) - 1)
    arcs = values.resize(arcs, -jnp.inf, size, size)
    new = reweighted(arcs, layout.single_root)
    last = matrix_tree.first_word(new.heads == 0) if layout.single_root else None
    passes, weights = Passes(WideFloats(), words, layout), Wide().lift(_swapped(new.arcs, last))
    elimination = passes.eliminate(weights)

    def multiply(word: Array, product: Value) -> Value:
        return Wide().times(product, values.take(pivots, word))

    # Pivots can be tiny and huge by turns, so their logs would cancel.
    pivots = lax.stop_gradient(elimination.pivots)
    total = Wide().lower(over_words(multiply, words, values.index(pivots, 0))) + new.offset
    return Eliminated(total, jnp.array(False), passes, last, weights, elimination)


def _swapped(arcs: Float[Array, "size size"], word: Int[Array, ""] | None) -> Array:
    """`arcs` with `word`, if any, and node 1 in each other's places. It is faster than a gather."""
    if word is None:
        return arcs
    for axis in 0, 1:
        nodes = lax.broadcasted_iota(jnp.int32, arcs.shape, axis)
        first, other = (jnp.expand_dims(values.take(arcs, n, axis), axis) for n in (1, word))
        arcs = jnp.where(nodes == 1, other, jnp.where(nodes == word, first, arcs))
    return arcs

"""Log Z of rules that are a dense grammar, by matrix products, with a fast derivative.

The outside pass on rescaled probabilities tells what share of the total came through the cells'
floors. Unless that is below rounding, the plain engine answers instead.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.common import derivatives, lazy, settings
from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import spans
from semistruct.engines.products.double_chart import DoubleChart
from semistruct.engines.products.grammar_form import DenseGrammar, as_grammar
from semistruct.engines.products.grammar_passes import (
    Row,
    Shifts,
    Weights,
    floor_for,
    inside,
    outside,
    scaled,
    stages_for,
)
from semistruct.semirings import numerics, values
from semistruct.semirings.base import LinearMap
from semistruct.semirings.log import Log
from semistruct.semirings.scaled_map import ChunkedMap, einsum


class _Passes(NamedTuple):
    log_partition: Float[Array, ""]
    through_floors: Float[Array, ""]
    of_root: Float[Array, " parent"]
    chart: DoubleChart
    rows: list[Row]
    of_cells: list[Array]

    @property
    def is_inexact(self) -> Bool[Array, ""]:
        return numerics.anywhere(self.through_floors > jnp.finfo(self.of_root.dtype).eps / 8)


def _passes(weights: Weights, shifts: Shifts, length: Array) -> _Passes:
    chart, shift, rows = inside(weights, shifts, length)
    shift = jnp.where(length > 1, shift + shifts.root, -jnp.inf)
    top, floor = chart.by_start[0, length - 1], floor_for(shift)
    total = jnp.sum(top * weights.root) + floor
    per_unit = jnp.where(shift == -jnp.inf, 0, numerics.reciprocal(total))
    of_cells = outside(weights, chart, rows, weights.root * per_unit, length)
    through_floors = sum((jnp.sum(floor * cotangents) for cotangents in of_cells), floor * per_unit)
    value = numerics.log_of_tiny(total) + shift
    return _Passes(value, lax.stop_gradient(through_floors), top * per_unit, chart, rows, of_cells)


def _change(passes: _Passes, weights: Weights, tangent: Weights) -> Float[Array, ""]:
    """The derivative of log Z along `tangent`. Shared rules meet the batch in products alone."""
    size = len(passes.chart.by_start)
    stages = stages_for(size)

    def table(parts: list[Array]) -> Array:
        """The stages' `[width, start, ...]` as one array, from width 0."""
        whole = jnp.concatenate([values.resize(part, 0, len(part), size) for part in parts])
        return values.pad(whole, 0, 1, 0)

    # What owes all its probability to the floors is impossible, and must count for exactly 0.
    of_cells, sums = table(passes.of_cells), table([row.sums for row in passes.rows])
    is_used = of_cells * sums * weights.spans > 2 * passes.through_floors
    of_sums = jnp.where(is_used, of_cells * weights.spans, 0)
    cells = jnp.where(is_used, passes.chart.by_start.swapaxes(0, 1), 0)

    change = jnp.sum(jnp.where(is_used, of_cells * sums, 0) * tangent.spans)
    is_root = passes.of_root * weights.root > 2 * passes.through_floors
    change += jnp.sum(jnp.where(is_root, passes.of_root, 0) * tangent.root)
    change += jnp.sum(of_sums[1, :-1] * tangent.two_words)
    for stage, row in zip(stages, passes.rows, strict=True):
        cotangents = of_sums[stage.low : stage.high, : stage.count]
        change += jnp.sum(cotangents * einsum("wix,ax->wia", row.pairs, tangent.two_phrases))

    shares = table([values.resize(r.shares, 0, *r.shares.shape[:2], size) for r in passes.rows])
    to_first = of_sums[1:, :-1] * shares[1:, :-1, :1]
    change += jnp.sum(einsum("wia,wic->iac", to_first, cells[:-1, 1:]) * tangent.word_first[:-1])
    to_last = of_sums[1:] * jnp.diagonal(shares, -1, 0, 2).T[..., None]
    width, last = np.ogrid[1:size, :size]
    # A start before 0 wraps round to a span that runs off the end, whose slope is 0.
    by_last = values.index((to_last, cells), (width - 1, (last - width) % size))
    return change + jnp.sum(einsum("wja,wjb->jab", *by_last) * tangent.word_last[:size])


def with_mean(
    grammar: DenseGrammar, features: DenseGrammar, length: Int[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """Over several words: log Z, the mean sum of `features`, and whether those are inexact."""
    weights, moved, shifts = jax.jvp(scaled, (grammar,), (features,), has_aux=True)
    fast = _passes(weights, shifts, length)
    return fast.log_partition, _change(fast, weights, moved), fast.is_inexact


class _Unscaled(Log):
    """With no guards of its own, it is quick to compile."""

    def _linear_map(self, matrix: Float[Array, "K M"]) -> LinearMap:
        return ChunkedMap(self, matrix)


def _in_log_space(problem: Problem, scores: dict[str, Array]) -> Float[Array, ""]:
    found, _ = spans.inside(_Unscaled(), problem.with_weights(scores), False, most_stages=1)
    return found.total


def log_partition(problem: Problem) -> Float[Array, ""]:
    """Log Z over the trees of the sentence."""
    return jnp.where(problem.corner[1] == 1, as_grammar(problem)[1], _of_several_words(problem))


@jax.custom_jvp
def _of_several_words(problem: Problem) -> Float[Array, ""]:
    # A derivative would throw the value's own program away, after JAX had traced it.
    return lazy.call(_value, problem.one(Log()), problem)


def _value(problem: Problem) -> Float[Array, ""]:
    fast = _passes(*scaled(as_grammar(problem)[0]), problem.corner[1])
    exact = partial(_in_log_space, problem, problem.weights)
    return lax.cond(fast.is_inexact, exact, lambda: fast.log_partition)


@_of_several_words.defjvp
@settings.standard()
def _of_several_words_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    (problem,), scores = primals, (primals[0].weights, tangents[0].weights)
    grammar, moved = jax.jvp(
        lambda given: as_grammar(problem.with_weights(given))[0], scores[:1], scores[1:]
    )
    value, change, is_inexact = with_mean(grammar, moved, problem.corner[1])
    exact = partial(_in_log_space, problem)
    return derivatives.unless_inexact(is_inexact, (value, change), exact, *scores)

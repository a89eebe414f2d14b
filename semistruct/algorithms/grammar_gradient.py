"""The log-partition of a dense grammar, with a fast derivative.

The inside pass runs on rescaled probabilities, so a step is a few matrix products. Each cell gains
a floor that outweighs whatever its sums lost to underflow, so the total can only be too high. The
outside pass tells what share of it came through the floors. Unless that is below rounding, the
log-space recurrence answers instead.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.algorithms import grammar_cky, tuned
from semistruct.algorithms.chart import Stage, by_width, overrun, plan_stages, window
from semistruct.algorithms.double_chart import DoubleChart
from semistruct.algorithms.grammar_cky import DenseGrammar
from semistruct.semirings import numerics, values
from semistruct.semirings.base import LinearMap
from semistruct.semirings.log import Log
from semistruct.semirings.scaled_map import ChunkedMap

_einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)


class _Weights(NamedTuple):
    """A grammar on one sentence, as probabilities of at most 1 a rule."""

    root: Float[Array, " parent"]
    two_phrases: Float[Array, "parent children"]
    two_words: Float[Array, "start parent"]
    word_first: Float[Array, "position parent right"]
    word_last: Float[Array, "position parent left"]
    spans: Float[Array, "width start parent"]


class _Shifts(NamedTuple):
    """The logs of the factors that `_Weights` lacks."""

    root: Float[Array, ""]
    words: Float[Array, " position"]
    spans: Float[Array, "width start"]


class _Row(NamedTuple):
    """What the inside pass found at one width, or along a first axis at several."""

    shares: Float[Array, "start split"]  # The scale of each split, against the largest.
    pairs: Float[Array, "start children"]
    sums: Float[Array, "start parent"]
    rescale: Float[Array, " start"]


def _stages(size: int) -> tuple[Stage, ...]:
    return plan_stages(size, lowest=1, most=2, lanes=1)


def _scaled(grammar: DenseGrammar) -> tuple[_Weights, _Shifts]:
    size, phrases = len(grammar.terminals), len(grammar.root)
    rules, by_parent = numerics.exp_shifted(grammar.rules.reshape(phrases, -1), 1)
    rules = rules.reshape(grammar.rules.shape)
    words, by_word = numerics.exp_shifted(grammar.terminals, 1)
    bonus = (
        jnp.zeros((size, size, 1), words.dtype)
        if grammar.spans is None
        else by_width(grammar.spans)
    )
    spans, by_span = numerics.exp_shifted(bonus + by_parent, 2)
    root, by_root = numerics.exp_shifted(grammar.root, 0)
    word_first = _einsum("ip,apc->iac", words, rules[:, phrases:])
    word_last = _einsum("ip,abp->iab", words, rules[:, :phrases, phrases:])
    weights = _Weights(
        root,
        rules[:, :phrases, :phrases].reshape(phrases, -1),
        _einsum("iac,ic->ia", word_first[:-1, :, phrases:], words[1:]),
        word_first[..., :phrases],
        values.pad(word_last, 0, 0, overrun(_stages(size))),
        spans[:, :size],
    )
    return weights, _Shifts(by_root, by_word, by_span[:, :size])


def _floor(like: Array) -> float:
    """It outweighs a thousand million terms that were flushed to zero."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


def _word_rules(weights: _Weights, width: Array, count: int) -> tuple[Array, Array]:
    return weights.word_first[:count], window(weights.word_last, width, count)


def _inside(
    weights: _Weights, shifts: _Shifts, length: Array
) -> tuple[DoubleChart, Array, list[_Row]]:
    """The chart, the log of the factor that the sentence's cell lacks, and each stage's rows."""
    size, stages = len(shifts.words), _stages(len(shifts.words))

    def step(stage: Stage, charts: tuple[DoubleChart, DoubleChart], width: Array) -> tuple:
        (chart, scales), count = charts, stage.count
        shares, shift = numerics.exp_shifted(jnp.add(*scales.halves(width, stage)), 1)
        left, right = chart.halves(width, stage)
        pairs = _einsum("ikb,ikc->ibc", left * shares[..., None], right).reshape(count, -1)
        sums = _einsum("ix,ax->ia", pairs, weights.two_phrases)
        sums += jnp.where(width == 1, weights.two_words[:count], 0)
        first, last = _word_rules(weights, width, count)
        sums += _einsum("iac,ic->ia", first, right[:, 0]) * shares[:, :1]
        sums += _einsum("iab,ib->ia", last, values.take(left * shares[..., None], width - 1, 1))

        cells = sums * values.take(weights.spans, width)[:count] + _floor(sums)
        peak = numerics.peak(cells, 1)
        shift += values.take(shifts.spans, width)[:count] + jnp.log(peak)
        is_live = (jnp.arange(count) + width < length) & (shift != -jnp.inf)
        rescale = jnp.where(is_live, 1 / peak, 0)
        chart = chart.with_row(width, values.select(is_live, cells * rescale[:, None], 0))
        scales = scales.with_row(width, jnp.where(is_live, shift, -jnp.inf))
        return (chart, scales), _Row(shares, pairs, sums, rescale)

    # A word's cell holds no phrase, but has the word's scale.
    scales = DoubleChart.full(size, overrun(stages), shifts.root - jnp.inf)
    charts = (
        DoubleChart.full(size, overrun(stages), weights.root * 0),
        scales.with_row(0, shifts.words),
    )
    rows: list[_Row] = []
    row: _Row
    for stage in stages:
        charts, row = lax.scan(partial(step, stage), charts, _widths(stage))
        rows.append(row)
    return charts[0], charts[1].by_start[0, length - 1], rows


def _widths(stage: Stage) -> Int[Array, " widths"]:
    return jnp.arange(stage.low, stage.high, dtype=jnp.int32)


def _outside(
    weights: _Weights, chart: DoubleChart, rows: list[_Row], seed: Array, length: Array
) -> list[Array]:
    """By stage, the derivative of log Z by each cell `[width, start]`, before its rescaling."""
    size, stages = len(chart.by_start), _stages(len(chart.by_start))

    def step(stage: Stage, slopes: DoubleChart, here: tuple[Array, Array, Array]) -> tuple:
        (width, shares, rescale), count = here, stage.count
        of_cells = jnp.add(*slopes.rows(width, count)) * rescale[:, None]
        of_sums = of_cells * values.take(weights.spans, width)[:count]
        of_pairs = _einsum("ia,ax->ix", of_sums, weights.two_phrases).reshape(count, len(seed), -1)
        left, right = chart.halves(width, stage)
        of_first, of_last = (
            _einsum("ia,iac->ic", of_sums, m)[:, None] for m in _word_rules(weights, width, count)
        )
        splits = jnp.arange(stage.high - 1)[:, None]
        of_left = _einsum("ikc,ibc->ikb", right, of_pairs) + jnp.where(
            splits == width - 1, of_last, 0
        )
        of_right = _einsum("ikb,ibc->ikc", left, of_pairs) + jnp.where(splits == 0, of_first, 0)
        gains = zip(slopes.halves(width, stage), (of_left, of_right), strict=True)
        return slopes.with_halves(
            width, *(old + new * shares[..., None] for old, new in gains)
        ), of_cells

    slopes = DoubleChart.full(size, overrun(stages), jnp.zeros_like(seed))
    slopes = slopes._replace(by_start=slopes.by_start.at[0, length - 1].set(seed))
    found: list[Array] = []
    of_cells: Array
    for stage, row in zip(stages[::-1], rows[::-1], strict=True):
        inputs = _widths(stage), row.shares, row.rescale
        slopes, of_cells = lax.scan(partial(step, stage), slopes, inputs, reverse=True)
        found.insert(0, of_cells)
    return found


class _Passes(NamedTuple):
    log_partition: Float[Array, ""]
    through_floors: Float[Array, ""]
    of_root: Float[Array, " parent"]
    chart: DoubleChart
    rows: list[_Row]
    of_cells: list[Array]

    @property
    def doubtful(self) -> Bool[Array, ""]:
        return numerics.anywhere(self.through_floors > jnp.finfo(self.of_root.dtype).eps / 8)


def _passes(weights: _Weights, shifts: _Shifts, length: Array) -> _Passes:
    chart, shift, rows = _inside(weights, shifts, length)
    shift = jnp.where(length > 1, shift + shifts.root, -jnp.inf)
    top, floor = chart.by_start[0, length - 1], _floor(shift)
    total = jnp.sum(top * weights.root) + floor
    per_unit = jnp.where(shift == -jnp.inf, 0, numerics.reciprocal(total))
    of_cells = _outside(weights, chart, rows, weights.root * per_unit, length)
    through_floors = sum((jnp.sum(floor * slopes) for slopes in of_cells), floor * per_unit)
    value = numerics.log_of_tiny(total) + shift
    return _Passes(value, lax.stop_gradient(through_floors), top * per_unit, chart, rows, of_cells)


def _change(passes: _Passes, weights: _Weights, tangent: _Weights) -> Float[Array, ""]:
    """The derivative of log Z along `tangent`. Shared rules meet the batch in products alone."""
    size = len(passes.chart.by_start)
    stages = _stages(size)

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
    change += jnp.sum(
        jnp.where(passes.of_root * weights.root > 2 * passes.through_floors, passes.of_root, 0)
        * tangent.root
    )
    change += jnp.sum(of_sums[1, :-1] * tangent.two_words)
    for stage, row in zip(stages, passes.rows, strict=True):
        slopes = of_sums[stage.low : stage.high, : stage.count]
        change += jnp.sum(slopes * _einsum("wix,ax->wia", row.pairs, tangent.two_phrases))

    shares = table([values.resize(r.shares, 0, *r.shares.shape[:2], size) for r in passes.rows])
    to_first = of_sums[1:, :-1] * shares[1:, :-1, :1]
    change += jnp.sum(_einsum("wia,wic->iac", to_first, cells[:-1, 1:]) * tangent.word_first[:-1])
    to_last = of_sums[1:] * jnp.diagonal(shares, -1, 0, 2).T[..., None]
    width, last = np.ogrid[1:size, :size]
    # A start before 0 wraps round to a span that runs off the end, whose slope is 0.
    by_last = values.index((to_last, cells), (width - 1, (last - width) % size))
    return change + jnp.sum(_einsum("wja,wjb->jab", *by_last) * tangent.word_last[:size])


class _Unscaled(Log):
    """With no guards of its own, it is quick to compile."""

    def _linear_map(self, matrix: Float[Array, "K M"]) -> LinearMap:
        return ChunkedMap(self, matrix)


def _in_log_space(grammar: DenseGrammar, length: Int[Array, ""]) -> Float[Array, ""]:
    chart = grammar_cky.inside(_Unscaled(), grammar, most_stages=1)
    return grammar_cky.total(Log(), grammar.root, chart, length)


@jax.custom_jvp
def log_partition(grammar: DenseGrammar, length: Int[Array, ""]) -> Float[Array, ""]:
    """Log Z over the trees of the first `length` words."""
    fast = _passes(*_scaled(grammar), length)
    return lax.cond(
        fast.doubtful, lambda: _in_log_space(grammar, length), lambda: fast.log_partition
    )


@log_partition.defjvp
def _log_partition_jvp(
    primals: tuple[DenseGrammar, Array], tangents: tuple[DenseGrammar, Array]
) -> tuple[Array, Array]:
    (grammar, length), (tangent, _) = primals, tangents
    weights, moved, shifts = jax.jvp(_scaled, (grammar,), (tangent,), has_aux=True)
    fast = _passes(weights, shifts, length)
    answer = fast.log_partition, _change(fast, weights, moved)
    return tuned.unless_doubtful(
        fast.doubtful, answer, partial(_in_log_space, length=length), grammar, tangent
    )

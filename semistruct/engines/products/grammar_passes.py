"""The inside and outside passes of `grammar_products`, on probabilities rescaled by span.

A step is a few matrix products. Each cell gains a floor that outweighs whatever its sums lost to
underflow, so the total can only be too high.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.engines.portable import windows
from semistruct.engines.portable.chart import Stage, by_width, overrun, plan_stages
from semistruct.engines.products.double_chart import DoubleChart
from semistruct.engines.products.grammar_form import DenseGrammar
from semistruct.semirings import numerics, values
from semistruct.semirings.scaled_map import einsum


class Weights(NamedTuple):
    """A grammar on one sentence, as probabilities of at most 1 a rule."""

    root: Float[Array, " parent"]
    two_phrases: Float[Array, "parent children"]
    two_words: Float[Array, "start parent"]
    word_first: Float[Array, "position parent right"]
    word_last: Float[Array, "position parent left"]
    spans: Float[Array, "width start parent"]


class Shifts(NamedTuple):
    """The logs of the factors that `Weights` lacks."""

    root: Float[Array, ""]
    words: Float[Array, " position"]
    spans: Float[Array, "width start"]


class Row(NamedTuple):
    """What the inside pass found at one width, or along a first axis at several."""

    pairs: Float[Array, "start children"]
    shares: Float[Array, "start split"]  # The scale of each split, against the largest.
    sums: Float[Array, "start parent"]
    rescale: Float[Array, " start"]


def stages_for(size: int) -> tuple[Stage, ...]:
    """The stages of both passes."""
    return plan_stages(size, lowest=1, most=3, lanes=1)


def scaled(grammar: DenseGrammar) -> tuple[Weights, Shifts]:
    """The rules as probabilities, with each position's word summed in."""
    size, phrases = len(grammar.terminals), len(grammar.root)
    blocks = grammar.two_phrases, grammar.word_first, grammar.word_last, grammar.two_words
    by_parent = jnp.stack([b.reshape(phrases, -1).max(1) for b in lax.stop_gradient(blocks)]).max(0)
    shift = numerics.finite_or_zero(by_parent)[:, None, None]
    two_phrases, word_first, word_last, two_words = (jnp.exp(block - shift) for block in blocks)

    words, by_word = numerics.exp_shifted(grammar.terminals, 1)
    no_bonus = jnp.zeros((size, size, 1), words.dtype)
    bonus = no_bonus if grammar.spans is None else by_width(grammar.spans)
    spans, by_span = numerics.exp_shifted(bonus + by_parent, 2)
    root, by_root = numerics.exp_shifted(grammar.root, 0)
    weights = Weights(
        root,
        two_phrases.reshape(phrases, -1),
        jnp.sum(einsum("ip,apq->iaq", words[:-1], two_words) * words[1:, None], 2),
        einsum("ip,apc->iac", words, word_first),
        values.pad(einsum("ip,abp->iab", words, word_last), 0, 0, overrun(stages_for(size))),
        spans[:, :size],
    )
    return weights, Shifts(by_root, by_word, by_span[:, :size])


def floor_for(like: Array) -> float:
    """The floor, which outweighs a thousand million terms that were flushed to zero."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


def _word_rules(weights: Weights, width: Array, count: int) -> tuple[Array, Array]:
    return weights.word_first[:count], windows.read(weights.word_last, [width], [count])


def inside(weights: Weights, shifts: Shifts, length: Array) -> tuple[DoubleChart, Array, list[Row]]:
    """The chart, the log of the factor that the sentence's cell lacks, and each stage's rows."""
    size, stages = len(shifts.words), stages_for(len(shifts.words))

    def step(stage: Stage, state: tuple[DoubleChart, DoubleChart, Array], width: Array) -> tuple:
        (chart, scales, all_pairs), count = state, stage.count
        shares, shift = numerics.exp_shifted(jnp.add(*scales.halves(width, stage)), 1)
        left, right = chart.halves(width, stage)
        pairs = einsum("ikb,ikc->ibc", left * shares[..., None], right).reshape(count, -1)
        sums = einsum("ix,ax->ia", pairs, weights.two_phrases)
        sums += jnp.where(width == 1, weights.two_words[:count], 0)
        first, last = _word_rules(weights, width, count)
        sums += einsum("iac,ic->ia", first, right[:, 0]) * shares[:, :1]
        sums += einsum("iab,ib->ia", last, values.take(left * shares[..., None], width - 1, 1))

        cells = sums * values.take(weights.spans, width)[:count] + floor_for(sums)
        peak = numerics.peak(cells, 1)
        shift += values.take(shifts.spans, width)[:count] + jnp.log(peak)
        is_live = (jnp.arange(count) + width < length) & (shift != -jnp.inf)
        rescale = jnp.where(is_live, 1 / peak, 0)
        chart = chart.with_row(width, values.select(is_live, cells * rescale[:, None], 0))
        scales = scales.with_row(width, jnp.where(is_live, shift, -jnp.inf))
        # As an output of the scan, these would have the batch second, and need transposing.
        all_pairs = windows.write(all_pairs, [width - stage.low], pairs[None])
        return (chart, scales, all_pairs), (shares, sums, rescale)

    # A word's cell holds no phrase, but has the word's scale.
    scales = DoubleChart.full(size, overrun(stages), shifts.root - jnp.inf)
    scales = scales.with_row(0, shifts.words)
    chart, rows = DoubleChart.full(size, overrun(stages), jnp.zeros_like(weights.root)), []
    found: tuple[Array, Array, Array]
    for stage in stages:
        shape = stage.high - stage.low, stage.count, weights.two_phrases.shape[1]
        state = chart, scales, jnp.zeros(shape, weights.root.dtype)
        (chart, scales, pairs), found = lax.scan(partial(step, stage), state, _widths(stage))
        rows.append(Row(pairs, *found))
    return chart, scales.by_start[0, length - 1], rows


def _widths(stage: Stage) -> Int[Array, " widths"]:
    return jnp.arange(stage.low, stage.high, dtype=jnp.int32)


def outside(
    weights: Weights, chart: DoubleChart, rows: list[Row], seed: Array, length: Array
) -> list[Array]:
    """By stage, the derivative of log Z by each cell `[width, start]`, before its rescaling."""
    size, stages = len(chart.by_start), stages_for(len(chart.by_start))

    def step(stage: Stage, cotangents: DoubleChart, here: tuple[Array, Array, Array]) -> tuple:
        (width, shares, rescale), count = here, stage.count
        # If XLA read these rows again later, it would copy the chart before writing to it.
        of_cells = numerics.computed_once(
            jnp.add(*cotangents.rows(width, count)) * rescale[:, None]
        )
        of_sums = of_cells * values.take(weights.spans, width)[:count]
        of_pairs = einsum("ia,ax->ix", of_sums, weights.two_phrases).reshape(count, len(seed), -1)
        left, right = chart.halves(width, stage)
        of_first, of_last = (
            einsum("ia,iac->ic", of_sums, m)[:, None] for m in _word_rules(weights, width, count)
        )
        splits = jnp.arange(stage.high - 1)[:, None]
        of_left = einsum("ikc,ibc->ikb", right, of_pairs)
        of_right = einsum("ikb,ibc->ikc", left, of_pairs)
        of_left += jnp.where(splits == width - 1, of_last, 0)
        of_right += jnp.where(splits == 0, of_first, 0)
        halves = (gain * shares[..., None] for gain in (of_left, of_right))
        return cotangents.plus_halves(width, *halves), of_cells

    cotangents = DoubleChart.full(size, overrun(stages), jnp.zeros_like(seed))
    cotangents = cotangents._replace(by_start=cotangents.by_start.at[0, length - 1].set(seed))
    found: list[Array] = []
    of_cells: Array
    for stage, row in zip(stages[::-1], rows[::-1], strict=True):
        inputs = _widths(stage), row.shares, row.rescale
        cotangents, of_cells = lax.scan(partial(step, stage), cotangents, inputs, reverse=True)
        found.insert(0, of_cells)
    return found

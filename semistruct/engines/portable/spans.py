"""The inside pass over spans, in any semiring and on any device: a loop over their widths."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.portable import rows, sweep, windows
from semistruct.engines.portable.chart import (
    LANES,
    SMALL_WORK,
    Chart,
    Stage,
    by_width,
    by_width_and_split,
    overrun,
    plan_stages,
)
from semistruct.engines.portable.rows import LANE, Key, Rows, Step, Table
from semistruct.engines.portable.sweep import Charts, Spans
from semistruct.engines.portable.underflow import UnderflowFlags
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, Split, Term
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

_UNDERFLOW = "@underflow"
# A product is negligible beside the splits, but only up to this many terms, since all are stored.
_MOST_NEGLIGIBLE = 2**18


class _Flag(NamedTuple):
    """Whether any step so far set its flag. The sweep carries it among the charts."""

    found: Bool[Array, ""]

    def with_row(self, _: Any, found: Bool[Array, ""]) -> "_Flag":
        return _Flag(found)


class _Inputs(NamedTuple):
    semiring: Semiring
    one: Value
    lengths: dict[str, Int[Array, ""]]
    # A table that depends on both ends of a span has no value here, since the sweep scans it.
    tables: dict[Key, Table]


def inside(
    semiring: Semiring, problem: Problem, gathers: bool, most_stages: int = 3
) -> tuple[Inside, Bool[Array, ""] | None]:
    """The value of the goal and of every item, and if it `gathers` flags, whether any was set.

    More stages waste less, but compile slower.
    """
    program, size = problem.program, problem.program.lanes
    has_labels, peeled_steps = any(map(program.labels, program.items)), _peeled(program)
    in_splits, in_products = _work(program)
    # With labels, a row is a long vector already.
    plan = partial(plan_stages, size, peeled_steps, lanes=1 if has_labels else LANES)
    is_small = has_labels and in_splits + in_products <= SMALL_WORK
    stages, fewest = plan(most_stages), plan(1 if is_small else most_stages)
    tables = rows.tables(semiring, program, problem.weights, min(in_splits // 4, _MOST_NEGLIGIBLE))
    scanned = {
        key: (by_width_and_split if SPLIT in table.axes else by_width)(table.value)
        for key, table in tables.items()
        if len(rows.positions_of(program, table)) == 2
    }
    reach = size + overrun(fewest)
    for key, table in tables.items():
        if rows.positions_of(program, table):
            value = None if key in scanned else table.value
            tables[key] = replace(table, value=jax.tree.map(partial(_extended, size=reach), value))
    inputs = _Inputs(semiring, problem.one(semiring), problem.lengths, tables)

    lags = [
        program.front.lag(antecedent)
        for term in program.terms
        for antecedent in term.local_antecedents
    ]
    gaps = [term.split.gap for term in program.terms if term.split]
    margin, zero = overrun(fewest) + max([0, *lags, *gaps]), semiring.zero()
    charts: Charts = {
        item: Chart.empty(size, margin, values.broadcast_scalar(inputs.one, 1, *labels), zero)
        for item in program.items
        for labels in [program.shape(item)[2:]]
    }
    if gathers and rows.are_guarded(tables):
        charts[_UNDERFLOW] = _Flag(jnp.array(False))
    for width in range(peeled_steps):
        spans = Spans(width, Stage(width, width + 1, size - width), values.index(scanned, width))
        for group in program.order:
            new = _step(program, _terms(program, group, [width]), spans, charts, inputs)
            charts |= {item: charts[item].with_row(width, row) for item, row in new.items()}
    later = [*range(peeled_steps, program.peeled_steps), None]
    steps = tuple(partial(_step, program, _terms(program, group, later)) for group in program.order)
    charts = sweep.fill(steps, stages, charts, inputs, scanned, derivative_stages=fewest)
    total = charts[program.goal].at(problem.goal_cell[0], 0)
    found = Inside(total, {item: charts[item].matrix() for item in program.items})
    return found, charts[_UNDERFLOW].found if _UNDERFLOW in charts else None


def _peeled(program: Program) -> int:
    """How many widths come before the loop. One that multiplies items would be compiled twice."""
    antecedents = [antecedent for term in program.terms for antecedent in term.antecedents]
    if any(program.front.fixed_step(antecedent) is not None for antecedent in antecedents):
        return program.peeled_steps
    firsts = [program.front.steps(term)[0] for term in program.terms if _has_product(term)]
    return int(max(min([program.peeled_steps, *firsts]), 1))


def _has_product(term: Term) -> bool:
    """Whether a term sums over a label of its items, in the loop and not for the goal alone."""
    labels = {
        i.variable for antecedent in term.antecedents for i in antecedent.indices[2:] if i.variable
    }
    return term.head != GOAL and any(labels & {*weight.variables} for weight in term.weights)


def _terms(
    program: Program, group: tuple[str, ...], widths: Sequence[int | None]
) -> dict[str, list[Term]]:
    """By item, the terms that build it at any of some peeled widths, or with None, after them."""
    applying = {t for item in group for width in widths for t in program.terms_of(item, width)}
    return {item: [t for t in program.terms if t in applying and t.head == item] for item in group}


def _work(program: Program) -> tuple[int, int]:
    """About how many terms the sums over splits have, and how many the products with weights."""

    def count(term: Term, *factors: Factor) -> int:
        variables = {*program.positions, *(v for factor in factors for v in factor.variables)}
        return math.prod(map(program.ranges(term).__getitem__, variables))

    return (
        sum(count(term, *term.split[:2]) for term in program.terms if term.split),
        sum(count(term, w) for term in program.terms if term.antecedents for w in term.weights),
    )


def _extended(leaf: Array, size: int) -> Array:
    """Spans that run off the end read junk here, which must only be harmless."""
    return jnp.pad(leaf, [(0, max(size - len(leaf), 0))] + [(0, 0)] * (leaf.ndim - 1))


def _step(
    program: Program,
    terms: Mapping[str, list[Term]],
    spans: Spans,
    charts: Charts,
    inputs: _Inputs,
) -> dict[str, Value]:
    """New rows for a group of items that do not need each other."""
    width, count, front = spans.width, spans.stage.count, program.front
    semiring, starts = inputs.semiring, jnp.arange(count, dtype=jnp.int32)

    def splits(split: Split) -> int:
        return spans.stage.high - split.gap - sum(split.narrowest)

    def table(key: Key) -> Table:
        found: Any = inputs.tables[key]
        positions = rows.positions_of(program, found)
        if key not in spans.rows:
            if not positions:
                return found
            start = width if positions == (SECOND,) else 0
            return rows.at_step(program, found, windows.read(found.value, [start], [count]), True)
        if (split := program.terms[key[0]].split) is None or SPLIT not in found.axes:
            return rows.at_step(program, found, values.index(spans.rows[key], np.s_[:count]), True)
        first = split.left_start + split.narrowest[0]
        cube = values.index(spans.rows[key], np.s_[:, :count])
        cube = values.slide(cube, semiring.zero(), 0, first, splits(split))
        return replace(found, value=cube, axes=(SPLIT, LANE, *found.axes[3:]))

    def read(antecedent: Factor) -> Value:
        chart, first = charts[antecedent.name], antecedent.indices[0]
        if (fixed := front.fixed_step(antecedent)) is None:
            return chart.row(width - front.lag(antecedent), first.offset, count)
        start = first.offset + (width if first.variable == SECOND else 0)
        is_inside = jnp.asarray((start >= 0) & (start + fixed <= width))
        return values.select(is_inside, chart.row(fixed, start, count), semiring.zero())

    def halves(split: Split) -> tuple[Value, Value] | None:
        left, right, least = charts[split.left.name], charts[split.right.name], split.narrowest[0]
        if splits(split) <= 0:
            return None
        widest = width - split.gap - least
        return (
            left.growing_right(least, split.left_start, splits(split), count),
            right.shrinking_left(widest, split.right_start + least, splits(split), count),
        )

    known = {FIRST: starts, SECOND: starts + width} | inputs.lengths
    flags = UnderflowFlags(charts[_UNDERFLOW].found) if _UNDERFLOW in charts else None
    step = Step(semiring, inputs.one, known, count, table, read, flags, halves)
    of_step, fits = Rows.at(program, step), starts + width < program.lanes
    new = {
        item: values.select(fits, of_step.row(item, own), semiring.zero())
        for item, own in terms.items()
    }
    return new | ({_UNDERFLOW: flags.found} if flags else {})

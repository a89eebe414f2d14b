"""The inside pass over spans, in any semiring and on any device: a loop over their widths."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.engines import rows
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.rows import LANE, Key, Rows, Step, Table
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, Split
from semistruct.engines.spans import sweep
from semistruct.engines.spans.chart import (
    LANES,
    Chart,
    Stage,
    by_width,
    by_width_and_split,
    overrun,
    plan_stages,
)
from semistruct.engines.spans.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class _Inputs(NamedTuple):
    semiring: Semiring
    one: Value
    lengths: dict[str, Int[Array, ""]]
    # A table that depends on both ends of a span has no value here, since the sweep scans it.
    tables: dict[Key, Table]


def inside(semiring: Semiring, problem: Problem, most_stages: int = 3) -> Inside:
    """The value of the goal and of every item. More stages waste less, but compile slower."""
    program, size = problem.program, problem.program.lanes
    has_labels = any(map(program.labels, program.items))
    # With labels, a row is a long vector already.
    stages = plan_stages(size, program.opening, most_stages, lanes=1 if has_labels else LANES)
    tables = rows.tables(semiring, program, problem.weights)
    scanned = {
        key: (by_width_and_split if SPLIT in table.axes else by_width)(table.value)
        for key, table in tables.items()
        if len(rows.positions_of(program, table)) == 2
    }
    reach = size + overrun(stages)
    for key, table in tables.items():
        if rows.positions_of(program, table):
            value = None if key in scanned else table.value
            tables[key] = replace(table, value=jax.tree.map(partial(_extended, size=reach), value))
    inputs = _Inputs(semiring, problem.one(semiring), problem.lengths, tables)

    lags = [program.front.lag(part) for term in program.terms for part in term.local_parts]
    gaps = [term.split.gap for term in program.terms if term.split]
    margin, zero = overrun(stages) + max([0, *lags, *gaps]), semiring.zero()
    charts = {
        item: Chart.empty(size, margin, values.broadcast_scalar(inputs.one, 1, *labels), zero)
        for item in program.items
        for labels in [program.shape(item)[2:]]
    }
    for width in range(program.opening):
        spans = Spans(width, Stage(width, width + 1, size - width), values.index(scanned, width))
        for group in program.order:
            new = _step(program, group, width, spans, charts, inputs)
            charts |= {item: charts[item].with_row(width, row) for item, row in new.items()}
    steps = tuple(partial(_step, program, group, None) for group in program.order)
    charts = sweep.fill(steps, stages, charts, inputs, scanned)
    total = charts[program.goal].at(problem.goal_cell[0], 0)
    return Inside(total, {item: chart.matrix() for item, chart in charts.items()})


def _extended(leaf: Array, size: int) -> Array:
    """Spans that run off the end read junk here, which must only be harmless."""
    return jnp.pad(leaf, [(0, max(size - len(leaf), 0))] + [(0, 0)] * (leaf.ndim - 1))


def _step(
    program: Program,
    group: tuple[str, ...],
    opening: int | None,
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
            return rows.at_step(program, found, values.window(found.value, start, count), True)
        if (split := program.terms[key[0]].split) is None or SPLIT not in found.axes:
            return rows.at_step(program, found, values.index(spans.rows[key], np.s_[:count]), True)
        first = split.left_start + split.narrowest[0]
        cube = values.index(spans.rows[key], np.s_[:, :count])
        cube = values.slide(cube, semiring.zero(), 0, first, splits(split))
        return replace(found, value=cube, axes=(SPLIT, LANE, *found.axes[3:]))

    def read(part: Factor) -> Value:
        chart, first = charts[part.name], part.indices[0]
        if (fixed := front.fixed_step(part)) is None:
            return chart.row(width - front.lag(part), first.offset, count)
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
    of_step = Rows.at(program, Step(semiring, inputs.one, known, count, table, read, halves))
    fits = starts + width < program.lanes
    return {
        item: values.select(
            fits, of_step.row(item, program.terms_of(item, opening)), semiring.zero()
        )
        for item in group
    }

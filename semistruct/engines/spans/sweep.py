"""The loop that fills charts width by width, and its derivative."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from semistruct.engines.spans.chart import LANES, Chart, Index, Stage
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By name, a `Chart`, or any pytree with its `with_row`.
Charts: TypeAlias = dict[str, Any]


class Spans(NamedTuple):
    """All the spans of one width, which a step of the loop computes together."""

    width: Index
    stage: Stage
    rows: Any  # This width's row of each of the sweep's tables.

    def weights(self, name: str) -> Value:
        """Their entries `[start]` in a table laid out by `by_width`."""
        return values.index(self.rows[name], slice(self.stage.count))

    def halves(
        self, left: Chart, right: Chart, gap: int, splits: tuple[Index, int] | None = None
    ) -> tuple[Value, Value]:
        """Both halves `[split, start]` of their splits; `right` starts `gap` after `left` ends.

        `splits` is the first split wanted and how many; by default, all. For a split that a
        span is too narrow to have, the right half is zero.
        """
        first, depth = splits or (0, self.stage.high - gap)
        return (
            left.growing_right(first, 0, depth, self.stage.count),
            right.shrinking_left(self.width - gap - first, first + gap, depth, self.stage.count),
        )

    def sum_splits(self, semiring: Semiring, left: Chart, right: Chart, gap: int) -> Value:
        """The sum of the products of the `halves`, by blocks of splits, skipping the empty ones.

        It pays where cells are long vectors, and needs a margin of just `LANES` rows.
        """

        def block(first: Index) -> Value:
            return semiring._dot(*self.halves(left, right, gap, (first, LANES)))

        def add(total: Value, first: Array) -> tuple[Value, None]:
            is_real = first <= self.width - gap
            return lax.cond(
                is_real, lambda: semiring._plus(total, block(first)), lambda: total
            ), None

        zero = values.full_like(left.cells, semiring.zero(), self.stage.count)
        return lax.scan(add, zero, jnp.arange(0, self.stage.high - gap, LANES, jnp.int32))[0]


# From the charts so far and the sweep's inputs, new rows for some of the charts.
Step: TypeAlias = Callable[[Spans, Charts, Any], dict[str, Value]]


def run(
    steps: Sequence[Step],
    stages: Sequence[Stage],
    charts: Charts,
    inputs: Any,
    tables: Any = None,
    widest_first: bool = False,
) -> Charts:
    """Run `steps` in order at each width of `stages`. They must not close over tracers.

    The first axis of each of the `tables` is the width.
    """

    def at_width(stage: Stage, charts: Charts, here: tuple[Array, Any]) -> tuple[Charts, None]:
        width, table_rows = here
        for step in steps:
            rows = step(Spans(width, stage, table_rows), charts, inputs)
            charts = charts | {name: charts[name].with_row(width, rows[name]) for name in rows}
        return charts, None

    for stage in stages[:: -1 if widest_first else 1]:
        widths = jnp.arange(stage.low, stage.high, dtype=jnp.int32)
        scanned = widths, values.index(tables, slice(stage.low, stage.high))
        charts, _ = lax.scan(partial(at_width, stage), charts, scanned, reverse=widest_first)
    return charts


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def fill(
    steps: Sequence[Step], stages: Sequence[Stage], charts: Charts, inputs: Any, tables: Any
) -> Charts:
    """`run`, with derivatives that take no more than a few charts of memory.

    A step must give the same rows from the finished charts as from the unfinished ones.
    """
    return run(steps, stages, charts, inputs, tables)


@fill.defjvp
def _fill_jvp(
    steps: Sequence[Step],
    stages: Sequence[Stage],
    primals: tuple[Charts, Any, Any],
    tangents: tuple[Charts, Any, Any],
) -> tuple[Charts, Charts]:
    # Cells are written once, so the finished charts can stand in for every earlier state of
    # the loop, and no step needs to store anything.
    finished = fill(steps, stages, *primals)

    def tangent_step(step: Step, spans: Spans, chart_tangents: Charts, known: Any) -> Any:
        def new_rows(charts: Charts, inputs: Any, table_rows: Any) -> dict[str, Value]:
            return step(spans._replace(rows=table_rows), charts, inputs)

        @partial(jax.checkpoint, prevent_cse=False)
        def row_tangents(point: Any, direction: Any) -> Any:
            return jax.jvp(new_rows, point, direction)[1]

        (charts, inputs, input_tangents), (rows, table_tangents) = known, spans.rows
        return row_tangents(
            (charts, inputs, rows), (chart_tangents, input_tangents, table_tangents)
        )

    tangent_steps = [partial(tangent_step, step) for step in steps]
    known = finished, primals[1], tangents[1]
    return finished, run(tangent_steps, stages, tangents[0], known, (primals[2], tangents[2]))

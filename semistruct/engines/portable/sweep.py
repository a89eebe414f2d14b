"""The loop that fills charts width by width, and its derivative."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array

from semistruct.engines.common import settings
from semistruct.engines.common.derivatives import FINISHED
from semistruct.engines.portable import windows
from semistruct.engines.portable.chart import LANES, Chart, Index, Stage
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
        """The sum of the products of the `halves`, by blocks of splits. A CPU skips the empty ones.

        It pays where cells are long vectors, and needs a margin of just `LANES` rows.
        """
        # A `_Relay` cannot pass its cells on from inside a loop.
        left, right = (Chart(chart.cells, chart.size, chart.margin) for chart in (left, right))

        def add(total: Value, first: Array) -> tuple[Value, None]:
            is_real = first <= self.width - gap

            def with_block() -> Value:
                halves = self.halves(left, right, gap, (first, LANES))
                return semiring._plus(total, semiring._dot(*halves))

            return lax.platform_dependent(
                cpu=lambda: lax.cond(is_real, with_block, lambda: total),
                default=lambda: values.select(is_real, with_block(), total),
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

    return _over_widths(at_width, stages, charts, tables, widest_first)


def _over_widths(
    at_width: Callable[..., tuple[Charts, None]],
    stages: Sequence[Stage],
    charts: Charts,
    tables: Any,
    widest_first: bool = False,
) -> Charts:
    for stage in stages[:: -1 if widest_first else 1]:
        widths = jnp.arange(stage.low, stage.high, dtype=jnp.int32)
        scanned = widths, values.index(tables, slice(stage.low, stage.high))
        charts, _ = lax.scan(partial(at_width, stage), charts, scanned, reverse=widest_first)
    return charts


def fill(
    steps: Sequence[Step],
    stages: Sequence[Stage],
    charts: Charts,
    inputs: Any,
    tables: Any,
    derivative_stages: Sequence[Stage] | None = None,
) -> Charts:
    """`run`, with derivatives that take no more than a few charts of memory.

    A step must give the same rows from the finished charts as from the unfinished ones. When it is
    differentiated it compiles several times slower, and so may ask for fewer stages.
    """
    return _fill(steps, stages, derivative_stages or stages, charts, inputs, tables)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _fill(
    steps: Sequence[Step], stages: Sequence[Stage], _: Sequence[Stage], *given: Any
) -> Charts:
    return run(steps, stages, *given)


@_fill.defjvp
@settings.standard()
def _fill_jvp(
    steps: Sequence[Step],
    _: Sequence[Stage],
    stages: Sequence[Stage],
    primals: tuple[Charts, Any, Any],
    tangents: tuple[Charts, Any, Any],
) -> tuple[Charts, Charts]:
    # Cells are written once, so the finished charts can stand in for every earlier state of
    # the loop, and no step needs to store anything.
    finished = checkpoint_name(fill(steps, stages, *primals), FINISHED)

    def advanced(step: Step, spans: Spans, charts: Charts, inputs: Any, table_rows: Any) -> Any:
        relays = {
            name: _Relay(chart.cells, chart.size, chart.margin)
            for name, chart in charts.items()
            if isinstance(chart, Chart)
        }
        rows = step(spans._replace(rows=table_rows), charts | relays, inputs)
        return charts | {n: replace(charts[n], cells=r.cells) for n, r in relays.items()}, rows

    @partial(jax.checkpoint, prevent_cse=False, static_argnums=0)
    def moved_on(stage: Stage, width: Array, moved: Charts, point: tuple, others: tuple) -> Charts:
        for step in steps:
            of_step = partial(advanced, step, Spans(width, stage, None))
            moved, rows = jax.jvp(of_step, point, (moved, *others))[1]
            for name, row in rows.items():
                # A row's tangent is still 0. Adding to it leaves reverse mode nothing to clear.
                options = {"adds": True} if isinstance(moved[name], Chart) else {}
                moved[name] = moved[name].with_row(width, row, **options)
        return moved

    def at_width(stage: Stage, moved: Charts, here: tuple[Array, Any]) -> tuple[Charts, None]:
        width, (rows, row_tangents) = here
        point = finished, primals[1], rows
        return moved_on(stage, width, moved, point, (tangents[1], row_tangents)), None

    return finished, _over_widths(at_width, stages, tangents[0], (primals[2], tangents[2]))


class _Relay(Chart):
    """A chart whose reads each hand its cells to the next, so that reverse mode works in place."""

    def _window(self, offset: Index, count: int) -> Value:
        vars(self)["cells"], block = windows.read_and_pass(self.cells, [offset], [count])
        return block

"""Which of the columns that have no other role holds the tags."""

from collections.abc import Sequence
from itertools import permutations

from semistruct.corpus import tag_shapes
from semistruct.corpus.column_names import named, side_of
from semistruct.corpus.evidence import Task
from semistruct.corpus.grid import Grid, UnclearColumnsError, either
from semistruct.corpus.schemes import OUTSIDE, is_span_tag, tags_to_spans
from semistruct.corpus.tag_shapes import are_known_tags, could_mark_spans, likeness, look_like_tags


def chosen(
    grid: Grid, by_name: list[int], others: list[int], head: int | None, task: Task
) -> int | None:
    """`by_name` has the columns with usual names for tags, the likeliest first.

    Raises `UnclearColumnsError` where two would do, and the task depends on which it is.
    """
    uses_tags = not task.annotation or "tag" in task.annotation
    outranked = set() if task.needs_only_words else _outranked(grid, by_name + others)
    by_name, others = ([c for c in columns if c not in outranked] for columns in (by_name, others))
    try:
        tag = _tag(grid, by_name, others, head)
        if "tag" in task.annotation and not (task.needs_only_words or by_name):
            _check_is_no_copy(grid, others, tag)
    except UnclearColumnsError:
        if uses_tags and not task.has_predictions:
            raise
        return (by_name or others[-1:])[0] if uses_tags else None
    return tag


def _outranked(grid: Grid, columns: list[int]) -> set[int]:
    """The columns whose names make them less the gold one than another with the same tags."""
    ranks = {"gold": 0, None: 1, "predicted": 2}
    rank = {
        column: ranks[side_of(grid.names[column]) if grid.names else None] for column in columns
    }
    return {
        column
        for column, better in permutations(columns, 2)
        if rank[better] < rank[column] and set(grid.column(better)) != {OUTSIDE}
        if likeness(grid.column(better), grid.column(column)) == 2
    }


def _check_is_no_copy(grid: Grid, columns: list[int], tag: int | None) -> None:
    """Where two columns mostly agree, either may be the gold tags and the other predictions."""
    if tag is None:
        return
    cells = grid.column(tag)
    for column in columns:
        others = grid.column(column)
        if tag_shapes.mark_spans(cells) and tag_shapes.mark_spans(others):
            ours, theirs = _spans(grid, tag), _spans(grid, column)
            is_copy = ours != theirs and 2 * len(ours & theirs) >= len(ours) > 0
        else:
            same = sum(a == b not in (OUTSIDE, "_") for a, b in zip(cells, others, strict=True))
            is_copy = cells != others and look_like_tags(cells) and 2 * same >= len(cells)
            is_copy &= columns[-2:] == [column, tag]
        if is_copy:
            raise either(grid, column, tag)


def _tag(grid: Grid, by_name: list[int], others: list[int], head: int | None) -> int | None:
    if by_name:
        best, *rest = by_name
        cells = grid.column(best)
        is_entity = best in named(grid.names, "entity") or OUTSIDE in cells
        # Scoring parts of speech where entities were meant would miss every error.
        rivals = [c for c in rest + others if could_mark_spans(grid.column(c))]
        rivals += [c for c in named(grid.names, "entity") if c in rest]
        if best in named(grid.names, "pos"):
            rivals += [c for c in others if OUTSIDE in grid.column(c)]
        if rivals and not (is_entity or could_mark_spans(cells)):
            raise either(grid, best, rivals[0])
        return best
    layers = [column for column in others if could_mark_spans(_span_tags(grid, column))]
    if any(tag_shapes.mark_spans(_span_tags(grid, column)) for column in layers):
        return _outermost(grid, layers)
    if before := [column for column in others if head is not None and column < head]:
        known = [column for column in before if are_known_tags(grid.column(column))]
        return [*known, *(c for c in before if look_like_tags(grid.column(c))), before[-1]][0]
    return others[-1] if others else None


def _span_tags(grid: Grid, column: int) -> Sequence[str]:
    cells = grid.column(column)
    # Among features, `0` and `none` are values like any other.
    return tag_shapes.respelt(cells, bare_labels=OUTSIDE in cells)


def _outermost(grid: Grid, layers: list[int]) -> int:
    """The last column of spans, unless its spans are nested in those of an earlier one."""
    *earlier, chosen = layers
    for column in reversed(earlier):
        outer_tags, inner_tags = _span_tags(grid, column), _span_tags(grid, chosen)
        if tag_shapes.mark_phrases(outer_tags) or set(outer_tags) == {OUTSIDE}:
            continue
        marked = [
            (a, b) for a, b in zip(outer_tags, inner_tags, strict=True) if b not in (OUTSIDE, "_")
        ]
        outer, inner = _spans(grid, column), _spans(grid, chosen)
        is_inside = sum(a == OUTSIDE for a, _ in marked) <= len(marked) / 10
        # Predictions beside gold tags repeat their spans, and finer labels their extents.
        is_copy = bool(inner) and 2 * len(inner & outer) >= len(inner)
        is_relabelled = {span[:-1] for span in inner} == {span[:-1] for span in outer}
        if is_inside and not (is_copy or is_relabelled):
            if 2 * sum(a[2:] == b[2:] for a, b in marked) > len(marked):
                raise either(grid, column, chosen)
            chosen = column
    return chosen


def _spans(grid: Grid, column: int) -> set[tuple[int, int, int, str]]:
    tags = (tag if is_span_tag(tag) else OUTSIDE for tag in _span_tags(grid, column))
    return {
        (number, span.first, span.last, span.label)
        for number, rows in enumerate(grid.sentences)
        for span in tags_to_spans([next(tags) for _ in rows])
    }

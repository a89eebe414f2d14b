"""Which columns hold the words, the tags and the arcs: by flag, then name, task and content."""

import shlex
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

from semistruct.corpus import tag_shapes
from semistruct.corpus.column_names import TAG_ROLES, named, role_of, side_of
from semistruct.corpus.evidence import Choice, Column, Task
from semistruct.corpus.schemes import OUTSIDE, is_span_tag, tags_to_spans
from semistruct.corpus.tag_shapes import are_known_tags, could_mark_spans, likeness, look_like_tags

# With fewer sentences, numbered classes can form trees by chance.
_FEWEST_TREES = 5


class UnclearColumnsError(ValueError):
    """The columns cannot be settled. Whoever catches it knows the file and its first line."""

    def __init__(self, cause: str, line_offset: int = 0) -> None:
        super().__init__(cause)
        self.line_offset = line_offset


class Roles(NamedTuple):
    """Columns from 0, or None where there is none or it is not yet known."""

    token: int | None = None
    tag: int | None = None
    features: tuple[int, ...] = ()
    head: int | None = None
    relation: int | None = None
    sentence: int | None = None

    @property
    def taken(self) -> set[int]:
        """The columns that have a role."""
        single = self.token, self.tag, self.head, self.relation, self.sentence
        return {column for column in single if column is not None} | set(self.features)


class Grid(NamedTuple):
    """Rows of cells, a sentence at a time, and the columns' names if they have any."""

    sentences: Sequence[Sequence[Sequence[str]]]
    names: Sequence[str] | None
    # Whether the columns have no places, only names.
    is_keyed: bool = False

    def column(self, index: int) -> list[str]:
        """A cell from each row."""
        return [row[index] for rows in self.sentences for row in rows]

    def by_sentence(self, index: int) -> list[list[str]]:
        """A cell from each row of each sentence."""
        return [[row[index] for row in rows] for rows in self.sentences]


def flagged(choice: Choice, names: Sequence[str] | None, width: int) -> Roles:
    """The columns that the caller named. The tags' may be a new one after the last."""

    def index(column: Column, spare: int = 0) -> int:
        if isinstance(column, str):
            folded = [name.casefold() for name in names or ()]
            if column.casefold() not in folded:
                found = f"the names are {', '.join(names)}" if names else "there is no header"
                raise UnclearColumnsError(f"no column is named {column!r}: {found}")
            return folded.index(column.casefold())
        if not 1 <= column <= width + spare:
            cause = f"there is no column {column}: rows have {width}, counted from 1"
            raise UnclearColumnsError(cause)
        return column - 1

    single = {
        role: index(column, spare=role == "tag")
        for role, column in choice._asdict().items()
        if role != "features" and column is not None
    }
    return Roles(features=tuple(map(index, choice.features)), **single)


def settle(grid: Grid, given: Roles, free: Sequence[int], task: Task) -> Roles:
    """`given`, with the roles that it leaves open filled from the columns that are `free`."""
    roles = given

    def left(*kinds: str | None) -> list[int]:
        """The columns without a role whose names are of these kinds. None is any unusual name."""
        unnamed = [c for c in free if not grid.names or role_of(grid.names[c]) is None]
        usual = [c for c in named(grid.names, *filter(None, kinds)) if c in free]
        return [c for c in usual + unnamed * (None in kinds) if c not in roles.taken]

    if roles.token is None:
        roles = roles._replace(token=next(iter(left("token")), _token(grid, left(None))))
        if roles.token is None:
            raise UnclearColumnsError("no column is left for the words; give --token-column")
    if roles.head is None and (given.tag is None or "head" in task.annotation or left("head")):
        numeric = [c for c in left("head") if _could_be_heads(grid.column(c))]
        rivals = [c for c in left(*TAG_ROLES, None) if not _are_lemmas(grid, c, roles.token or 0)]
        is_alone = given.tag is None and len(rivals) == 1
        roles = roles._replace(head=next(iter(numeric), _head(grid, left(None), is_alone, task)))
    if roles.relation is None and roles.head is not None:
        has_tags = given.tag is not None or any(c < roles.head for c in left(*TAG_ROLES, None))
        after = [c for c in left(None) if c == roles.head + 1 and _are_relations(grid, c, has_tags)]
        roles = roles._replace(relation=next(iter(left("relation") + after), None))
    if roles.tag is None:
        uses_tags = not task.annotation or "tag" in task.annotation
        outranked = set() if task.needs_only_words else _outranked(grid, left(*TAG_ROLES, None))
        by_name, others = (
            [c for c in cs if c not in outranked] for cs in (left(*TAG_ROLES), left(None))
        )
        try:
            tag = _tag(grid, by_name, others, roles.head)
            if "tag" in task.annotation and not (task.needs_only_words or by_name):
                _check_is_no_copy(grid, others, tag)
        except UnclearColumnsError:
            if uses_tags and not task.has_predictions:
                raise
            tag = (by_name or others[-1:])[0] if uses_tags else None
        roles = roles._replace(tag=tag)
    return roles


def _token(grid: Grid, columns: list[int]) -> int | None:
    """The first, unless tags plainly come before the words."""
    if len(columns) == 2:
        first, second = map(grid.column, columns)
        is_first_tags = look_like_tags(first) and len(set(first)) <= len(set(second))
        is_second_words = not (look_like_tags(second) or tag_shapes.are_integers(second))
        if is_first_tags and is_second_words:
            return columns[1]
    return next(iter(columns), None)


def _are_lemmas(grid: Grid, column: int, token: int) -> bool:
    pairs = list(zip(grid.column(column), grid.column(token), strict=True))
    return 2 * sum(cell.lower() == form.lower() for cell, form in pairs) > len(pairs)


def _could_be_heads(cells: list[str]) -> bool:
    return all(cell == "_" or cell.isdecimal() for cell in cells)


def _are_in_range(grid: Grid, column: int) -> bool:
    # A sample of a file may end within a sentence.
    whole = grid.by_sentence(column)[: max(len(grid.sentences) - 1, 1)]
    return tag_shapes.are_integers(tag_shapes.without_gaps(grid.column(column))) and all(
        head == "_" or 0 <= int(head) <= len(heads) for heads in whole for head in heads
    )


def _head(grid: Grid, columns: list[int], is_alone: bool, task: Task) -> int | None:
    """`is_alone` is whether taking a column for heads would leave none for tags."""
    trees = [column for column in columns if tag_shapes.are_heads(grid.by_sentence(column))]
    needs_heads = "head" in task.annotation and not task.needs_only_words
    if needs_heads and not (is_alone and "tag" in task.annotation):
        # A parser's output need not be trees.
        return next(iter(trees + [c for c in columns if _are_in_range(grid, c)]), None)
    are_many = sum(len(rows) > 2 for rows in grid.sentences) >= _FEWEST_TREES
    if is_alone and (task.annotation == ("tag",) or not are_many):
        return None
    return next(iter(trees), None)


def _are_relations(grid: Grid, column: int, has_tags: bool) -> bool:
    cells = grid.column(column)
    if could_mark_spans(cells) or tag_shapes.are_integers(cells):
        return False
    return has_tags or "root" in map(str.lower, cells) or not look_like_tags(cells)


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


def either(grid: Grid, *columns: int) -> UnclearColumnsError:
    """The refusal to choose between two columns of tags."""

    def flag(column: int) -> str:
        if grid.is_keyed and grid.names:
            return f"--tag-column {shlex.quote(grid.names[column])}"
        return f"--tag-column {column + 1}" + (f" ({grid.names[column]})" if grid.names else "")

    first, second = map(flag, sorted(columns))
    return UnclearColumnsError(f"two columns could hold the tags; give {first} or {second}")

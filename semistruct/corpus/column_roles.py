"""Which columns hold the words, the tags and the arcs: by flag, then name, task and content."""

from collections.abc import Sequence
from typing import NamedTuple

from semistruct.corpus import tag_column, tag_shapes
from semistruct.corpus.column_names import TAG_ROLES, named, role_of
from semistruct.corpus.evidence import Choice, Column, Task
from semistruct.corpus.grid import Grid, UnclearColumnsError
from semistruct.corpus.tag_shapes import could_mark_spans, look_like_tags

# With fewer sentences, numbered classes can form trees by chance.
_FEWEST_TREES = 5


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
        tag = tag_column.chosen(grid, left(*TAG_ROLES), left(None), roles.head, task)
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

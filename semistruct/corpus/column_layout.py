"""Working out, from the first rows of a column file, what stands where."""

from dataclasses import replace

from semistruct.corpus import column_roles, sentence_marks, tag_shapes
from semistruct.corpus.column_names import named
from semistruct.corpus.column_roles import Roles
from semistruct.corpus.columns import Columns
from semistruct.corpus.evidence import Flags, Task
from semistruct.corpus.grid import Grid, UnclearColumnsError
from semistruct.corpus.spellings import STANDARD, spelling_of
from semistruct.corpus.table import FEWEST_ROWS_TO_JUDGE, Table

# The shared tasks whose width varies by sentence have at least this many columns.
_WIDE = 11


def layout(table: Table, flags: Flags, task: Task) -> Columns:
    """The format that reads `table`. Raises `UnclearColumnsError` rather than pick at random."""
    given = column_roles.flagged(flags.columns, table.header, table.width)
    if table.is_ragged and given.token is None:
        raise UnclearColumnsError(
            "the number of columns varies by sentence; if that is meant, give --token-column and "
            "--tag-column"
        )
    token = next(iter(named(table.header, "token")), None) if given.token is None else given.token
    marks = sentence_marks.find(table, given.taken, given.sentence, token)
    is_spaced = FEWEST_ROWS_TO_JUDGE <= len(table.blocks) == len(table.rows)
    if is_spaced and marks.number is None and not marks.ids and flags.format is None:
        raise UnclearColumnsError(
            "a blank line follows every row, so each word would be a sentence; remove them, "
            "or if that is meant, give --format columns",
            line_offset=1,
        )

    grid = Grid(sentence_marks.sentences(table, marks), table.header)
    free = [column for column in range(table.width) if column not in marks.columns]
    shapes = tuple(_shape(grid.column(column)) for column in range(table.width))
    roles = _as_in_companion(table, shapes, task, given) or column_roles.settle(
        grid, given, [] if table.is_ragged else free, task
    )
    tag = None if roles.tag == table.width else roles.tag
    tags = [] if tag is None else grid.column(tag)
    is_standard = spelling_of(tag_shapes.without_gaps(tags)) in (None, STANDARD)
    is_last_named = given.tag == table.width - 1 and table.delimiter == " "
    found = Columns(
        table.width,
        roles.token or 0,
        tag,
        roles.features,
        table.delimiter,
        table.header,
        head=roles.head,
        relation=roles.relation,
        ids=marks.ids,
        uses_blank_lines=marks.uses_blank_lines,
        marks_spans=flags.format is None and is_standard and tag_shapes.mark_spans(tags),
        is_ragged=table.is_ragged or (given.token is not None and table.width >= _WIDE),
        shapes=shapes,
        has_spaced_labels=table.is_from_label_studio
        or (is_last_named and tag_shapes.mark_spans(tags)),
    )
    if marks.number is None:
        return found
    return replace(found, is_numbered=True, number=marks.number, first_number=marks.first_number)


def _shape(cells: list[str]) -> str:
    if tag_shapes.could_mark_spans(cells):
        return "spans"
    return "numbers" if tag_shapes.are_integers(cells) else "text"


def _as_in_companion(
    table: Table, shapes: tuple[str, ...], task: Task, given: Roles
) -> Roles | None:
    """The roles in a file of the same make, since wrong predictions can hide what a column is."""
    other = task.companion
    if not isinstance(other, Columns) or (other.header, other.shapes) != (table.header, shapes):
        return None
    # With no spans or numbers, two files of one width may still differ in their order.
    if set(shapes) == {"text"}:
        return None
    tag = other.tag if given.tag is None else given.tag
    return Roles(other.token, tag, given.features, other.head, other.relation)

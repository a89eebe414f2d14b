"""Finding the columns that say where a word stands: its number, and its sentence's ID."""

import re
from collections.abc import Collection, Sequence
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from semistruct.corpus.column_names import named, role_of
from semistruct.corpus.table import Table
from semistruct.corpus.tag_shapes import MOST, are_integers, are_known_tags


class Marks(NamedTuple):
    """Columns from 0 that hold no word and no annotation."""

    # It counts each sentence's words from `first_number`.
    number: int | None = None
    first_number: int = 1
    # A change in any of these starts a sentence. An empty cell is no change.
    ids: tuple[int, ...] = ()
    # These count the rows of the whole file.
    indices: tuple[int, ...] = ()
    # Whether a blank line starts a sentence too.
    uses_blank_lines: bool = True

    @property
    def columns(self) -> set[int]:
        """All of them."""
        return {c for c in (self.number, *self.ids, *self.indices) if c is not None}


def find(table: Table, taken: Collection[int], sentence: int | None, token: int | None) -> Marks:
    """From `sentence` if the caller named it, then from the header, then from the first columns.

    `taken` has the columns that the caller named for other uses, and `token` the words' if known.
    """
    by_name = [c for c in named(table.header, "sentence") if c not in taken and c != token]
    marks = Marks(ids=tuple(by_name) if sentence is None else (sentence,))
    for column in range(table.width - 1 if token is None else token):
        name = role_of(table.header[column]) if table.header else None
        if column in taken or column in marks.ids or name not in (None, "other"):
            continue
        # `1 CD` and `2 CD` are words with their tags.
        has_words_later = token is not None or not are_known_tags(table.column(column + 1))
        if has_words_later and (more := _with_column(marks, table, column, token)):
            marks = more
        elif token is None:
            break
    starts, blanks = _id_starts(table, marks.ids), _block_starts(table)
    # Where IDs change without blank lines, a blank line is a stray one.
    is_spaced = 0 < len(starts) < len(blanks) == len(table.rows) - 1
    are_ids_enough = not blanks or is_spaced or 2 * len(starts & blanks) < len(starts)
    return marks._replace(uses_blank_lines=not (marks.ids and are_ids_enough))


def sentences(table: Table, marks: Marks) -> list[list[list[str]]]:
    """The rows of `table`, a sentence at a time."""
    rows, starts = table.rows, _id_starts(table, marks.ids)
    if marks.number is not None:
        starts |= {i for i, row in enumerate(rows) if row[marks.number] == str(marks.first_number)}
    elif marks.uses_blank_lines:
        starts |= _block_starts(table)
    return [rows[a:b] for a, b in pairwise(sorted(starts | {0, len(rows)}))]


def _with_column(marks: Marks, table: Table, column: int, token: int | None) -> Marks | None:
    cells, blanks = table.column(column), _block_starts(table)
    has_room = token is not None or table.width - column > 2
    are_ids = has_room and _are_ids(table, marks.ids, column)
    if are_integers(cells) and (len(cells) > 1 or has_room):
        steps = [int(b) - int(a) for a, b in pairwise(cells)]
        has_breaks = 0 < len(blanks) < len(cells) - 1 or _id_starts(table, marks.ids)
        is_unnamed = table.header is not None and not table.header[column]
        if set(steps) <= {1} and (has_breaks or is_unnamed):
            return marks._replace(indices=(*marks.indices, column))
        # Allowing for rows that were left out as faulty.
        regular = sum(step == 1 or b == cells[0] for step, b in zip(steps, cells[1:], strict=True))
        is_counting = cells[0] in ("0", "1") and regular >= MOST * len(steps)
        if marks.number is None and is_counting and (1 in steps or not steps) and not are_ids:
            return marks._replace(number=column, first_number=int(cells[0]))
    return marks._replace(ids=(*marks.ids, column)) if are_ids else None


def _are_ids(table: Table, earlier: Sequence[int], column: int) -> bool:
    """Whether a column's values end in a number, and each is on one run of rows."""
    cells = table.column(column)
    if len(cells) < 2 or not cells[0] or not all(re.fullmatch(r"|.*[0-9]", cell) for cell in cells):
        return False
    runs = [key for key, _ in groupby(_keys(table, (*earlier, column)))]
    blanks = _block_starts(table)
    # Blank lines outrank a column that only looks like IDs.
    agrees = len(blanks) in (0, len(cells) - 1) or _id_starts(table, (column,)) <= blanks
    return agrees and len(set(runs)) == len(runs) < len(cells)


def _keys(table: Table, ids: Sequence[int]) -> list[tuple[str, ...]]:
    def filled(above: str, cell: str) -> str:
        return cell or above

    return list(zip(*(accumulate(table.column(c), filled) for c in ids), strict=True))


def _id_starts(table: Table, ids: Sequence[int]) -> set[int]:
    return {i for i, (a, b) in enumerate(pairwise(_keys(table, ids)), 1) if a != b}


def _block_starts(table: Table) -> set[int]:
    return set(accumulate(map(len, table.blocks[:-1])))

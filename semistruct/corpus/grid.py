"""Sentences as rows of cells, and the refusal to guess what their columns hold."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple


class UnclearColumnsError(ValueError):
    """The columns cannot be settled. Whoever catches it knows the file and its first line."""

    def __init__(self, cause: str, line_offset: int = 0) -> None:
        super().__init__(cause)
        self.line_offset = line_offset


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


def either(grid: Grid, *columns: int) -> UnclearColumnsError:
    """The refusal to choose between two columns of tags."""

    def flag(column: int) -> str:
        if grid.is_keyed and grid.names:
            return f"--tag-column {shlex.quote(grid.names[column])}"
        return f"--tag-column {column + 1}" + (f" ({grid.names[column]})" if grid.names else "")

    first, second = map(flag, sorted(columns))
    return UnclearColumnsError(f"two columns could hold the tags; give {first} or {second}")

"""Working out, from the first lines of a column file, what stands where."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from semistruct.corpus.columns import Columns, is_aside, split_row
from semistruct.corpus.schemes import is_span_tag
from semistruct.corpus.text import FileError, Line

_TOKEN_NAMES = ("token", "tokens", "word", "words", "form", "text")
_TAG_NAMES = ("tag", "tags", "label", "labels", "ner", "ner_tag", "ner_tags", "upos", "pos")
# The share of rows that settles a layout. The others are then reported as faults.
_MOST = 0.7
_FEWEST_ROWS_TO_JUDGE = 6


class Choice(NamedTuple):
    """The columns that the caller named, counting from 1."""

    token: int | None = None
    tag: int | None = None
    features: Sequence[int] = ()


class _Table(NamedTuple):
    delimiter: str
    width: int
    # The rows of that width, and how many rows there are in all.
    rows: list[list[str]]
    total: int

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]


def _tabulate(sample: list[Line], delimiter: str) -> _Table:
    split = [(line.text, split_row(line.text, delimiter)) for line in sample if not line.is_blank]
    rows = [cells for text, cells in split if any(cells) and not is_aside(text, cells, None)]
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    return _Table(delimiter, width, [row for row in rows if len(row) == width], len(rows))


def _best_table(sample: list[Line]) -> _Table:
    with_tabs = sum("\t" in line.text.strip() for line in sample)
    if with_tabs:
        table = _tabulate(sample, "\t")
        is_quoted = all(re.fullmatch('".+"', cell) for cell in table.column(-1))
        return _tabulate(sample, '"') if is_quoted or '""""' in table.column(0) else table
    for delimiter in ",;":
        table = _tabulate(sample, delimiter)
        is_regular = table.width > 1 and len(table.rows) >= _MOST * table.total
        if is_regular and (_has_tags(table) or _has_header(table)):
            return table
    table = _tabulate(sample, " ")
    return table._replace(delimiter="\t") if table.width == 1 else table


def _are_tags(cells: list[str]) -> bool:
    """Whether a column holds span tags, or tags in capitals such as `NN` and `PRP$`."""
    tags = [cell for cell in cells if is_span_tag(cell) or re.fullmatch(r"[!-`{-~]+", cell)]
    lettered = [tag for tag in tags if re.search("[A-Z]", tag)]
    return len(tags) >= _MOST * len(cells) and 2 * len(lettered) >= len(tags) > 0


def _mark_spans(cells: list[str]) -> bool:
    tags = list(filter(is_span_tag, cells))
    return len(tags) >= _MOST * len(cells) and any("-" in tag for tag in tags)


def _has_tags(table: _Table) -> bool:
    return _are_tags(table.column(-1)) or (table.width == 2 and _are_tags(table.column(0)))


def _has_header(table: _Table) -> bool:
    """A first row such as `word POS` is data if that tag occurs again."""
    if table.width == 1 or not table.rows:
        return False
    first, names = table.rows[0], [cell.lower() for cell in table.rows[0]]
    tags = [column for column, name in enumerate(names) if name in _TAG_NAMES]
    recurs = any(row[c] == first[c] and row != first for row in table.rows for c in tags)
    return bool(tags) and not recurs and any(name in _TOKEN_NAMES for name in names)


def _block_sizes(sample: list[Line]) -> list[int]:
    blocks = groupby(sample, key=lambda line: line.is_blank)
    return [len(list(block)) for is_blank, block in blocks if not is_blank]


def fits(sample: list[Line]) -> bool:
    """Whether a file that starts so has a word a row, and not a sentence."""
    table, sizes = _best_table(sample), _block_sizes(sample)
    if table.width == 1:
        return len(table.rows) >= 0.98 * table.total
    if table.delimiter == "\t" and not any(" " in cell for row in table.rows for cell in row):
        return len(table.rows) >= table.total / 2
    has_blocks = len(sizes) > 1 and max(sizes) > 1 and len(table.rows) >= _FEWEST_ROWS_TO_JUDGE
    is_regular = len(table.rows) >= _MOST * table.total
    has_few_values = 2 * len(set(table.column(-1))) <= len(table.rows)
    is_worded = all(any(c.isalpha() for c in cell) for cell in table.column(-1))
    has_tags = (
        _has_tags(table) or _has_header(table) or (has_blocks and has_few_values and is_worded)
    )
    return is_regular and has_tags


def layout(path: str, sample: list[Line], choice: Choice, is_certain: bool) -> Columns:
    """By default the word is first, after any numbering, and the tag last of those that can be."""
    table = _best_table(sample)
    header = tuple(table.rows[0]) if _has_header(table) else None
    table = table._replace(rows=[row for row in table.rows if tuple(row) != header])
    first_line = next(line.number for line in sample if not line.is_blank)
    for column in choice.token, choice.tag, *choice.features:
        if column is not None and not 1 <= column <= table.width + (column == choice.tag):
            cause = f"there is no column {column}: rows have {table.width}, counted from 1"
            raise FileError(path, first_line, cause)

    is_numbered = table.width > 1 and _count_up(table.column(0))
    features = tuple(column - 1 for column in choice.features)
    named = [column - 1 for column in (choice.token, choice.tag) if column is not None]
    free = [c for c in range(is_numbered, table.width) if c not in (*features, *named)]
    token, tag = _usual_columns(table, header, free, choice)
    if token is None:
        raise FileError(path, first_line, "no column is left for the words")

    sizes = _block_sizes(sample)
    is_spaced = len(sizes) >= _FEWEST_ROWS_TO_JUDGE and max(sizes) == 1
    if is_spaced and not (is_numbered or is_certain):
        cause = (
            "a blank line follows every row, so each word would be a sentence; remove them, "
            "or if that is meant, give the format as columns"
        )
        raise FileError(path, first_line + 1, cause)
    tag = None if tag == table.width else tag
    marks_spans = tag is not None and not is_certain and _mark_spans(table.column(tag))
    places = table.width, token, tag, features
    return Columns(*places, table.delimiter, header, is_numbered, marks_spans)


def _count_up(cells: list[str]) -> bool:
    """Whether a column numbers words, allowing for rows that were left out as faulty."""
    if cells[:1] != ["1"] or len(cells) < 2 or not all(map(str.isdecimal, cells)):
        return False
    steps = [b == "1" or b == str(int(a[:9]) + 1) for a, b in pairwise(cells)]
    return "2" in cells and sum(steps) >= _MOST * len(steps)


def _usual_columns(
    table: _Table, header: tuple[str, ...] | None, free: list[int], choice: Choice
) -> tuple[int | None, int | None]:
    def under(names: tuple[str, ...]) -> list[int]:
        return [c for name in names for c in free if header and header[c].lower() == name]

    if len(free) == 2 and not header:
        first, second = map(table.column, free)
        if _are_tags(first) and not _are_tags(second) and len(set(first)) <= len(set(second)):
            free = free[::-1]
    token = choice.token - 1 if choice.token else next(iter(under(_TOKEN_NAMES) + free), None)
    with_spans = [column for column in free[::-1] if _mark_spans(table.column(column))]
    tags = [column for column in under(_TAG_NAMES) + with_spans + free[::-1] if column != token]
    return token, choice.tag - 1 if choice.tag else next(iter(tags), None)

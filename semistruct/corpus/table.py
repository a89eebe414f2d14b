"""The first lines of a file as a table: its delimiter, its header and its rows."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import groupby
from typing import NamedTuple

from semistruct.corpus import tag_shapes
from semistruct.corpus.column_names import TAG_ROLES, named, role_of, side_of
from semistruct.corpus.evidence import Fit
from semistruct.corpus.known_tags import PARTS_OF_SPEECH
from semistruct.corpus.rows import DECLARATION, is_aside, records, split_row, with_whole_label
from semistruct.corpus.tag_shapes import MANY_ROWS, MOST, are_known_tags, look_like_tags
from semistruct.corpus.text import Line

FEWEST_ROWS_TO_JUDGE = 6
_Row = list[str]


class Table(NamedTuple):
    """Rows of `width` cells, in the blocks that blank lines separate."""

    delimiter: str
    width: int
    blocks: list[list[_Row]]
    # How many rows there are with those of other widths, which `blocks` leaves out.
    total: int
    header: tuple[str, ...] | None = None
    # Whether a `sep=` line names the delimiter.
    is_declared: bool = False
    # Whether each block has a width of its own. They are then cut to the narrowest.
    is_ragged: bool = False
    # Whether the lines have no spaces, so that as prose each would be one long word.
    is_tight: bool = False

    @property
    def rows(self) -> list[_Row]:
        """Those of all the blocks."""
        return [row for block in self.blocks for row in block]

    @property
    def is_from_label_studio(self) -> bool:
        """Whether its rows are as that tool exports them, with labels that may hold spaces."""
        return self.delimiter == " " and self.width == 4 and _have_fillers(self.rows)

    @property
    def is_regular(self) -> bool:
        """Whether most rows have its width."""
        return sum(map(len, self.blocks)) >= MOST * self.total

    def column(self, index: int) -> list[str]:
        """A cell from each row."""
        return [row[index] for block in self.blocks for row in block]


def tabulate(sample: list[Line], expected: Collection[str] = ()) -> Table:
    """The likeliest table in `sample`. `expected` has the delimiters that its extension implies."""
    first = next((line.text for line in sample if not line.is_blank), "")
    declared = DECLARATION.fullmatch(first)
    if declared and declared[1] != "\t":
        return _cut(sample, declared[1])._replace(is_declared=True)
    spreadsheets = [_cut(sample, d) for d in ",;|" if any(d in line.text for line in sample)]
    for table in spreadsheets:
        if table.header and table.width > 1:
            return table
    if declared or any("\t" in line.text.strip() for line in sample):
        table = _cut(sample, "\t")
        is_quoted = all(re.fullmatch('".+"', cell) for cell in table.column(-1))
        if is_quoted or any('""""' in row for row in table.rows):
            table = _cut(sample, '"')
        return table._replace(is_declared=bool(declared))
    spaced = _cut(sample, " ")
    spaced = spaced._replace(delimiter="\t") if spaced.width == 1 else spaced
    tables = [
        table._replace(is_tight=spaced.width == 1)
        for table in spreadsheets
        if table.delimiter != "|" and table.width > 1 and table.is_regular
    ]

    def merit(table: Table) -> tuple[bool, Fit]:
        content = _fit_of_tags(table, ())
        return table.delimiter in expected or content >= Fit.LIKELY, content

    best = max(tables, key=merit, default=spaced)
    return best if merit(best)[0] else spaced


def fit(table: Table, expected: Collection[str], known: Collection[str]) -> Fit:
    """How plainly `table` has a word a row, and not a sentence. `known` has a model's tags."""
    rows = table.rows
    if table.header or table.is_declared or table.is_from_label_studio:
        return Fit.CERTAIN
    if not rows:
        return Fit.NO
    if table.width == 1:
        is_list = len(rows) >= 0.98 * table.total
        return Fit.NO if not is_list else Fit.CERTAIN if len(rows) > 1 else Fit.LIKELY
    if table.delimiter in expected and table.is_regular:
        return Fit.CERTAIN
    if table.delimiter in '\t"':
        with_spaces = sum(any(" " in cell for cell in row) for row in rows)
        if with_spaces <= (1 - MOST) * len(rows) and len(rows) >= table.total / 2:
            return Fit.CERTAIN
        return Fit.CERTAIN if _fit_of_tags(table, known) >= Fit.LIKELY else Fit.NO
    return _fit_of_tags(table, known)


def _fit_of_tags(table: Table, known: Collection[str]) -> Fit:
    """Spaces and commas are in prose too, so only a column of annotation makes a table of it."""
    count = len(table.rows)
    if table.width == 1 or not count or not table.is_regular:
        return Fit.NO
    columns = [table.column(index) for index in range(table.width)]
    last = columns[-1]
    if count == 1:
        return _fit_of_one_row(table.rows[0], table.is_tight)
    for cells in columns:
        is_varied = table.width == 2 or len(set(cells)) > 1 or tag_shapes.could_mark_spans(cells)
        if is_varied and are_known_tags(cells, known):
            return Fit.CERTAIN

    has_blocks = 1 < len(table.blocks) < count and count >= FEWEST_ROWS_TO_JUDGE
    is_long = has_blocks or count >= MANY_ROWS
    is_narrow = _is_mostly_annotation(columns)
    are_numbers = tag_shapes.are_integers(last) and not all(map(tag_shapes.are_integers, columns))
    is_repetitive = tag_shapes.have_few_values(last)
    is_first = table.width == 2 and look_like_tags(columns[0]) and len(set(columns[0])) > 1
    is_worded = all(any(map(str.isalpha, cell)) for cell in last)
    if table.is_tight and (look_like_tags(last) or is_first or are_numbers or is_worded):
        return Fit.CERTAIN
    if look_like_tags(last) or is_first:
        is_shouted = all(map(look_like_tags, columns))
        if is_long and (is_repetitive or not is_shouted):
            return Fit.CERTAIN
        return Fit.LIKELY if is_narrow else Fit.POSSIBLE
    if are_numbers:
        has_heads = tag_shapes.are_heads([[row[-1] for row in block] for block in table.blocks])
        if is_long and (is_repetitive or has_heads):
            return Fit.CERTAIN
        # Classes are numbered from 0, where chapters and years are not.
        return Fit.LIKELY if is_narrow and ("0" in last or is_repetitive) else Fit.POSSIBLE
    if is_worded and is_repetitive and has_blocks:
        return Fit.CERTAIN
    has_shape = table.width == 2 or is_repetitive or tag_shapes.are_integers(columns[0])
    return Fit.POSSIBLE if is_worded and has_shape else Fit.NO


def _fit_of_one_row(row: _Row, is_tight: bool) -> Fit:
    """One line is a sentence sooner than a corpus."""
    last, is_short = row[-1:], len(row) <= 3
    if all(look_like_tags([cell]) for cell in row[1:]):
        if are_known_tags(last):
            return Fit.CERTAIN if is_tight or tag_shapes.mark_spans(last) else Fit.LIKELY
        return Fit.LIKELY if is_tight else Fit.POSSIBLE
    # Tags of two letters, such as `CD` and `TO`, are words too.
    ends = [cell for cell in (row[0], row[-1]) if len(cell) > 2 or is_tight]
    return Fit.LIKELY if is_short and any(are_known_tags([cell]) for cell in ends) else Fit.NO


def _is_mostly_annotation(columns: list[list[str]]) -> bool:
    """Whether a row has too little in it besides tags and numbers to be a sentence."""
    columns = columns[tag_shapes.are_integers(columns[0]) :]
    tags = sum(set(cells) == {"_"} or look_like_tags(cells) for cells in columns)
    numbers = sum(map(tag_shapes.are_integers, columns))
    return len(columns) <= 3 or tags > 1 or tags + numbers + 1 >= len(columns)


def _cut(sample: list[Line], delimiter: str) -> Table:
    blocks = _without_comments(_blocks(sample, delimiter))
    blocks = _with_whole_labels(blocks) if delimiter == " " else blocks
    total, widths = sum(map(len, blocks)), Counter(len(row) for block in blocks for row in block)
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    if is_ragged := _is_ragged(blocks):
        width = min(widths)
        blocks = [[row[:width] for row in block] for block in blocks]
    blocks = [kept for block in blocks if (kept := [row for row in block if len(row) == width])]
    table = Table(delimiter, width, blocks, total, is_ragged=is_ragged)
    if not _has_header(table):
        return table
    header = blocks[0][0]
    blocks = [kept for block in blocks if (kept := [row for row in block if row != header])]
    return table._replace(blocks=blocks, total=total - 1, header=tuple(header))


def _blocks(sample: list[Line], delimiter: str) -> list[list[_Row]]:
    width = _width_with_empty_cells(sample) if delimiter == "\t" else None
    rows: list[_Row] = []
    for line in records(sample, delimiter):
        cells = [] if line.is_blank else split_row(line.text, delimiter, width)
        if not any(cells) or cells[0] == "-DOCSTART-":
            rows.append([])
        elif not is_aside(line.text, cells, None):
            rows.append(cells)
    return [list(block) for is_row, block in groupby(rows, key=bool) if is_row]


def _with_whole_labels(blocks: list[list[_Row]]) -> list[list[_Row]]:
    """Labels such as `B-First name` as one cell, if more of the rows then have one width."""

    def evenness(blocks: list[list[_Row]]) -> int:
        return max(Counter(len(row) for block in blocks for row in block).values(), default=0)

    if _have_fillers([row for block in blocks for row in block]):
        return [[[*row[:3], " ".join(row[3:])][: len(row)] for row in block] for block in blocks]
    joined = [list(map(with_whole_label, block)) for block in blocks]
    return joined if evenness(joined) > evenness(blocks) else blocks


def _have_fillers(rows: list[_Row]) -> bool:
    return sum(row[1:3] == ["-X-", "_"] for row in rows) >= MOST * len(rows) > 0


def _width_with_empty_cells(sample: list[Line]) -> int | None:
    """Tabs in a run are one tab, unless the first row shows that each stands between columns."""
    lines = records(sample, "\t")
    texts = [line.text for line in lines if not (line.is_blank or line.text.startswith("#"))]
    rows = [text.split("\t") for text in texts if not DECLARATION.fullmatch(text)][:2]
    if len(rows) < 2 or len(rows[0]) < 3 or len(rows[0]) != len(rows[1]):
        return None
    return len(rows[0]) if all(rows[0][1:]) and (rows[0][0] or rows[1][0]) else None


def _without_comments(blocks: list[list[_Row]]) -> list[list[_Row]]:
    """Where rows start with a number, one that starts with # is no word."""
    firsts = [row[0] for block in blocks for row in block if not row[0].startswith("#")]
    if not (firsts[:1] in (["0"], ["1"], ["1-2"]) and all(c[:1].isdecimal() for c in firsts)):
        return blocks
    kept = ([row for row in block if row[0].isdecimal()] for block in blocks)
    return list(filter(None, kept))


def _is_ragged(blocks: list[list[_Row]]) -> bool:
    """As where each of a sentence's predicates adds a column."""
    widths = [{len(row) for row in block} for block in blocks]
    distinct = set().union(*widths)
    is_even = all(len(own) == 1 for own in widths) and any(len(block) > 1 for block in blocks)
    return is_even and len(distinct) > 1 and min(distinct) > 2


def _has_header(table: Table) -> bool:
    rows, is_spaced = table.rows, table.delimiter == " "
    # Alone, `word tag` is a sentence.
    if table.width == 1 or len(rows) < 1 + is_spaced:
        return False
    first, roles = rows[0], list(map(role_of, rows[0]))
    sides = list(map(side_of, first))
    if is_spaced and not table.is_regular:
        return False
    if not (any(roles) or all(sides[-2:])):
        # One stray tag is a fault, but a row that is stray in two columns is their names.
        columns = zip(*rows, strict=True)
        names = [name for name, *cells in columns if tag_shapes.mark_spans(cells)]
        has_outside = any(set(cells[1:]) == {"O"} for cells in zip(*rows, strict=True))
        return len(names) + has_outside > 1 and all(map(_is_only_a_name, names))
    others = [row for row in rows if row != first]
    # A first row such as `text LABEL` is data if that tag occurs again. `POS` is a tag and a name.
    tags = [c for c in named(first, *TAG_ROLES) if first[c] not in PARTS_OF_SPEECH]
    if any(row[c] == first[c] for row in others for c in tags):
        return False
    usual = sum(role is not None for role in roles)
    usual += 0 if is_spaced else sum(bool(s and not r) for s, r in zip(sides, roles, strict=True))
    if "token" in roles and usual > 1 and not any(map(_is_known_data, first)):
        return not is_spaced or 2 * usual > table.width
    # With one usual name, the row must also stand out from a column of tags below it.
    are_tags = are_known_tags if is_spaced else look_like_tags
    return any(
        any(map(str.islower, name)) and not tag_shapes.is_like_a_tag(name)
        for c, name in enumerate(first)
        if are_tags([row[c] for row in others])
    )


def _is_only_a_name(cell: str) -> bool:
    return any(map(str.islower, cell)) and not tag_shapes.mark_spans([cell, "O"])


def _is_known_data(cell: str) -> bool:
    return role_of(cell) is None and are_known_tags([cell])

"""The first rows of a table, with each cell cut into the values that it lists."""

import re
from collections import Counter
from itertools import groupby, islice, permutations
from typing import NamedTuple

from semistruct.corpus import tag_shapes
from semistruct.corpus.cell_lists import Listing, listing_of
from semistruct.corpus.column_names import TAG_ROLES, named, role_of, side_of
from semistruct.corpus.rows import records
from semistruct.corpus.sentence_rows import cells_of
from semistruct.corpus.spellings import spelling_of
from semistruct.corpus.tag_shapes import MOST
from semistruct.corpus.text import Line

_JUDGED_ROWS, _MOST_TITLES = 200, 10
_IN_QUOTES = re.compile(r'"\S.*"')


class Sheet(NamedTuple):
    """The first rows under one delimiter. `lists[column][row]` has a cell's values."""

    delimiter: str
    header: tuple[str, ...] | None
    listings: tuple[Listing, ...]
    lists: list[list[list[str]]]
    # Whether blank lines part runs of rows, as they part the sentences of a column file.
    has_blocks: bool
    # Whether its delimiter is one on more evidence than that it occurs.
    is_trusted: bool
    # Whether no space follows its delimiter, as one does in prose.
    is_tight: bool
    # How many rows stand above the header.
    titles: int

    def values(self, column: int) -> list[str]:
        """Those of all a column's cells."""
        return [value for values in self.lists[column] for value in values]

    def size(self, column: int) -> float:
        """The mean number of values in a column's cells."""
        return len(self.values(column)) / len(self.lists[column])

    def is_long(self, column: int) -> bool:
        """Whether half of a column's cells have several values."""
        return 2 * sum(len(values) > 1 for values in self.lists[column]) >= len(self.lists[column])

    def agreement(self, first: int, second: int) -> float:
        """Of the rows with several values in either column, the share with as many in both."""
        pairs = zip(self.lists[first], self.lists[second], strict=True)
        sizes = [(len(a), len(b)) for a, b in pairs if b and max(len(a), len(b)) > 1]
        return sum(a == b for a, b in sizes) / max(len(sizes), 1)


def sheets_of(sample: list[Line], trusted: str) -> list[Sheet]:
    """One for each delimiter that cuts the rows evenly. Tabs are always among the `trusted`."""
    tab = _tab(sample)
    found = (_sheet(sample, delimiter, delimiter in trusted + tab) for delimiter in tab + ",;|")
    return list(filter(None, found))


def _tab(sample: list[Line]) -> str:
    """Tabs are a spreadsheet's if every cell of some column is in quotes."""
    rows = [line.text.split("\t") for line in sample[:_JUDGED_ROWS] if "\t" in line.text]
    columns = zip(*rows, strict=False)
    return '"' if any(all(map(_IN_QUOTES.fullmatch, cells)) for cells in columns) else "\t"


def _sheet(sample: list[Line], delimiter: str, is_trusted: bool) -> Sheet | None:
    if not any(("\t" if delimiter == '"' else delimiter) in line.text for line in sample[:20]):
        return None
    lines = islice(records(sample, delimiter), _JUDGED_ROWS)
    cut = [cells_of(line, delimiter) for line in lines]
    rows = list(filter(None, cut))
    titles = next((i for i, row in enumerate(rows[:_MOST_TITLES]) if _is_usual_header(row)), 0)
    cut, rows = cut[cut.index(rows[titles]) if titles else 0 :], rows[titles:]
    width, count = next(iter(Counter(map(len, rows)).most_common(1)), (0, 0))
    if width < 2 or count < MOST * len(rows):
        return None
    blocks = [list(run) for is_row, run in groupby(cut, key=bool) if is_row]
    first, *others = rows = [row for row in rows if len(row) == width]
    header = tuple(first) if others and _is_header(first, others) else None
    columns = list(zip(*(row for row in rows if tuple(row) != header), strict=True))
    listings = tuple(map(listing_of, columns))
    lists = [
        [listing.items(cell) or [] for cell in cells]
        for listing, cells in zip(listings, columns, strict=True)
    ]
    has_blocks = sum(len(block) > 1 for block in blocks) > 1
    is_trusted |= any(map(role_of, header or ()))
    # In `Ada|NNP left|VBD`, it joins a word to its tag.
    chunks = [chunk for line in sample[:_JUDGED_ROWS] for chunk in line.text.split()]
    if not lists or not (is_trusted or any(delimiter not in chunk for chunk in chunks)):
        return None
    is_tight = not all(f"{delimiter} " in line.text for line in sample if not line.is_blank)
    marks = has_blocks, is_trusted, is_tight, titles
    return _by_characters(Sheet(delimiter, header, listings, lists, *marks))


def _by_characters(sheet: Sheet) -> Sheet:
    """With a column cut into characters if each has a tag, as in Chinese."""
    for token, tag in permutations(range(len(sheet.lists)), 2):
        if sheet.is_long(tag) and sheet.size(token) == 1:
            lists, listings = list(sheet.lists), list(sheet.listings)
            lists[token] = [list("".join(values)) for values in lists[token]]
            listings[token] = Listing("")
            cut = sheet._replace(lists=lists, listings=tuple(listings))
            if cut.agreement(token, tag) >= MOST and tag_shapes.mark_spans(cut.values(tag)):
                return cut
    return sheet


def _is_usual_header(row: list[str]) -> bool:
    return bool(named(row, "token", "sentence") and named(row, *TAG_ROLES))


def _is_header(first: list[str], others: list[list[str]]) -> bool:
    """Whether it has usual names, or stands out from the lists or the tags below it."""
    usual = sum(bool(role_of(name) or side_of(name)) for name in first)
    if usual > 1 or any(role_of(name) in TAG_ROLES and not name.isupper() for name in first):
        return True
    for name, *cells in zip(first, *others, strict=True):
        listing = listing_of(cells)
        values = [value for cell in cells for value in listing.items(cell) or ()]
        if listing.brackets and name[:1] != listing.brackets[0]:
            return True
        if are_plainly_tags(values) and name not in values and len(name.split()) < 3:
            own = listing.items(name) or []
            if own and not any(map(tag_shapes.is_like_a_tag, own)) and not spelling_of(own):
                return True
    return usual > 0 and not any(tag_shapes.is_like_a_tag(n) for n in first if n and not role_of(n))


def are_plainly_tags(values: list[str]) -> bool:
    """Whether they are tags by their shape, as opposed to words."""
    is_tags = tag_shapes.are_known_tags(values) or tag_shapes.look_like_tags(values)
    return is_tags or tag_shapes.are_integers(values) or spelling_of(values) is not None

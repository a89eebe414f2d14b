"""Working out whether a table has a sentence a row, and what stands where in it."""

import re
from collections import Counter
from itertools import groupby, islice, permutations
from typing import NamedTuple

from semistruct.corpus import column_roles, tag_shapes
from semistruct.corpus.cell_lists import Listing, listing_of
from semistruct.corpus.column_names import TAG_ROLES, named, role_of, side_of
from semistruct.corpus.column_roles import Grid, UnclearColumnsError
from semistruct.corpus.evidence import Fit, Flags, Task
from semistruct.corpus.rows import records
from semistruct.corpus.sentence_rows import SentenceRows, cells_of
from semistruct.corpus.spellings import spelling_of
from semistruct.corpus.tag_shapes import MOST
from semistruct.corpus.text import Line

_JUDGED_ROWS = 200
_IN_QUOTES = re.compile(r'"\S.*"')


class _Sheet(NamedTuple):
    """The first rows under one delimiter. `lists[column][row]` has a cell's values."""

    delimiter: str
    header: tuple[str, ...] | None
    listings: tuple[Listing, ...]
    lists: list[list[list[str]]]
    # Whether blank lines part runs of rows, as they part the sentences of a column file.
    has_blocks: bool
    # Whether its delimiter is one on more evidence than that it occurs.
    is_trusted: bool

    def values(self, column: int) -> list[str]:
        return [value for values in self.lists[column] for value in values]

    def is_long(self, column: int) -> bool:
        """Whether half of a column's cells have several values."""
        return 2 * sum(len(values) > 1 for values in self.lists[column]) >= len(self.lists[column])

    def agreement(self, first: int, second: int) -> float:
        """Of the rows with several values in either column, the share with as many in both."""
        pairs = zip(self.lists[first], self.lists[second], strict=True)
        sizes = [(len(a), len(b)) for a, b in pairs if b and max(len(a), len(b)) > 1]
        return sum(a == b for a, b in sizes) / max(len(sizes), 1)


def layout(sample: list[Line], expected: str, flags: Flags, task: Task) -> SentenceRows | None:
    """The format that reads `sample` as a sentence a row, or None if its rows are not sentences.

    `expected` has the delimiters that the extension implies. Raises `UnclearColumnsError`.
    """
    is_told = flags.format == SentenceRows.name
    tab = _tab(sample)
    sheets = [s for d in tab + ",;|" if (s := _sheet(sample, d, is_told or d in expected + tab))]
    if not sheets:
        if is_told:
            raise UnclearColumnsError("found no columns; for words alone, give --format plain")
        return None
    fits = [(_best_pair(sheet), sheet) for sheet in sheets]
    (fit, _, token), sheet = max(fits, key=lambda entry: (entry[0][:2], bool(entry[1].header)))
    if fit == Fit.NO and not is_told:
        return None
    if fit == Fit.POSSIBLE and not is_told:
        raise UnclearColumnsError(
            "each row could be a sentence with a tag for each word, or one word with spaces in it; "
            "give --format sentence-rows or --format columns"
        )
    width = len(sheet.lists)
    given = column_roles.flagged(flags.columns, sheet.header, width)
    token = token if given.token is None else given.token
    lengths = list(map(len, sheet.lists[token]))
    rows = [
        [
            [values[row][i] if i < len(values[row]) else "_" for values in sheet.lists]
            for i in range(length)
        ]
        for row, length in enumerate(lengths)
    ]
    free = [column for column in range(width) if _could_annotate(sheet, token, column)]
    roles = column_roles.settle(Grid(rows, sheet.header), given._replace(token=token), free, task)
    tag = None if roles.tag == width else roles.tag
    arcs = roles.head, roles.relation
    return SentenceRows(
        sheet.listings, token, tag, roles.features, *arcs, sheet.delimiter, sheet.header
    )


def _tab(sample: list[Line]) -> str:
    """Tabs are a spreadsheet's if every cell of some column is in quotes."""
    rows = [line.text.split("\t") for line in sample[:_JUDGED_ROWS] if "\t" in line.text]
    columns = zip(*rows, strict=False)
    return '"' if any(all(map(_IN_QUOTES.fullmatch, cells)) for cells in columns) else "\t"


def _sheet(sample: list[Line], delimiter: str, is_trusted: bool) -> _Sheet | None:
    if not any(("\t" if delimiter == '"' else delimiter) in line.text for line in sample[:20]):
        return None
    lines = islice(records(sample, delimiter), _JUDGED_ROWS)
    cut = [cells_of(line, delimiter) for line in lines]
    rows = list(filter(None, cut))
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
    return _by_characters(_Sheet(delimiter, header, listings, lists, has_blocks, is_trusted))


def _by_characters(sheet: _Sheet) -> _Sheet:
    """With a column cut into characters if each has a tag, as in Chinese."""
    for token, tag in permutations(range(len(sheet.lists)), 2):
        if sheet.is_long(tag) and _size(sheet, token) == 1:
            lists, listings = list(sheet.lists), list(sheet.listings)
            lists[token] = [list("".join(values)) for values in lists[token]]
            listings[token] = Listing("")
            cut = sheet._replace(lists=lists, listings=tuple(listings))
            if cut.agreement(token, tag) >= MOST and tag_shapes.mark_spans(cut.values(tag)):
                return cut
    return sheet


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
        if _are_plainly_tags(values) and name not in values and len(name.split()) < 3:
            own = listing.items(name) or []
            if own and not any(map(tag_shapes.is_like_a_tag, own)) and not spelling_of(own):
                return True
    return usual > 0 and not any(tag_shapes.is_like_a_tag(n) for n in first if n and not role_of(n))


def _are_plainly_tags(values: list[str]) -> bool:
    is_tags = tag_shapes.are_known_tags(values) or tag_shapes.look_like_tags(values)
    return is_tags or tag_shapes.are_integers(values) or spelling_of(values) is not None


def _best_pair(sheet: _Sheet) -> tuple[Fit, float, int]:
    """How plainly some column has sentences, how well its tags agree with it, and which it is."""
    columns = range(len(sheet.lists))
    texts = [c for c in named(sheet.header, "token", "sentence") if sheet.is_long(c)]
    texts += named(sheet.header, "token")

    def merit(pair: tuple[int, int]) -> tuple[Fit, bool, float, bool, bool]:
        token, tag = pair
        is_words = not _are_plainly_tags(sheet.values(token))
        is_listed = bool(sheet.listings[token].brackets)
        fit = _fit(sheet, token, tag) if is_words or token in texts else Fit.NO
        return fit, is_words, sheet.agreement(token, tag), token in texts, is_listed

    wordy = [c for c in columns if any(len(values) > 1 for values in sheet.lists[c])]
    merits = {pair: merit(pair) for pair in permutations(wordy, 2)}
    if merits and merits[best := max(merits, key=merits.__getitem__)][0]:
        return merits[best][0], merits[best][2], best[0]
    token = max(texts or columns, key=lambda c: (bool(sheet.listings[c].brackets), _size(sheet, c)))
    return Fit.LIKELY if _is_bare_text(sheet, token, texts) else Fit.NO, 0, token


def _size(sheet: _Sheet, column: int) -> float:
    return len(sheet.values(column)) / len(sheet.lists[column])


def _fit(sheet: _Sheet, token: int, tag: int) -> Fit:
    tags, agreement = sheet.values(tag), sheet.agreement(token, tag)
    spelling = spelling_of(tags)
    is_sure = tag_shapes.are_known_tags(tags) or bool(spelling and spelling.separator)
    are_lists = bool(sheet.listings[token].brackets and sheet.listings[tag].brackets)
    is_long = sheet.is_long(token) and sheet.is_long(tag)
    # Rows that do not agree are then faults, as where the text is not tokenised.
    if is_long and (is_sure or are_lists) and (agreement or sheet.is_trusted):
        return Fit.CERTAIN
    if agreement < MOST or (sheet.has_blocks and not is_long):
        return Fit.NO
    if is_sure or are_lists:
        return Fit.CERTAIN
    is_named = tag in named(sheet.header, *TAG_ROLES, "head")
    if not (is_long and (sheet.is_trusted or spelling)):
        return Fit.NO
    if _are_plainly_tags(tags):
        return Fit.LIKELY
    if is_named or tag_shapes.have_few_values(tags):
        # `New York` may be one `proper noun`.
        return Fit.LIKELY if max(map(len, sheet.lists[tag])) > 2 else Fit.POSSIBLE
    return Fit.NO


def _is_bare_text(sheet: _Sheet, token: int, texts: list[int]) -> bool:
    """Whether a header names a column of sentences, and no column has a tag for each row."""
    is_tagged = any(
        sheet.values(column)
        for column in range(len(sheet.lists))
        if column in named(sheet.header, *TAG_ROLES)
        or tag_shapes.are_known_tags(sheet.values(column))
    )
    has_words = any(_size(sheet, column) == 1 for column in texts)
    is_text = token in texts and sheet.is_long(token) and _size(sheet, token) >= 2
    return is_text and not (is_tagged or has_words or sheet.has_blocks)


def _could_annotate(sheet: _Sheet, token: int, column: int) -> bool:
    """Whether it has a value for each word, or should have, or is left empty for the tags."""
    values = sheet.values(column)
    if not values:
        return column in named(sheet.header, *TAG_ROLES)
    if sheet.agreement(token, column) >= MOST or not any(len(v) > 1 for v in sheet.lists[token]):
        # The text that the words came from may have as many.
        return column not in named(sheet.header, "token", "sentence")
    is_tags = tag_shapes.are_known_tags(values) or column in named(sheet.header, *TAG_ROLES)
    return sheet.is_long(column) and is_tags

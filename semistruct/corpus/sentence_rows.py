"""Tables with a sentence a row, whose cells hold its words and their tags."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from semistruct.corpus.cell_lists import Listing
from semistruct.corpus.rows import (
    DECLARATION,
    DELIMITER_NAMES,
    described,
    records,
    split_row,
    spreadsheet_row,
)
from semistruct.corpus.sentence import Format, Place, Sentence, check_writable
from semistruct.corpus.text import FileError, Line
from semistruct.corpus.word_lists import Listed, words_of

_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
_FIELDS = ("tag", "head", "relation")


def cells_of(line: Line, delimiter: str) -> list[str]:
    """A row's cells, or none if it is no row. Spaces never stand in for tabs here."""
    if line.is_blank or DECLARATION.fullmatch(line.text):
        return []
    if _is_quoted(line, delimiter):
        cells = split_row(line.text, delimiter.replace("\t", '"'))
    else:
        cells = [cell.strip(" ") for cell in line.text.split("\t")]
    return cells if any(cells) else []


def _is_quoted(line: Line, delimiter: str) -> bool:
    """Between tabs a quote is mostly a word, unless it is doubled as a spreadsheet doubles it."""
    cells = line.text.split("\t")
    is_doubled = any('""' in cell[1:-1] and _QUOTED.fullmatch(cell) for cell in cells)
    return delimiter != "\t" or "\n" in line.text or is_doubled


@dataclass(frozen=True)
class SentenceRows(Format):
    """Where things stand in a row, counting from 0, and how each column lists its values."""

    name = "sentence-rows"

    listings: tuple[Listing, ...] = (Listing(), Listing())
    token: int = 0
    tag: int | None = 1
    features: tuple[int, ...] = ()
    head: int | None = None
    relation: int | None = None
    delimiter: str = "\t"
    header: tuple[str, ...] | None = None
    # How many rows, such as a title, stand above the header.
    titles: int = 0

    @property
    def holds(self) -> tuple[str, ...]:
        """See `Format.holds`."""
        return ("tag",) if self.head is None else ("tag", "head")

    @property
    def description(self) -> str:
        """See `Format.description`."""
        roles = {"tags": [self.tag], "heads": [self.head], "relations": [self.relation]}
        places = described(self.header, self.token, {**roles, "features": self.features})
        kind = f"a sentence a row, {DELIMITER_NAMES[self.delimiter]}-separated"
        return f"{kind}{' with a header' * bool(self.header)}: {places}"

    @property
    def tag_place(self) -> Place | None:
        """See `Format.tag_place`."""
        return None if self.tag is None else Place.of(self.tag, self.header)

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. A row with no words is a sentence with none."""
        before: list[Line] = []
        titles = self.titles
        for line in records(lines, self.delimiter):
            cells = cells_of(line, self.delimiter)
            if not cells or titles or tuple(cells) == self.header:
                titles -= bool(titles and cells)
                is_kept = cells or DECLARATION.fullmatch(line.text)
                before += [line] if is_kept else []
                continue
            if len(cells) != len(self.listings):
                cause = f"expected {len(self.listings)} columns, found {len(cells)}"
                raise FileError(path, line.number, cause)
            annotation = [
                None if column is None or not cells[column] else self._listed(cells, column)
                for column in (self.tag, self.head, self.relation)
            ]
            features = [self._listed(cells, column) for column in self.features]
            forms = self._listed(cells, self.token)
            words = words_of(path, line.number, longest, forms, annotation, features)
            yield Sentence(words, path=path, _lines=(*before, line), _format=self)
            before = []

    def _listed(self, cells: list[str], column: int) -> Listed:
        items = self.listings[column].items(cells[column])
        where = f"in column {Place.of(column, self.header)}"
        if items is None or column == self.token:
            return Listed(where, items)
        return Listed(where, [None if item == "_" else item for item in items])

    def columns(self, sentence: Sentence) -> dict[Place, list[str | None]]:
        """See `Format.columns`."""
        cells = cells_of(sentence._lines[-1], self.delimiter)
        return {
            Place.of(column, self.header): list(values)
            for column in range(len(cells))
            if column != self.token and column not in self.features
            if (values := self._listed(cells, column).values) and len(values) == len(sentence)
        }

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`. Tags and relations that had no column go in new last ones."""
        is_own = sentence._format == self
        *before, line = sentence._lines if is_own else [Line(0, "")]
        old = cells_of(line, self.delimiter) or [""] * len(self.listings)
        cells, added = list(old), []
        for field in "form", *(_FIELDS if self.head is not None else _FIELDS[:1]):
            column = self.token if field == "form" else getattr(self, field)
            values = [getattr(word, field) for word in sentence.words]
            items = ["_" if value is None else str(value) for value in values]
            if column is None and (any(values) or not values):
                like = self.listings[self.token]
                cells.append(_cell(sentence, like if like.brackets else Listing(), items))
                added.append(f"{field}s")
            elif column is not None and self.listings[column].items(old[column]) != items:
                is_empty = not old[column] and set(values) <= {None}
                cells[column] = "" if is_empty else _cell(sentence, self.listings[column], items)
        texts = [
            self._joined(sentence, above, [*self.header, *added])
            if added and self.header and tuple(cells_of(above, self.delimiter)) == self.header
            else above.text
            for above in before
        ]
        row = line.text if cells == old else self._joined(sentence, line, cells)
        return "".join(f"{text}\n" for text in (*texts, row))

    def _joined(self, sentence: Sentence, old: Line, cells: list[str]) -> str:
        if _is_quoted(old, self.delimiter):
            return spreadsheet_row(cells, self.delimiter)
        check_writable(sentence, filter(None, cells), "\t")
        return "\t".join(cells)


def _cell(sentence: Sentence, listing: Listing, items: list[str]) -> str:
    if not listing.brackets:
        check_writable(sentence, items, listing.separator.strip() or " \t")
    return listing.cell(items)

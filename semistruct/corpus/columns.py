"""Files of one word a row, as in the CoNLL shared tasks and in spreadsheets."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from semistruct.corpus.rows import (
    DELIMITER_NAMES,
    SPREADSHEET_DELIMITERS,
    described,
    is_aside,
    records,
    split_row,
    spreadsheet_row,
    with_whole_label,
)
from semistruct.corpus.schemes import is_span_tag
from semistruct.corpus.sentence import (
    Format,
    Place,
    Sentence,
    Word,
    check_heads,
    check_length,
    check_writable,
    parsed_head,
)
from semistruct.corpus.tag_numbers import NO_LABEL
from semistruct.corpus.text import FileError, Line

# What stands for a word's number in a comment, a multiword range or an empty node.
_NOT_A_NUMBER = re.compile(r"#.*|[0-9]+[-.][0-9]+")


@dataclass(frozen=True)
class Columns(Format):
    """Where things stand in a row of `width` cells, counting from 0."""

    name = "columns"

    width: int = 2
    token: int = 0
    tag: int | None = 1
    features: tuple[int, ...] = ()
    delimiter: str = "\t"
    header: tuple[str, ...] | None = None
    # Whether the column `number` counts the words, from `first_number` in each sentence.
    is_numbered: bool = False
    # Whether the tags mark spans, so that any other tag is a fault.
    marks_spans: bool = False
    number: int = 0
    first_number: int = 1
    head: int | None = None
    relation: int | None = None
    # A change in any of these columns starts a sentence. An empty cell is no change.
    ids: tuple[int, ...] = ()
    # Whether blank lines stand between sentences. They do, unless IDs alone mark them.
    uses_blank_lines: bool = True
    # Whether each sentence has a width of its own.
    is_ragged: bool = False
    # What each column looked like, by which another file is known to be of the same make.
    shapes: tuple[str, ...] = field(default=(), compare=False)
    # Whether the last cell runs to the end of its line, though spaces part the others.
    has_spaced_labels: bool = False

    @property
    def holds(self) -> tuple[str, ...]:
        """See `Format.holds`."""
        return ("tag",) if self.head is None else ("tag", "head")

    @property
    def description(self) -> str:
        """See `Format.description`."""
        roles = {
            "tags": [self.tag],
            "heads": [self.head],
            "relations": [self.relation],
            "features": self.features,
            "word numbers": [self.number] * self.is_numbered,
            "sentence IDs": self.ids,
        }
        places = described(self.header, self.token, roles)
        delimiter = DELIMITER_NAMES[self.delimiter]
        kind = "a word a line" if self.width == 1 else f"{delimiter}-separated columns"
        return f"{kind}{' with a header' * bool(self.header)}: {places}"

    @property
    def tag_place(self) -> Place | None:
        """See `Format.tag_place`."""
        return None if self.tag is None else Place.of(self.tag, self.header)

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. Other rows go with the next sentence, or else the last."""
        words: list[Word] = []
        kept: list[Line] = []
        asides: list[Line] = []
        has_ended, ids, width = False, [""] * len(self.ids), self.width
        # The first blank line since the last word, if no other line came before it.
        gap: list[Line] = []
        for line in records(lines, self.delimiter):
            cells = self._cells(line)
            if not self._is_word(line, cells):
                has_ended |= not any(cells) or cells[0] == "-DOCSTART-"
                gap = gap or ([] if asides or any(cells) else [Line(line.number, "")])
                if any(cells) or (asides and not asides[-1].is_blank):
                    asides.append(line if any(cells) else Line(line.number, ""))
                continue
            previous = ids
            if self.ids and len(cells) >= self.width:
                ids = [cells[c] or above for c, above in zip(self.ids, ids, strict=True)]
            if words and (ids != previous or self._starts_sentence(cells, has_ended)):
                yield self._sentence(path, words, kept)
                words, kept = [], []
            if self.is_ragged and not words:
                width = max(len(cells), self._fewest_cells)
            if len(cells) != width:
                raise FileError(path, line.number, self._width_fault(line, cells, width))
            words.append(self._word(path, line.number, cells, len(words)))
            check_length(path, words, longest, "are the blank lines between sentences missing?")
            kept += [*asides, line]
            asides, gap, has_ended = [], [], False
        if words:
            yield self._sentence(path, words, kept + (gap + asides if asides else []))

    def _width_fault(self, line: Line, cells: list[str], width: int) -> str:
        cause, whole = f"expected {width} columns, found {len(cells)}", with_whole_label(cells)
        if self.delimiter == " " and len(whole) == width:
            return f"{cause}; if {whole[-1][:40]!r} is one tag, give --tag-column {width}"
        if self.delimiter in SPREADSHEET_DELIMITERS and line.text.count('"') % 2:
            return f'{cause}; a quote is left open here, and as a word it is written """"'
        return cause

    def columns(self, sentence: Sentence) -> dict[Place, list[str | None]]:
        """See `Format.columns`."""
        inputs = self.token, *self.features, *self.ids, *[self.number] * self.is_numbered
        cut = ((line, self._cells(line)) for line in sentence._lines)
        rows = [cells for line, cells in cut if self._is_word(line, cells)]
        return {
            Place.of(column, self.header): [_value(cells, column) for cells in rows]
            for column in range(min(self.width, *map(len, rows)))
            if column not in inputs
        }

    @property
    def _fewest_cells(self) -> int:
        used = self.token, self.tag, self.head, self.relation, self.number, *self.features
        return 1 + max(column or 0 for column in used)

    def _cells(self, line: Line) -> list[str]:
        cells = [] if line.is_blank else split_row(line.text, self.delimiter, self.width)
        if (
            self.has_spaced_labels
            and len(cells) > self.width
            and is_span_tag(cells[self.width - 1])
        ):
            label = " ".join(cells[self.width - 1 :])
            return [*cells[: self.width - 1], label] if is_span_tag(label) else cells
        return cells

    def _is_word(self, line: Line, cells: list[str]) -> bool:
        if not any(cells) or tuple(cells) == self.header:
            return False
        if self.is_numbered and self.number == 0 and _NOT_A_NUMBER.fullmatch(cells[0]):
            return False
        return not is_aside(line.text, cells, self.width)

    def _starts_sentence(self, cells: list[str], follows_blank: bool) -> bool:
        if self.is_numbered:
            return cells[self.number : self.number + 1] == [str(self.first_number)]
        return follows_blank and self.uses_blank_lines

    def _sentence(self, path: str, words: list[Word], lines: list[Line]) -> Sentence:
        check_heads(path, words)
        return Sentence(tuple(words), path=path, _lines=tuple(lines), _format=self)

    def _word(self, path: str, line: int, cells: list[str], position: int) -> Word:
        for column in self.token, self.tag:
            if column is not None and not cells[column]:
                raise FileError(path, line, f"column {column + 1} is empty")
        if self.is_numbered and cells[self.number] != (due := str(position + self.first_number)):
            cause = f"expected word number {due}, found {cells[self.number][:20]!r}"
            raise FileError(path, line, cause)
        tag, relation = _value(cells, self.tag), _value(cells, self.relation)
        if self.marks_spans and tag and not is_span_tag(tag) and tag != NO_LABEL:
            cause = (
                f"the tags mark spans, but {tag[:20]!r} does not; if that is meant, give the format"
            )
            raise FileError(path, line, cause)
        head = None if self.head is None else parsed_head(path, line, cells[self.head] or "_")
        features = tuple(cells[column] for column in self.features)
        return Word(cells[self.token], tag, head, relation, features=features, line=line)

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`. Tags and relations that had no column go in new last ones."""
        if sentence._format != self:
            rows = ([word.form, *word.features, word.tag or "_"] for word in sentence.words)
            return "".join(self._joined(sentence, row) + "\n" for row in rows) + "\n"
        places = {"form": self.token, "tag": self.tag}
        if self.head is not None:
            places |= {"head": self.head, "relation": self.relation}
        added = [
            name
            for name, column in places.items()
            if column is None and any(getattr(word, name) for word in sentence.words)
        ]
        words, texts, has_ended = iter(sentence.words), [], False
        for line in sentence._lines:
            cells = self._cells(line)
            if self._is_word(line, cells):
                word, has_ended = next(words), False
                for name, column in places.items():
                    if column is not None:
                        cells[column] = _cell(word, name)
                texts.append(self._joined(sentence, cells + [_cell(word, n) for n in added]))
            elif added and tuple(cells) == self.header:
                texts.append(self._joined(sentence, cells + added))
            else:
                texts.append(line.text)
                has_ended |= line.is_blank
        return "\n".join(texts) + ("\n\n" if self.uses_blank_lines and not has_ended else "\n")

    def _joined(self, sentence: Sentence, cells: list[str]) -> str:
        has_break = sentence._format == self and any("\n" in cell for cell in cells)
        if self.delimiter in SPREADSHEET_DELIMITERS or has_break:
            return spreadsheet_row(cells, self.delimiter)
        check_writable(sentence, filter(None, cells), "\t")
        unspaced = cells[:-1] if self.has_spaced_labels and is_span_tag(cells[-1]) else cells
        return ("\t" if any(" " in cell for cell in unspaced) else self.delimiter).join(cells)


def _value(cells: list[str], column: int | None) -> str | None:
    return None if column is None or cells[column] in ("_", "") else cells[column].strip()


def _cell(word: Word, name: str) -> str:
    value = getattr(word, name)
    return "_" if value is None or (value == "" and name != "form") else str(value)

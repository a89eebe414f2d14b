"""Files of one word a row, with blank lines between sentences, as in the CoNLL shared tasks."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from semistruct.corpus.schemes import is_span_tag
from semistruct.corpus.sentence import Format, Sentence, Word, check_length, check_writable
from semistruct.corpus.text import FileError, Line, split_words

# What a spreadsheet puts between cells, which it quotes as in CSV. `"` stands for tabs used so.
SPREADSHEET_DELIMITERS = {",": ",", ";": ";", '"': "\t"}
_COMMENT = re.compile(r"#(\s+[\w.]+)+\s*=|# \S+ \S")


def split_row(text: str, delimiter: str, width: int | None = None) -> list[str]:
    """A row's cells. Tabs and spaces stand in for each other if that gives `width` of them."""
    if delimiter in SPREADSHEET_DELIMITERS:
        try:
            rows = csv.reader([text], delimiter=SPREADSHEET_DELIMITERS[delimiter])
            return [cell.strip(" ") for cell in next(rows, [])]
        except csv.Error:
            return [text]
    cells = [cell.strip(" ") for cell in text.rstrip(" \t").split("\t")]
    by_tab = len(cells) == width or (delimiter == "\t" and len(cells) > 1 and all(cells))
    return cells if by_tab else split_words(text)


def is_aside(text: str, cells: list[str], width: int | None) -> bool:
    """Whether a row is a document marker or a comment. A word may start with # too."""
    if cells[0] == "-DOCSTART-":
        return True
    return "\t" not in text and bool(_COMMENT.match(text)) and (len(cells) != width or "=" in cells)


@dataclass(frozen=True)
class Columns(Format):
    """Where things stand in a row of `width` cells, counting from 0."""

    name = "columns"
    holds = ("tag",)

    width: int = 2
    token: int = 0
    tag: int | None = 1
    features: tuple[int, ...] = ()
    delimiter: str = "\t"
    header: tuple[str, ...] | None = None
    # Whether the first column numbers the words, from 1 in each sentence.
    is_numbered: bool = False
    # Whether the tags mark spans, so that any other tag is a fault.
    marks_spans: bool = False

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. Other rows go with the next sentence, or else the last."""
        words: list[Word] = []
        kept: list[Line] = []
        asides: list[Line] = []
        has_ended = False
        for line in lines:
            cells = [] if line.is_blank else split_row(line.text, self.delimiter, self.width)
            if not self._is_word(line, cells):
                has_ended |= not any(cells) or cells[0] == "-DOCSTART-"
                if any(cells) or (asides and not asides[-1].is_blank):
                    asides.append(line if any(cells) else Line(line.number, ""))
                continue
            if words and (cells[0] == "1" if self.is_numbered else has_ended):
                yield Sentence(tuple(words), path=path, _lines=tuple(kept), _format=self)
                words, kept = [], []
            words.append(self._word(path, line.number, cells, len(words) + 1))
            check_length(path, words, longest, "are the blank lines between sentences missing?")
            kept += [*asides, line]
            asides, has_ended = [], False
        if words:
            yield Sentence(tuple(words), path=path, _lines=(*kept, *asides), _format=self)

    def _is_word(self, line: Line, cells: list[str]) -> bool:
        is_row = any(cells) and tuple(cells) != self.header
        return is_row and not is_aside(line.text, cells, self.width)

    def _word(self, path: str, line: int, cells: list[str], position: int) -> Word:
        if len(cells) != self.width:
            raise FileError(path, line, f"expected {self.width} columns, found {len(cells)}")
        for column in self.token, self.tag:
            if column is not None and not cells[column]:
                raise FileError(path, line, f"column {column + 1} is empty")
        if self.is_numbered and cells[0] != str(position):
            raise FileError(path, line, f"expected word number {position}, found {cells[0][:20]!r}")
        tag = None if self.tag is None or cells[self.tag] == "_" else cells[self.tag].strip()
        if self.marks_spans and tag and not is_span_tag(tag):
            cause = (
                f"the tags mark spans, but {tag[:20]!r} does not; if that is meant, give the format"
            )
            raise FileError(path, line, cause)
        features = tuple(cells[column] for column in self.features)
        return Word(cells[self.token], tag, features=features, line=line)

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`. Where there was no tag column, tags go in a new last one."""
        if sentence._format != self:
            rows = ([word.form, *word.features, word.tag or "_"] for word in sentence.words)
            return "".join(self._joined(sentence, row) + "\n" for row in rows) + "\n"
        words, texts = iter(sentence.words), []
        adds_tags = self.tag is None and any(sentence.tags)
        for line in sentence._lines:
            cells = split_row(line.text, self.delimiter, self.width)
            if self._is_word(line, cells):
                word = next(words)
                cells[self.token] = word.form
                if self.tag is not None:
                    cells[self.tag] = word.tag or "_"
                texts.append(self._joined(sentence, cells + [word.tag or "_"] * adds_tags))
            elif adds_tags and tuple(cells) == self.header:
                texts.append(self._joined(sentence, [*cells, "tag"]))
            else:
                texts.append(line.text)
        return "\n".join(texts) + "\n\n"

    def _joined(self, sentence: Sentence, cells: list[str]) -> str:
        if self.delimiter in SPREADSHEET_DELIMITERS:
            row = io.StringIO()
            csv.writer(row, delimiter=SPREADSHEET_DELIMITERS[self.delimiter]).writerow(cells)
            return row.getvalue().removesuffix("\r\n")
        check_writable(sentence, filter(None, cells), "\t")
        return ("\t" if any(" " in cell for cell in cells) else self.delimiter).join(cells)

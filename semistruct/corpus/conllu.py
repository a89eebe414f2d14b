"""CoNLL-U, the format of Universal Dependencies, and CoNLL-X, which it extends.

Comments, multiword ranges and empty nodes are not words, but are kept for writing back. Word IDs
say where a sentence starts, so blank lines may be missing or doubled.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from semistruct.corpus.evidence import Fit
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
from semistruct.corpus.tag_shapes import mark_spans
from semistruct.corpus.text import FileError, Line, split_words

_ID, _FORM, _UPOS, _XPOS, _FEATS, _HEAD, _DEPREL = 0, 1, 3, 4, 5, 6, 7
MISC = 9
COLUMN_NAMES = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
_RANGE_OR_EMPTY_NODE = re.compile(r"[0-9]+[-.][0-9]+")
_FIRST_ID = re.compile(r"1|1-[0-9]+|0\.[0-9]+")
_NOT_A_ROW = re.compile(r"\s*(#|-DOCSTART-|id\s+form\s)", re.IGNORECASE)


@dataclass(frozen=True)
class Conllu(Format):
    """Ten columns a word. The tag is the fourth: UPOS, or CoNLL-X's CPOSTAG."""

    name = "conllu"
    holds = ("tag", "head")
    width: ClassVar[int] = 10
    title: ClassVar[str] = "CoNLL-U"

    @property
    def description(self) -> str:
        """See `Format.description`."""
        return f"{self.title}: words in column 2, tags in 4, heads in 7, relations in 8"

    @classmethod
    def fit(cls, sample: list[Line]) -> Fit:
        """How well a file that starts so fits this format."""
        rows = [_cells(line.text) for line in sample if _is_row(line)]
        numbered = [row for row in rows if row[_ID][:1].isdigit() and len(row) == cls.width]
        with_heads = [row for row in numbered if re.fullmatch(r"[0-9]+|_", row[_HEAD].strip())]
        if 2 * len(with_heads) <= len(rows):
            return Fit.NO
        # A line of prose can have that many words, with numbers in the same two places.
        has_tabs = any("\t" in line.text.strip() for line in sample)
        starts_right = any(_FIRST_ID.fullmatch(row[_ID]) for row in with_heads)
        has_marks = any("_" in row or row[_HEAD] == "0" for row in with_heads)
        if cls.width == Conllu.width:
            return Fit.CERTAIN if has_tabs or has_marks else Fit.POSSIBLE
        # Other tables have eight columns too, so these must hold a root and name relations.
        has_root = any(row[_HEAD] == "0" for row in with_heads)
        is_bare = all(row[_HEAD] == row[_DEPREL] == "_" for row in with_heads)
        ends_in_tags = mark_spans([row[_DEPREL] for row in with_heads])
        return (
            Fit.CERTAIN if starts_right and (has_root or is_bare) and not ends_in_tags else Fit.NO
        )

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. Comments go with the next sentence, or else the last."""
        words: list[Word] = []
        kept: list[Line] = []
        # The lines since the last row.
        others: list[Line] = []
        for line in lines:
            if not _is_row(line):
                if not (line.is_blank and others and others[-1].is_blank):
                    others.append(Line(line.number, "") if line.is_blank else line)
                continue
            cells = _checked_cells(path, line, self)
            if words and _FIRST_ID.fullmatch(cells[_ID]):
                yield self._sentence(path, words, kept)
                words, kept = [], []
            kept += [*(other for other in others if other.text), line]
            others = []
            if not _RANGE_OR_EMPTY_NODE.fullmatch(cells[_ID]):
                words.append(_word(path, cells, len(words) + 1, line.number))
                check_length(path, words, longest, "split it")
        if kept:
            yield self._sentence(
                path, words, kept + (others if any(o.text for o in others) else [])
            )

    def _sentence(self, path: str, words: list[Word], lines: list[Line]) -> Sentence:
        if not words:
            raise FileError(path, lines[0].number, "this sentence has no words")
        check_heads(path, words)
        return Sentence(tuple(words), path=path, _lines=tuple(lines), _format=self)

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`."""
        blanks = (Line(0, f"{i}" + "\t_" * (self.width - 1)) for i in range(1, len(sentence) + 1))
        words, rows = iter(sentence.words), []
        for line in sentence._lines if isinstance(sentence._format, Conllu) else blanks:
            cells = _cells(line.text) if _is_row(line) else [line.text]
            if _is_row(line) and not _RANGE_OR_EMPTY_NODE.fullmatch(cells[_ID].strip()):
                word = next(words)
                fields = {_FORM: word.form, _HEAD: word.head, _DEPREL: word.relation}
                for column, value in (fields | self._tag_cells(sentence, word, cells)).items():
                    cells[column] = "_" if value is None else str(value)
                check_writable(sentence, [cells[_FORM]], "\t")
                check_writable(sentence, [cells[_UPOS], cells[_HEAD], cells[_DEPREL]], " \t")
            if _is_row(line):
                cells += ["_"] * (self.width - len(cells))
            rows.append("\t".join(cells))
        # A comment after the last sentence follows the blank line that ends it.
        return "\n".join(rows) + ("\n" if "" in rows else "\n\n")

    def _tag_cells(self, sentence: Sentence, word: Word, cells: list[str]) -> dict[int, str | None]:
        """By column, what a word's row must hold for it to have its tag."""
        return {_UPOS: word.tag}

    def columns(self, sentence: Sentence) -> dict[Place, list[str | None]]:
        """See `Format.columns`. They are the keys of MISC."""
        rows = [attributes(cells[-1]) for cells in word_rows(sentence._lines)]
        keys = {key: None for row in rows for key in row}
        return {Place(key, key): [row.get(key) for row in rows] for key in keys}


@dataclass(frozen=True)
class ShortConllx(Conllu):
    """CoNLL-X without its last two columns, as most parsers write it."""

    name = "conllx"
    width = 8
    title = "CoNLL-X"


def morphology(sentence: Sentence) -> list[list[str]]:
    """Each word's XPOS and FEATS, as attributes such as `Case=Nom`. Other formats have none."""
    if not isinstance(sentence._format, Conllu):
        return [[] for _ in sentence.words]
    rows = {line.number: _cells(line.text) for line in sentence._lines}
    found = []
    for word in sentence.words:
        cells = rows.get(word.line or -1, ["_"] * Conllu.width)
        attributes = f"XPOS={cells[_XPOS].strip()}", *cells[_FEATS].strip().split("|")
        found.append([attribute for attribute in attributes if attribute not in ("XPOS=_", "_")])
    return found


def word_rows(lines: Iterable[Line]) -> list[list[str]]:
    """The cells of each row that is a word."""
    rows = (_cells(line.text) for line in lines if _is_row(line))
    return [cells for cells in rows if not _RANGE_OR_EMPTY_NODE.fullmatch(cells[_ID].strip())]


def attributes(cell: str) -> dict[str, str]:
    """The keys and values in a cell such as `SpaceAfter=No|name=O`."""
    pairs = (part.partition("=") for part in cell.strip().split("|"))
    return {key: value for key, _, value in pairs if value}


def _is_row(line: Line) -> bool:
    return not (line.is_blank or _NOT_A_ROW.match(line.text))


def _cells(text: str) -> list[str]:
    """Tabs separate cells, which may hold spaces. Without a tab, spaces do."""
    text = text.strip(" \t")
    return text.split("\t") if "\t" in text else split_words(text)


def _checked_cells(path: str, line: Line, kind: Conllu) -> list[str]:
    cells = [cell.strip(" ") for cell in _cells(line.text)]
    if len(cells) != kind.width:
        cause = f"expected {kind.width} tab-separated {kind.title} columns, found {len(cells)}"
        raise FileError(path, line.number, cause)
    if "" in cells:
        cause = f"column {cells.index('') + 1} is empty; write _ for no value"
        raise FileError(path, line.number, cause)
    return cells


def _word(path: str, cells: list[str], position: int, line: int) -> Word:
    if cells[_ID] != str(position):
        raise FileError(path, line, f"expected word ID {position}, found {cells[_ID][:20]!r}")
    tag, head, relation = (cells[column].strip() or "_" for column in (_UPOS, _HEAD, _DEPREL))
    return Word(
        cells[_FORM],
        None if tag == "_" else tag,
        parsed_head(path, line, head),
        None if relation == "_" else relation,
        line=line,
    )

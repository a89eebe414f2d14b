"""CoNLL-U, the format of Universal Dependencies, and CoNLL-X, which it extends.

Comments, multiword ranges and empty nodes are not words, but are kept for writing back. Word IDs
say where a sentence starts, so blank lines may be missing or doubled.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from semistruct.corpus.sentence import Format, Sentence, Word, check_length, check_writable
from semistruct.corpus.text import FileError, Line, split_words

_COLUMNS = 10
_ID, _FORM, _UPOS, _HEAD, _DEPREL = 0, 1, 3, 6, 7
_NUMBER = re.compile(r"[0-9]{1,9}")
_RANGE_OR_EMPTY_NODE = re.compile(r"[0-9]+[-.][0-9]+")
_FIRST_ID = re.compile(r"1|1-[0-9]+|0\.[0-9]+")
_NOT_A_ROW = re.compile(r"\s*(#|-DOCSTART-|id\s+form\s)", re.IGNORECASE)


@dataclass(frozen=True)
class Conllu(Format):
    """Ten columns a word. The tag is the fourth: UPOS, or CoNLL-X's CPOSTAG."""

    name = "conllu"
    holds = ("tag", "head")

    @staticmethod
    def fits(sample: list[Line]) -> bool:
        """Whether a file that starts so is meant as this format."""
        rows = [_cells(line.text) for line in sample if _is_row(line)]
        numbered = [row for row in rows if row[_ID][:1].isdigit() and len(row) == _COLUMNS]
        with_heads = [row for row in numbered if re.fullmatch(r"[0-9]+|_", row[_HEAD].strip())]
        return 2 * len(with_heads) > len(rows)

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. Comments go with the next sentence, or else the last."""
        words: list[Word] = []
        kept: list[Line] = []
        comments: list[Line] = []
        for line in lines:
            if not _is_row(line):
                comments += [] if line.is_blank else [line]
                continue
            cells = _checked_cells(path, line)
            if words and _FIRST_ID.fullmatch(cells[_ID]):
                yield self._sentence(path, words, kept)
                words, kept = [], []
            kept += [*comments, line]
            comments = []
            if not _RANGE_OR_EMPTY_NODE.fullmatch(cells[_ID]):
                words.append(_word(path, cells, len(words) + 1, line.number))
                check_length(path, words, longest, "split it")
        if kept:
            yield self._sentence(path, words, kept + comments)

    def _sentence(self, path: str, words: list[Word], lines: list[Line]) -> Sentence:
        if not words:
            raise FileError(path, lines[0].number, "this sentence has no words")
        for word in words:
            if (word.head or 0) > len(words):
                end = f"word {len(words)}, on line {words[-1].line}"
                cause = f"HEAD is {word.head}, but the sentence ends at {end}"
                raise FileError(path, word.line, cause)
        return Sentence(tuple(words), path=path, _lines=tuple(lines), _format=self)

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`."""
        blanks = (Line(0, f"{i}" + "\t_" * (_COLUMNS - 1)) for i in range(1, len(sentence) + 1))
        words, rows = iter(sentence.words), []
        for line in sentence._lines if sentence._format == self else blanks:
            cells = _cells(line.text) if _is_row(line) else [line.text]
            if _is_row(line) and not _RANGE_OR_EMPTY_NODE.fullmatch(cells[_ID].strip()):
                word = next(words)
                fields = {
                    _FORM: word.form,
                    _UPOS: word.tag,
                    _HEAD: word.head,
                    _DEPREL: word.relation,
                }
                for column, value in fields.items():
                    cells[column] = "_" if value is None else str(value)
                check_writable(sentence, [cells[column] for column in fields], "\t")
            rows.append("\t".join(cells))
        return "\n".join(rows) + "\n\n"


def _is_row(line: Line) -> bool:
    return not (line.is_blank or _NOT_A_ROW.match(line.text))


def _cells(text: str) -> list[str]:
    """Tabs separate cells, which may hold spaces. Without a tab, spaces do."""
    text = text.strip(" \t")
    return text.split("\t") if "\t" in text else split_words(text)


def _checked_cells(path: str, line: Line) -> list[str]:
    cells = [cell.strip(" ") for cell in _cells(line.text)]
    if len(cells) != _COLUMNS:
        cause = f"expected {_COLUMNS} tab-separated CoNLL-U columns, found {len(cells)}"
        raise FileError(path, line.number, cause)
    if "" in cells:
        cause = f"column {cells.index('') + 1} is empty; write _ for no value"
        raise FileError(path, line.number, cause)
    return cells


def _word(path: str, cells: list[str], position: int, line: int) -> Word:
    if cells[_ID] != str(position):
        raise FileError(path, line, f"expected word ID {position}, found {cells[_ID][:20]!r}")
    tag, head, relation = (cells[column].strip() or "_" for column in (_UPOS, _HEAD, _DEPREL))
    if head != "_" and not _NUMBER.fullmatch(head):
        raise FileError(path, line, f"HEAD must be a word's ID, 0 or _; found {head[:20]!r}")
    return Word(
        cells[_FORM],
        None if tag == "_" else tag,
        None if head == "_" else int(head),
        None if relation == "_" else relation,
        line=line,
    )

"""Cutting a line of a column file into cells, and telling the lines that are not rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

from semistruct.corpus.sentence import Place
from semistruct.corpus.tag_shapes import is_like_a_tag
from semistruct.corpus.text import Line, split_words

# What a spreadsheet puts between cells, which it quotes as in CSV. `"` stands for tabs used so.
SPREADSHEET_DELIMITERS = {",": ",", ";": ";", "|": "|", '"': "\t"}
DELIMITER_NAMES = {"\t": "tab", '"': "tab", " ": "space", ",": "comma", ";": "semicolon", "|": "|"}
# Excel's way to name the delimiter, on a line before the header.
DECLARATION = re.compile(r'"?sep=([,;|\t])"?[,;\t ]*', re.IGNORECASE)
_COMMENT = re.compile(r"#(\s+[\w.]+)+\s*=|# \S+ \S")
_DOCUMENT_MARK = re.compile(r"#(begin|end) document")
_LABEL_START = re.compile(r"[BIESLU][-_].+")
# A quote that is still open after so many lines was not meant as one.
_MOST_LINES_IN_A_CELL = 1000


def records(lines: Iterable[Line], delimiter: str) -> Iterator[Line]:
    """`lines`, with those that a quoted cell runs over joined into one."""
    if delimiter == " ":
        yield from lines
        return
    mark = SPREADSHEET_DELIMITERS.get(delimiter, delimiter)
    cell = rf'(?:"(?:[^"]|"")*+"|(?!")[^{mark}]*+)'
    ends_in_quotes = re.compile(rf'(?:{cell}[{mark}])*+"(?:[^"]|"")*+').fullmatch
    held: list[Line] = []
    for line in lines:
        if not held and '"' not in line.text:
            yield line
            continue
        held.append(line)
        is_open = ends_in_quotes('"' * (len(held) > 1) + line.text)
        if not is_open or len(held) > _MOST_LINES_IN_A_CELL:
            yield from held if is_open or len(held) == 1 else _as_one_row(held, mark)
            held = []
    yield from held


def _as_one_row(lines: list[Line], mark: str) -> list[Line]:
    """The lines joined, unless they are rows of their own in which a quote is a word or in one."""
    text = "\n".join(line.text for line in lines)
    try:
        cells = next(csv.reader([text], delimiter=mark, strict=True))
    except csv.Error:
        return lines
    broken = [cell for cell in cells if "\n" in cell]
    ends = [line.text.split(mark) for line in (lines[0], lines[-1])]
    are_rows = all(len(row) == len(cells) for row in ends)
    if mark == "\t":
        is_stray = are_rows or any(mark in cell for cell in broken)
    else:
        # Rows of a word and its tags have no spaces, as a note or a list has.
        edges = (cell.split("\n")[end] for cell in broken for end in (0, -1))
        is_stray = are_rows and not any(" " in edge for edge in edges)
    return lines if is_stray or len(cells) < 2 else [Line(lines[0].number, text)]


def with_whole_label(cells: list[str]) -> list[str]:
    """Cells that were cut at spaces, with a last one such as `B-First name` put together again."""
    start = next((i for i in range(len(cells) - 1, 0, -1) if _LABEL_START.fullmatch(cells[i])), 0)
    if not start or "O" in cells[start:]:
        return cells
    return [*cells[:start], " ".join(cells[start:])]


def split_row(text: str, delimiter: str, width: int | None = None) -> list[str]:
    """A row's cells. Tabs and spaces stand in for each other if that gives `width` of them."""
    if delimiter in SPREADSHEET_DELIMITERS or "\n" in text:
        try:
            rows = csv.reader([text], delimiter=SPREADSHEET_DELIMITERS.get(delimiter, "\t"))
            return [cell.strip(" ") for cell in next(rows, [])]
        except csv.Error:
            return [text]
    cells = [cell.strip(" ") for cell in text.rstrip(" \t").split("\t")]
    if len(cells) == width or (delimiter == "\t" and len(cells) > 1 and all(cells)):
        return cells
    words = split_words(text)
    if width and len(words) < width == text.count("\t") + 1:
        return cells + [""] * (width - len(cells))
    return words


def spreadsheet_row(cells: list[str], delimiter: str) -> str:
    """The cells as one line, quoted where they need it."""
    row = io.StringIO()
    csv.writer(row, delimiter=SPREADSHEET_DELIMITERS.get(delimiter, "\t")).writerow(cells)
    return row.getvalue().removesuffix("\r\n")


def described(
    header: Sequence[str] | None, token: int, roles: Mapping[str, Sequence[int | None]]
) -> str:
    """Where in a row the words are, and each other role that has a column."""
    parts = [f"words in column {Place.of(token, header)}"]
    for role, columns in roles.items():
        if places := [str(Place.of(column, header)) for column in columns if column is not None]:
            parts.append(f"{role} in {' and '.join(places)}")
    return ", ".join(parts)


def is_aside(text: str, cells: list[str], width: int | None) -> bool:
    """Whether a row is a document marker or a comment. A word may start with # too."""
    if not cells[0].startswith("#"):
        return cells[0] == "-DOCSTART-" or ("=" in cells[0] and bool(DECLARATION.fullmatch(text)))
    if _DOCUMENT_MARK.match(text):
        return True
    if "\t" in text:
        is_odd = cells[0] == "#" and width is not None and 1 < len(cells) != width
        return is_odd and not any(map(is_like_a_tag, cells[1:]))
    return bool(_COMMENT.match(text)) and (len(cells) != width or "=" in cells)

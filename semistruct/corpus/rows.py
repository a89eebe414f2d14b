"""Cutting a line of a column file into cells, and telling the lines that are not rows."""

import csv
import io
import re

from semistruct.corpus.tag_shapes import is_like_a_tag
from semistruct.corpus.text import split_words

# What a spreadsheet puts between cells, which it quotes as in CSV. `"` stands for tabs used so.
SPREADSHEET_DELIMITERS = {",": ",", ";": ";", "|": "|", '"': "\t"}
# Excel's way to name the delimiter, on a line before the header.
DECLARATION = re.compile(r'"?sep=([,;|\t])"?[,;\t ]*', re.IGNORECASE)
_COMMENT = re.compile(r"#(\s+[\w.]+)+\s*=|# \S+ \S")
_DOCUMENT_MARK = re.compile(r"#(begin|end) document")


def split_row(text: str, delimiter: str, width: int | None = None) -> list[str]:
    """A row's cells. Tabs and spaces stand in for each other if that gives `width` of them."""
    if delimiter in SPREADSHEET_DELIMITERS:
        try:
            rows = csv.reader([text], delimiter=SPREADSHEET_DELIMITERS[delimiter])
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
    csv.writer(row, delimiter=SPREADSHEET_DELIMITERS[delimiter]).writerow(cells)
    return row.getvalue().removesuffix("\r\n")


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

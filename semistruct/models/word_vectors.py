"""Reading pretrained word vectors in the text formats of word2vec, GloVe and fastText."""

import unicodedata
import warnings
from collections.abc import Collection, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semistruct.corpus.byte_streams import name_of
from semistruct.corpus.text import FileError, FilePath, Line, read_lines, split_words

# Files list their commonest words first. A model keeps so many, and any later that it trains on.
MOST_WORDS = 200_000


class WordVectors(NamedTuple):
    """Words, and a row for each that follows one of zeros for any other word."""

    words: list[str]
    table: Float[np.ndarray, "words+1 size"]


def spellings(form: str) -> tuple[str, str]:
    """The names under which a word's vector is sought, in order."""
    form = unicodedata.normalize("NFC", form)
    return form, form.lower()


def read_vectors(
    path: FilePath, forms: Collection[str] = (), encoding: str | None = None
) -> WordVectors:
    """The first `MOST_WORDS` of a file and those of `forms`, centred and with a spread of 1.

    Raises `FileError`, with its line, at a malformed row.
    """
    name, wanted = name_of(path), {spelling for form in forms for spelling in spellings(form)}
    rows: dict[str, np.ndarray] = {}
    for line, word, numbers in _rows(path, encoding):
        word = spellings(word)[0]
        if word not in rows and (len(rows) < MOST_WORDS or word in wanted):
            rows[word] = _parsed(name, line, numbers)
    if not rows:
        raise FileError(name, None, "has no word vectors")
    table = np.stack([*rows.values()])
    # Scaled first, so that no square overflows.
    table /= np.abs(table).max() or 1
    table -= table.mean(0)
    table /= table.std() or 1
    return WordVectors([*rows], np.pad(table.astype(np.float16), [(1, 0), (0, 0)]))


def _rows(path: FilePath, encoding: str | None) -> Iterator[tuple[Line, str, list[str]]]:
    """Each row with its word and its numbers, which are counted but not yet read."""
    name, lines = name_of(path), (line for line in read_lines(path, encoding) if not line.is_blank)
    if (first := next(lines, None)) is None:
        return
    fields = split_words(first.text)
    has_header = len(fields) == 2 and all(map(str.isdecimal, fields))
    size, count = int(fields[1]) if has_header else len(fields) - 1, 0
    if not size:
        raise FileError(name, first.number, "expected a word and its numbers, with spaces between")
    rows = _as_text(lines) if has_header else chain([first], lines)
    for count, line in enumerate(rows, 1):  # noqa: B007
        cells = split_words(line.text)
        if len(cells) == size and line.text[0] == " " and _is_number(cells[0]):
            continue  # The vector of a space.
        # A few of GloVe's words have spaces in them.
        word, numbers = cells[:-size], cells[-size:]
        if not word or (len(word) > 1 and _is_number(word[-1])):
            source = "the header says" if has_header else f"line {first.number} has"
            cause = f"expected a word and {size} numbers, as {source}; found {len(cells) - 1}"
            raise FileError(name, line.number, cause)
        yield line, " ".join(word), numbers
    if has_header and count != int(fields[0]):
        message = f"{name}: its header says {int(fields[0]):,} words, but it has {count:,}"
        warnings.warn(message, stacklevel=3)


def _as_text(lines: Iterator[Line]) -> Iterator[Line]:
    """The lines after a header, which a binary file has too."""
    try:
        yield from islice(lines, 1)
    except FileError as error:
        error.args = (f"{error}. If it is in word2vec's binary format, convert it to text",)
        raise
    yield from lines


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _parsed(path: str, line: Line, numbers: list[str]) -> Float[np.ndarray, " size"]:
    try:
        with np.errstate(over="ignore"):
            vector = np.array(numbers, np.float32)
    except ValueError:
        vector = np.array([n if _is_number(n) else np.nan for n in numbers], np.float32)
    if not (is_finite := np.isfinite(vector)).all():
        found = numbers[is_finite.argmin()][:20]
        raise FileError(path, line.number, f"expected a finite number, found {found!r}")
    return vector

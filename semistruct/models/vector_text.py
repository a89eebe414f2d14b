"""The rows of a text file of word vectors: a word, which may hold spaces, and then its numbers."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice, takewhile
from statistics import median

import numpy as np
from jaxtyping import Float

from semistruct.corpus.text import FileError, Line, split_words

_ROWS_TO_JUDGE = 100


def text_rows(
    path: str, lines: Iterator[Line], size: int | None
) -> Iterator[tuple[int, str, list[str]]]:
    """Each row's line number, its word, and its numbers, which are counted but not yet read.

    `size` is what the header says, if there was one.
    """
    source = "the header says"
    if size is None:
        if not (ahead := [*islice(lines, _ROWS_TO_JUDGE)]):
            return
        size, example = _usual_size(ahead)
        source, lines = f"line {example.number} has", chain(ahead, lines)
        if not size:
            cause = "expected a word and its numbers, with spaces between"
            raise FileError(path, example.number, cause)
    for line in lines:
        if (row := _split(line.text, size)) is None:
            found = len(split_words(line.text)) - 1
            cause = f"expected a word and {size} numbers, as {source}; found {found}"
            raise FileError(path, line.number, cause)
        yield line.number, *row


def text_vector(path: str, line: int, numbers: list[str]) -> Float[np.ndarray, " size"]:
    """A row's numbers, which must be finite."""
    try:
        with np.errstate(over="ignore"):
            vector = np.array(numbers, np.float32)
    except ValueError:
        vector = np.array([n if _is_number(n) else np.nan for n in numbers], np.float32)
    if not (is_finite := np.isfinite(vector)).all():
        found = numbers[is_finite.argmin()][:20]
        raise FileError(path, line, f"expected a finite number, found {found!r}")
    return vector


def _usual_size(lines: Sequence[Line]) -> tuple[int, Line]:
    """How many numbers the rows end in, and a row that shows it. A phrase may end in more."""
    counts = [_count_numbers(line.text) for line in lines]
    size = min(counts)
    if not size or not all(_split(line.text, size) for line in lines):
        size = Counter(counts).most_common(1)[0][0]
    if not size:
        # No row ends in a number, and reading the first will name what it has instead.
        return len(split_words(lines[0].text)) - 1, lines[0]
    return size, lines[counts.index(size)]


def _count_numbers(text: str) -> int:
    cells = split_words(text)
    return len([*takewhile(_is_number, reversed(cells if text[0] in " \t" else cells[1:]))])


def _split(text: str, size: int) -> tuple[str, list[str]] | None:
    """A row's word and its numbers, or None if those are too few or too many."""
    cells = split_words(text)
    word, numbers = cells[:-size], cells[-size:]
    if len(cells) == size and text[0] in " \t" and _is_number(cells[0]):
        # The word is a tab. That of a space, or of nothing, comes out empty.
        return text[: text.index(cells[0]) - 1].strip(" "), numbers
    if not word:
        return None
    is_set_off = len(word) > 1 and text.startswith(" ".join(word) + "\t")
    if len(word) > 1 and not is_set_off and _is_one_of(word[-1], numbers):
        return None
    return " ".join(word), numbers


def _is_one_of(cell: str, numbers: list[str]) -> bool:
    """Whether a cell is written like the numbers after it and is as small, unlike "route 66"."""
    if not _is_number(cell) or not math.isfinite(value := float(cell)):
        return False
    largest = max((abs(float(number)) for number in numbers if _is_number(number)), default=0)
    is_as_fine = _decimals(cell) >= min(median(map(_decimals, numbers)), 3)
    return is_as_fine and value < max(2 * largest, 1 if _decimals(cell) else 10)


def _decimals(number: str) -> int:
    return len(number.partition(".")[2])


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True

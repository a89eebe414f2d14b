"""The rows of word2vec's binary format: a word, a space, float32s, and perhaps a newline."""

import re
from collections.abc import Iterator
from typing import IO

import numpy as np
from jaxtyping import Float

from semistruct.corpus.text import FileError

_FLOAT = np.dtype("<f4")
_LONGEST_WORD, _CHUNK = 4096, 2**20
_ENDS_IN_A_NUMBER = re.compile(rb"[ \t]([-+.,\deE]+|[-+]?(?i:nan|inf))\s*$")
_NOT_ASCII_TEXT = re.compile(rb"[^ -~\s]")
_NEXT_WORD = re.compile(rb"[^\x00- ]{1,100} ")
# Trained numbers lie between the first two, and bytes that are read out of step seldom do.
_SMALLEST, _LARGEST, _IMPOSSIBLE = 1e-10, 1e3, 1e9


def is_binary(rows: bytes) -> bool:
    """Whether the first bytes after a header are in this format, since text has the same header."""
    lines = [line for line in rows.splitlines() if line.strip()]
    as_text = sum(bool(_ENDS_IN_A_NUMBER.search(line[-100:])) for line in lines)
    return 2 * as_text < len(lines) and bool(_NOT_ASCII_TEXT.search(rows))


def binary_rows(path: str, stream: IO[bytes], size: int) -> Iterator[tuple[int, str, bytes]]:
    """Each row's number, its word as UTF-8 with any other bytes escaped, and its numbers' bytes."""
    data, start, number, width = b"", 0, 0, size * _FLOAT.itemsize
    while True:
        while len(data) - start < _LONGEST_WORD + width and (more := stream.read(_CHUNK)):
            data, start = data[start:] + more, 0
        if len(data) - start < width and not data[start:].strip():
            return
        number += 1
        first = data.find(b" ", start, start + _LONGEST_WORD) + 1
        if not first or first + width > len(data):
            raise _fault(path, number, f"is cut short, or does not have {size} numbers")
        first = _past_any_phrase(data, first, width)
        word = data[start : first - 1].lstrip(b"\r\n").decode(errors="surrogateescape")
        yield number, word, data[first : (start := first + width)]


def binary_vector(path: str, row: int, numbers: bytes) -> Float[np.ndarray, " size"]:
    """A row's numbers. One that no training gives shows that the file is out of step."""
    vector = np.frombuffer(numbers, _FLOAT)
    if not (is_sound := np.abs(vector) < _IMPOSSIBLE).all():
        found = vector[is_sound.argmin()]
        raise _fault(path, row, f"holds {found:g}; the file is damaged, or is not in float32")
    return vector


def _past_any_phrase(data: bytes, first: int, width: int) -> int:
    """Where a row's numbers start. gensim writes the spaces of a phrase as it does the last one."""
    at = first
    while (word := _NEXT_WORD.match(data, at)) and not _are_numbers(data[at : at + width]):
        at = word.end()
        if at + width > len(data):
            return first
    return at if at == first or _are_numbers(data[at : at + width]) else first


def _are_numbers(data: bytes) -> bool:
    sizes = np.abs(np.frombuffer(data, _FLOAT))
    return bool(np.all((sizes == 0) | (sizes > _SMALLEST) & (sizes < _LARGEST)))


def _fault(path: str, row: int, cause: str) -> FileError:
    return FileError(path, None, f"read in word2vec's binary format, row {row:,} {cause}")

"""Reading pretrained word vectors, as word2vec, GloVe, fastText and gensim write them."""

import codecs
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from semistruct.corpus import byte_streams
from semistruct.corpus.text import LONGEST_LINE, FileError, FilePath, Line
from semistruct.distributions.shared.checks import warn_caller
from semistruct.models import vector_words
from semistruct.models.vector_binary import binary_rows, binary_vector, is_binary
from semistruct.models.vector_text import text_rows, text_vector

# Files list their commonest words first. A model keeps so many, and any later that it trains on.
MOST_WORDS = 200_000

# The number of words, and the size of each vector.
_HEADER = re.compile(r"[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,18})\s*")
_BYTES_TO_JUDGE = 2**16


class WordVectors(NamedTuple):
    """Words, and a row for each that follows one of zeros for any other word."""

    words: list[str]
    table: Float[np.ndarray, "words+1 size"]


def spellings(form: str) -> tuple[str, str]:
    """The names under which a word's vector is sought, in order."""
    form = unicodedata.normalize("NFC", form)
    return form, form.lower()


class _Rows(NamedTuple):
    """Each row's place, word and unread numbers; how to read those; and the header's count."""

    rows: Iterator[tuple[int, str, Any]]
    vector: Callable[[str, int, Any], Float[np.ndarray, " size"]]
    stated: int | None


def read_vectors(
    path: FilePath, forms: Collection[str] = (), encoding: str | None = None
) -> WordVectors:
    """The first `MOST_WORDS` of a file and those of `forms`, centred and with a spread of 1.

    `encoding` is used if the words are not UTF-8. Raises `FileError` at a malformed row.
    """
    name, vectors = byte_streams.name_of(path), dict[str, np.ndarray]()
    with _naming_faults(name), byte_streams.opened(path) as (_, stream):
        # An encoding such as UTF-16 is that of a whole file, and any other that of its words.
        is_wide = encoding is not None and not " 0".encode(encoding).endswith(b" 0")
        wide, narrow = (encoding, None) if is_wide else (None, encoding)
        wanted = {spelling for form in forms for spelling in spellings(form)}
        wanted |= vector_words.as_they_would_arrive(wanted, narrow)
        kept = _kept(name, _rows(name, stream, wide), wanted)
    places = {word: place for word, (place, _) in kept.items()}
    for word, text in vector_words.decoded(name, places, narrow).items():
        vectors.setdefault(spellings(text)[0], kept[word][1])
    if not vectors:
        raise FileError(name, None, "has no word vectors")
    table = np.stack([*vectors.values()])
    # Scaled first, so that no square overflows.
    table /= np.abs(table).max() or 1
    table -= table.mean(0)
    table /= table.std() or 1
    return WordVectors([*vectors], np.pad(table.astype(np.float16), [(1, 0), (0, 0)]))


@contextmanager
def _naming_faults(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(path, None, error.strerror or str(error)) from None
    except (LookupError, UnicodeError) as error:
        raise FileError(path, None, f"cannot be decoded: {error}") from None


def _kept(path: str, file: _Rows, wanted: Collection[str]) -> dict[str, tuple[int, np.ndarray]]:
    """By word, as it is in the file, its place and its vector."""
    kept = dict[str, tuple[int, np.ndarray]]()
    # The empty word stands for a space, which no corpus has as a word.
    seen, count = {""}, 0
    for count, (place, word, numbers) in enumerate(file.rows, 1):  # noqa: B007
        normal = spellings(word)[0]
        if normal not in seen and (len(kept) < MOST_WORDS or normal in wanted or word in wanted):
            seen.add(normal)
            kept[word] = place, file.vector(path, place, numbers)
    if file.stated not in (None, count):
        warn_caller(f"{path}: its header says {file.stated:,} words, but it has {count:,}")
    return kept


def _rows(path: str, stream: IO[bytes], wide: str | None) -> _Rows:
    """The rows in whichever format they are. `wide` is an encoding such as UTF-16, if given."""
    start = stream.read(_BYTES_TO_JUDGE)
    first, _, rest = start.partition(b"\n")
    if (header := _header(path, Line(1, first.decode("latin-1")))) and is_binary(rest):
        rows = binary_rows(path, byte_streams.replayed(rest, stream), header[1])
        return _Rows(rows, binary_vector, header[0])
    lines = _lines(path, byte_streams.replayed(start, stream), _encoding_of_lines(start, wide))
    line = next(lines, None)
    if line and (header := _header(path, line)):
        return _Rows(text_rows(path, lines, header[1]), text_vector, header[0])
    return _Rows(text_rows(path, chain(filter(None, [line]), lines), None), text_vector, None)


def _header(path: str, line: Line) -> tuple[int, int] | None:
    if not (found := _HEADER.fullmatch(line.text)):
        return None
    if not int(found[2]):
        raise FileError(path, line.number, "this header says that the vectors have no numbers")
    return int(found[1]), int(found[2])


def _encoding_of_lines(start: bytes, wide: str | None) -> str:
    """UTF-8, which keeps the bytes of any code page, unless the file is in UTF-16 or UTF-32."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return wide if wide and b"\0" in start else "utf-8"


def _lines(path: str, stream: IO[bytes], encoding: str) -> Iterator[Line]:
    """Those that are not blank. Unlike a corpus's, they may hold bytes that do not decode."""
    file = io.TextIOWrapper(stream, encoding, "surrogateescape")
    for number, text in enumerate(iter(partial(file.readline, LONGEST_LINE + 1), ""), 1):
        if "\0" in text:
            cause = (
                "is neither text nor word2vec's binary format; give the vectors as text, such as "
                "fastText's .vec. If they are UTF-16, give that encoding"
            )
            raise FileError(path, number, cause)
        if len(text) > LONGEST_LINE:
            raise FileError(path, number, f"this line is over {LONGEST_LINE:,} characters long")
        line = Line(number, text.rstrip("\n\x1a").lstrip("\ufeff"))
        if not line.is_blank:
            yield line

"""Reading a text file however it was saved, and saying where one is wrong."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

from semistruct.corpus import byte_streams, code_pages
from semistruct.distributions.shared.checks import warn_caller

FilePath: TypeAlias = str | PathLike[str]

LONGEST_LINE = 10_000_000
_LINES_TO_JUDGE = 20_000
_NOT_XML = "\ufffe\uffff"

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A byte that does not decode becomes a lone surrogate, so that its line can be named.
_NOT_TEXT = re.compile("[\0\udc00-\udcff]")


def _mark(error: Any) -> tuple[str, int]:
    return chr(0xDC00 + error.object[error.start]), error.end


codecs.register_error("semistruct.mark", _mark)


class FileError(ValueError):
    """A file that cannot be used, as `path:line: cause`."""

    def __init__(self, path: FilePath, line: int | None, cause: str) -> None:
        super().__init__(f"{path}: {cause}" if line is None else f"{path}:{line}: {cause}")


class Line(NamedTuple):
    """A line without its ending, and its number from 1."""

    number: int
    text: str

    @property
    def is_blank(self) -> bool:
        """Whether it has nothing but white space."""
        return not self.text.strip()


def read_lines(path: FilePath, encoding: str | None = None) -> Iterator[Line]:
    """The lines of a file, which may be packed, or of standard input if `path` is "-".

    The encoding is that of a byte-order mark, or `encoding`, or UTF-8. Failing that, text that is
    plainly Western is read as Windows-1252, with a warning.
    """
    name = byte_streams.name_of(path)
    try:
        with byte_streams.opened(path) as (start, raw):
            known = next((n for mark, n in _MARKS.items() if start.startswith(mark)), encoding)
            encoding = known or "utf-8"
            errors = "semistruct.mark" if known else "surrogateescape"
            with io.TextIOWrapper(raw, encoding, errors, newline="") as file:
                lines = _without_endings(file)
                yield from _checked(name, encoding, lines if known else _or_western(name, lines))
    except OSError as error:
        raise FileError(name, None, error.strerror or str(error)) from None
    except (LookupError, UnicodeError) as error:
        raise FileError(name, None, f"cannot be read as {encoding}: {error}") from None


def _or_western(path: str, lines: Iterator[str]) -> Iterator[str]:
    """`lines` as they are, unless the first that is not ASCII starts a run of Western text."""
    for number, text in enumerate(lines, 1):  # noqa: B007
        if not text.isascii():
            break
        yield text
    else:
        return
    ahead = [text, *islice(lines, 0 if _is_utf8(text) else _LINES_TO_JUDGE)]
    data = "\n".join(ahead).encode(errors="surrogateescape")
    if any(map(_is_utf8, ahead)) or b"\0" in data:
        yield from chain(ahead, lines)
        return
    if not code_pages.is_western(data):
        _check_decoded(path, Line(number, text), "utf-8", code_pages.likeliest(data))
    notice = "is not UTF-8, so the file is read as Windows-1252; if that is wrong, give --encoding"
    warn_caller(f"{path}:{number}: this line {notice}")
    for later, text in enumerate(chain(ahead, lines), number):
        if _is_utf8(text):
            raise FileError(path, later, f"this line is UTF-8, but line {number} is not")
        yield text.encode(errors="surrogateescape").decode(code_pages.WESTERN, "surrogateescape")


def _is_utf8(text: str) -> bool:
    """Whether a line has characters that are UTF-8 and not ASCII, and no others."""
    return not (text.isascii() or _NOT_TEXT.search(text))


def _without_endings(file: io.TextIOWrapper) -> Iterator[str]:
    after_return = False
    for line in iter(partial(file.readline, LONGEST_LINE + 2), ""):
        # A file that was converted twice ends its lines in CR CR LF.
        if not (after_return and line == "\r\n"):
            yield line.rstrip("\r\n")
        after_return = line.endswith("\r")


def _checked(path: FilePath, encoding: str, lines: Iterator[str]) -> Iterator[Line]:
    for number, text in enumerate(lines, 1):
        _check_decoded(path, Line(number, text), encoding)
        if len(text) > LONGEST_LINE:
            raise FileError(path, number, f"this line is over {LONGEST_LINE:,} characters long")
        # Joining files leaves their marks at the start of later lines, and DOS ends one in Ctrl-Z.
        yield Line(number, "" if text == "\x1a" else text.lstrip("\ufeff"))


def _check_decoded(path: FilePath, line: Line, encoding: str, likely: str | None = None) -> None:
    if bad := _NOT_TEXT.search(line.text):
        example = likely or ("cp1250" if ord(bad[0]) else "utf-16-le")
        cause = (
            f"byte {ord(bad[0]) & 0xFF:#04x} is not {encoding.upper()} text; save the file as "
            f"UTF-8, or give its encoding, such as {example}"
        )
        raise FileError(path, line.number, cause)


def split_words(text: str) -> list[str]:
    """`text` cut at spaces and tabs. Other white space occurs inside words."""
    return [*filter(None, text.replace("\t", " ").split(" "))]


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that no terminal or page can act on them."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in hidden or c in _NOT_XML else c for c in text
    )

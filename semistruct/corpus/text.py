"""Reading a text file however it was saved, and saying where one is wrong."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

FilePath: TypeAlias = str | PathLike[str]

LONGEST_LINE = 10_000_000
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
    """The lines of a file, in the encoding of its byte-order mark, or `encoding`, or UTF-8."""
    try:
        with open(path, "rb") as raw:
            start = raw.peek(4)
            marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
            encoding = next(marked, encoding or "utf-8")
            with io.TextIOWrapper(raw, encoding, "semistruct.mark", newline="") as file:
                yield from _checked(path, encoding, _without_endings(file))
    except OSError as error:
        raise FileError(path, None, error.strerror or str(error)) from None
    except (LookupError, UnicodeError) as error:
        raise FileError(path, None, f"cannot be read as {encoding}: {error}") from None


def _without_endings(file: io.TextIOWrapper) -> Iterator[str]:
    after_return = False
    for line in iter(partial(file.readline, LONGEST_LINE + 2), ""):
        # A file that was converted twice ends its lines in CR CR LF.
        if not (after_return and line == "\r\n"):
            yield line.rstrip("\r\n")
        after_return = line.endswith("\r")


def _checked(path: FilePath, encoding: str, lines: Iterator[str]) -> Iterator[Line]:
    for number, text in enumerate(lines, 1):
        if bad := _NOT_TEXT.search(text):
            cause = (
                f"byte {ord(bad[0]) & 0xFF:#04x} is not {encoding.upper()} text; save the file as "
                f"UTF-8, or give its encoding, such as {'latin-1' if ord(bad[0]) else 'utf-16-le'}"
            )
            raise FileError(path, number, cause)
        if len(text) > LONGEST_LINE:
            raise FileError(path, number, f"this line is over {LONGEST_LINE:,} characters long")
        # Joining files leaves their marks at the start of later lines, and DOS ends one in Ctrl-Z.
        yield Line(number, "" if text == "\x1a" else text.lstrip("\ufeff"))


def split_words(text: str) -> list[str]:
    """`text` cut at spaces and tabs. Other white space occurs inside words."""
    return re.findall(r"[^ \t]+", text)


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that no terminal or page can act on them."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in hidden or c in _NOT_XML else c for c in text
    )

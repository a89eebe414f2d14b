"""Reading a text file however it was saved, and saying where one is wrong."""

import codecs
import re
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Not `str.splitlines`, which also breaks at characters that occur inside words.
_LINE_BREAK = re.compile(r"\r*\n|\r")


class FileError(ValueError):
    """A file that cannot be used, as `path:line: cause`."""

    def __init__(self, path: str | Path, line: int | None, cause: str) -> None:
        super().__init__(f"{path}: {cause}" if line is None else f"{path}:{line}: {cause}")


def read_lines(path: Path) -> list[str]:
    """The lines of a file in UTF-8, or in the encoding that its byte-order mark declares."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(path, None, error.strerror or str(error)) from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")

    def not_text(before: str, what: str) -> FileError:
        line = len(_LINE_BREAK.findall(before)) + 1
        return FileError(path, line, f"{what} is not {encoding.upper()} text; save it as UTF-8")

    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        raise not_text(before, f"byte {data[error.start]:#04x}") from None
    if "\0" in text:
        raise not_text(text[: text.index("\0")], "byte 0x00")
    # Joining files that each had a mark leaves marks at the start of later lines.
    return [line.lstrip("\ufeff") for line in _LINE_BREAK.split(text)]

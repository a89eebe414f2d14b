"""The bytes of a file or of standard input, unpacked if they are gzip, bzip2, xz or zip."""

import importlib
import io
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import IO, Any

STANDARD_INPUT = "-"

_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
# Imported when they are needed, since Python may be built without them.
_MODULES = {"gzip": "gzip", "bzip2": "bz2", "xz": "lzma"}
_MOST_PACKINGS = 4

# By a member that only they have, zips that are no archives.
_OFFICE_FILES = {
    "xl/workbook.xml": "an Excel workbook; save the sheet as CSV",
    "xl/workbook.bin": "an Excel workbook; save the sheet as CSV",
    "word/document.xml": "a Word document; save it as plain text",
    "META-INF/manifest.xml": "an OpenDocument workbook or text; save it as CSV or as plain text",
    "Index/Document.iwa": "a Numbers workbook or Pages text; export it as CSV or as plain text",
}
# By their first bytes, files that are often given in place of text, and what to do with each.
_OTHER_FILES = {
    rb"(?s).{257}ustar(\x00|  \x00)": "a tar archive; unpack it with `tar -xf`, and give its file",
    rb"\x28\xb5\x2f\xfd": "packed with zstd; unpack it with `unzstd`",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it, and give its file",
    rb"Rar!\x1a\x07": "a RAR archive; unpack it, and give its file",
    rb"\xd0\xcf\x11\xe0\xa1\xb1": "an old Office workbook or document; save it as CSV or as text",
    rb"\xba\x16O/": "a fastText model (.bin or .ftz); give the .vec file of its word vectors",
    rb"\x80[\x02-\x05]": (
        "a Python pickle, which is never opened; save it as text, or if it is gensim's, with "
        "`save_word2vec_format`"
    ),
    rb"\x93NUMPY": "a NumPy array; save it as text, with its words",
    rb"PAR1\x15": "a Parquet table; save it as JSON Lines or CSV",
}
# Enough for any mark at the very start, and for that of tar.
_SHORT_START, _LONG_START = 10, 265
# Archives have these beside their data.
_NOT_DATA = re.compile(r"(^|/)(\.[^./]|__MACOSX/|(readme|licen[cs]e)[^/]*$)", re.IGNORECASE)
_MOST_LISTED = 8


class _Replayed(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek. It closes nothing."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto1(buffer)


class _UnpackingError(OSError):
    """A packed file that does not unpack. Each library has many errors of its own for that."""


@contextmanager
def _naming_damage(packing: str) -> Iterator[None]:
    try:
        yield
    except _UnpackingError:
        raise
    except (ImportError, RuntimeError) as error:
        # A password, or a method that this Python does not have.
        raise _UnpackingError(f"this {packing} file must be unpacked first: {error}") from None
    except Exception as error:
        raise _UnpackingError(f"this {packing} file is damaged or cut short: {error}") from None


class _Unpacked(io.RawIOBase):
    """A stream that is being unpacked, whose faults name its packing."""

    def __init__(self, packing: str, stream: Any) -> None:
        self._packing, self._stream = packing, stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _naming_damage(self._packing):
            return self._stream.readinto1(buffer)


def name_of(path: str | PathLike[str]) -> str:
    """What messages call `path`."""
    return "<stdin>" if path == STANDARD_INPUT else str(path)


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[tuple[bytes, IO[bytes]]]:
    """The first few bytes, and a stream of them all.

    Raises `OSError` if the file is damaged, or of a known kind that cannot be read.
    """
    with ExitStack() as stack:
        file: Any = sys.stdin.buffer
        if path != STANDARD_INPUT:
            file = stack.enter_context(open(path, "rb"))
        for _ in range(_MOST_PACKINGS + 1):
            start, stream = _with_start(file)
            packing = next((n for n, mark in _PACKINGS.items() if re.match(mark, start)), None)
            if packing is None:
                break
            if packing == "zip":
                can_seek = path != STANDARD_INPUT and file.seekable()
                inner = _only_member(file if can_seek else _on_disk(stream, stack))
            else:
                with _naming_damage(packing):
                    inner = importlib.import_module(_MODULES[packing]).open(stream)
            file = io.BufferedReader(_Unpacked(packing, stack.enter_context(inner)))
        else:
            raise OSError(f"is packed more than {_MOST_PACKINGS} times over; unpack it first")
        for mark, kind in _OTHER_FILES.items():
            if re.match(mark, start):
                raise OSError(f"is {kind}")
        yield start, stream


def replayed(start: bytes, rest: IO[bytes]) -> IO[bytes]:
    """A stream as it was before `start` was read from it."""
    return io.BufferedReader(_Replayed(start, rest))


def _with_start(stream: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    """A pipe may wait for an answer to its first line, so little more than that is read."""
    start = stream.read(_SHORT_START)
    if b"\n" not in start:
        start += stream.readline(_LONG_START - len(start))
    return start, replayed(start, stream)


def _on_disk(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """A copy that can seek, since a zip lists its files at its end."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    return copy


def _only_member(file: IO[bytes]) -> IO[bytes]:
    """The one file of data in a zip."""
    with _naming_damage("zip"):
        archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/")]
    for member, kind in _OFFICE_FILES.items():
        if member in names:
            raise OSError(f"is {kind}")
    data = [name for name in names if not _NOT_DATA.search(name)]
    if not data:
        raise OSError("is a zip with no file of data in it")
    if len(data) > 1:
        listed = [*map(repr, data[:_MOST_LISTED]), *["..."] * (len(data) > _MOST_LISTED)]
        raise OSError(
            f"is a zip of {len(data):,} files ({', '.join(listed)}); unpack it, and give the one "
            "to read"
        )
    with _naming_damage("zip"):
        return archive.open(data[0])

"""The bytes of a file or of standard input, unpacked if they are gzip."""

import gzip
import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from os import PathLike
from typing import IO, Any

STANDARD_INPUT = "-"

_START_SIZE = 10
_GZIP = b"\x1f\x8b"
_OTHER_PACKINGS = {
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip, as a workbook is": rb"PK\x03\x04",
    "zstd": rb"\x28\xb5\x2f\xfd",
}


class _Replayed(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek. It closes nothing."""

    def __init__(self, start: bytes, rest: Any) -> None:
        self._start, self._rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._start.readinto(buffer) or self._rest.readinto1(buffer)


def name_of(path: str | PathLike[str]) -> str:
    """What messages call `path`."""
    return "<stdin>" if path == STANDARD_INPUT else str(path)


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[tuple[bytes, IO[bytes]]]:
    """The first few bytes, and a stream of them all. Raises `OSError` for another packing."""
    with nullcontext(sys.stdin.buffer) if path == STANDARD_INPUT else open(path, "rb") as file:
        start, stream = _peeked(file)
        if start.startswith(_GZIP):
            start, stream = _peeked(gzip.GzipFile(fileobj=stream))
        for packing, mark in _OTHER_PACKINGS.items():
            if re.match(mark, start):
                raise OSError(f"is packed with {packing}; only text and gzip can be read")
        yield start, stream


def _peeked(stream: Any) -> tuple[bytes, IO[bytes]]:
    start = stream.read(_START_SIZE)
    return start, io.BufferedReader(_Replayed(start, stream))

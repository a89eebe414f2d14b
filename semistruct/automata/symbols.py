"""The names of labels, and OpenFst's files of them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TypeAlias

import numpy as np

from semistruct.corpus.text import FileError, FilePath, Line, read_lines, split_words

Symbols: TypeAlias = Mapping[str, int] | Sequence[str] | FilePath
LARGEST_LABEL = 2**31 - 2


def with_newlines(text: str) -> str:
    """Some text with no byte-order mark, and with each line ending in a newline alone."""
    return (re.sub("\r\r?\n|\r", "\n", text) if "\r" in text else text).lstrip("\ufeff")


def table_of(symbols: Symbols, encoding: str | None = None) -> dict[str, int]:
    """By name, from a dict, a list in the labels' order, a symbol table's text or its path."""
    if isinstance(symbols, str) and "\n" in symbols:
        return _read(
            "symbols", (Line(*own) for own in enumerate(with_newlines(symbols).split("\n"), 1))
        )
    if isinstance(symbols, str | PathLike):
        return _read(symbols, read_lines(symbols, encoding))
    if not isinstance(symbols, Mapping | Sequence | np.ndarray):
        raise TypeError(f"symbols must be a dict, a list of names or a path; got {symbols!r}")
    pairs = (
        symbols.items() if isinstance(symbols, Mapping) else ((n, i) for i, n in enumerate(symbols))
    )
    table = dict[str, int]()
    for name, label in pairs:
        if not isinstance(name, str) or not isinstance(label, int | np.integer) or label < 0:
            raise ValueError(
                f"symbols must give each name a number from 0 up; got {name!r}: {label!r}"
            )
        if table.setdefault(str(name), int(label)) != label:
            raise ValueError(f"symbols has {name!r} twice")
    return table


def _read(path: FilePath, lines: Iterable[Line]) -> dict[str, int]:
    table = dict[str, int]()
    for number, text in lines:
        if not (words := split_words(text)):
            continue
        if (
            len(words) != 2
            or not re.fullmatch("[0-9]{1,10}", words[1])
            or int(words[1]) > LARGEST_LABEL
        ):
            cause = f"a symbol table's line must be a name and a number; got {text[:80]!r}"
            raise FileError(path, number, cause)
        if table.setdefault(words[0], int(words[1])) != int(words[1]):
            raise FileError(path, number, f"{words[0]!r} already has the number {table[words[0]]}")
    return table


def names_in(table: Mapping[str, int] | None) -> dict[int, str]:
    """By label, its first name."""
    return {label: name for name, label in reversed([*(table or {}).items()])}

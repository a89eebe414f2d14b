"""Reading a command's files, and saying what each was taken to be."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from semistruct.cli.display import say
from semistruct.corpus import files
from semistruct.corpus.byte_streams import STANDARD_INPUT, name_of
from semistruct.corpus.evidence import Choice, Flags, Task
from semistruct.corpus.sentence import Format, Sentence
from semistruct.corpus.text import FileError


class Inputs(AbstractContextManager["Inputs"]):
    """Each reading is told once work is under way. A fault before then has it in its own line."""

    def __init__(self, options: dict[str, Any], *paths: str | None) -> None:
        if paths.count(STANDARD_INPUT) > 1:
            raise ValueError("standard input can be read only once, so only one path may be -")
        columns = {r: options[f"{r}_column"] for r in Choice._fields if r != "features"}
        choice = Choice(features=tuple(options["feature_columns"]), **columns)
        self._flags = Flags(options["format"], options["encoding"], choice)
        self._readings: list[str] = []
        self._told = 0

    def read(self, path: str, task: Task) -> list[Sentence]:
        """All the sentences at `path`."""
        return files.read_for(task, path, self._flags, partial(self._note, path))

    def stream(self, path: str, task: Task) -> Iterator[Sentence]:
        """The sentences at `path`, one at a time."""
        return files.stream_for(task, path, self._flags, partial(self._note, path))

    def announce(self) -> None:
        """Tell the readings that have not been told."""
        for reading in self._readings[self._told :]:
            say(reading)
        self._told = len(self._readings)

    def _note(self, path: str, found: Format) -> None:
        # A folder's files that are read alike share a line.
        if (reading := f"read {name_of(path)} as {found.description}") not in self._readings:
            self._readings.append(reading)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        untold = self._readings[self._told :]
        if isinstance(error, FileError) and untold:
            raise ValueError(f"{error} ({'; '.join(untold)})") from error
        if error is None:
            self.announce()

"""Reading a command's files, and saying what each was taken to be."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from semistruct.cli.display import say
from semistruct.cli.tag_names import tag_names
from semistruct.corpus import files
from semistruct.corpus.byte_streams import STANDARD_INPUT, name_of
from semistruct.corpus.evidence import Choice, Column, Task
from semistruct.corpus.sentence import Format, Sentence
from semistruct.corpus.text import FileError


class Inputs(AbstractContextManager["Inputs"]):
    """Each reading is told once work is under way. A fault before then has it in its own line."""

    def __init__(self, options: dict[str, Any], *paths: str | None) -> None:
        if paths.count(STANDARD_INPUT) > 1:
            raise ValueError("standard input can be read only once, so only one path may be -")
        columns = {r: options[f"{r}_column"] for r in Choice._fields if r != "features"}
        choice = Choice(features=tuple(options["feature_columns"]), **columns)
        encoding, names = options["encoding"], options["tag_names"]
        names = () if names is None else tag_names(names, encoding)
        spans = options["span_unit"], options["span_ends"]
        self.flags = files.flags_of(options["format"], encoding, choice, names, *spans)
        self._readings: list[str] = []
        self._told = 0

    def read(self, path: str, task: Task, tag: Column | None = None) -> list[Sentence]:
        """All the sentences at `path`. `tag` is the column of its tags, whatever the flags say."""
        columns = self.flags.columns
        flags = self.flags._replace(columns=columns._replace(tag=tag or columns.tag))
        return files.read_for(task, path, flags, partial(self._note, path))

    def stream(self, path: str, task: Task) -> Iterator[Sentence]:
        """The sentences at `path`, one at a time."""
        return files.stream_for(task, path, self.flags, partial(self._note, path))

    def announce(self, *lines: str) -> None:
        """Tell the readings that have not been told, and then `lines`."""
        for line in *self._readings[self._told :], *dict.fromkeys(lines):
            say(line)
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

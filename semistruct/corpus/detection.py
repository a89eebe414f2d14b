"""Deciding what a file is. The evidence, in order: flags, header and extension, task, content."""

from collections.abc import Iterator
from pathlib import PurePath

from semistruct.corpus import column_layout, table
from semistruct.corpus.column_roles import UnclearColumnsError
from semistruct.corpus.columns import Columns
from semistruct.corpus.conllu import Conllu, ShortConllx
from semistruct.corpus.evidence import Choice, Fit, Flags, Task
from semistruct.corpus.json_lines import JsonLines
from semistruct.corpus.penn import Penn
from semistruct.corpus.running_text import Plain, Tagged
from semistruct.corpus.sentence import Format
from semistruct.corpus.text import FileError, Line

FORMATS: dict[str, Format] = {
    kind.name: kind for kind in (Plain(), Columns(), Tagged(), Conllu(), Penn())
}
FORMATS |= {"conllx": Conllu(), "jsonl": JsonLines()}

_FORMAT_BY_EXTENSION = {
    ".conllu": "conllu",
    ".conllx": "conllx",
    ".mrg": "penn",
    ".tree": "penn",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
}
# These say only how a table would be cut: CoNLL-U is saved as .tsv, and sentences as .csv.
_DELIMITERS_BY_EXTENSION = {
    ".csv": ',;\t"',
    ".tsv": '\t"',
    **dict.fromkeys([".conll", ".iob", ".iob2", ".bio", ".bmes"], "\t "),
}


def named(name: str) -> Format:
    """The format of this name, in its usual layout."""
    if name not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(sorted(FORMATS))}; got {name!r}")
    return FORMATS[name]


def detect(path: str, sample: list[Line], flags: Flags, task: Task) -> Format:
    """The format of the file that starts with `sample`. Raises `FileError` where it is unclear."""
    extension = PurePath(path.lower().removesuffix(".gz")).suffix
    delimiters = _DELIMITERS_BY_EXTENSION.get(extension, "")
    name = flags.format or _FORMAT_BY_EXTENSION.get(extension)
    if flags.columns != Choice():
        if flags.format not in (None, "columns", "jsonl"):
            raise FileError(path, None, f"columns can be chosen in a column file, not in {name}")
        name = flags.format or ("jsonl" if name == "jsonl" or JsonLines.fit(sample) else "columns")
    name = name or _by_content(path, sample, delimiters, task)
    try:
        if name == "columns":
            return column_layout.layout(table.tabulate(sample, delimiters), flags, task)
        if name == "jsonl":
            return JsonLines.for_sample(path, sample, flags.columns, task)
    except UnclearColumnsError as error:
        first = next((line.number for line in sample if not line.is_blank), 1)
        raise FileError(path, first + error.line_offset, str(error)) from None
    if name in ("conllu", "conllx") and ShortConllx.fit(sample):
        return ShortConllx()
    return named(name)


def _by_content(path: str, sample: list[Line], delimiters: str, task: Task) -> str:
    """The first format that fits as well as the task demands, a likely one sooner; else plain."""
    possible = []
    for name, fit in _fits(sample, delimiters, task):
        if fit >= _least_fit(name, task):
            if fit >= Fit.LIKELY:
                return name
            possible.append(name)
    if not possible:
        _check_plain(path, sample)
    return next(iter(possible), "plain")


def _fits(sample: list[Line], delimiters: str, task: Task) -> Iterator[tuple[str, Fit]]:
    """The stricter formats come first, and win where several would do."""
    yield "jsonl", JsonLines.fit(sample)
    yield "conllu", Conllu.fit(sample)
    yield "conllx", ShortConllx.fit(sample)
    yield "penn", Penn.fit(sample)
    yield "tagged", Tagged.fit(sample, task.tags)
    yield "columns", table.fit(table.tabulate(sample, delimiters), delimiters, task.tags)


def _least_fit(name: str, task: Task) -> Fit:
    """Plain text is no use to a task that needs annotation, and the safest where words will do."""
    if task.needs_only_words:
        return Fit.LIKELY if task.companion and task.companion.name == name else Fit.CERTAIN
    holds = ("tag", "head") if name == "columns" else FORMATS[name].holds
    return Fit.POSSIBLE if set(task.annotation) & set(holds) else Fit.LIKELY


def _check_plain(path: str, sample: list[Line]) -> None:
    """Any text reads as plain, so a damaged file of another kind must not pass for it."""
    lines = [line for line in sample if not line.is_blank]
    with_tabs = [line for line in lines if "\t" in line.text.strip()]
    trees = [line for line in lines if line.text.endswith("))") and Penn.fit([line]) == Fit.CERTAIN]
    for kind, name, suspects in ("tabs", "columns", with_tabs), ("brackets", "penn", trees):
        if 2 * len(suspects) >= len(lines) > 0:
            cause = (
                f"has {kind}, but fits no format that uses them; "
                f"give --format {name} or --format plain"
            )
            raise FileError(path, suspects[0].number, cause)

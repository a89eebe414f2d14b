"""Deciding what a file is. The evidence, in order: flags, header and extension, task, content."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath

from semistruct.corpus import column_layout, json_keys, misc_tags, row_layout, table
from semistruct.corpus.columns import Columns
from semistruct.corpus.conllu import COLUMN_NAMES, MISC, Conllu, ShortConllx
from semistruct.corpus.evidence import Choice, Fit, Flags, Task
from semistruct.corpus.grid import UnclearColumnsError
from semistruct.corpus.json_lines import JsonLines
from semistruct.corpus.penn import Penn
from semistruct.corpus.running_text import Plain, Tagged
from semistruct.corpus.sentence import Format
from semistruct.corpus.sentence_rows import SentenceRows
from semistruct.corpus.tag_shapes import are_known_tags
from semistruct.corpus.text import FileError, Line, split_words

FORMATS: dict[str, Format] = {
    kind.name: kind for kind in (Plain(), Columns(), Tagged(), Conllu(), Penn(), SentenceRows())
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
_PACKED = re.compile(r"(\.(gz|bz2|xz|zip))+$")
_SURE_SPAN_TAG = re.compile(r"[BI][-_][A-Z].*|.+[-_][BI]")


def named(name: str) -> Format:
    """The format of this name, in its usual layout."""
    if name not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(sorted(FORMATS))}; got {name!r}")
    return FORMATS[name]


def detect(path: str, sample: list[Line], flags: Flags, task: Task) -> Format:
    """The format of the file that starts with `sample`. Raises `FileError` where it is unclear."""
    try:
        return _detect(path, sample, flags, task)
    except UnclearColumnsError as error:
        first = next((line.number for line in sample if not line.is_blank), 1)
        raise FileError(path, first + error.line_offset, str(error)) from None


def _detect(path: str, sample: list[Line], flags: Flags, task: Task) -> Format:
    extension = PurePath(_PACKED.sub("", path.lower())).suffix
    delimiters = _DELIMITERS_BY_EXTENSION.get(extension, "")
    name = flags.format or _FORMAT_BY_EXTENSION.get(extension)
    is_object = next((line.text for line in sample if not line.is_blank), "").lstrip()[:2] == '{"'
    if flags.format == SentenceRows.name or not (name or is_object or Conllu.fit(sample)):
        found = row_layout.layout(sample, delimiters, flags, task)
        if found is not None:
            return found
    if flags.columns != Choice():
        if flags.format in (None, "conllu") and Conllu.fit(sample) == Fit.CERTAIN:
            flags = _with_conllu_columns(sample, flags)
            if isinstance(key := flags.columns.tag, str) and flags.columns == Choice(tag=key):
                return misc_tags.layout(sample, key, task)
        if flags.format not in (None, "columns", "jsonl"):
            raise FileError(path, None, f"columns can be chosen in a column file, not in {name}")
        name = flags.format or ("jsonl" if name == "jsonl" or JsonLines.fit(sample) else "columns")
    name = name or _by_content(path, sample, delimiters, task)
    if name == "columns":
        return column_layout.layout(table.tabulate(sample, delimiters), flags, task)
    if name == "jsonl":
        return replace(json_keys.layout(path, sample, flags, task), label_names=flags.tag_names)
    if name in ("conllu", "conllx") and ShortConllx.fit(sample):
        return ShortConllx()
    return named(name)


def _with_conllu_columns(sample: list[Line], flags: Flags) -> Flags:
    """`flags` with a number for the tags' column, if it has the name of one in CoNLL-U."""
    tag, names = flags.columns.tag, table.tabulate(sample).header or COLUMN_NAMES
    numbers = {name.lower(): number for number, name in enumerate(names, 1)}
    tag = numbers.get(tag.lower(), tag) if isinstance(tag, str) else tag
    if tag == MISC + 1:
        misc_tags.check_whole_cells(sample)
    return flags._replace(columns=flags.columns._replace(tag=tag))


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
        _check_is_no_uneven_table(path, sample)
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


def _check_is_no_uneven_table(path: str, sample: list[Line]) -> None:
    """Nor must rows of a word and its tag, where spaces part them and also stand within them."""
    rows = {line.number: split_words(line.text) for line in sample if not line.is_blank}
    if len(set(map(len, rows.values()))) < 2:
        return
    lasts = [row[-1] for row in rows.values() if len(row) > 1]
    outside = lasts.count("O")
    marked = sum(any(map(_SURE_SPAN_TAG.fullmatch, row[1:])) for row in rows.values())
    has_spans = (outside > 1 or (outside and marked) or marked == len(rows)) and (
        2 * (outside + marked) >= len(rows)
    )
    if has_spans or (len(lasts) == len(rows) > 2 and are_known_tags(lasts)):
        tagged = [row for row in rows.values() if row[-1] == "O"] or list(rows.values())
        width, _ = Counter(map(len, tagged)).most_common(1)[0]
        number = next(number for number, row in rows.items() if len(row) != width)
        cause = (
            f"lines end in tags, but this one has {len(rows[number])} columns and others have "
            f"{width}; if words or tags hold spaces, put tabs between them, or give --format plain"
        )
        raise FileError(path, number, cause)

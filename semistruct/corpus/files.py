"""Reading and writing corpora in any of the formats."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from semistruct.corpus import column_layout
from semistruct.corpus.column_layout import Choice
from semistruct.corpus.columns import Columns
from semistruct.corpus.conllu import Conllu
from semistruct.corpus.penn import Penn
from semistruct.corpus.running_text import Plain, Tagged
from semistruct.corpus.sentence import LONGEST_SENTENCE, Format, Sentence
from semistruct.corpus.text import FileError, FilePath, Line, read_lines

# From the simplest, which is what a sentence is written in if its own format will not do.
_FORMATS = {kind.name: kind for kind in (Plain(), Columns(), Tagged(), Conllu(), Penn())}
_FORMATS["conllx"] = Conllu()
FORMAT_NAMES = sorted(_FORMATS)
_SUFFIXES = {".conllu": "conllu", ".conllx": "conllu", ".mrg": "penn", ".tree": "penn"}
_SAMPLE_LINES = 2000
_NOT_DATA = ("readme", "license", "licence")


def read(
    path: FilePath,
    format: str | None = None,
    *,
    encoding: str | None = None,
    token_column: int | None = None,
    tag_column: int | None = None,
    feature_columns: Sequence[int] = (),
) -> list[Sentence]:
    """The sentences of a file, or of all the files under a folder in the order of their names.

    Args:
        path: The file or folder.
        format: "conllu", "conllx", "columns", "tagged", "penn" or "plain". By default it is told
            from the first lines.
        encoding: For a file that is not UTF-8 and has no byte-order mark.
        token_column: In a column file, where the words are, counting from 1.
        tag_column: Where the tags are.
        feature_columns: Where further inputs to a tagger are.

    Raises:
        FileError: With the file, the line and the cause, if it is malformed or has no sentence.
    """
    choice = Choice(token_column, tag_column, tuple(feature_columns))
    # Sentences hold no cycles, and the collector's passes over them would double the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return list(_sentences(Path(path), format, encoding, choice, LONGEST_SENTENCE))
    finally:
        if was_collecting:
            gc.enable()


def stream(
    path: FilePath,
    format: str | None = None,
    *,
    encoding: str | None = None,
    token_column: int | None = None,
    tag_column: int | None = None,
    feature_columns: Sequence[int] = (),
) -> Iterator[Sentence]:
    """As `read`, but one sentence at a time, and with no limit on its length."""
    choice = Choice(token_column, tag_column, tuple(feature_columns))
    return _sentences(Path(path), format, encoding, choice, float("inf"))


def dumps(sentences: Iterable[Sentence], format: str | None = None) -> str:
    r"""Sentences as text. By default each is in the format it was read in, if that holds it.

    >>> import semistruct as ss
    >>> sentence = ss.corpus.Sentence.from_forms(["fish", "swim"]).annotated("tag", ["N", "V"])
    >>> ss.corpus.dumps([sentence], "tagged")
    'fish/N swim/V\n'
    """
    sentences = list(sentences)
    needed = set().union(*map(_annotation, sentences))
    return "".join(format_for(sentence, needed, format).text(sentence) for sentence in sentences)


def write(path: FilePath, sentences: Iterable[Sentence], format: str | None = None) -> None:
    """Write `dumps(sentences, format)` to a file, in UTF-8."""
    Path(path).write_bytes(dumps(sentences, format).encode())


def format_for(sentence: Sentence, needed: set[str], name: str | None = None) -> Format:
    """The format `name`, or else the sentence's own, or the nearest with room for `needed`."""
    own = sentence._format
    if name is not None:
        return own if own and own.name == name else _named(name)
    preferred = [own, Tagged()] if own == Plain() else [own] if own else []
    for candidate in *preferred, *_FORMATS.values():
        if needed <= set(candidate.holds):
            return candidate
    raise ValueError("no format holds both heads and trees; name the one to write")


def _annotation(sentence: Sentence) -> set[str]:
    has_arcs = any(word.head is not None or word.relation for word in sentence.words)
    present = {"tag": any(sentence.tags), "head": has_arcs, "tree": sentence.tree is not None}
    return {name for name, is_present in present.items() if is_present}


def _named(name: str) -> Format:
    if name not in _FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMAT_NAMES)}; got {name!r}")
    return _FORMATS[name]


def _sentences(
    path: Path, name: str | None, encoding: str | None, choice: Choice, longest: float
) -> Iterator[Sentence]:
    first: Sentence | None = None
    for file in _files(path):
        lines = read_lines(file, encoding)
        sample = list(islice(lines, _SAMPLE_LINES))
        if all(line.is_blank for line in sample) and len(sample) < _SAMPLE_LINES:
            continue
        found = _detect(file, sample, name, choice)
        if first and first._format and first._format.name != found.name:
            cause = f"is in the {found.name} format, but {first.path} is {first._format.name}"
            raise FileError(file, 1, cause)
        for sentence in found.sentences(str(file), chain(sample, lines), longest):
            first = first or sentence
            yield sentence
    if first is None:
        raise FileError(path, None if path.is_dir() else 1, "no sentence found")


def _files(path: Path) -> list[Path]:
    def is_data(file: Path) -> bool:
        is_hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
        return file.is_file() and not is_hidden and not file.name.lower().startswith(_NOT_DATA)

    return sorted(filter(is_data, path.rglob("*"))) if path.is_dir() else [path]


def _detect(path: Path, sample: list[Line], name: str | None, choice: Choice) -> Format:
    is_certain = name is not None
    if choice != Choice():
        if name not in (None, "columns"):
            raise FileError(path, None, f"columns can be chosen in a column file, not in {name}")
        name = "columns"
    tests = {"conllu": Conllu.fits, "penn": Penn.fits, "tagged": Tagged.fits}
    guesses = (n for n, fits in (tests | {"columns": column_layout.fits}).items() if fits(sample))
    name = name or _SUFFIXES.get(path.suffix.lower()) or next(guesses, "plain")
    if name == "columns":
        return column_layout.layout(str(path), sample, choice, is_certain)
    if name == "plain" and not is_certain:
        _check_plain(path, sample)
    return _named(name)


def _check_plain(path: Path, sample: list[Line]) -> None:
    """Any text reads as plain, so a damaged file of another kind must not pass for it."""
    lines = [line for line in sample if not line.is_blank]
    for kind, suspects in [
        ("tabs", [line for line in lines if "\t" in line.text.strip()]),
        ("brackets", [line for line in lines if Penn.fits([line]) and line.text.endswith("))")]),
    ]:
        if 2 * len(suspects) >= len(lines) > 0:
            cause = f"has {kind}, but fits no format that uses them; give the format, even if plain"
            raise FileError(path, suspects[0].number, cause)

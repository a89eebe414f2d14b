"""Reading and writing corpora in any of the formats."""

import gc
import gzip
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from semistruct.corpus import byte_streams, detection, tag_numbers
from semistruct.corpus.columns import Columns
from semistruct.corpus.conllu import Conllu
from semistruct.corpus.evidence import Choice, Flags, Task
from semistruct.corpus.offsets import ENDS, UNITS, Counting
from semistruct.corpus.penn import Penn
from semistruct.corpus.running_text import Plain, Tagged
from semistruct.corpus.sentence import LONGEST_SENTENCE, Format, Sentence
from semistruct.corpus.text import FileError, FilePath, read_lines

FORMAT_NAMES = sorted(detection.FORMATS)
_SAMPLE_LINES = 2000
_NOT_DATA = ("readme", "license", "licence")

# It is told the format of each file, before the file's first sentence is read.
Observer = Callable[[Format], None]


def read(
    path: FilePath,
    format: str | None = None,
    *,
    encoding: str | None = None,
    token_column: int | str | None = None,
    tag_column: int | str | None = None,
    feature_columns: Sequence[int | str] = (),
    head_column: int | str | None = None,
    relation_column: int | str | None = None,
    sentence_column: int | str | None = None,
    tag_names: Sequence[str] = (),
    span_unit: str | None = None,
    span_ends: str | None = None,
) -> list[Sentence]:
    """The sentences of a file, or of all the files under a folder in the order of their names.

    Args:
        path: The file or folder, or "-" for standard input. Files may be packed with gzip, bzip2,
            xz or zip.
        format: "conllu", "conllx", "columns", "sentence-rows", "jsonl", "tagged", "penn" or
            "plain". By default it is told from the header, the extension and the first lines.
        encoding: For a file that is not UTF-8 and has no byte-order mark.
        token_column: Where the words are: a column from 1, a header's name or a JSON key.
        tag_column: Where the tags are. In CoNLL-U it may be a key of MISC.
        feature_columns: Where further inputs to a tagger are.
        head_column: Where the heads are.
        relation_column: Where their relations are.
        sentence_column: Where the ID is that changes with each sentence.
        tag_names: For tags that the file gives as numbers, their names from 0.
        span_unit: What the offsets of spans in JSON Lines count, "words" or "characters".
        span_ends: Whether their ends are "inclusive" or "exclusive". Like `span_unit`, it is
            needed only where the spans allow both.

    Raises:
        FileError: With the file, the line and the cause, if it is malformed, has no sentence, or
            could be read in two ways.
    """
    arcs = head_column, relation_column
    choice = Choice(token_column, tag_column, tuple(feature_columns), *arcs, sentence_column)
    return read_for(
        Task(), path, flags_of(format, encoding, choice, tag_names, span_unit, span_ends)
    )


def stream(
    path: FilePath,
    format: str | None = None,
    *,
    encoding: str | None = None,
    token_column: int | str | None = None,
    tag_column: int | str | None = None,
    feature_columns: Sequence[int | str] = (),
    head_column: int | str | None = None,
    relation_column: int | str | None = None,
    sentence_column: int | str | None = None,
    tag_names: Sequence[str] = (),
    span_unit: str | None = None,
    span_ends: str | None = None,
) -> Iterator[Sentence]:
    """As `read`, but one sentence at a time, and with no limit on its length."""
    arcs = head_column, relation_column
    choice = Choice(token_column, tag_column, tuple(feature_columns), *arcs, sentence_column)
    return stream_for(
        Task(), path, flags_of(format, encoding, choice, tag_names, span_unit, span_ends)
    )


def flags_of(
    format: str | None,
    encoding: str | None,
    choice: Choice,
    tag_names: Sequence[str],
    span_unit: str | None,
    span_ends: str | None,
) -> Flags:
    """The arguments of `read`, once they are checked."""
    for name, value, allowed in ("span_unit", span_unit, UNITS), ("span_ends", span_ends, ENDS):
        if value not in (None, *allowed):
            raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}; got {value!r}")
    names = tag_numbers.checked_names(tag_names)
    return Flags(format, encoding, choice, names, Counting(span_unit, span_ends))


def read_for(
    task: Task, path: FilePath, flags: Flags, observe: Observer | None = None
) -> list[Sentence]:
    """`read`, with the task as further evidence of the format."""
    # Sentences hold no cycles, and the collector's passes over them would double the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return list(stream_for(task, path, flags, observe, LONGEST_SENTENCE))
    finally:
        if was_collecting:
            gc.enable()


def stream_for(
    task: Task,
    path: FilePath,
    flags: Flags,
    observe: Observer | None = None,
    longest: float = float("inf"),
) -> Iterator[Sentence]:
    """`stream`, with the task as further evidence of the format."""
    first: Sentence | None = None
    task = task._replace(tags=task.tags.union(map(str, range(len(flags.tag_names)))))
    for file in _files(path):
        name, lines = byte_streams.name_of(file), read_lines(file, flags.encoding)
        sample = list(islice(lines, _SAMPLE_LINES))
        if all(line.is_blank for line in sample) and len(sample) < _SAMPLE_LINES:
            continue
        found = detection.detect(name, sample, flags, task)
        if first is not None and first._format and first._format.name != found.name:
            cause = f"is in the {found.name} format, but {first.path} is {first._format.name}"
            raise FileError(name, 1, cause)
        if observe:
            observe(found)
        task = task._replace(companion=task.companion or found)
        for sentence in found.sentences(name, chain(sample, lines), longest):
            first = sentence if first is None else first
            yield tag_numbers.named(sentence, flags.tag_names)
    if first is None:
        line = None if _is_folder(path) else 1
        raise FileError(byte_streams.name_of(path), line, "no sentence found")


def dumps(sentences: Iterable[Sentence], format: str | None = None) -> str:
    r"""Sentences as text. By default each is in the format it was read in, if that holds it.

    >>> import semistruct as ss
    >>> sentence = ss.corpus.Sentence.from_forms(["fish", "swim"]).annotated("tag", ["N", "V"])
    >>> ss.corpus.dumps([sentence], "tagged")
    'fish/N swim/V\n'
    """
    sentences = list(sentences)
    needed = set().union(*map(annotation_of, sentences))
    return "".join(text_of(sentence, needed, format) for sentence in sentences)


def write(path: FilePath, sentences: Iterable[Sentence], format: str | None = None) -> None:
    """Write `dumps(sentences, format)` to a file, in UTF-8. A name in `.gz` is gzipped."""
    data = dumps(sentences, format).encode()
    is_packed = Path(path).suffix.lower() == ".gz"
    Path(path).write_bytes(gzip.compress(data, mtime=0) if is_packed else data)


def text_of(sentence: Sentence, needed: set[str], name: str | None = None) -> str:
    """In the format `name`, or else the sentence's own, or the nearest with room for `needed`."""
    found = _format_for(sentence, needed, name)
    return found.text(tag_numbers.numbered(sentence) if found is sentence._format else sentence)


def _format_for(sentence: Sentence, needed: set[str], name: str | None) -> Format:
    own = sentence._format
    if name is not None:
        return own if own and own.name == name else detection.named(name)
    preferred = [own, Tagged()] if own == Plain() else [own or Plain()]
    for candidate in *preferred, Columns(), Conllu(), Penn():
        if needed <= set(candidate.holds):
            return candidate
    raise ValueError("no format holds both heads and trees; name the one to write")


def annotation_of(sentence: Sentence) -> set[str]:
    """The kinds that it has, of "tag", "head" and "tree"."""
    has_arcs = any(word.head is not None or word.relation for word in sentence.words)
    present = {"tag": any(sentence.tags), "head": has_arcs, "tree": sentence.tree is not None}
    return {name for name, is_present in present.items() if is_present}


def _is_folder(path: FilePath) -> bool:
    return path != byte_streams.STANDARD_INPUT and Path(path).is_dir()


def _files(path: FilePath) -> Sequence[FilePath]:
    def is_data(file: Path) -> bool:
        is_hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
        return file.is_file() and not is_hidden and not file.name.lower().startswith(_NOT_DATA)

    if path == byte_streams.STANDARD_INPUT:
        return [path]
    return sorted(filter(is_data, Path(path).rglob("*"))) if _is_folder(path) else [Path(path)]

"""A sentence, with whatever annotation it has, and what every file format must do with one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

from semistruct.corpus import drawing, svg
from semistruct.corpus.text import FileError, Line
from semistruct.corpus.transforms import TRACE
from semistruct.corpus.tree import Tree

LONGEST_SENTENCE = 10_000


@dataclass(frozen=True, slots=True)
class Word:
    """A word and its annotation, which is None where absent.

    `head` is 0 for the root. `features` are further inputs to a tagger. `line` is in its file.
    """

    form: str
    tag: str | None = None
    head: int | None = None
    relation: str | None = None
    features: tuple[str, ...] = field(default=(), kw_only=True)
    line: int | None = field(default=None, kw_only=True, compare=False)


@dataclass(frozen=True, slots=True)
class Sentence:
    """Words, and perhaps their constituency tree. One from a file remembers how it was written.

    >>> import semistruct as ss
    >>> ss.corpus.Sentence.from_forms(["fish", "swim"]).annotated("tag", ["N", "V"]).tags
    ['N', 'V']
    """

    words: tuple[Word, ...]
    tree: Tree | None = field(default=None, kw_only=True)
    path: str = field(default="<memory>", kw_only=True, compare=False)
    _lines: tuple[Line, ...] = field(default=(), kw_only=True, compare=False, repr=False)
    _format: Format | None = field(default=None, kw_only=True, compare=False, repr=False)
    # The fields of its words that were set after it was read.
    _changed: frozenset[str] = field(default=frozenset(), kw_only=True, compare=False, repr=False)
    # The places of the words that its file marks as not to be scored.
    _unscored: frozenset[int] = field(default=frozenset(), kw_only=True, compare=False, repr=False)
    # The names of its tags, where its file has their numbers.
    _tag_names: tuple[str, ...] = field(default=(), kw_only=True, compare=False, repr=False)

    def __setstate__(self, state: list[Any]) -> None:
        # A pickle may be older than the last fields.
        for place, known in enumerate(fields(self)):
            value = state[place] if place < len(state) else known.default
            object.__setattr__(self, known.name, value)

    @classmethod
    def from_forms(cls, forms: Iterable[str]) -> Self:
        """A sentence with no annotation."""
        if isinstance(forms, str):
            raise ValueError(f"expected a list of words; got the string {forms[:40]!r}. Split it")
        return cls(tuple(map(Word, forms)))

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        """The words of `tree` with their tags. Traces are not words."""
        leaves = zip(tree.leaves(), leaf_tags(tree), strict=True)
        return cls(tuple(Word(*leaf) for leaf in leaves if leaf[1] != TRACE), tree=tree)

    @property
    def forms(self) -> list[str]:
        """The words as they are written."""
        return [word.form for word in self.words]

    @property
    def tags(self) -> list[Any]:
        """Each word's tag, or None."""
        return [word.tag for word in self.words]

    @property
    def heads(self) -> list[Any]:
        """Each word's head, or None."""
        return [word.head for word in self.words]

    @property
    def line(self) -> int | None:
        """Where it starts in its file."""
        return self.words[0].line if self.words else None

    def annotated(self, field: str, values: Sequence[Any]) -> Self:
        """The sentence with one field of each word set: "tag", "head", "relation" or "features"."""
        if len(values) != len(self):
            raise ValueError(f"expected a {field} for each of {len(self)} words; got {len(values)}")
        pairs = zip(self.words, values, strict=True)
        words = tuple(replace(word, **{field: value}) for word, value in pairs)
        return replace(self, words=words, _changed=self._changed | {field})

    def __len__(self) -> int:
        return len(self.words)

    def _drawing(self) -> drawing.Drawing:
        """Its words and tags, under those arcs that lead from the root or from another word."""
        arcs = [
            drawing.Arc(word.head, position, word.relation or "")
            for position, word in enumerate(self.words, 1)
            if word.head is not None and word.head != position and 0 <= word.head <= len(self)
        ]
        return drawing.of_arcs(self.forms, self.tags, arcs)

    def _repr_svg_(self) -> str | None:
        if self.tree is not None and all(head is None for head in self.heads):
            return self.tree._repr_svg_()
        return svg.to_svg(self._drawing()) if self.words else None


class Place(NamedTuple):
    """A column or a key, as a flag would give it, and its name if it has one."""

    column: int | str
    name: str = ""

    @classmethod
    def of(cls, index: int, header: Sequence[str] | None) -> Self:
        """That of a table's column, counted from 0."""
        return cls(index + 1, header[index] if header else "")

    def __str__(self) -> str:
        is_named = self.name and self.name != self.column
        return f"{self.column} ({self.name})" if is_named else str(self.column)


class Format(ABC):
    """A way to write sentences down."""

    name: ClassVar[str]

    @property
    @abstractmethod
    def holds(self) -> tuple[str, ...]:
        """The kinds of annotation that it has room for, of "tag", "head" and "tree"."""

    @property
    @abstractmethod
    def description(self) -> str:
        """What a file in it is taken to be, in a few words."""

    @abstractmethod
    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """Each sentence in turn. Raises `FileError` at a fault, or past `longest` words."""

    @abstractmethod
    def text(self, sentence: Sentence) -> str:
        """The sentence with its present annotation, and all else as this format had it."""

    @property
    def tag_place(self) -> Place | None:
        """Where it reads the tags, if it could read them elsewhere."""
        return None

    def columns(self, sentence: Sentence) -> dict[Place, list[str | None]]:
        """All that could be annotation in the lines of a sentence that it read, a value a word."""
        return {}


def leaf_tags(tree: Tree) -> list[str | None]:
    """For each leaf, the label above it, unless it has siblings there."""
    tags: list[str | None] = [None] * len(tree.leaves())
    for node, first, _ in tree.spans():
        if node.is_preterminal:
            tags[first] = node.label
    return tags


def check_length(path: str, words: Sequence[Word], longest: float, hint: str) -> None:
    """Raise `FileError` if a sentence that is being read has passed the limit."""
    if len(words) > longest:
        raise FileError(path, words[0].line, f"this sentence has over {longest:,} words; {hint}")


def check_writable(sentence: Sentence, cells: Iterable[str], separators: str) -> None:
    """Raise `FileError` for a cell that would not read back as itself."""
    for cell in cells:
        if not cell.strip(" ") == cell != "" or any(c in cell for c in separators + "\r\n"):
            raise FileError(sentence.path, sentence.line, f"this format cannot hold {cell!r}")


def check_heads(path: str, words: Sequence[Word]) -> None:
    """Raise `FileError` for a head that lies past the end of its sentence."""
    for word in words:
        if (word.head or 0) > len(words):
            end = f"word {len(words)}, on line {words[-1].line}"
            raise FileError(path, word.line, f"HEAD is {word.head}, but the sentence ends at {end}")


def parsed_head(path: str, line: int, cell: str) -> int | None:
    """The head that a cell names, which is None for `_`."""
    if cell != "_" and not (cell.isascii() and cell.isdecimal() and len(cell) < 10):
        raise FileError(path, line, f"HEAD must be a word's ID, 0 or _; found {cell[:20]!r}")
    return None if cell == "_" else int(cell)


def require(sentences: Sequence[Sentence], field: str, name: str) -> None:
    """Raise `FileError` at the first word that lacks `field`, which its file calls `name`."""
    for sentence in sentences:
        for word in sentence.words:
            if getattr(word, field) is None:
                cause = f"{word.form!r} has no {name}, and training needs one for every word"
                raise FileError(sentence.path, word.line, cause)


def require_some(sentences: Sequence[Sentence], field: str, name: str) -> None:
    """Raise `FileError` if there are words, and all lack `field`, which their file calls `name`."""
    words = [word for sentence in sentences for word in sentence.words]
    if words and all(getattr(word, field) is None for word in words):
        cause = f"{words[0].form!r} has no {name}, and nor has any other word"
        raise FileError(sentences[0].path, words[0].line, cause)

"""A sentence, with whatever annotation it has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from semistruct.corpus.text import FileError


@dataclass(frozen=True, slots=True)
class Word:
    """A word and its annotation, which is None where absent. `head` is 0 for the root."""

    form: str
    tag: str | None = None
    head: int | None = None
    relation: str | None = None
    line: int | None = None


@dataclass(frozen=True, slots=True)
class Sentence:
    """Words and, if they came from a file, its name and its own lines by their numbers."""

    words: tuple[Word, ...]
    path: str = "<memory>"
    lines: tuple[tuple[int, str], ...] = ()

    @property
    def forms(self) -> list[str]:
        """The words as they are written."""
        return [word.form for word in self.words]

    def annotated(self, field: str, values: Sequence[Any]) -> Self:
        """The sentence with one field of each word set."""
        pairs = zip(self.words, values, strict=True)
        return replace(self, words=tuple(replace(word, **{field: value}) for word, value in pairs))

    def __len__(self) -> int:
        return len(self.words)


def require(sentences: Sequence[Sentence], field: str, name: str) -> None:
    """Raise `FileError` at the first word that lacks `field`, which its file calls `name`."""
    for sentence in sentences:
        for word in sentence.words:
            if getattr(word, field) is None:
                cause = f"{word.form!r} has no {name}, and training needs one for every word"
                raise FileError(sentence.path, word.line, cause)

"""Tags that a file gives as numbers: their names, and the number that stands for no label."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError

# PyTorch's losses skip this class, so data sets put it on words that are not to be scored.
NO_LABEL = "-100"
# Also as pandas writes a column that has gaps, and as Transformers calls a class with no name.
_NUMBER = re.compile(r"(?:LABEL_)?(-?[0-9]{1,9})(?:\.0)?")


def are_numbered(tags: Iterable[object]) -> bool:
    """Whether there are tags, and all are whole numbers."""
    distinct = set(tags) - {None}
    return bool(distinct) and all(_NUMBER.fullmatch(str(tag)) for tag in distinct)


def checked_names(names: Sequence[str]) -> tuple[str, ...]:
    """`names`, which are those of the classes from 0. Raises `ValueError` if they cannot be."""
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        example = "such as ['O', 'B-PER', 'I-PER']"
        raise ValueError(f"tag_names must list the classes from 0, {example}; got {names!r:.60}")
    if len(set(names)) < len(names):
        twice = next(name for place, name in enumerate(names) if name in names[:place])
        raise ValueError(f"the tag names have {twice!r} twice")
    return tuple(names)


def name_of(tag: str, names: Sequence[str]) -> str | None:
    """The name of a numbered tag, if it is one and has one."""
    match = _NUMBER.fullmatch(tag)
    return names[int(match[1])] if match and 0 <= int(match[1]) < len(names) else None


def named(sentence: Sentence, names: tuple[str, ...]) -> Sentence:
    """A sentence as it was read, with `names` for its numbers. Other tags stay as they are."""
    tags = sentence.tags
    if not names and NO_LABEL not in tags:
        return sentence
    is_numbered = not any(tags) or are_numbered(tags)

    def name(tag: str | None, line: int | None) -> str | None:
        if tag is None or tag == NO_LABEL:
            return None
        if not (names and is_numbered):
            return tag
        if (found := name_of(tag, names)) is None:
            cause = f"the tag {tag} has no name: the {len(names)} names are numbered from 0"
            raise FileError(sentence.path, line, cause)
        return found

    return replace(
        sentence,
        words=tuple(replace(word, tag=name(word.tag, word.line)) for word in sentence.words),
        _unscored=frozenset(place for place, tag in enumerate(tags) if tag == NO_LABEL),
        _tag_names=names if is_numbered else (),
    )


def numbered(sentence: Sentence) -> Sentence:
    """The inverse of `named`, for writing a sentence back."""
    names = sentence._tag_names
    if not (names or sentence._unscored):
        return sentence

    def number(place: int, tag: str | None) -> str | None:
        if tag is None:
            return NO_LABEL if place in sentence._unscored else None
        if tag not in names and names and not _NUMBER.fullmatch(tag):
            raise FileError(sentence.path, sentence.line, f"{tag!r} is not among the tag names")
        return str(names.index(tag)) if tag in names else tag

    return sentence.annotated("tag", [number(*entry) for entry in enumerate(sentence.tags)])

"""Words from a list of their forms and lists of their annotation, as a record has them."""

import re
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

from semistruct.corpus.sentence import Word, check_heads, check_length, parsed_head
from semistruct.corpus.text import FileError

SURROGATE = re.compile("[\ud800-\udfff]")


class Listed(NamedTuple):
    """A value for each word, or None if no list was found; and where, as in "under 'tags'"."""

    where: str
    values: Sequence[Any] | None


def words_of(
    path: str,
    line: int,
    longest: float,
    forms: Listed,
    annotation: Sequence[Listed | None],
    features: Sequence[Listed],
) -> tuple[Word, ...]:
    """`annotation` has the tags, heads and relations. Raises `FileError` unless all lists fit."""
    if forms.values is None:
        raise FileError(path, line, f"expected a list of words {forms.where}")
    for number, form in enumerate(forms.values, 1):
        if form is None or form == "":
            fault = "is null" if form is None else "is an empty string"
            cause = f"word {number} {forms.where} {fault}; remove it with its tag, or fill it in"
            raise FileError(path, line, cause)
    length = len(forms.values)

    def texts(listed: Listed | None) -> Sequence[Any]:
        if listed is None:
            return list(repeat(None, length))
        if listed.values is None or len(listed.values) != length:
            found = "no list" if listed.values is None else len(listed.values)
            cause = f"expected a value {listed.where} for each of the {length} words, found {found}"
            raise FileError(path, line, cause)
        values = [None if value is None else str(value) for value in listed.values]
        if SURROGATE.search("".join(filter(None, values))):
            raise FileError(path, line, f"a value {listed.where} has half of a surrogate pair")
        return values

    words = tuple(
        Word(
            form,
            tag,
            parsed_head(path, line, head or "_"),
            relation,
            features=tuple(value or "_" for value in others),
            line=line,
        )
        for form, tag, head, relation, *others in zip(
            *map(texts, (forms, *annotation, *features)), strict=True
        )
    )
    check_length(path, words, longest, "split it")
    check_heads(path, words)
    return words

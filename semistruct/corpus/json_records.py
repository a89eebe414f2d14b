"""A line of JSON Lines as a record, and what its values can hold."""

import json
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeGuard

from semistruct.corpus import offsets
from semistruct.corpus.cell_lists import Listing, listing_of
from semistruct.corpus.tag_shapes import are_integers
from semistruct.corpus.text import FileError, Line

Record: TypeAlias = dict[str, Any]


def parsed(path: str, line: Line) -> Record:
    """The object on a line. Raises `FileError` if there is none."""
    try:
        record = json.loads(line.text)
    except (ValueError, RecursionError) as error:
        reason = error.msg if isinstance(error, json.JSONDecodeError) else "it is too large"
        raise FileError(path, line.number, f"expected a JSON object a line: {reason}") from None
    if not isinstance(record, dict):
        raise FileError(path, line.number, 'expected a JSON object a line, as in {"tokens": [...]}')
    return record


def is_flat_list(value: Any) -> TypeGuard[list[Any]]:
    """Whether it lists strings, whole numbers and nulls."""
    return isinstance(value, list) and all(v is None or type(v) in (str, int) for v in value)


def values_in(value: Any) -> list[Any] | None:
    """What a list holds, even one that is printed in a string; or a string between its spaces."""
    if isinstance(value, str):
        return _listing(value).items(value)
    return value if is_flat_list(value) else None


def _listing(text: str) -> Listing:
    found = listing_of([text]) if text.startswith("[") else Listing()
    return found if found.brackets and found.items(text) is not None else Listing()


def forms_in(value: Any, text: str | None, splits_signs: bool) -> list[Any] | None:
    """As `values_in`, for words. Each may be an object with its text, or its place in `text`."""

    def form(token: dict[str, Any]) -> Any:
        start, end = token.get("start"), token.get("end")
        is_placed = text is not None and type(start) is type(end) is int
        return token.get("text", text[start:end] if text and is_placed else token)

    if isinstance(value, str) and splits_signs:
        return offsets.tokenised(value)
    if isinstance(value, list) and all(isinstance(token, dict) for token in value):
        value = list(map(form, value))
    return values_in(value)


def is_bracketed(value: Any) -> bool:
    """Whether it is a string that starts as a tree does."""
    return isinstance(value, str) and value.lstrip().startswith("(")


def typed_like(old: Any, values: Sequence[Any]) -> Any:
    """`values` as `old` had them: numbers stay numbers, and a string of tags stays a string."""
    texts = [None if value is None else str(value) for value in values]
    listed = values_in(old) or []
    if texts == [None if value is None else str(value) for value in listed]:
        return old
    if isinstance(old, str) and all(text and text.split() == [text] for text in texts):
        return _listing(old).cell(list(filter(None, texts)))
    if any(isinstance(value, str) for value in listed):
        return texts
    were_numbers = any(isinstance(value, int) for value in listed)
    if were_numbers and are_integers([text for text in texts if text is not None]):
        return [None if text is None else int(text) for text in texts]
    return list(values)

"""The value of `--tag-names`: the names themselves, or a file that has them."""

import json
import os
from typing import Any

from semistruct.corpus.text import FileError, read_lines


def tag_names(text: str, encoding: str | None) -> list[str]:
    """The names of the classes from 0. Raises `ValueError` if `text` does not give them."""
    if not os.path.isfile(text):
        names = _listed(text)
        if len(names) < 2:
            cause = "is no file, and no list of names such as O,B-PER,I-PER"
            raise ValueError(f"--tag-names {text!r} {cause}")
        return names
    lines = [line.text.strip() for line in read_lines(text, encoding) if not line.is_blank]
    try:
        found = _in_json(json.loads("\n".join(lines)))
    except (ValueError, RecursionError):
        found = _listed(lines[0]) if len(lines) == 1 else _in_lines(lines)
    if not found:
        cause = "expected a tag's name a line, or JSON that lists them or numbers them from 0"
        raise FileError(text, None, cause)
    return found


def _listed(text: str) -> list[str]:
    """With commas or spaces between them, perhaps as Python prints a list."""
    text = text.strip().removeprefix("[").removesuffix("]") if "'" in text or '"' in text else text
    return [name.strip().strip("'\"") for name in text.split("," if "," in text else None)]


def _in_lines(lines: list[str]) -> list[str] | None:
    """A name a line, perhaps with its number before or after it."""
    if any(line[:1] == "{" or line == "[" for line in lines):
        return None
    rows = [line.replace(",", " ").split() for line in lines]
    if all(len(row) == 2 for row in rows):
        return _in_json(dict(map(tuple, rows))) or lines  # type: ignore[arg-type]
    return lines


def _in_json(value: Any) -> list[str] | None:
    """A list, a map to or from the numbers, or a model's configuration with `id2label`."""
    if isinstance(value, list):
        return value if all(isinstance(name, str) for name in value) else None
    if not isinstance(value, dict):
        return None
    for key in "id2label", "label2id", "names":
        if key in value:
            return _in_json(value[key])
    numbers = list(map(str, range(len(value))))
    for names in value, {str(number): name for name, number in value.items()}:
        if names.keys() == set(numbers):
            return _in_json([names[number] for number in numbers])
    return None

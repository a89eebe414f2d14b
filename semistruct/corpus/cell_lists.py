"""A cell that holds a value for each word: `B-PER O`, `B-PER,O`, or a list as Python prints it."""

import ast
import json
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from semistruct.corpus.tag_shapes import MOST, are_integers, look_like_tags
from semistruct.corpus.text import split_words

# NumPy prints its arrays with no commas, and over several lines.
_ITEM = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^\s,'"\[\]()]+)(?:\s*,\s*|\s+|$)""")
_NESTED = re.compile(r"\[\s*[\[({\]]")
_NOTHING = ("None", "null", "nan")


class Listing(NamedTuple):
    """What stands between a cell's values, around them all, and around each.

    With no `separator`, each character is a value.
    """

    separator: str = " "
    brackets: str = ""
    quote: str = ""

    def items(self, cell: str) -> list[str] | None:
        """The values in a cell, or None if it is not written in this way."""
        if self.brackets and cell:
            return _listed(cell, self.brackets)
        if not self.separator:
            return list(cell)
        if self.separator == " " or not cell:
            return split_words(cell.replace("\n", " "))
        return [item.strip(" ") for item in cell.split(self.separator.strip())]

    def cell(self, items: Sequence[str]) -> str:
        """The inverse of `items`, if no item holds what separates them."""
        if not self.brackets:
            return self.separator.join(items)
        if self.quote == '"':
            items = [json.dumps(item, ensure_ascii=False) for item in items]
        elif self.quote or not are_integers(items):
            items = list(map(repr, items))
        return self.brackets[0] + self.separator.join(items) + self.brackets[1]


def listing_of(cells: Sequence[str]) -> Listing:
    """The way in which a column's cells are written."""
    cells = list(filter(None, cells))
    for brackets in "[]", "()":
        lists = [cell for cell in cells if _listed(cell, brackets) and _is_code(cell)]
        if lists and 2 * (len(lists) + cells.count(brackets)) >= len(cells):
            starts = {cell[1:].lstrip()[0] for cell in lists}
            quote = "'" if "'" in starts else '"' if '"' in starts else ""
            has_commas = any("," in _ITEM.sub(lambda m: m[0][len(m[1]) :], c[1:-1]) for c in lists)
            is_array = not has_commas and any(len(_listed(c, brackets) or ()) > 1 for c in lists)
            return Listing(" " if is_array else ", ", brackets, quote)
    if cells and all(_NESTED.match(cell) for cell in cells):
        return Listing(", ", "[]")
    has_spaces = any(" " in cell for cell in cells)
    for separator in ", ", ",", "|", ";":
        holders = [cell for cell in cells if separator in cell]
        items = [item for cell in holders for item in cell.split(separator)]
        # Commas are words too, and so are their tags.
        is_tight = all(item == item.strip() != "" for item in items)
        is_usual = len(holders) >= MOST * sum(" " in cell or cell in holders for cell in cells)
        are_tags = look_like_tags(items) or are_integers(items)
        if holders and is_tight and is_usual and (are_tags or not has_spaces):
            return Listing(separator)
    return Listing()


def _is_code(cell: str) -> bool:
    """Prose has brackets too, as in `[sic]`."""
    inner = cell[1:-1].strip()
    return inner[0] in "'\"" or "," in inner or are_integers(inner.split())


def _listed(cell: str, brackets: str) -> list[str] | None:
    if cell[:1] + cell[-1:] != brackets:
        return None
    inner, position, items = cell[1:-1].strip(), 0, []
    while position < len(inner):
        match = _ITEM.match(inner, position)
        # NumPy leaves the middle of a long array out.
        if not match or match[1] == "..." or (item := _unquoted(match[1])) is None:
            return None
        items.append(item)
        position = match.end()
    return items


def _unquoted(item: str) -> str | None:
    if item[0] not in "'\"":
        return "_" if item in _NOTHING else item
    if "\\" not in item:
        return item[1:-1]
    for parse in json.loads, ast.literal_eval:
        try:
            # Python warns of an escape that it does not know.
            with warnings.catch_warnings(action="ignore"):
                return parse(item)
        except (ValueError, SyntaxError):
            continue
    return None

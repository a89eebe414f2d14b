"""JSON Lines: an object a sentence, with a list of its words and lists of their annotation."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Self, TypeGuard

from semistruct.corpus import column_roles
from semistruct.corpus.column_names import named, role_of
from semistruct.corpus.column_roles import Grid, UnclearColumnsError
from semistruct.corpus.evidence import Choice, Fit, Task
from semistruct.corpus.sentence import (
    Format,
    Sentence,
    Word,
    check_heads,
    check_length,
    parsed_head,
)
from semistruct.corpus.tag_shapes import are_integers, are_known_tags
from semistruct.corpus.text import FileError, Line
from semistruct.corpus.tree import Tree

# Also a whole document of JSON, which is then refused and not taken for words.
_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*\[\s*(\[\s*)?"[^"]*"\s*,\s*"')
_SURROGATE = re.compile("[\ud800-\udfff]")
_Record = dict[str, Any]


@dataclass(frozen=True)
class JsonLines(Format):
    """The keys of the lists. Annotation that has no key yet is written under a new one."""

    name = "jsonl"
    holds = ("tag", "head", "tree")

    token: str = "tokens"
    tag: str | None = None
    features: tuple[str, ...] = ()
    head: str | None = None
    relation: str | None = None

    @staticmethod
    def fit(sample: list[Line]) -> Fit:
        """How well a file that starts so fits this format."""
        start = " ".join(line.text[:1000] for line in sample[:20])
        return Fit.CERTAIN if _START.match(start) else Fit.NO

    @classmethod
    def for_sample(cls, path: str, sample: list[Line], choice: Choice, task: Task) -> Self:
        """With keys chosen as a header's names are. Raises `UnclearColumnsError`."""
        if any(isinstance(column, int) for column in (*choice, *choice.features)):
            raise UnclearColumnsError("JSON has keys and no column numbers; name each key")
        records = list(_records_before_a_fault(path, sample))
        lists = {key: None for r in records for key, value in r.items() if _is_flat_list(value)}
        keys = list(lists)
        given = column_roles.flagged(choice, keys, len(keys))
        if given.token is None and not named(keys, "token"):
            raise UnclearColumnsError(
                'expected a list of words under "tokens" or "words"; '
                "if it has another key, give that as --token-column"
            )
        grid = Grid([_rows(record, keys) for record in records], keys, is_keyed=True)
        # Other lists, such as offsets and masks, are the user's own.
        free = [c for c, key in enumerate(keys) if role_of(key) or are_known_tags(grid.column(c))]
        token, tag, features, head, relation, _ = column_roles.settle(grid, given, free, task)
        tag_key, head_key, relation_key = (
            None if column is None else keys[column] for column in (tag, head, relation)
        )
        return cls(
            keys[token or 0], tag_key, tuple(keys[c] for c in features), head_key, relation_key
        )

    @property
    def description(self) -> str:
        """See `Format.description`."""
        keys = {"words": self.token, "tags": self.tag, "heads": self.head}
        keys |= {"relations": self.relation, "features": " and ".join(self.features)}
        return "JSON Lines: " + ", ".join(f"{role} in {key}" for role, key in keys.items() if key)

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. An object with no words is a sentence with none."""
        for line in lines:
            if not line.is_blank:
                record = _parsed(path, line)
                words = self._words(path, line.number, record)
                check_length(path, words, longest, "split it")
                check_heads(path, words)
                tree = _tree(path, line.number, record.get("tree"), len(words))
                yield Sentence(words, tree=tree, path=path, _lines=(line,), _format=self)

    def _words(self, path: str, line: int, record: _Record) -> tuple[Word, ...]:
        forms = record.get(self.token)
        if not _is_flat_list(forms) or None in forms or "" in forms:
            raise FileError(path, line, f"expected a list of words under {self.token!r}")

        def cells(key: str | None) -> list[Any]:
            values = record.get(key) if key else None
            if values is None and key not in self.features:
                return [None] * len(forms)
            if not _is_flat_list(values) or len(values) != len(forms):
                cause = f"expected a value under {key!r} for each of the {len(forms)} words"
                raise FileError(path, line, cause)
            texts = [None if value is None else str(value) for value in values]
            if _SURROGATE.search("".join(filter(None, texts))):
                raise FileError(path, line, f"{key!r} has half of a surrogate pair")
            return texts

        keys = self.token, self.tag, self.head, self.relation, *self.features
        return tuple(
            Word(
                form,
                tag,
                parsed_head(path, line, head or "_"),
                relation,
                features=tuple(feature or "_" for feature in features),
                line=line,
            )
            for form, tag, head, relation, *features in zip(*map(cells, keys), strict=True)
        )

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`."""
        original = sentence._lines[0].text if sentence._format == self else "{}"
        record = json.loads(original)
        for name, key, new_key in [
            ("form", self.token, self.token),
            ("tag", self.tag, "tags"),
            ("head", self.head, "heads"),
            ("relation", self.relation, "relations"),
        ]:
            values = [getattr(word, name) for word in sentence.words]
            if key and (record.get(key) is not None or name == "form"):
                record[key] = _typed_like(record.get(key, []), values)
            elif any(value is not None for value in values):
                record[key or _unused(new_key, record)] = values
        if sentence.tree is not None:
            is_free = "tree" not in record or _is_bracketed(record["tree"])
            record["tree" if is_free else "predicted_tree"] = str(sentence.tree)
        if record == json.loads(original):
            return original + "\n"
        text = json.dumps(record, ensure_ascii=False)
        return (json.dumps(record) if _SURROGATE.search(text) else text) + "\n"


def _parsed(path: str, line: Line) -> _Record:
    try:
        record = json.loads(line.text)
    except (ValueError, RecursionError) as error:
        reason = error.msg if isinstance(error, json.JSONDecodeError) else "it is too large"
        raise FileError(path, line.number, f"expected a JSON object a line: {reason}") from None
    if not isinstance(record, dict):
        raise FileError(path, line.number, 'expected a JSON object a line, as in {"tokens": [...]}')
    return record


def _records_before_a_fault(path: str, sample: list[Line]) -> Iterator[_Record]:
    """A fault after the first line is left for reading to report, after the sentences before it."""
    for count, line in enumerate(line for line in sample if not line.is_blank):
        try:
            yield _parsed(path, line)
        except FileError:
            if not count:
                raise
            return


def _is_flat_list(value: Any) -> TypeGuard[list[Any]]:
    return isinstance(value, list) and all(v is None or type(v) in (str, int) for v in value)


def _rows(record: _Record, keys: list[str]) -> list[list[str]]:
    lists = [value if _is_flat_list(value := record.get(key)) else [] for key in keys]
    return [["_" if cell is None else str(cell) for cell in row] for row in zip_longest(*lists)]


def _is_bracketed(value: Any) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("(")


def _tree(path: str, line: int, text: Any, length: int) -> Tree | None:
    if not _is_bracketed(text):
        return None
    try:
        tree = Tree.from_string(text)
    except ValueError as error:
        raise FileError(path, line, f"the tree does not read: {error}") from None
    if (found := len(Sentence.from_tree(tree))) != length:
        raise FileError(path, line, f"the tree has {found} words, but the sentence has {length}")
    return tree


def _typed_like(old: list[Any], values: list[Any]) -> list[Any]:
    """Numbered classes stay numbers, and heads that were strings stay strings."""
    texts = [None if value is None else str(value) for value in values]
    if texts == [None if value is None else str(value) for value in old]:
        return old
    if any(isinstance(value, str) for value in old):
        return texts
    were_numbers = any(isinstance(value, int) for value in old)
    if were_numbers and are_integers([text for text in texts if text is not None]):
        return [None if text is None else int(text) for text in texts]
    return values


def _unused(key: str, record: _Record) -> str:
    return f"predicted_{key}" if key in record else key

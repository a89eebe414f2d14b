"""JSON Lines: an object a sentence, with its words or its text, and their annotation."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from semistruct.corpus import json_records, offsets
from semistruct.corpus.evidence import Fit
from semistruct.corpus.json_records import Record, is_bracketed, typed_like, values_in
from semistruct.corpus.offsets import Counting, Passage, Placed
from semistruct.corpus.sentence import Format, Place, Sentence, Word
from semistruct.corpus.tag_numbers import are_numbered, name_of
from semistruct.corpus.text import FileError, Line
from semistruct.corpus.tree import Tree
from semistruct.corpus.word_lists import SURROGATE, Listed, words_of
from semistruct.distributions.shared.checks import warn_caller

# Also a whole document of JSON, which is then refused and not taken for words.
_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"]*"\s*:|\s*\[\s*(\[\s*)?"[^"]*"\s*,\s*["{]')
_CUT = "cut a word, and are widened to whole words"
_OVERLAPPED = "overlap a longer or an earlier one, and are left out"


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
    tree: str = "tree"
    # The key of the text that the words came from. It is `token` where they are not listed.
    source: str | None = None
    # Whether that text is cut around its punctuation, and not at spaces alone.
    splits_signs: bool = False
    # Whether `tag` lists spans, and not a tag for each word. Spans are never rewritten.
    has_spans: bool = False
    counting: Counting | None = None
    # The names of the spans' labels, where those are numbers.
    label_names: tuple[str, ...] = ()
    # Whether annotation that does not fit the words is passed over.
    needs_only_words: bool = False

    @staticmethod
    def fit(sample: list[Line]) -> Fit:
        """How well a file that starts so fits this format."""
        start = " ".join(line.text[:1000] for line in sample[:20])
        return Fit.CERTAIN if _START.match(start) else Fit.NO

    @property
    def description(self) -> str:
        """See `Format.description`."""
        words = "text, split at spaces and signs," if self.splits_signs else "words"
        keys = {words: self.token, str(self.counting) if self.has_spans else "tags": self.tag}
        keys |= {"heads": self.head, "relations": self.relation}
        keys |= {"trees": self.tree * (self.tree != JsonLines.tree)}
        keys |= {"features": " and ".join(self.features)}
        return "JSON Lines: " + ", ".join(f"{role} in {key}" for role, key in keys.items() if key)

    @property
    def tag_place(self) -> Place | None:
        """See `Format.tag_place`."""
        return None if self.tag is None else Place(self.tag, self.tag)

    def forms(self, record: Record) -> list[Any] | None:
        """A record's words, or None if it has none where they should be."""
        return json_records.forms_in(record.get(self.token), self._text(record), self.splits_signs)

    def passage(self, record: Record) -> Passage:
        """What the offsets of a record's spans count."""
        return Passage(list(map(str, self.forms(record) or ())), self._text(record))

    def _text(self, record: Record) -> str | None:
        text = record.get(self.source or "")
        return text if isinstance(text, str) else None

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`. An object with no words is a sentence with none."""
        total, changed = 0, {_CUT: list[int](), _OVERLAPPED: list[int]()}
        for line in lines:
            if line.is_blank:
                continue
            record = json_records.parsed(path, line)
            words = self._words(path, line.number, record, longest)
            if self.has_spans:
                try:
                    spans = self._spans(record, self.tag or "")
                except ValueError as error:
                    raise FileError(path, line.number, f"under {self.tag!r}, {error}") from None
                tags, overlaps = offsets.as_tags(spans, len(words))
                words = tuple(replace(w, tag=tag) for w, tag in zip(words, tags, strict=True))
                total += len(spans)
                changed[_CUT] += [line.number for span in spans if span.cuts_a_word]
                changed[_OVERLAPPED] += [line.number] * overlaps
            tree = self._tree(path, line.number, record.get(self.tree), len(words))
            yield Sentence(words, tree=tree, path=path, _lines=(line,), _format=self)
        for fate, found in changed.items():
            if found:
                count = f"{len(found):,} of {total:,} spans"
                warn_caller(f"{path}: {count} {fate}; the first is on line {found[0]}")

    def _words(self, path: str, line: int, record: Record, longest: float) -> tuple[Word, ...]:
        def listed(key: str) -> Listed:
            return Listed(f"under {key!r}", values_in(record.get(key)))

        forms = Listed(f"under {self.token!r}", self.forms(record))
        keys = None if self.has_spans else self.tag, self.head, self.relation
        annotation = [listed(key) if key and record.get(key) is not None else None for key in keys]
        features = list(map(listed, self.features))
        try:
            return words_of(path, line, longest, forms, annotation, features)
        except FileError:
            if not self.needs_only_words:
                raise
            return words_of(path, line, longest, forms, [None] * len(keys), features)

    def _spans(self, record: Record, key: str) -> list[Placed]:
        """A record without the key has no spans."""
        spans = offsets.parsed(record.get(key) or [])
        if spans is None or self.counting is None:
            raise ValueError('expected spans such as [0, 2, "PER"]')
        spans = [s._replace(label=name_of(s.label, self.label_names) or s.label) for s in spans]
        return offsets.placed(self.passage(record), spans, self.counting)

    def _tree(self, path: str, line: int, text: Any, length: int) -> Tree | None:
        if not is_bracketed(text):
            return None
        try:
            tree = Tree.from_string(text)
            found = len(Sentence.from_tree(tree))
            cause = f"the tree has {found} words, but the sentence has {length}"
            if found == length:
                return tree
        except ValueError as error:
            cause = f"the tree does not read: {error}"
        if self.needs_only_words:
            return None
        raise FileError(path, line, cause)

    def columns(self, sentence: Sentence) -> dict[Place, list[str | None]]:
        """See `Format.columns`."""
        record, found = json.loads(sentence._lines[0].text), dict[Place, list[str | None]]()
        for key, value in record.items():
            values: list[Any] | None = values_in(value)
            if not values and isinstance(value, list):
                with suppress(ValueError):
                    values, _ = offsets.as_tags(self._spans(record, key), len(sentence))
            is_input = key in (self.token, self.source, *self.features)
            if values and len(values) == len(sentence) and not is_input:
                found[Place(key, key)] = [None if v is None else str(v) for v in values]
        return found

    def text(self, sentence: Sentence) -> str:
        """See `Format.text`."""
        original = sentence._lines[0].text if sentence._format == self else "{}"
        record = json.loads(original)
        if [str(form) for form in self.forms(record) or ()] != sentence.forms or not record:
            record[self.token] = typed_like(record.get(self.token, []), sentence.forms)
        has_tags_as_read = self.has_spans and sentence.tags == self.columns(sentence).get(
            Place(self.tag or "", self.tag or ""), ["O"] * len(sentence)
        )
        for field, key in ("tag", self.tag), ("head", self.head), ("relation", self.relation):
            values = [getattr(word, field) for word in sentence.words]
            old = values_in(record.get(key))
            is_spans = field == "tag" and self.has_spans
            if key and old is not None and len(old) == len(values) and not is_spans:
                record[key] = typed_like(record[key], values)
            elif any(value is not None for value in values) and not (is_spans and has_tags_as_read):
                if self.splits_signs:
                    # No reader could tell from the text alone which words the values are for.
                    record.setdefault("tokens", sentence.forms)
                if field == "tag" and sentence._tag_names and are_numbered(values):
                    values = typed_like([0], values)
                is_open = key is not None and record.get(key) is None and not is_spans
                record[key if is_open else _unused(f"{field}s", record)] = values
        if sentence.tree is not None:
            is_free = self.tree not in record or is_bracketed(record[self.tree])
            record[self.tree if is_free else "predicted_tree"] = str(sentence.tree)
        if record == json.loads(original):
            return original + "\n"
        text = json.dumps(record, ensure_ascii=False)
        return (json.dumps(record) if SURROGATE.search(text) else text) + "\n"


def _unused(key: str, record: Record) -> str:
    return f"predicted_{key}" if key in record else key

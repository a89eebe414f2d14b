"""Working out, from the first records of JSON Lines, which keys hold what."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

from semistruct.corpus import column_roles, json_records, offsets
from semistruct.corpus.column_names import TAG_ROLES, named, role_of, side_of
from semistruct.corpus.column_roles import Roles
from semistruct.corpus.evidence import Flags, Task
from semistruct.corpus.grid import Grid, UnclearColumnsError, either
from semistruct.corpus.json_lines import JsonLines
from semistruct.corpus.json_records import Record, forms_in, is_bracketed, is_flat_list, values_in
from semistruct.corpus.offset_counting import counting_of
from semistruct.corpus.offsets import Counting
from semistruct.corpus.spellings import spelling_of
from semistruct.corpus.tag_shapes import are_known_tags
from semistruct.corpus.text import FileError, Line
from semistruct.distributions.shared.checks import warn_caller

_ENTITIES = re.compile(r"ner|ents?\b|entit|span|label|annotation|mention", re.IGNORECASE)
# These are two numbers and a name too.
_LINKS = re.compile(r"rel(s|ations?)?\b|edge|dep|arc|triple|link", re.IGNORECASE)
_NO_WORDS = (
    'expected a list of words under "tokens" or "words"; '
    "if it has another key, give that as --token-column"
)


def layout(path: str, sample: list[Line], flags: Flags, task: Task) -> JsonLines:
    """With keys chosen as a header's names are. Raises `UnclearColumnsError`."""
    choice = flags.columns
    if any(isinstance(column, int) for column in (*choice, *choice.features)):
        raise UnclearColumnsError("JSON has keys and no column numbers; name each key")
    records = list(_records_before_a_fault(path, sample))
    keys = list({key: None for record in records for key in record})
    given = column_roles.flagged(choice, keys, len(keys))
    texts = [keys[c] for c in _text_columns(records, keys)]
    token = keys[given.token] if given.token is not None else _word_key(records, keys, texts)
    is_text = any(isinstance(record.get(token), str) for record in records)
    found = JsonLines(token, source=token if is_text else next(iter(texts), None))
    span_keys = [key for key in keys if key != token and _holds_spans(records, key)]

    listed = [key for key in keys if key not in span_keys and _is_listed(records, found, key, task)]
    roles = _roles(records, keys, listed, given._replace(token=keys.index(token)), task)
    tag, head, relation = (
        c if c is None else keys[c] for c in (roles.tag, roles.head, roles.relation)
    )
    features = tuple(keys[column] for column in roles.features)
    has_lists = bool(features) or any(key in listed for key in (tag, head))
    if is_text and not (has_lists or span_keys or task.needs_only_words or choice.token):
        raise UnclearColumnsError(_NO_WORDS)
    found = replace(found, tag=tag, features=features, head=head, relation=relation)
    found = replace(found, splits_signs=is_text and not has_lists and flags.spans.unit != "words")
    if task.has_predictions and task.companion:
        guessed = (key for key in keys if side_of(key) == "predicted" and key != tag)
        trees = [key for key in guessed if is_bracketed(records[0].get(key))]
        found = replace(found, tree=next(iter(trees), found.tree))
    if task.needs_only_words:
        return _for_predicting(found, span_keys, task)
    if task.annotation and "tag" not in task.annotation:
        return replace(found, tag=None) if tag in span_keys else found
    return _with_spans(path, records, found, span_keys, flags, task)


def _records_before_a_fault(path: str, sample: list[Line]) -> Iterator[Record]:
    """A fault after the first line is left for reading to report, after the sentences before it."""
    for count, line in enumerate(line for line in sample if not line.is_blank):
        try:
            yield json_records.parsed(path, line)
        except FileError:
            if not count:
                raise
            return


def _text_columns(records: list[Record], keys: list[str]) -> list[int]:
    others = [c for c, key in enumerate(keys) if key.lower() in ("sentence", "content", "data")]
    columns = named(keys, "token") + others
    return [c for c in columns if any(isinstance(r.get(keys[c]), str) for r in records)]


def _word_key(records: list[Record], keys: list[str], texts: list[str]) -> str:
    """A list of words, or else a text."""
    usual = [keys[column] for column in named(keys, "token")]
    usual += [key for key in keys if key.lower() == "sentence"]
    lists = [key for key in usual if any(isinstance(r.get(key), list) for r in records)]
    readable = [key for key in lists if any(forms_in(r.get(key), "?", False) for r in records)]
    if not (found := readable + texts + lists):
        raise UnclearColumnsError(_NO_WORDS)
    return found[0]


def _holds_spans(records: list[Record], key: str) -> bool:
    values = [record[key] for record in records if record.get(key) is not None]
    spans = [offsets.parsed(value) for value in values]
    is_named = bool(_ENTITIES.search(key) or side_of(key))
    if _LINKS.search(key) and not _ENTITIES.search(key):
        return False
    if any(spans):
        return is_named or not any(span.label.isdecimal() for row in spans for span in row or ())
    return is_named and bool(values) and all(value == [] for value in values)


def _is_listed(records: list[Record], found: JsonLines, key: str, task: Task) -> bool:
    """Whether a key has a value for each word, or is meant to."""
    pairs = [(found.forms(r) or [], r[key]) for r in records if values_in(r.get(key)) is not None]
    fits = [len(forms) for forms, value in pairs if len(forms) == len(values_in(value) or ())]
    if any(is_flat_list(value) for _, value in pairs):
        return bool(fits) or not task.needs_only_words
    tags = [tag for _, value in pairs for tag in values_in(value) or ()]
    if 2 * len(fits) > len(pairs) and max(fits) > 1:
        return role_of(key) != "token"
    is_meant = role_of(key) in TAG_ROLES and len(tags) > len(pairs) and are_known_tags(tags)
    return is_meant and not task.needs_only_words


def _roles(
    records: list[Record], keys: list[str], listed: list[str], given: Roles, task: Task
) -> Roles:
    def rows(record: Record) -> list[list[str]]:
        lists = [values_in(record.get(key)) or [] if key in listed else [] for key in keys]
        return [["_" if cell is None else str(cell) for cell in row] for row in zip_longest(*lists)]

    def is_annotation(column: int) -> bool:
        """Other lists, such as offsets and masks, are the user's own."""
        key, cells = keys[column], grid.column(column)
        is_named = role_of(key) or side_of(key)
        return bool(is_named or are_known_tags(cells) or spelling_of(set(cells) - {"_"}))

    grid = Grid(list(map(rows, records)), keys, is_keyed=True)
    free = [column for column, key in enumerate(keys) if key in listed and is_annotation(column)]
    return column_roles.settle(grid, given, free, task)


def _for_predicting(found: JsonLines, span_keys: list[str], task: Task) -> JsonLines:
    """What will not be replaced is not read, so that no fault in it matters."""
    if "head" not in task.annotation:
        found = replace(found, head=None, relation=None)
    is_kept = found.tag in span_keys or task.annotation == ("head",)
    return replace(found, tag=None if is_kept else found.tag, needs_only_words=True)


def _with_spans(
    path: str, records: list[Record], found: JsonLines, keys: list[str], flags: Flags, task: Task
) -> JsonLines:
    """`found`, with its tags from spans if no list has them, and with the way that spans count."""
    if found.tag is None and keys:
        found = replace(found, tag=_span_key(records, keys, task))
    is_used = found.tag in keys
    if not is_used and not task.has_predictions:
        unread = [key for key in keys if any(record.get(key) for record in records)]
        if unread and flags.columns.tag is None and role_of(found.tag or "") == "pos":
            cause = f"the tags are those under {found.tag!r}; for the spans, give --tag-column"
            warn_caller(f"{path}: {cause} {unread[0]}")
        return found
    sample = [
        (found.passage(record), spans)
        for record in records
        for key in keys
        if key == found.tag or (task.has_predictions and (side_of(key) or not is_used))
        if found.forms(record) and (spans := offsets.parsed(record.get(key)))
    ]
    # Offsets into a text with no list of its words can only count characters.
    unit = flags.spans.unit or ("characters" if found.splits_signs else None)
    companion = task.companion.counting if isinstance(task.companion, JsonLines) else None
    try:
        counting = counting_of(sample, Counting(unit, flags.spans.ends), companion)
    except UnclearColumnsError:
        # Beside the predictions' own tags, the spans are a copy of the gold file's.
        if not is_used and task.companion:
            return found
        raise
    return replace(found, counting=counting if keys else None, has_spans=is_used)


def _span_key(records: list[Record], keys: list[str], task: Task) -> str:
    def merit(key: str) -> tuple[bool, bool, bool]:
        is_filled = any(record.get(key) for record in records)
        return side_of(key) != "predicted", is_filled, bool(side_of(key) or _ENTITIES.search(key))

    best, *others = sorted(keys, key=merit, reverse=True)
    if others and merit(others[0]) == merit(best) and merit(best)[1] and not task.has_predictions:
        raise either(Grid([], [best, others[0]], is_keyed=True), 0, 1)
    return best

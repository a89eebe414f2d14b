"""Telling predictions from the gold annotation that stands beside them in a file."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple, TypeAlias

from semistruct.corpus import tag_numbers
from semistruct.corpus.column_names import TAG_ROLES, role_beside, role_of, side_of
from semistruct.corpus.evidence import Column
from semistruct.corpus.schemes import OUTSIDE
from semistruct.corpus.sentence import Place, Sentence, Word, parsed_head
from semistruct.corpus.tag_shapes import likeness
from semistruct.corpus.text import FileError

Names: TypeAlias = tuple[str, ...]


class Side(NamedTuple):
    """Sentences, and by field the columns that replaced the annotation that they were read with."""

    sentences: Sequence[Sentence]
    places: dict[str, Place]


class _Columns:
    """All that could be annotation in the files that some sentences were read from."""

    def __init__(self, sentences: Sequence[Sentence], names: Names) -> None:
        self._sentences, self._names = sentences, names
        self._found = [s._format.columns(s) if s._format and s._lines else {} for s in sentences]
        self.own = next((s._format.tag_place for s in sentences if s._format), None)
        # A value for each word of all the sentences, where `_` is none.
        self.cells = {
            place: [self._cell(value) for row in self._rows(place) for value in row]
            for place in {place: None for found in self._found for place in found}
        }

    def _cell(self, value: str | None) -> str:
        if not value or value == tag_numbers.NO_LABEL:
            return "_"
        return (self._names and tag_numbers.name_of(value, self._names)) or value

    def _rows(self, place: Place) -> list[list[str | None]]:
        pairs = zip(self._sentences, self._found, strict=True)
        return [found.get(place, [None] * len(sentence)) for sentence, found in pairs]

    @property
    def of_tags(self) -> list[Place]:
        """Those that have values, unless their names or fractions say that these are no tags."""
        return [
            place
            for place, cells in self.cells.items()
            if role_beside(place.name) in (None, *TAG_ROLES) and "mask" not in place.name.lower()
            if set(cells) != {"_"} and 2 * sum(map(_is_fraction, set(cells))) < len(set(cells))
        ]

    def named(self, side: str | None, role: str) -> list[Place]:
        """Those whose names give them this side and this role."""
        return [p for p in self.cells if (side_of(p.name), role_beside(p.name)) == (side, role)]

    def given(self, column: Column) -> Place:
        """The one that a flag names."""
        for place in self.cells:
            if column == place.column or str(column).casefold() == place.name.casefold():
                return place
        found = f"; it could have in {', '.join(map(str, self.cells))}" if self.cells else ""
        raise FileError(self._sentences[0].path, None, f"has no tags in column {column}{found}")

    def side(self, places: dict[str, Place]) -> Side:
        """The sentences with each field from the column at its place."""
        sentences = self._sentences
        for field, place in places.items():
            pairs = zip(sentences, self._rows(place), strict=True)
            sentences = [self._with(sentence, field, row) for sentence, row in pairs]
        return Side(sentences, places)

    def _with(self, sentence: Sentence, field: str, cells: list[str | None]) -> Sentence:
        values: list = cells
        if field == "head":
            values = [parsed_head(sentence.path, sentence.line or 0, c or "_") for c in cells]
        found = replace(sentence, words=sentence.annotated(field, values).words)
        if field != "tag":
            return found
        return tag_numbers.named(replace(found, _unscored=frozenset()), self._names)


def predictions(
    gold: Sequence[Sentence], predicted: Sequence[Sentence], names: Names, is_chosen: bool
) -> Side:
    """The predictions for `gold` in the file of `predicted`, which has the same words.

    If the caller chose the column that was read, it is left only where it repeats the gold one.
    Raises `FileError` where two columns could be the predictions.
    """
    if gold is predicted or any(sentence._changed for sentence in predicted):
        return Side(predicted, {})
    truth, read = (_values(side, "tag") for side in (gold, predicted))
    is_open = not is_chosen or _repeats(truth, read) or set(read) == {"_"}
    repeated = [
        f for f in ("head", "relation") if _repeats(_values(gold, f), _values(predicted, f))
    ]
    if not (is_open or repeated):
        return Side(predicted, {})
    columns = _Columns(predicted, names)
    places = {field: place for field in repeated for place in columns.named("predicted", field)}
    # Where the tags can be nowhere else, as in CoNLL-U, other columns are other annotation.
    if is_open and (columns.own or set(read) == {"_"}) and set(truth) != {"_"}:
        place = _predicted_tags(gold, columns, names, predicted[0].path)
        places |= {"tag": place} if place and place != columns.own else {}
    return columns.side(places)


def _predicted_tags(
    gold: Sequence[Sentence], columns: _Columns, names: Names, path: str
) -> Place | None:
    truth, own = _values(gold, "tag"), columns.own
    copies = [place for place in columns.of_tags if _repeats(truth, columns.cells[place])]
    others = [place for place in columns.of_tags if place not in copies]
    if len(copies) > 1 or any(map(_is_predicted, copies)) or others in ([], [own]):
        return own
    theirs = _Columns(gold, names)
    if own in others and (theirs.own, list(theirs.cells)) == (own, list(columns.cells)):
        return own
    if path != gold[0].path:
        # What the gold file has too is its other annotation, which was carried over.
        others = [p for p in others if p == own or columns.cells[p] not in theirs.cells.values()]
    fits = {p: max(likeness(truth, columns.cells[p]), _is_predicted(p) / 2) for p in others}
    rivals = [place for place in fits if fits[place] == max(fits.values()) > 0]
    by_name = list(filter(_is_predicted, rivals))
    if own is not None and fits.get(own) and not (copies or by_name):
        return own
    if by_name and (copies or own not in rivals):
        rivals = by_name
    if len(rivals) > 1:
        flags = " or ".join(_flag("predicted", place) for place in rivals[:2])
        raise FileError(path, None, f"two columns could hold the predictions; give {flags}")
    return next(iter(rivals), own)


def both(
    sentences: Sequence[Sentence], names: Names, gold: Column | None, predicted: Column | None
) -> tuple[Side, Side]:
    """The gold annotation and the predictions of one file. With no names, the gold is first.

    Raises `FileError` unless one pair of columns could be those.
    """
    # What has no column of predictions is not scored.
    bare = [
        replace(s, words=tuple(Word(word.form, line=word.line) for word in s.words), tree=None)
        for s in sentences
    ]
    columns, path = _Columns(bare, names), sentences[0].path
    truths: dict[str, Place] = {}
    guesses: dict[str, Place] = {}
    for field in "head", "relation":
        known = columns.named("gold", field) + columns.named(None, field)
        if known and (found := columns.named("predicted", field)):
            truths[field], guesses[field] = known[0], found[0]
    given = [None if column is None else columns.given(column) for column in (gold, predicted)]
    pairs = _pairs(columns, *given)
    if len(pairs) > 1:
        ways = (f"{_flag('tag', ours)} {_flag('predicted', theirs)}" for ours, theirs in pairs[:2])
        cause = "two pairs of columns could be the gold tags and the predictions"
        raise FileError(path, None, f"{cause}; give {', or '.join(ways)}")
    if pairs:
        truths["tag"], guesses["tag"] = pairs[0]
    if not guesses:
        raise FileError(
            path,
            None,
            "has no two columns that look like gold tags and predictions; give the predictions' "
            "file too, or --tag-column and --predicted-column",
        )
    return columns.side(truths), columns.side(guesses)


def _pairs(
    columns: _Columns, gold: Place | None, predicted: Place | None
) -> list[tuple[Place, Place]]:
    """The likeliest pairs of a column of gold tags and one of predictions for them."""
    if gold and predicted:
        return [(gold, predicted)]
    order = {place: number for number, place in enumerate(columns.cells)}

    def merit(ours: Place, theirs: Place) -> tuple[float, ...]:
        truth, guess = columns.cells[ours], columns.cells[theirs]
        fit = max(likeness(truth, guess), _is_predicted(theirs) / 2)
        if _is_predicted(ours) or side_of(theirs.name) == "gold":
            fit = 0
        is_named = side_of(ours.name) == "gold", role_of(ours.name) in TAG_ROLES
        return bool(fit), _is_predicted(theirs), fit, *is_named, order[ours] < order[theirs]

    def is_hidden(ours: Place, theirs: Place) -> bool:
        """Tags that are all `O` are as like one column of spans as another, so take the nearest."""
        nearer = (a for a, b in best if b == theirs and order[ours] < order[a])
        return set(columns.cells[theirs]) <= {OUTSIDE, "_"} and any(nearer)

    merits = {
        (ours, theirs): merit(ours, theirs)
        for ours, theirs in permutations(columns.of_tags, 2)
        if gold in (None, ours) and predicted in (None, theirs)
    }
    best = [pair for pair, found in merits.items() if found[0] and found == max(merits.values())]
    return [pair for pair in best if not is_hidden(*pair)]


def differing(gold: Sequence[Sentence], predicted: Sequence[Sentence]) -> Place | None:
    """A column or a key that was not read, and in which the two files' tags differ."""
    ours, theirs = _Columns(gold, ()), _Columns(predicted, ())
    shared = (place for place in ours.of_tags if place != ours.own and place in theirs.cells)
    return next((place for place in shared if ours.cells[place] != theirs.cells[place]), None)


def _values(sentences: Sequence[Sentence], field: str) -> list[str]:
    values = (getattr(word, field) for sentence in sentences for word in sentence.words)
    return ["_" if value is None else str(value) for value in values]


def _repeats(gold: list[str], cells: list[str]) -> bool:
    known = [(ours, theirs) for ours, theirs in zip(gold, cells, strict=True) if ours != "_"]
    return bool(known) and all(ours == theirs for ours, theirs in known)


def _is_predicted(place: Place) -> bool:
    return side_of(place.name) == "predicted"


def _is_fraction(cell: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]*\.[0-9]*[1-9][0-9]*", cell))


def _flag(side: str, place: Place) -> str:
    shown = shlex.quote(place.name) if place.name == place.column else place
    return f"--{side}-column {shown}"

"""Tags under a key of CoNLL-U's last column, as in `SpaceAfter=No|name=B-PER`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from semistruct.corpus import conllu
from semistruct.corpus.column_names import role_of
from semistruct.corpus.conllu import Conllu
from semistruct.corpus.evidence import Task
from semistruct.corpus.grid import UnclearColumnsError
from semistruct.corpus.schemes import OUTSIDE
from semistruct.corpus.sentence import Place, Sentence, Word, check_writable
from semistruct.corpus.spellings import spelling_of
from semistruct.corpus.text import Line


@dataclass(frozen=True)
class MiscTags(Conllu):
    """CoNLL-U whose tags are the values of `key`. UPOS is one more column to keep."""

    key: str = "name"
    # The tag of a word that lacks the key, and whether the file leaves that tag unwritten.
    default: str | None = None
    omits_default: bool = False

    @property
    def description(self) -> str:
        """See `Format.description`."""
        return super().description.replace("tags in 4", f"tags under {self.key} in 10")

    @property
    def tag_place(self) -> Place:
        """See `Format.tag_place`."""
        return Place(self.key, self.key)

    def sentences(self, path: str, lines: Iterable[Line], longest: float) -> Iterator[Sentence]:
        """See `Format.sentences`."""
        for sentence in super().sentences(path, lines, longest):
            tags = self.columns(sentence)[self.tag_place]
            pairs = zip(sentence.words, tags, strict=True)
            yield replace(sentence, words=tuple(replace(word, tag=tag) for word, tag in pairs))

    def columns(self, sentence: Sentence) -> dict[Place, list[str | None]]:
        """See `Format.columns`."""
        found = {self.tag_place: [None] * len(sentence)} | super().columns(sentence)
        return {place: [tag or self.default for tag in tags] for place, tags in found.items()}

    def _tag_cells(self, sentence: Sentence, word: Word, cells: list[str]) -> dict[int, str | None]:
        old = cells[conllu.MISC].strip()
        is_unwritten = word.tag is None or (self.omits_default and word.tag == self.default)
        if conllu.attributes(old).get(self.key, self.default) == word.tag and (
            is_unwritten or self.key in conllu.attributes(old)
        ):
            return {}
        own = [] if is_unwritten else [f"{self.key}={word.tag}"]
        check_writable(sentence, own, "|\t")
        parts = [] if old == "_" else old.split("|")
        keys = [part.partition("=")[0] for part in parts]
        place = keys.index(self.key) if self.key in keys else len(parts)
        parts[place : place + 1] = own
        return {conllu.MISC: "|".join(parts) or None}


def layout(sample: list[Line], name: str, task: Task) -> MiscTags:
    """The format that has its tags under the key `name`, in any case."""
    values = _values(sample)
    name = re.sub(r"(?i)^misc[:.]|=$", "", name)
    key = next((key for key in values if key.casefold() == name.casefold()), name)
    key = name if name in values else key
    # Predictions may have found nothing, and so have left the key out.
    if key not in values and isinstance(task.companion, MiscTags):
        return task.companion
    if key not in values and not task.needs_only_words:
        found = f"its keys are {', '.join(values)}" if values else "it has no keys"
        raise UnclearColumnsError(f"no word has the key {name!r} in MISC: {found}")
    spelling = spelling_of(values.get(key, []))
    if spelling is None and role_of(key) != "entity" and key.lower() != "name":
        return MiscTags(key)
    outside = spelling.outside if spelling else OUTSIDE
    return MiscTags(key, outside, omits_default=key in values and outside not in values[key])


def check_whole_cells(sample: list[Line]) -> None:
    """Raise `UnclearColumnsError` if tags for spans are but a part of the cells in MISC."""
    for key, values in _values(sample).items():
        if spelling_of(values) or role_of(key) == "entity":
            raise UnclearColumnsError(
                f"column 10 has its tags under the key {key!r}; give --tag-column {key}, "
                "or for whole cells, --format columns"
            )


def _values(sample: list[Line]) -> dict[str, list[str]]:
    values = defaultdict(list)
    for cells in conllu.word_rows(sample):
        for key, value in conllu.attributes(cells[-1]).items():
            values[key].append(value)
    return dict(values)

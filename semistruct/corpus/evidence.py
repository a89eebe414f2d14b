"""What is known of a file apart from its content, and how well content can fit a format."""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

from semistruct.corpus.offsets import Counting
from semistruct.corpus.sentence import Format

# A column by its place from 1, or by its name in a header or its key in JSON.
Column: TypeAlias = int | str


class Fit(IntEnum):
    """How plainly some lines are in a format, as opposed to being words that look so by chance."""

    NO = 0
    POSSIBLE = 1
    LIKELY = 2
    CERTAIN = 3


class Choice(NamedTuple):
    """The columns that the caller named."""

    token: Column | None = None
    tag: Column | None = None
    features: tuple[Column, ...] = ()
    head: Column | None = None
    relation: Column | None = None
    sentence: Column | None = None


class Flags(NamedTuple):
    """All that the caller said about a file."""

    format: str | None = None
    encoding: str | None = None
    columns: Choice = Choice()
    # The names of numbered tags, from 0.
    tag_names: tuple[str, ...] = ()
    spans: Counting = Counting()


class Task(NamedTuple):
    """What a file is read for. By default that is not known."""

    # The annotation that will be learnt, scored or written, of "tag", "head" and "tree".
    annotation: tuple[str, ...] = ()
    # Whether the words alone will do, as they do for predicting.
    needs_only_words: bool = False
    # The tags of the model that it is read for.
    tags: frozenset[str] = frozenset()
    # The format of a file that this one goes with, as predictions go with gold annotation.
    companion: Format | None = None
    # Whether it has predictions to score. Their column is then chosen later, by the gold tags.
    has_predictions: bool = False

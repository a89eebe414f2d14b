"""What every model does: predict, give its best analyses, and save itself."""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from flax import nnx

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FilePath
from semistruct.models import storage
from semistruct.models.training import Progress
from semistruct.semirings.kbest import KBest

# All that rebuilds a model but its weights, as it is saved in JSON.
Settings: TypeAlias = dict[str, Any]


class Analysis(NamedTuple):
    """A sentence with one annotation, and the model's probability for all of it.

    `confidences` has the probability of each word's tag, or of its head and relation. For a tree
    it has `(label, first, last, probability)` for each phrase.
    """

    sentence: Sentence
    probability: float
    confidences: list[Any]


class SentenceWarning(UserWarning):
    """Some sentences could not be used as they are."""


def name_of(sentence: Sentence) -> str:
    """Where a sentence is, and how it starts."""
    start = repr(" ".join(sentence.forms[:5])[:60] + " ..." * (len(sentence) > 5))
    return start if sentence.line is None else f"{sentence.path}:{sentence.line} ({start})"


def warn(message: str, sentences: Sequence[Sentence], total: int) -> None:
    """Say how many of the training sentences something applies to, if any."""
    if sentences:
        count, first = f"{len(sentences):,} of {total:,} training sentences", name_of(sentences[0])
        warnings.warn(f"{count} {message}; the first is {first}", SentenceWarning, stacklevel=3)


def warn_of_gaps(name: str, sentences: Sequence[Sentence], field: str) -> None:
    """Say how many training words lack `field`, which their file calls `name`, if any do."""
    gaps = [sum(getattr(word, field) is None for word in s.words) for s in sentences]
    words = f"{sum(gaps):,} of {sum(map(len, sentences)):,} words"
    partial = [sentence for sentence, count in zip(sentences, gaps, strict=True) if count]
    warn(f"have words with no {name}, which is summed over: {words}", partial, len(sentences))


@dataclass(frozen=True)
class Fitting:
    """The choices for a training run. `folder` is for its checkpoint."""

    dev: Sequence[Sentence] = ()
    epochs: int | None = None
    seed: int = 0
    report: Callable[[Progress], None] = lambda _: None
    folder: Path | None = None


class Model(ABC):
    """A trained tagger or parser. It reads only words, and any extra features it learnt from."""

    # The kind of annotation that it adds, and the most words that it takes.
    _adds: ClassVar[str]
    _longest: int
    _network: nnx.Module

    def __init__(self, settings: Settings, seed: int = 0) -> None:
        self._settings = settings

    def predict(self, sentences: Iterable[Sentence | Sequence[str]]) -> list[Sentence]:
        """Each sentence, or list of words, with its best analysis.

        One that is too long, or that a grammar has no parse of, comes back without, and a warning
        says so.
        """
        return self._where_possible(sentences, self._predict, self._unanalysed)

    def analyse(
        self, sentences: Iterable[Sentence | Sequence[str]], k: int = 1
    ) -> list[list[Analysis]]:
        """Up to `k` analyses of each sentence, best first, with their confidences.

        Raises `ValueError` if so many would take more memory than the limit allows.
        """
        return self._where_possible(sentences, partial(self._analyse, k=KBest(k).k), lambda _: [])

    def evaluate(self, gold: Iterable[Sentence]) -> dict[str, float]:
        """Its main measure on these sentences: "upos", "f1", "las", "uas" or "perplexity"."""
        name, value = self._score(list(gold))
        return {name.lower(): value}

    def save(self, folder: FilePath) -> None:
        """Write the model to a new or empty folder."""
        storage.save(Path(folder), self._settings, self._network)

    def __repr__(self) -> str:
        return f"<{self._settings['task']} model: {self._settings['model']}>"

    @classmethod
    @abstractmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        """A model for these sentences. `settings` has its "task" and its "model"."""

    def _use(
        self, vectors: FilePath, encoding: str | None, sentences: Sequence[Sentence], seed: int
    ) -> None:
        """Before training, take the word vectors in a file as a further input."""
        raise ValueError(f"the {self._settings['model']} model has no use for word vectors")

    def _use_encoder(
        self, name: FilePath, is_tuned: bool, sentences: Sequence[Sentence], seed: int
    ) -> None:
        """Before training, take a pretrained transformer as a further input."""
        raise ValueError(f"the {self._settings['model']} model has no use for an encoder")

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:  # noqa: B027
        """Train, unless counting was enough."""

    @abstractmethod
    def _predict(self, sentences: list[Sentence]) -> list[Sentence | None]:
        """`predict`, for sentences within the limit. None stands for no analysis."""

    @abstractmethod
    def _analyse(self, sentences: list[Sentence], k: int) -> list[list[Analysis]]:
        """`analyse`, for sentences within the limit."""

    @abstractmethod
    def _unanalysed(self, sentence: Sentence) -> Sentence:
        """The sentence with none of the annotation that the model adds."""

    @abstractmethod
    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        """The name and value of the model's main measure on these sentences."""

    def _where_possible(
        self, given: Iterable[Any], process: Callable[[list[Sentence]], list], otherwise: Callable
    ) -> list:
        sentences = [s if isinstance(s, Sentence) else Sentence.from_forms(s) for s in given]
        for sentence in sentences:
            if len(sentence) > self._longest:
                excess = f"has {len(sentence):,} words, over the limit of {self._longest:,}"
                message = f"{name_of(sentence)} {excess}, and is left unanalysed"
                warnings.warn(message, SentenceWarning, stacklevel=3)
        usable = [sentence for sentence in sentences if 0 < len(sentence) <= self._longest]
        results = process(usable)
        if failed := [s for s, result in zip(usable, results, strict=True) if not result]:
            count, first = f"{len(failed):,} of {len(sentences):,} sentences", name_of(failed[0])
            message = f"{count} have no parse, and are left unanalysed; the first is {first}"
            warnings.warn(message, SentenceWarning, stacklevel=3)
        found = iter(results)
        return [(0 < len(s) <= self._longest and next(found)) or otherwise(s) for s in sentences]

"""A part-of-speech tagger: an encoder under a chain CRF, with its vocabulary and its tag set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from flax import nnx

from semistruct.corpus.sentence import Sentence, require
from semistruct.metrics.scores import accuracy
from semistruct.models import storage, training
from semistruct.models.buckets import Buckets, Example
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.features import Vocabulary
from semistruct.models.networks import ChainNetwork

_BATCH_WORDS, _TRAINING_SHAPES = 512, 5
_PREDICTION_WORDS, _PREDICTION_SHAPES = 2048, 3
_LEARNING_RATE = 4e-3
# A small corpus needs more passes, to get enough updates.
_FEWEST_EPOCHS, _MOST_EPOCHS, _WANTED_UPDATES = 10, 60, 2500


@dataclass
class Tagger:
    """A tagger, trained or not."""

    vocabulary: Vocabulary
    tags: list[str]
    network: ChainNetwork

    @classmethod
    def for_corpus(cls, sentences: Sequence[Sentence], config: EncoderConfig, seed: int) -> Tagger:
        """An untrained tagger for the words and tags of `sentences`."""
        require(sentences, "tag", "UPOS tag")
        words = [word for sentence in sentences for word in sentence.words]
        vocabulary = Vocabulary.of(word.form for word in words)
        tags = sorted({str(word.tag) for word in words})
        return cls(vocabulary, tags, _network(vocabulary, tags, config, seed))

    def fit(
        self,
        sentences: Sequence[Sentence],
        dev: Sequence[Sentence] = (),
        *,
        epochs: int | None = None,
        shapes: int = _TRAINING_SHAPES,
        seed: int = 0,
        report: Callable[[training.Progress], None] = lambda _: None,
    ) -> float | None:
        """Train. With `dev`, keep the epoch that tags it best, and return that accuracy."""
        require(dev, "tag", "UPOS tag")
        numbers: dict[str | None, int] = {tag: number for number, tag in enumerate(self.tags)}
        examples = [
            Example(self.vocabulary.encode(s.forms), np.array([numbers[w.tag] for w in s.words]))
            for s in sentences
        ]
        buckets = Buckets(examples, _BATCH_WORDS, shapes)
        enough = min(max(_WANTED_UPDATES // len(buckets), _FEWEST_EPOCHS), _MOST_EPOCHS)
        return training.train(
            self.network,
            buckets,
            epochs=epochs or enough,
            learning_rate=_LEARNING_RATE,
            seed=seed,
            dev_score=(lambda: accuracy([s.tags for s in dev], [s.tags for s in self.predict(dev)]))
            if dev
            else None,
            report=report,
        )

    def predict(
        self, sentences: Sequence[Sentence], shapes: int = _PREDICTION_SHAPES
    ) -> list[Sentence]:
        """`sentences` with predicted tags. Only their forms are read."""
        examples = [Example(self.vocabulary.encode(sentence.forms)) for sentence in sentences]
        best = training.best_structures(self.network, Buckets(examples, _PREDICTION_WORDS, shapes))
        return [
            sentence.annotated("tag", [self.tags[number] for number in numbers])
            for sentence, numbers in zip(sentences, best, strict=True)
        ]

    def save(self, folder: Path) -> None:
        """Write the tagger to a new or empty folder."""
        description = {
            "task": "tagger",
            "encoder": asdict(self.network.encoder.config),
            "tags": self.tags,
            "vocabulary": self.vocabulary.known,
        }
        storage.save(folder, description, self.network)

    @classmethod
    def load(cls, folder: Path) -> Tagger:
        """Read what `save` wrote. Raises `FileError` if the folder is anything else."""
        with storage.described(folder) as description:
            if description["task"] != "tagger":
                raise ValueError(f"unknown task {description['task']!r}")
            vocabulary, tags = Vocabulary(description["vocabulary"]), description["tags"]
            config = EncoderConfig(**description["encoder"])
            network = nnx.eval_shape(lambda: _network(vocabulary, tags, config, seed=0))
        storage.load_weights(folder, network)
        return cls(vocabulary, tags, network)


def _network(
    vocabulary: Vocabulary, tags: Sequence[str], config: EncoderConfig, seed: int
) -> ChainNetwork:
    rngs = nnx.Rngs(seed)
    return ChainNetwork(Encoder(vocabulary, config, rngs), len(tags), rngs)

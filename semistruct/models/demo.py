"""Three small models trained side by side: a chain CRF, an Eisner CRF and a PCFG."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from flax import nnx

from semistruct.corpus import files, synthetic
from semistruct.corpus.sentence import Sentence, require
from semistruct.corpus.text import FileError
from semistruct.distributions.dependency import DependencyCRF
from semistruct.metrics.report import evaluate
from semistruct.models import training
from semistruct.models.buckets import Buckets, Example
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.networks import ArcNetwork, GrammarNetwork
from semistruct.models.tagger import Tagger

# A dense grammar has no parse of one word. The upper limits keep the demo short.
SHORTEST, LONGEST, MOST_SENTENCES = 2, 15, 4000
_FEWEST_SENTENCES = 10
_ENCODER = EncoderConfig(embedding=48, hidden=48, layers=1, dropout=0.1)
_BATCH_WORDS, _UPDATES, _SEED = 512, 400, 0


@dataclass(frozen=True)
class Corpus:
    """The demo's sentences, and by reason how many of a treebank's were left out."""

    train: list[Sentence]
    held_out: list[Sentence]
    left_out: dict[str, int]


@dataclass(frozen=True)
class Outcome:
    """A model's held-out score before and after training."""

    model: str
    metric: str
    before: float
    after: float


def synthetic_corpus() -> Corpus:
    """Sentences from the built-in grammar."""
    return _split(synthetic.draw(2000, _SEED, LONGEST), {})


def treebank_corpus(path: Path) -> Corpus:
    """A sample of those sentences of a CoNLL-U file that all three models can take."""
    sentences = files.read(path)
    require(sentences, "tag", "UPOS tag")
    require(sentences, "head", "HEAD")
    short = [sentence for sentence in sentences if SHORTEST <= len(sentence) <= LONGEST]
    heads = np.full((len(short), LONGEST), -1)
    for row, sentence in zip(heads, short, strict=True):
        row[: len(sentence)] = _heads(sentence)
    trees = DependencyCRF(np.zeros((LONGEST + 1, LONGEST + 1)), lengths=(heads >= 0).sum(1))
    usable = [short[row] for row in np.flatnonzero(trees.score(heads) == 0)]
    if len(usable) < _FEWEST_SENTENCES:
        cause = (
            f"the demo needs {_FEWEST_SENTENCES} sentences of {SHORTEST} to {LONGEST} words "
            f"with projective trees; found {len(usable)}"
        )
        raise FileError(path, None, cause)
    sample = random.Random(_SEED).sample(usable, min(len(usable), MOST_SENTENCES))
    left_out = {
        f"not {SHORTEST} to {LONGEST} words long": len(sentences) - len(short),
        "not a projective tree with one root": len(short) - len(usable),
        f"past the sample of {MOST_SENTENCES}": len(usable) - len(sample),
    }
    return _split(sample, left_out)


class Demo:
    """The three models. `predicted` is the held-out text as the models last analysed it."""

    def __init__(self, corpus: Corpus, report: Callable[[training.Progress], None]) -> None:
        self.corpus, self.report = corpus, report
        self.predicted = corpus.held_out
        self.tagger = Tagger.for_corpus(corpus.train, _ENCODER, _SEED)
        self.train, self.held_out = self._buckets(corpus.train), self._buckets(corpus.held_out)
        self.epochs = -(-_UPDATES // len(self.train))

    def run(self) -> Iterator[Outcome]:
        """Train each model in turn."""
        before = self._tag()
        self.tagger.fit(self.corpus.train, epochs=self.epochs, shapes=1, report=self.report)
        yield Outcome("chain CRF", "tag accuracy, %", before, self._tag())

        rngs, vocabulary = nnx.Rngs(_SEED), self.tagger.vocabulary
        parser = ArcNetwork(Encoder(vocabulary, _ENCODER, rngs), _ENCODER.hidden, rngs)
        before = self._parse(parser)
        self._fit(parser, learning_rate=1e-2)
        yield Outcome("Eisner CRF", "head accuracy, %", before, self._parse(parser))

        grammar = GrammarNetwork(8, 16, vocabulary.word_types, rngs)
        before = self._perplexity(grammar)
        self._fit(grammar, learning_rate=0.2)
        yield Outcome("PCFG", "word perplexity", before, self._perplexity(grammar))

    def _buckets(self, sentences: Sequence[Sentence]) -> Buckets:
        encode = self.tagger.vocabulary.encode
        return Buckets([Example(encode(s.forms), _heads(s)) for s in sentences], _BATCH_WORDS, 1)

    def _fit(self, network: ArcNetwork | GrammarNetwork, learning_rate: float) -> None:
        training.train(
            network,
            self.train,
            epochs=self.epochs,
            learning_rate=learning_rate,
            seed=_SEED,
            report=self.report,
        )

    def _tag(self) -> float:
        self.predicted = self.tagger.predict(self.predicted, shapes=1)
        return evaluate(self.corpus.held_out, self.predicted)["upos"]

    def _parse(self, parser: ArcNetwork) -> float:
        trees = zip(self.predicted, training.best_structures(parser, self.held_out), strict=True)
        self.predicted = [sentence.annotated("head", heads.tolist()) for sentence, heads in trees]
        return evaluate(self.corpus.held_out, self.predicted)["uas"]

    def _perplexity(self, grammar: GrammarNetwork) -> float:
        words = sum(map(len, self.corpus.held_out))
        return float(np.exp(-training.log_likelihoods(grammar, self.held_out).sum() / words))


def _heads(sentence: Sentence) -> np.ndarray:
    return np.array([word.head for word in sentence.words])


def _split(sentences: list[Sentence], left_out: dict[str, int]) -> Corpus:
    tenth = len(sentences) // 10
    return Corpus(sentences[:-tenth], sentences[-tenth:], left_out)

"""Three small models trained side by side: a chain CRF, an Eisner CRF and a PCFG."""

import random
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from semistruct.corpus import arcs, files, synthetic
from semistruct.corpus.sentence import Sentence, require
from semistruct.corpus.text import FileError
from semistruct.models.base import Fitting, Settings
from semistruct.models.encoder import EncoderConfig
from semistruct.models.graph_parser import GraphParser
from semistruct.models.induction import InducedParser
from semistruct.models.neural import NeuralModel
from semistruct.models.recipes import Recipe
from semistruct.models.tagger import Tagger
from semistruct.models.training import Progress

# A dense grammar has no parse of one word. The upper limits keep the demo short.
SHORTEST, LONGEST, MOST_SENTENCES = 2, 15, 4000
_FEWEST_SENTENCES = 10
_ENCODER = EncoderConfig(embedding=48, hidden=48, layers=1, dropout=0.1)
_RECIPE = Recipe(_ENCODER, 1e-2, 300, epochs=(1, 300), lengths=(SHORTEST, LONGEST), shapes=1)
_GRAMMAR = {"labels": [f"N{i}" for i in range(8)], "tags": [f"T{i}" for i in range(16)]}
_SEED = 0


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
    require(sentences, "tag", "tag")
    require(sentences, "head", "HEAD")
    short = [sentence for sentence in sentences if SHORTEST <= len(sentence) <= LONGEST]
    for sentence in short:
        arcs.check_tree(sentence)
    usable = [s for s in short if s.heads == arcs.projectivised(arcs.with_one_root(s.heads))]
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
    """The three models. `predicted` is the held-out text with the tags and heads found so far."""

    def __init__(self, corpus: Corpus, report: Callable[[Progress], None]) -> None:
        self.corpus, self.report, self.predicted = corpus, report, corpus.held_out

    def run(self) -> Iterator[Outcome]:
        """Train each model in turn."""
        yield Outcome("chain CRF", "tag accuracy, %", *self._train(Tagger, {"model": "crf"}))
        parser = {"model": "projective"}
        yield Outcome("Eisner CRF", "arc accuracy, %", *self._train(GraphParser, parser))
        yield Outcome("PCFG", "word perplexity", *self._train(InducedParser, _GRAMMAR))

    def _train(self, kind: type[NeuralModel], settings: Settings) -> tuple[float, float]:
        sizes = {"encoder": asdict(_ENCODER), "members": 1}
        model = kind._for_corpus(settings | sizes, self.corpus.train, _SEED)
        model._recipe = _RECIPE
        _, before = model._score(self.corpus.held_out)
        model._fit(self.corpus.train, Fitting(seed=_SEED, report=self.report))
        if kind is not InducedParser:
            self.predicted = model.predict(self.predicted)
        return before, model._score(self.corpus.held_out)[1]


def _split(sentences: list[Sentence], left_out: dict[str, int]) -> Corpus:
    tenth = len(sentences) // 10
    return Corpus(sentences[:-tenth], sentences[-tenth:], left_out)

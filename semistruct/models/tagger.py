"""Taggers: an encoder under a CRF, an MEMM or independent choices; and a counted HMM."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.corpus import schemes
from semistruct.corpus.sentence import LONGEST_SENTENCE, Sentence, require
from semistruct.distributions.hmm import HMM
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.model import forbid
from semistruct.grammar import unknown_words
from semistruct.learning.categorical_hmm import CategoricalHMM
from semistruct.metrics.scores import accuracy, span_f1
from semistruct.models.base import Fitting, Settings, warn
from semistruct.models.buckets import Batch
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.neural import Network, NeuralModel, Output, Recipe, numbered
from semistruct.nn.sequences import ChainCRF

# Spans that training never showed are easily missed, so a handicap on `O` is tuned on dev.
_EPOCH_HANDICAPS, _FINAL_HANDICAPS = (0, 3), (0, 1, 2, 3, 4, 5, 6)


class ChainNetwork(Network):
    """An encoder under a chain of the `kind` "crf", "memm" or "independent"."""

    def __init__(self, encoder: Encoder, layer: ChainCRF, kind: str) -> None:
        self.encoder, self.layer, self.kind = encoder, layer, kind

    def __call__(self, batch: Batch, noise: nnx.Rngs | None = None) -> Output:
        """See `Network.__call__`."""
        crf = self.layer(self.encoder(batch, noise), lengths=batch.lengths)
        if self.kind == "crf":
            return Output(crf)
        if self.kind == "independent":
            # Nothing is learnt of neighbours, but a scheme's rules still hold.
            rules = {
                n: forbid(jnp.zeros(s.shape), s > -jnp.inf) for n, s in self.layer._moves().items()
            }
            return Output(
                LinearChainCRF(
                    crf.emissions, **(rules if self.layer.scheme else {}), lengths=crf.lengths
                )
            )
        is_last = jnp.arange(crf.emissions.shape[1]) == batch.lengths[:, None] - 1
        emissions = crf.emissions + jnp.where(is_last[..., None], self.layer._moves()["end"], 0)
        moves = {"transitions": crf.transitions, "start": crf.start}
        return Output(LinearChainCRF.locally_normalised(emissions, **moves, lengths=crf.lengths))

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """See `Trainable.log_likelihood`."""
        return self(batch, noise).dist.log_prob(batch.targets["tags"])


class Tagger(NeuralModel):
    """If the training tags mark spans, it keeps to their scheme."""

    _adds, _longest = "tag", LONGEST_SENTENCE
    _recipe = Recipe(EncoderConfig(), 4e-3, updates=2500, epochs=(10, 60), lengths=(1, _longest))
    _network: Any

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        require(sentences, "tag", "tag")
        shared = cls._shared_settings(sentences, extras=True)
        if schemes.are_span_tags(shared["tags"]):
            shared["scheme"] = scheme = schemes.scheme_of([s.tags for s in sentences])
            repaired = {tag for s in sentences for tag in _well_formed(s.tags, scheme)}
            shared["tags"] = sorted(repaired | {schemes.OUTSIDE})
        return cls(shared | settings, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, tags = self._encoder(rngs), self._settings["tags"]
        layer = ChainCRF(encoder.size, tags, scheme=self._settings.get("scheme"), rngs=rngs)
        return ChainNetwork(encoder, layer, self._settings["model"])

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        scheme = self._settings.get("scheme")
        rows = [_well_formed(sentence.tags, scheme) for sentence in sentences]
        changed = [s for s, tags in zip(sentences, rows, strict=True) if tags != s.tags]
        warn(f"have their tags rewritten as well-formed {scheme}", changed, len(sentences))
        return [{"tags": numbered(self._settings["tags"], tags)} for tags in rows]

    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: None) -> Sentence:
        names = self._settings["tags"]
        return sentence.annotated("tag", [names[number] for number in structure[: len(sentence)]])

    def _unanalysed(self, sentence: Sentence) -> Sentence:
        return sentence.annotated("tag", [None] * len(sentence))

    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        require(gold, "tag", "tag")
        truths, guesses = [s.tags for s in gold], [s.tags for s in self.predict(gold)]
        if "scheme" not in self._settings:
            return "UPOS", accuracy(truths, guesses)
        return "F1", span_f1(truths, [[tag or schemes.OUTSIDE for tag in g] for g in guesses]).f1

    def _dev_score(self, dev: Sequence[Sentence]) -> float:
        if "scheme" not in self._settings:
            return super()._dev_score(dev)
        return max(self._score_with(handicap, dev) for handicap in _EPOCH_HANDICAPS)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        require(fitting.dev, "tag", "tag")
        super()._fit(sentences, fitting)
        if fitting.dev and "scheme" in self._settings:
            self._handicap(max(_FINAL_HANDICAPS, key=lambda h: self._score_with(h, fitting.dev)))

    def _handicap(self, amount: float) -> None:
        bias = self._network.layer.emit.bias
        bias[...] = bias[...].at[self._settings["tags"].index(schemes.OUTSIDE)].add(-amount)

    def _score_with(self, handicap: float, dev: Sequence[Sentence]) -> float:
        before = self._network.layer.emit.bias[...]
        self._handicap(handicap)
        score = self._score(dev)[1]
        self._network.layer.emit.bias[...] = before
        return score


def _well_formed(tags: list[str], scheme: str | None) -> list[str]:
    if scheme is None:
        return tags
    written = schemes.spans_to_tags(schemes.tags_to_spans(tags), len(tags), scheme)
    # BILOU has its own letters for two of the prefixes.
    return [
        old if old[0] + new[0] in ("LE", "US") else new
        for old, new in zip(tags, written, strict=True)
    ]


class HmmNetwork(Network):
    """The log-probabilities of an HMM."""

    def __init__(self, states: int, symbols: int) -> None:
        self.initial, self.end = nnx.Param(jnp.zeros(states)), nnx.Param(jnp.zeros(states))
        self.transitions = nnx.Param(jnp.zeros((states, states)))
        self.emissions = nnx.Param(jnp.zeros((symbols, states)))

    def __call__(self, batch: Batch) -> Output:
        """See `Network.__call__`."""
        moves, emissions = (self.initial[...], self.transitions[...]), self.emissions[...]
        observed = emissions[batch.features[..., 0]]
        return Output(HMM(*moves, observed, end=self.end[...], lengths=batch.lengths))

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """Of the words and their tags together."""
        return self(batch).dist.score(batch.targets["tags"])


class HmmTagger(Tagger):
    """A first-order HMM from smoothed counts. Words seen once train the unknown-word classes."""

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        counts = Counter(form for sentence in sentences for form in sentence.forms)
        classes = unknown_words.useful_classes(word for word in counts if counts[word] == 1)
        symbols = sorted(classes | {word for word in counts if counts[word] > 1})
        return super()._for_corpus(settings | {"symbols": symbols}, sentences, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        self._symbols = {symbol: i for i, symbol in enumerate(self._settings["symbols"])}
        return HmmNetwork(len(self._settings["tags"]), len(self._symbols))

    def _features(self, sentence: Sentence) -> Int[np.ndarray, "n 1"]:
        names = (unknown_words.terminal_for(form, self._symbols) for form in sentence.forms)
        return np.array([[self._symbols[str(name)]] for name in names], np.int32)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        tags, scheme = self._settings["tags"], self._settings.get("scheme")
        states, symbols = np.full((2, len(sentences), max(map(len, sentences))), -1, np.int32)
        for row, (sentence, targets) in enumerate(
            zip(sentences, self._targets(sentences), strict=True)
        ):
            states[row, : len(sentence)] = targets["tags"]
            symbols[row, : len(sentence)] = self._features(sentence)[:, 0]
        hmm = CategoricalHMM.from_counts(
            states, symbols, num_states=len(tags), num_symbols=len(self._symbols), smoothing=0.01
        )
        allowed: Any = schemes.allowed_transitions(tags, scheme) if scheme else [True] * 3
        for name, mask in zip(("transitions", "initial", "end"), allowed, strict=True):
            getattr(self._network, name)[...] = forbid(getattr(hmm, name), mask)
        self._network.emissions[...] = hmm.emissions.T

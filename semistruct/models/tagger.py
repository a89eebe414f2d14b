"""Neural taggers: an encoder under a CRF, an MEMM or independent choices."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from semistruct.corpus import schemes
from semistruct.corpus.sentence import LONGEST_SENTENCE, Sentence, require
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.metrics.scores import accuracy, span_f1
from semistruct.models.base import Fitting, Settings, warn
from semistruct.models.buckets import Batch
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.neural import Network, NeuralModel, Output, Recipe, numbered
from semistruct.nn.sequences import ChainCRF

# Names are mostly new at test time, so a tagger of spans must lean less on their spelling.
_SPAN_ENCODER = EncoderConfig(word_dropout=0.4, feature_dropout=0.15, spelling_dropout=0.2)
# It still misses many. So a bonus for opening a span is tuned on dev, coarsely at each epoch.
_EPOCH_BONUSES, _FINAL_BONUSES = (0.5, 2), np.arange(0, 5.5, 0.5).tolist()


class ChainNetwork(Network):
    """An encoder under a chain of the `kind` "crf", "memm" or "independent"."""

    def __init__(self, encoder: Encoder, layer: ChainCRF, kind: str) -> None:
        self.encoder, self.layer, self.kind = encoder, layer, kind

    def __call__(self, batch: Batch, noise: nnx.Rngs | None = None) -> Output:
        """See `Network.__call__`."""
        crf = self.layer(self.encoder(batch, noise), lengths=batch.lengths)
        if self.kind == "crf":
            return Output(crf)
        moves = self.layer._moves()
        if self.kind == "independent":
            # Nothing is learnt of neighbours, but a scheme's rules still hold.
            rules: dict[str, Any] = {
                n: jnp.where(s == -jnp.inf, s, 0) for n, s in moves.items() if self.layer.scheme
            }
            return Output(LinearChainCRF(crf.emissions, **rules, lengths=crf.lengths))
        is_last = jnp.arange(crf.emissions.shape[1]) == batch.lengths[:, None] - 1
        emissions = crf.emissions + jnp.where(is_last[..., None], moves.pop("end"), 0)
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
            shared["encoder"] = asdict(_SPAN_ENCODER)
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
        return max(self._score_with(bonus, dev) for bonus in _EPOCH_BONUSES)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        require(fitting.dev, "tag", "tag")
        super()._fit(sentences, fitting)
        if fitting.dev and "scheme" in self._settings:
            self._favour_spans(max(_FINAL_BONUSES, key=lambda b: self._score_with(b, fitting.dev)))

    def _favour_spans(self, bonus: float) -> None:
        tags, bias = self._settings["tags"], self._network.layer.emit.bias
        may_start = schemes.allowed_transitions(tags, self._settings["scheme"]).start
        bias[...] = bias[...] + bonus * (may_start & (np.array(tags) != schemes.OUTSIDE))

    def _score_with(self, bonus: float, dev: Sequence[Sentence]) -> float:
        before = self._network.layer.emit.bias[...]
        self._favour_spans(bonus)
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

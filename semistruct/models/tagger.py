"""Neural taggers: an encoder under a CRF, an MEMM or independent choices."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from semistruct.corpus import schemes
from semistruct.corpus.sentence import LONGEST_SENTENCE, Sentence, require_some
from semistruct.corpus.spellings import STANDARD, Spelling, spelling_for, spelling_of
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.metrics.scores import accuracy, span_f1
from semistruct.models import span_tags
from semistruct.models.base import Fitting, Settings, warn, warn_of_gaps
from semistruct.models.buckets import Batch
from semistruct.models.encoder import Encoder
from semistruct.models.neural import Network, NeuralModel, Output, as_partial
from semistruct.models.recipes import SPAN_TAGGING, TAGGING
from semistruct.models.side_tasks import SideTasks, numbered
from semistruct.nn.sequences import ChainCRF

# A tagger of spans misses many. So a bonus for opening one is tuned on dev, coarsely in training.
_EPOCH_BONUSES, _FINAL_BONUSES = (1, 2.5), np.arange(0, 5.5, 0.5).tolist()


class ChainNetwork(Network):
    """An encoder under a chain of the `kind` "crf", "memm" or "independent"."""

    sums_over = ("tags",)

    def __init__(self, encoder: Encoder, layer: ChainCRF, side: SideTasks, kind: str) -> None:
        self.encoder, self.layer, self.side, self.kind = encoder, layer, side, kind

    def __call__(self, batch: Batch) -> Output:
        """See `Network.__call__`."""
        return Output(self._chain(self.encoder(batch, None), batch))

    def _chain(self, hidden: Float[Array, "batch n size"], batch: Batch) -> LinearChainCRF:
        crf = self.layer(hidden, lengths=batch.lengths)
        if self.kind == "crf":
            return crf
        moves = self.layer._moves()
        if self.kind == "independent":
            # Nothing is learnt of neighbours, but a scheme's rules still hold.
            rules: dict[str, Any] = {
                n: jnp.where(s == -jnp.inf, s, 0) for n, s in moves.items() if self.layer.scheme
            }
            return LinearChainCRF(crf.emissions, **rules, lengths=crf.lengths)
        is_last = jnp.arange(crf.emissions.shape[1]) == batch.lengths[:, None] - 1
        emissions = crf.emissions + jnp.where(is_last[..., None], moves.pop("end"), 0)
        return LinearChainCRF.locally_normalised(emissions, **moves, lengths=crf.lengths)

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """See `Trainable.log_likelihood`."""
        hidden = self.encoder(batch, noise)
        dist, tags = self._chain(hidden, batch), batch.targets["tags"]
        tagging = dist.log_marginal(as_partial(tags)) if self.has_gaps else dist.log_prob(tags)
        return tagging + self.side.log_likelihood(hidden, batch)


class Tagger(NeuralModel):
    """If the training tags mark spans, it keeps to their scheme and their spelling.

    Its "tags" are spelt like `B-PER`. Any other "spelling" is that of what it reads and predicts.
    """

    _adds, _longest = "tag", LONGEST_SENTENCE
    _recipe, _span_recipe = TAGGING, SPAN_TAGGING
    _learns_too: tuple[str, ...] = ("morphology", "relation")
    _network: Any

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        require_some(sentences, "tag", "tag")
        spelling = spelling_of(tag for sentence in sentences for tag in sentence.tags)
        recipe = cls._span_recipe if spelling else cls._recipe
        shared = cls._shared_settings(sentences, extras=True, recipe=recipe)
        if spelling:
            rows = spelling.standardised([sentence.tags for sentence in sentences])
            shared["scheme"] = scheme = span_tags.scheme_of(rows)
            repaired = {tag for tags in rows for tag in span_tags.well_formed(tags, scheme) if tag}
            shared["tags"] = sorted(repaired | {schemes.OUTSIDE})
            shared |= {} if spelling == STANDARD else {"spelling": spelling._asdict()}
        model = cls(shared | settings, seed)
        model._recipe = recipe
        return model

    @property
    def _spelling(self) -> Spelling:
        return Spelling(**self._settings.get("spelling", {}))

    @property
    def _own_tags(self) -> list[str]:
        tags = self._settings["tags"]
        return list(map(self._spelling.own, tags)) if "spelling" in self._settings else tags

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, tags = self._encoder(rngs), self._settings["tags"]
        layer = ChainCRF(encoder.size, tags, scheme=self._settings.get("scheme"), rngs=rngs)
        side = SideTasks(encoder.size, self._settings.get("side_tasks", {}), rngs)
        return ChainNetwork(encoder, layer, side, self._settings["model"])

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        names, scheme = self._settings["tags"], self._settings.get("scheme")
        warn_of_gaps("tag", sentences, "tag")
        rows = [numbered(names, sentence.tags) for sentence in sentences]
        if scheme is not None:
            allowed = schemes.allowed_transitions(names, scheme)
            given = self._spelling.standardised([sentence.tags for sentence in sentences])
            repaired = (numbered(names, span_tags.well_formed(tags, scheme)) for tags in given)
            rows = [span_tags.possible(row, allowed) if row.min() < 0 else row for row in repaired]
            each = zip(sentences, rows, given, strict=True)
            changed = [s for s, row, tags in each if [[*names, None][n] for n in row] != tags]
            warn(f"have their tags rewritten as well-formed {scheme}", changed, len(sentences))
        return [{"tags": row} for row in rows]

    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: None) -> Sentence:
        names = self._own_tags
        return sentence.annotated("tag", [names[number] for number in structure[: len(sentence)]])

    def _unanalysed(self, sentence: Sentence) -> Sentence:
        return sentence.annotated("tag", [None] * len(sentence))

    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        require_some(gold, "tag", "tag")
        truths, guesses = [s.tags for s in gold], [s.tags for s in self.predict(gold)]
        if "scheme" not in self._settings:
            return "UPOS", accuracy(truths, guesses)
        if spelling := spelling_for(truths, self._spelling):
            truths, guesses = spelling.standardised(truths), self._spelling.standardised(guesses)
        left_out = [*map(span_tags.unsettled, truths)]
        sides = ([*map(span_tags.outside_where, left_out, rows)] for rows in (truths, guesses))
        return "F1", span_f1(*sides).f1

    def _dev_score(self, dev: Sequence[Sentence]) -> float:
        if "scheme" not in self._settings:
            return super()._dev_score(dev)
        return max(self._score_with(bonus, dev) for bonus in _EPOCH_BONUSES)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        require_some(fitting.dev, "tag", "tag")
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

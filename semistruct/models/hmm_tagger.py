"""A tagger that is a hidden Markov model, estimated by counting."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.corpus import schemes
from semistruct.corpus.sentence import Sentence
from semistruct.distributions.hmm import HMM
from semistruct.distributions.shared.model import forbid
from semistruct.grammar import unknown_words
from semistruct.learning.categorical_hmm import CategoricalHMM
from semistruct.models.base import Fitting, Settings
from semistruct.models.buckets import Batch
from semistruct.models.neural import Network, Output
from semistruct.models.tagger import Tagger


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
        hmm = CategoricalHMM.from_counts(
            [targets["tags"] for targets in self._targets(sentences)],
            [self._features(sentence)[:, 0] for sentence in sentences],
            num_states=len(tags),
            num_symbols=len(self._symbols),
            lengths=np.array(list(map(len, sentences))),
            smoothing=0.01,
        )
        allowed: Any = schemes.allowed_transitions(tags, scheme) if scheme else [True] * 3
        for name, mask in zip(("transitions", "initial", "end"), allowed, strict=True):
            getattr(self._network, name)[...] = forbid(getattr(hmm, name), mask)
        self._network.emissions[...] = hmm.emissions.T

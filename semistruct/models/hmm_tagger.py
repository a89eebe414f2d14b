"""A tagger that is a hidden Markov model, estimated by counting."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.corpus import schemes
from semistruct.corpus.sentence import Sentence
from semistruct.distributions.hmm import HMM
from semistruct.distributions.shared.model import forbid
from semistruct.grammar import unknown_words
from semistruct.learning.categorical_hmm import CategoricalHMM
from semistruct.models.base import Fitting, Settings
from semistruct.models.buckets import Batch, Buckets, Example
from semistruct.models.lexicon import Lexicon
from semistruct.models.neural import Network, Output, as_partial
from semistruct.models.recipes import TAGGING
from semistruct.models.tagger import Tagger

_SMOOTHING, _EM_STEPS = 0.01, 4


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
        """Of the words together with those of their tags that are known."""
        return self(batch).dist.condition(as_partial(batch.targets["tags"])).log_partition()


@nnx.jit
def _expected_counts(network: HmmNetwork, batch: Batch) -> Any:
    return nnx.grad(lambda own: own.log_likelihood(batch).sum())(network)


class HmmTagger(Tagger):
    """A first-order HMM from smoothed counts, or by EM where some tags are not known.

    Words seen once train the unknown-word classes.
    """

    # It counts, so it has no use for side tasks, an ensemble or a tag dictionary.
    _learns_too = ()
    _recipe = _span_recipe = replace(TAGGING, small=None, lexicon=False)

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        counts = Counter(form for sentence in sentences for form in sentence.forms)
        classes = unknown_words.useful_classes(word for word in counts if counts[word] == 1)
        symbols = sorted(classes | {word for word in counts if counts[word] > 1})
        return super()._for_corpus(settings | {"symbols": symbols}, sentences, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        self._symbols = {symbol: i for i, symbol in enumerate(self._settings["symbols"])}
        return HmmNetwork(len(self._settings["tags"]), len(self._symbols))

    def _features(
        self, sentence: Sentence, lexicon: Lexicon | None = None
    ) -> Int[np.ndarray, "n 1"]:
        names = (unknown_words.terminal_for(form, self._symbols) for form in sentence.forms)
        return np.array([[self._symbols[str(name)]] for name in names], np.int32)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        pairs = zip(sentences, self._targets(sentences), strict=True)
        examples = [Example(self._features(sentence), targets) for sentence, targets in pairs]
        # A stretch of known tags counts as a sentence at first.
        stretches = [
            np.array([*run])
            for features, targets, *_ in examples
            for is_known, run in groupby(np.c_[targets["tags"], features], lambda row: row[0] >= 0)
            if is_known
        ]
        hmm = CategoricalHMM.from_counts(
            *([stretch[:, column] for stretch in stretches] for column in (0, 1)),
            num_states=len(self._settings["tags"]),
            num_symbols=len(self._symbols),
            lengths=np.array(list(map(len, stretches))),
            smoothing=_SMOOTHING,
        )
        self._take(hmm)
        has_gaps = any(example.targets["tags"].min() < 0 for example in examples)
        for _ in range(_EM_STEPS * has_gaps):
            batches = Buckets.for_prediction(examples).batches()
            found = (_expected_counts(self._network, batch) for _, batch in batches)
            counts = nnx.to_pure_dict(reduce(optax.tree.add, found))
            counts["emissions"] = counts["emissions"].T
            hmm = hmm._normalised({name: count + _SMOOTHING for name, count in counts.items()})
            self._take(hmm)

    def _take(self, hmm: CategoricalHMM) -> None:
        tags, scheme = self._settings["tags"], self._settings.get("scheme")
        allowed: Any = schemes.allowed_transitions(tags, scheme) if scheme else [True] * 3
        for name, mask in zip(("transitions", "initial", "end"), allowed, strict=True):
            getattr(self._network, name)[...] = forbid(getattr(hmm, name), mask)
        self._network.emissions[...] = hmm.emissions.T

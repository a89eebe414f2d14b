"""How a model trains by default, which depends on the size of its corpus."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from semistruct.corpus.sentence import LONGEST_SENTENCE, Sentence
from semistruct.models.encoder import EncoderConfig

# The sizes of a small corpus and of a large one.
_FEW_WORDS, _MANY_WORDS = 20_000, 200_000
# Below this, the time to train is better spent on more networks than on larger ones.
_SMALL_WORDS = 80_000
# Below this, holding out a stretch of text changes a lexicon so much that it misleads.
_LEXICON_WORDS = 5_000


def _scarcity(words: int) -> float:
    """1 for a small corpus, 0 for a large one, and between them by the log of its size."""
    return float(np.interp(math.log(words), np.log([_FEW_WORDS, _MANY_WORDS]), [1, 0]))


@dataclass(frozen=True)
class Recipe:
    """It trains for as many epochs, within `epochs`, as make about `updates` steps."""

    encoder: EncoderConfig
    learning_rate: float
    updates: int
    epochs: tuple[int, int]
    lengths: tuple[int, int]
    batch_words: int = 512
    shapes: int = 5
    weight_decay: float = 0.0
    # Whether a word's features include its tags elsewhere in the training data.
    lexicon: bool = False
    # A word in n passages is hidden with probability `rarity / (rarity + n)`, which teaches what to
    # do with a new one (Kiperwasser and Goldberg, 2016). With 0, words seen once always are.
    rarity: float = 0.0
    # For a small corpus: an encoder with more dropout, and the share of subtrees to swap.
    scarce: EncoderConfig | None = None
    grafts: float = 0.0
    # How many networks train, to predict together; and another recipe for small corpora.
    members: int = 1
    small: "Recipe | None" = None
    # Any other recipe for when it has a frozen encoder.
    over_frozen: "Recipe | None" = None

    def for_corpus(self, sentences: Sequence[Sentence]) -> "Recipe":
        """The recipe, with the sizes and the noise that suit the size of a corpus."""
        words = sum(map(len, sentences))
        if self.small and words < _SMALL_WORDS:
            return self.small.for_corpus(sentences)
        scarce, share = self.scarce or self.encoder, _scarcity(words)
        rates = {
            name: round(rate + share * (getattr(scarce, name) - rate), 3)
            for name, rate in vars(self.encoder).items()
            if name.endswith("dropout")
        }
        encoder, lexicon = replace(self.encoder, **rates), self.lexicon and words >= _LEXICON_WORDS
        return replace(self, encoder=encoder, lexicon=lexicon, grafts=share * self.grafts)

    def over_transformer(self, is_tuned: bool) -> "Recipe":
        """A corpus's recipe, with a pretrained encoder."""
        return self._fine_tuning() if is_tuned else self.over_frozen or self._shortened()

    def _shortened(self) -> "Recipe":
        # A small treebank trains as long as ever, since the encoder may not know its language.
        if self.grafts:
            return self
        fewer = (-(-self.epochs[0] // 2), self.epochs[1] // 2)
        return replace(self, updates=self.updates * 2 // 3, epochs=fewer)

    def _fine_tuning(self) -> "Recipe":
        # The transformer does the work of the LSTMs.
        encoder = replace(self.encoder, layers=0, dropout=0.1, hidden=256)
        schedule: dict[str, Any] = {"updates": 1200, "epochs": (3, 20), "batch_words": 512}
        return replace(
            self,
            encoder=encoder,
            learning_rate=2e-3,
            weight_decay=0.01,
            grafts=0.0,
            members=1,
            **schedule,
        )


# The rates were chosen on the dev sets of EWT, a tenth of it, PTNK and WNUT-17. The updates are
# about what two cores take in half an hour for a parser, and in ten minutes for a tagger.
_PARSING = Recipe(
    EncoderConfig(
        embedding=128,
        hidden=160,
        layers=3,
        dropout=0.25,
        word_dropout=0.15,
        feature_dropout=0.08,
        recurrent_dropout=0.15,
        filters=128,
    ),
    learning_rate=4e-3,
    updates=3300,
    epochs=(5, 90),
    lengths=(1, 200),
    batch_words=1024,
    shapes=9,
    weight_decay=0.2,
    lexicon=True,
    rarity=0.7,
    scarce=EncoderConfig(
        dropout=0.42,
        word_dropout=0.25,
        feature_dropout=0.18,
        spelling_dropout=0.07,
        recurrent_dropout=0.25,
    ),
    grafts=0.25,
)
_SMALL_PARSING = replace(
    _PARSING,
    encoder=replace(_PARSING.encoder, embedding=96, hidden=128, layers=2, filters=96),
    updates=2600,
    epochs=(20, 90),
    batch_words=512,
    shapes=4,
    weight_decay=0.3,
)
GRAPH_PARSING = replace(_PARSING, members=2, small=replace(_SMALL_PARSING, members=4))
# A greedy parser has no distribution to average.
EASY_FIRST_PARSING = replace(_PARSING, small=_SMALL_PARSING)

_TAGGING = Recipe(
    EncoderConfig(
        dropout=0.25, word_dropout=0.15, feature_dropout=0.1, recurrent_dropout=0.1, filters=96
    ),
    learning_rate=3e-3,
    updates=5600,
    epochs=(5, 60),
    lengths=(1, LONGEST_SENTENCE),
    shapes=6,
    weight_decay=0.1,
    lexicon=True,
    rarity=0.7,
    scarce=EncoderConfig(
        dropout=0.45,
        word_dropout=0.25,
        feature_dropout=0.18,
        spelling_dropout=0.05,
        recurrent_dropout=0.25,
    ),
)
TAGGING = replace(
    _TAGGING,
    encoder=replace(_TAGGING.encoder, embedding=192, hidden=160, filters=192),
    small=replace(_TAGGING, updates=3000, members=2),
)
# Names are mostly new at test time, so a tagger of spans must lean less on their spelling.
SPAN_TAGGING = replace(
    _TAGGING,
    encoder=EncoderConfig(
        dropout=0.4,
        word_dropout=0.5,
        feature_dropout=0.3,
        spelling_dropout=0.35,
        recurrent_dropout=0.2,
        filters=96,
    ),
    learning_rate=4e-3,
    updates=2200,
    epochs=(8, 50),
    shapes=4,
    weight_decay=0.3,
    rarity=0.0,
    scarce=None,
    members=2,
)

_SPAN_PARSING = Recipe(
    EncoderConfig(hidden=128, dropout=0.2), 3e-3, updates=5000, epochs=(4, 40), lengths=(1, 150)
)
# A frozen encoder's vectors repay a wider network and a longer run, by a point on CRAFT's dev set.
SPAN_PARSING = replace(
    _SPAN_PARSING,
    over_frozen=replace(
        _SPAN_PARSING,
        encoder=EncoderConfig(hidden=192, dropout=0.2, recurrent_dropout=0.1),
        updates=4500,
        epochs=(4, 60),
        batch_words=1024,
        shapes=7,
        weight_decay=0.1,
    ),
)

"""A sentence encoder: a word's features, characters and vector, under bidirectional LSTMs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.models.buckets import Batch
from semistruct.models.features import SHAPE, Vocabulary
from semistruct.models.lstm import BiLSTM
from semistruct.models.pretrained import Contexts
from semistruct.models.storage import Fixed

_CHARACTER_SIZE, _CHARACTER_WINDOW = 24, 4


@dataclass(frozen=True)
class EncoderConfig:
    """The sizes of an encoder, and the noise that it trains with."""

    embedding: int = 96
    hidden: int = 128
    layers: int = 2
    dropout: float = 0.3
    word_dropout: float = 0.2
    feature_dropout: float = 0.05
    # How often a word is hidden but for its shape, so that its context must do.
    spelling_dropout: float = 0.0
    recurrent_dropout: float = 0.0
    # The number of convolutions over a word's characters.
    filters: int = 0


class Characters(nnx.Module):
    """The strongest response of each convolution anywhere in a word."""

    def __init__(self, alphabet: int, filters: int, size: int, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Embed(
            alphabet, _CHARACTER_SIZE, embedding_init=nnx.initializers.normal(1), rngs=rngs
        )
        self.convolve = nnx.Linear(_CHARACTER_WINDOW * _CHARACTER_SIZE, filters, rngs=rngs)
        self.out = nnx.Linear(filters, size, kernel_init=nnx.initializers.normal(0.01), rngs=rngs)

    def __call__(self, characters: Int[Array, "*words width"]) -> Float[Array, "*words size"]:
        """A vector for each word."""
        # With the position first, the maximum runs over whole vectors.
        vectors = self.embed(jnp.moveaxis(characters, -1, 0))
        count = len(vectors) - _CHARACTER_WINDOW + 1
        windows = jnp.concatenate([vectors[i : i + count] for i in range(_CHARACTER_WINDOW)], -1)
        return self.out(nnx.relu(self.convolve(windows).max(0)))


class Encoder(nnx.Module):
    """A vector of `size` numbers for each word, in its context."""

    def __init__(
        self,
        vocabulary: Vocabulary,
        config: EncoderConfig,
        rngs: nnx.Rngs,
        pretrained: Mapping[str, Any] | None = None,
    ) -> None:
        self.config, self.unknown = config, tuple(vocabulary.unknown)
        self.extras, self.columns = vocabulary.extras, vocabulary.columns
        self.contexts = None if pretrained is None else Contexts(pretrained, rngs)
        word_size = config.embedding + (self.contexts.size if self.contexts else 0)
        self.size = 2 * config.hidden * bool(config.layers) + word_size
        small = nnx.initializers.normal(0.05)
        self.embed = nnx.Embed(vocabulary.size, config.embedding, embedding_init=small, rngs=rngs)
        if config.filters:
            self.characters = Characters(
                vocabulary.alphabet, config.filters, config.embedding, rngs
            )
        if shape := vocabulary.vectors_shape:
            self.vectors = Fixed(jnp.zeros(shape, jnp.float16))
            tiny = nnx.initializers.normal(0.1 / shape[1] ** 0.5)
            self.project = nnx.Linear(shape[1], config.embedding, kernel_init=tiny, rngs=rngs)
        inputs = [word_size] + [2 * config.hidden] * (config.layers - 1)
        self.layers = nnx.List(
            [BiLSTM(size, config.hidden, rngs) for size in inputs[: config.layers]]
        )

    def __call__(self, batch: Batch, noise: nnx.Rngs | None) -> Float[Array, "batch n size"]:
        """Encode a batch, with dropout if `noise` is given."""
        config, lengths = self.config, jnp.asarray(batch.lengths)

        def mask(rate: float, size: int) -> Array | None:
            # One for a whole sentence (Gal and Ghahramani, 2016).
            if noise is None or not rate:
                return None
            return noise.bernoulli(1 - rate, (len(lengths), size)) / (1 - rate)

        def dropout(vectors: Array) -> Array:
            kept = mask(config.dropout, vectors.shape[-1])
            return vectors if kept is None else vectors * kept

        words = self._words(jnp.asarray(batch.features), noise)
        if self.contexts:
            words = jnp.concatenate([words, self.contexts(batch, noise)], -1)
        vectors = words = dropout(words.swapaxes(0, 1))
        for layer in self.layers:
            kept = mask(config.recurrent_dropout, 2 * config.hidden)
            vectors = dropout(layer(vectors, lengths, kept))
        return (jnp.concatenate([vectors, words], -1) if self.layers else words).swapaxes(0, 1)

    def _words(
        self, numbers: Int[Array, "batch n columns"], noise: nnx.Rngs | None
    ) -> Float[Array, "batch n embedding"]:
        """Each word out of its context."""
        features, characters, rows = jnp.split(numbers, self.columns, -1)
        config, count = self.config, len(self.unknown)
        is_hidden = jnp.zeros((*features.shape[:2], count + 2), bool)
        if noise is not None:
            # By feature, and then for the characters and the vector.
            rates = jnp.full(count + 2, config.feature_dropout).at[0].set(config.word_dropout)
            rates = rates.at[count - self.extras : count].set(0)
            # Noise is drawn batch first, so that spare rows do not change it for the others.
            is_hidden = noise.bernoulli(rates, is_hidden.shape)
            if config.spelling_dropout:
                is_blank = noise.bernoulli(config.spelling_dropout, features.shape[:2])
                is_hidden |= is_blank[..., None] & (rates > 0) & (jnp.arange(count + 2) != SHAPE)
        known = jnp.where(is_hidden[..., :count], jnp.array(self.unknown), features)
        words = self.embed(known).sum(2)
        if config.filters:
            words += jnp.where(is_hidden[..., -2:-1], 0, self.characters(characters))
        if rows.shape[-1]:
            pretrained = self.vectors[...][jnp.where(is_hidden[..., -1], 0, rows[..., 0])]
            words += self.project(pretrained.astype(words.dtype))
        return words

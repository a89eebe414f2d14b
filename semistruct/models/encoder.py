"""A sentence encoder: feature embeddings under bidirectional LSTMs."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.models.buckets import Batch
from semistruct.models.features import Vocabulary


@dataclass(frozen=True)
class EncoderConfig:
    """The sizes of an encoder, and the noise that it trains with."""

    embedding: int = 96
    hidden: int = 128
    layers: int = 2
    dropout: float = 0.3
    word_dropout: float = 0.2
    feature_dropout: float = 0.05


class BiLSTM(nnx.Module):
    """One LSTM each way. Unlike `nnx.RNN`, it projects all its inputs before the loop."""

    def __init__(self, inputs: int, hidden: int, rngs: nnx.Rngs) -> None:
        orthogonal = nnx.initializers.orthogonal()
        self.project = nnx.List([nnx.Linear(inputs, 4 * hidden, rngs=rngs) for _ in range(2)])
        self.recur = nnx.List(
            [nnx.Param(orthogonal(rngs.params(), (hidden, 4 * hidden))) for _ in range(2)]
        )

    def __call__(
        self, inputs: Float[Array, "n batch inputs"], lengths: Int[Array, " batch"]
    ) -> Float[Array, "n batch 2*hidden"]:
        """Both directions' states. They are zero in padding, so no word depends on it."""
        is_word = (jnp.arange(len(inputs))[:, None] < lengths)[..., None]

        def read(project: nnx.Linear, recur: Array, reverse: bool) -> Array:
            def step(state: tuple[Array, Array], here: tuple[Array, Array]) -> tuple[tuple, Array]:
                (cell, output), (projected, is_word) = state, here
                write, keep, show, content = jnp.split(projected + output @ recur, 4, -1)
                cell = nnx.sigmoid(keep + 1) * cell + nnx.sigmoid(write) * jnp.tanh(content)
                cell = jnp.where(is_word, cell, 0)
                output = nnx.sigmoid(show) * jnp.tanh(cell)
                return (cell, output), output

            blank = jnp.zeros((len(lengths), len(recur)), inputs.dtype)
            words = project(inputs), is_word
            _, outputs = jax.lax.scan(step, (blank, blank), words, reverse=reverse)
            return outputs

        rightward = read(self.project[0], self.recur[0][...], reverse=False)
        leftward = read(self.project[1], self.recur[1][...], reverse=True)
        return jnp.concatenate([rightward, leftward], -1)


class Encoder(nnx.Module):
    """A vector of `size` numbers for each word, in its context."""

    def __init__(self, vocabulary: Vocabulary, config: EncoderConfig, rngs: nnx.Rngs) -> None:
        self.config, self.unknown = config, tuple(vocabulary.unknown)
        self.size = 2 * config.hidden + config.embedding
        small = nnx.initializers.normal(0.05)
        self.embed = nnx.Embed(vocabulary.size, config.embedding, embedding_init=small, rngs=rngs)
        inputs = [config.embedding] + [2 * config.hidden] * (config.layers - 1)
        self.layers = nnx.List([BiLSTM(size, config.hidden, rngs) for size in inputs])

    def __call__(self, batch: Batch, noise: nnx.Rngs | None) -> Float[Array, "batch n size"]:
        """Encode a batch, with dropout if `noise` is given."""
        features = jnp.swapaxes(batch.features, 0, 1)
        if noise is not None:
            rates = jnp.full(len(self.unknown), self.config.feature_dropout)
            hidden = noise.bernoulli(rates.at[0].set(self.config.word_dropout), features.shape)
            features = jnp.where(hidden, jnp.array(self.unknown), features)

        def dropout(vectors: Array) -> Array:
            if noise is None:
                return vectors
            # One mask for a whole sentence (Gal and Ghahramani, 2016).
            keep = 1 - self.config.dropout
            return vectors * (noise.bernoulli(keep, vectors.shape[1:]) / keep)

        vectors = words = dropout(self.embed(features).sum(2))
        for layer in self.layers:
            vectors = dropout(layer(vectors, jnp.asarray(batch.lengths)))
        return jnp.concatenate([vectors, words], -1).swapaxes(0, 1)

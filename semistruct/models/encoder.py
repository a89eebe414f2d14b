"""A sentence encoder: feature embeddings under bidirectional LSTMs."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Int

from semistruct.models.buckets import Batch
from semistruct.models.features import SHAPE, Vocabulary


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

        directions = zip(self.project, self.recur, (False, True), strict=True)
        return jnp.concatenate(
            [
                _lstm(reverse, project(inputs), recur[...], is_word)
                for project, recur, reverse in directions
            ],
            -1,
        )


def _scan(
    reverse: bool,
    gates: Float[Array, "n batch 4*hidden"],
    recur: Float[Array, "hidden 4*hidden"],
    is_word: Bool[Array, "n batch 1"],
) -> Float[Array, "n batch hidden"]:
    def step(state: tuple[Array, Array], here: tuple[Array, Array]) -> tuple[tuple, Array]:
        (cell, output), (projected, is_word) = state, here
        write, keep, show, content = jnp.split(projected + output @ recur, 4, -1)
        cell = nnx.sigmoid(keep + 1) * cell + nnx.sigmoid(write) * jnp.tanh(content)
        cell = jnp.where(is_word, cell, 0)
        output = nnx.sigmoid(show) * jnp.tanh(cell)
        return (cell, output), output

    blank = jnp.zeros((gates.shape[1], len(recur)), gates.dtype)
    return jax.lax.scan(step, (blank, blank), (gates, is_word), reverse=reverse)[1]


def _scan_forward(reverse: bool, gates: Array, recur: Array, is_word: Array) -> tuple[Array, tuple]:
    outputs, pull = jax.vjp(partial(_scan, reverse, recur=recur, is_word=is_word), gates)
    return outputs, (outputs, pull)


def _scan_backward(reverse: bool, saved: tuple, cotangent: Array) -> tuple[Array, Array, None]:
    """The recurrent weights' gradient is one product after the loop, not a sum inside it."""
    outputs, (gates,) = saved[0], saved[1](cotangent)
    before, after = (outputs[1:], gates[:-1]) if reverse else (outputs[:-1], gates[1:])
    return gates, jnp.einsum("nbh,nbg->hg", before, after), None


_lstm = jax.custom_vjp(_scan, nondiff_argnums=(0,))
_lstm.defvjp(_scan_forward, _scan_backward)


class Encoder(nnx.Module):
    """A vector of `size` numbers for each word, in its context."""

    def __init__(self, vocabulary: Vocabulary, config: EncoderConfig, rngs: nnx.Rngs) -> None:
        self.config, self.unknown = config, tuple(vocabulary.unknown)
        self.extras = vocabulary.extras
        self.size = 2 * config.hidden * bool(config.layers) + config.embedding
        small = nnx.initializers.normal(0.05)
        self.embed = nnx.Embed(vocabulary.size, config.embedding, embedding_init=small, rngs=rngs)
        inputs = [config.embedding] + [2 * config.hidden] * (config.layers - 1)
        self.layers = nnx.List(
            [BiLSTM(size, config.hidden, rngs) for size in inputs[: config.layers]]
        )

    def __call__(self, batch: Batch, noise: nnx.Rngs | None) -> Float[Array, "batch n size"]:
        """Encode a batch, with dropout if `noise` is given."""
        # Noise is drawn batch first, so that spare rows do not change it for the others.
        features = jnp.asarray(batch.features)
        if noise is not None:
            rates = jnp.full(len(self.unknown), self.config.feature_dropout)
            rates = rates.at[0].set(self.config.word_dropout).at[len(rates) - self.extras :].set(0)
            hidden = noise.bernoulli(rates, features.shape)
            if self.config.spelling_dropout:
                is_blank = noise.bernoulli(self.config.spelling_dropout, features.shape[:2])
                hidden |= is_blank[..., None] & (rates > 0) & (jnp.arange(len(rates)) != SHAPE)
            features = jnp.where(hidden, jnp.array(self.unknown), features)

        def dropout(vectors: Array) -> Array:
            if noise is None:
                return vectors
            # One mask for a whole sentence (Gal and Ghahramani, 2016).
            keep = 1 - self.config.dropout
            return vectors * (noise.bernoulli(keep, vectors.shape[1:]) / keep)

        vectors = words = dropout(self.embed(features).sum(2).swapaxes(0, 1))
        for layer in self.layers:
            vectors = dropout(layer(vectors, jnp.asarray(batch.lengths)))
        return (jnp.concatenate([vectors, words], -1) if self.layers else words).swapaxes(0, 1)

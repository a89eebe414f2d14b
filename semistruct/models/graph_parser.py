"""Dependency parsers that score every arc under a tree CRF."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from semistruct.models.buckets import Batch
from semistruct.models.dependency import DependencyParser
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.neural import Network, Output, Recipe, TagHead
from semistruct.nn.trees import BiaffineCRF


class ArcNetwork(Network):
    """An encoder under a CRF over labelled trees."""

    def __init__(self, encoder: Encoder, layer: BiaffineCRF, tagger: TagHead) -> None:
        self.encoder, self.layer, self.tagger = encoder, layer, tagger

    def __call__(self, batch: Batch) -> Output:
        """See `Network.__call__`."""
        return Output(self.layer(self.encoder(batch, None), lengths=batch.lengths))

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """See `Trainable.log_likelihood`."""
        hidden = self.encoder(batch, noise)
        tree = jnp.stack([batch.targets["heads"], batch.targets["relations"]], -1)
        parsing = self.layer.log_prob(hidden, tree, lengths=batch.lengths)
        return parsing + self.tagger.log_likelihood(hidden, batch)

    def confidences(self, marginals: Array, structures: Array) -> Array:
        """The marginal of each word's labelled arc."""
        rows, words = jnp.ogrid[: len(structures), : structures.shape[1]]
        return marginals[rows, structures[..., 0], words + 1, structures[..., 1]]


class GraphParser(DependencyParser):
    """The model "non-projective", "projective" or "second-order"."""

    _recipe = Recipe(
        EncoderConfig(embedding=128, hidden=160, layers=3, dropout=0.25),
        learning_rate=3e-3,
        updates=7500,
        epochs=(5, 45),
        lengths=(1, 200),
    )

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, settings = self._encoder(rngs), self._settings
        if has_siblings := settings["model"] == "second-order":
            self._longest = 256
        layer = BiaffineCRF(
            encoder.size,
            len(settings["relations"]),
            hidden_features=encoder.config.hidden,
            projective=settings["model"] != "non-projective",
            single_root=settings["single_root"],
            siblings=has_siblings,
            rngs=rngs,
        )
        return ArcNetwork(encoder, layer, TagHead(encoder.size, len(settings["tags"]), rngs))

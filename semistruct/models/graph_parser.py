"""Dependency parsers that score every arc under a tree CRF."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from semistruct.corpus.sentence import Sentence
from semistruct.models.base import Settings
from semistruct.models.buckets import Batch
from semistruct.models.dependency import CROSSING, DependencyParser, ParserNetwork
from semistruct.models.encoder import Encoder
from semistruct.models.neural import Network, Output, as_partial
from semistruct.models.recipes import GRAPH_PARSING
from semistruct.models.side_tasks import SideTasks, TagHead
from semistruct.nn.trees import BiaffineCRF

_ITERATIONS = 2


class ArcNetwork(ParserNetwork):
    """An encoder under a CRF over labelled trees."""

    sums_over = "heads", "relations"

    def __init__(
        self, encoder: Encoder, layer: BiaffineCRF, tagger: TagHead, side: SideTasks
    ) -> None:
        self.encoder, self.layer, self.tagger, self.side = encoder, layer, tagger, side

    def __call__(self, batch: Batch) -> Output:
        """See `Network.__call__`."""
        return Output(self.layer(self.encoder(batch, None), lengths=batch.lengths))

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """See `Trainable.log_likelihood`."""
        hidden = self.encoder(batch, noise)
        tree = jnp.stack([batch.targets["heads"], batch.targets["relations"]], -1)
        if self.has_gaps:
            dist = self.layer(hidden, lengths=batch.lengths)
            parsing = dist.log_marginal(as_partial(tree))
        else:
            parsing = self.layer.log_prob(hidden, tree, lengths=batch.lengths)
        return parsing + self.side_log_likelihood(hidden, batch)

    def confidences(self, marginals: Array, structures: Array) -> Array:
        """The marginal of each word's labelled arc."""
        rows, words = jnp.ogrid[: len(structures), : structures.shape[1]]
        return marginals[rows, structures[..., 0], words + 1, structures[..., 1]]


class GraphParser(DependencyParser):
    """The model "non-projective", "projective", "second-order" or "mean-field"."""

    _recipe = GRAPH_PARSING

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        return super()._for_corpus({"distances": True} | settings, sentences, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, settings = self._encoder(rngs), self._settings
        if has_siblings := settings["model"] == "second-order":
            self._longest = 256
        layer = BiaffineCRF(
            encoder.size,
            len(settings["relations"]),
            hidden_features=encoder.config.hidden,
            projective=settings["model"] not in CROSSING,
            single_root=settings["single_root"],
            siblings=has_siblings,
            mean_field=_ITERATIONS * (settings["model"] == "mean-field"),
            distances=settings.get("distances", False),
            rngs=rngs,
        )
        return ArcNetwork(encoder, layer, *self._side_tasks(encoder.size, rngs))

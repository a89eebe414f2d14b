"""Flax modules that turn a batch of sentences into a structured distribution."""

from abc import abstractmethod

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from semistruct.distributions.base import Distribution
from semistruct.distributions.dependency import DependencyCRF
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.pcfg import PCFG
from semistruct.models.buckets import Batch
from semistruct.models.encoder import Encoder


class Network(nnx.Module):
    """What the training loop trains."""

    @abstractmethod
    def __call__(self, batch: Batch, noise: nnx.Rngs | None = None) -> Distribution:
        """The distribution over each sentence's structures, with dropout if `noise` is given."""

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """What training maximises, for each sentence."""
        return self(batch, noise).log_prob(batch.targets)


class ChainNetwork(Network):
    """An encoder under a linear-chain CRF."""

    def __init__(self, encoder: Encoder, tags: int, rngs: nnx.Rngs) -> None:
        self.encoder = encoder
        self.emit = nnx.Linear(encoder.size, tags, rngs=rngs)
        self.transitions = nnx.Param(jnp.zeros((tags, tags)))
        self.start, self.end = nnx.Param(jnp.zeros(tags)), nnx.Param(jnp.zeros(tags))

    def __call__(self, batch: Batch, noise: nnx.Rngs | None = None) -> LinearChainCRF:
        """See `Network.__call__`."""
        return LinearChainCRF(
            self.emit(self.encoder(batch, noise)),
            self.transitions[...],
            start=self.start[...],
            end=self.end[...],
            lengths=batch.lengths,
        )


class ArcNetwork(Network):
    """An encoder under a projective dependency CRF. An arc scores the match of its two ends."""

    def __init__(self, encoder: Encoder, size: int, rngs: nnx.Rngs) -> None:
        self.encoder = encoder
        self.root = nnx.Param(jnp.zeros(encoder.size))
        self.as_head = nnx.Linear(encoder.size, size, rngs=rngs)
        self.as_dependent = nnx.Linear(encoder.size, size, rngs=rngs)

    def __call__(self, batch: Batch, noise: nnx.Rngs | None = None) -> DependencyCRF:
        """See `Network.__call__`."""
        words = self.encoder(batch, noise)
        nodes = jnp.insert(words, 0, self.root[...], axis=1)
        arcs = jnp.einsum("bhs,bds->bhd", self.as_head(nodes), self.as_dependent(nodes))
        return DependencyCRF(arcs, lengths=batch.lengths)


class GrammarNetwork(Network):
    """A PCFG with a free parameter per rule, which learns from sentences without trees."""

    def __init__(self, nonterminals: int, preterminals: int, words: int, rngs: nnx.Rngs) -> None:
        symbols = nonterminals + preterminals
        self.root = nnx.Param(rngs.normal((nonterminals,)))
        self.rules = nnx.Param(rngs.normal((nonterminals, symbols, symbols)))
        self.lexicon = nnx.Param(rngs.normal((words, preterminals)))

    def __call__(self, batch: Batch, noise: nnx.Rngs | None = None) -> PCFG:
        """See `Network.__call__`."""
        return PCFG(
            jax.nn.log_softmax(self.root[...]),
            jax.nn.log_softmax(self.rules[...], axis=(1, 2)),
            jax.nn.log_softmax(self.lexicon[...], axis=0)[batch.features[..., 0]],
            lengths=batch.lengths,
        )

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """The log-probability of each sentence, summed over its parses."""
        return self(batch).log_partition()

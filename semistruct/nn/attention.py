"""Attention weights that are the marginals of a structure (Kim et al., 2017)."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.shared import checks
from semistruct.nn.inputs import Hidden, Lengths, Mask, words_only
from semistruct.nn.trees import BiaffineCRF


class ChainAttention(nnx.Module):
    """Attention to runs of words: a chain decides for each word whether it is selected.

    Args:
        in_features: The size of a word vector.
        query_features: The size of a query.
        rngs: For the initial weights.
    """

    def __init__(self, in_features: int, query_features: int, *, rngs: nnx.Rngs) -> None:
        self.match = nnx.Linear(query_features, in_features, rngs=rngs)
        self.transitions = nnx.Param(jnp.zeros((2, 2)))

    def __call__(
        self,
        hidden: Hidden,
        query: Float[ArrayLike, "*batch query_features"],
        *,
        lengths: Lengths = None,
        mask: Mask = None,
    ) -> Float[Array, "*batch n"]:
        """The probability that each word is selected. These need not sum to 1."""
        words = words_only(hidden, self.match.out_features, lengths, mask)
        wanted = self.match(checks.as_scores("query", query))[..., None, :]
        scores = jnp.sum(words * wanted, -1) / words.shape[-1] ** 0.5
        emissions = jnp.stack([jnp.zeros_like(scores), scores], -1)
        chain = LinearChainCRF(emissions, self.transitions[...], lengths=lengths, mask=mask)
        return chain.marginals()[..., 1]


class TreeAttention(nnx.Module):
    """Attention to each word's head in a latent dependency tree.

    Args:
        in_features: The size of a word vector.
        hidden_features: The size of a word's vector as a head or a dependent.
        projective: Whether arcs may not cross.
        rngs: For the initial weights.
    """

    def __init__(
        self,
        in_features: int,
        *,
        hidden_features: int = 64,
        projective: bool = True,
        rngs: nnx.Rngs,
    ) -> None:
        self.trees = BiaffineCRF(
            in_features, hidden_features=hidden_features, projective=projective, rngs=rngs
        )

    def __call__(self, hidden: Hidden, *, lengths: Lengths = None) -> Float[Array, "*batch n n"]:
        """At `[word, head]`, that arc's probability. A row lacks the share of the root from 1."""
        return self.trees(hidden, lengths=lengths).marginals()[..., 1:, 1:].mT

"""PCFGs whose rule probabilities come from embeddings of their symbols (Kim et al., 2019)."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from semistruct.distributions.pcfg import PCFG
from semistruct.distributions.shared import checks
from semistruct.nn.inputs import Hidden, Lengths, words_only
from semistruct.semirings import numerics


class _Softmax(nnx.Module):
    """Log-probabilities over `outcomes` for each of some symbols, given a latent vector or none."""

    def __init__(
        self, symbols: int, outcomes: int, size: int, latent: int, depth: int, rngs: nnx.Rngs
    ) -> None:
        self.symbols = nnx.Param(rngs.params.normal((symbols, size)) / size**0.5)
        self.shift = nnx.Linear(latent, size, use_bias=False, rngs=rngs) if latent else None
        self.layers = nnx.List([nnx.Linear(size, size, rngs=rngs) for _ in range(2 * depth)])
        self.out = nnx.Linear(size, outcomes, rngs=rngs)

    def __call__(self, latent: Float[Array, "*batch latent"] | None) -> Array:
        vectors = self.symbols[...]
        if self.shift is not None and latent is not None:
            vectors += self.shift(latent)[..., None, :] / vectors.shape[-1] ** 0.5
        for inner, outer in zip(self.layers[::2], self.layers[1::2], strict=True):
            vectors += nnx.relu(outer(nnx.relu(inner(vectors))))
        return nnx.log_softmax(self.out(vectors))


class _Rules(nnx.Module):
    def __init__(
        self,
        words: int,
        nonterminals: int,
        preterminals: int,
        size: int,
        latent: int,
        rngs: nnx.Rngs,
    ) -> None:
        self.symbols = nonterminals + preterminals
        self.root = _Softmax(1, nonterminals, size, latent, 2, rngs)
        self.rules = _Softmax(nonterminals, self.symbols**2, size, latent, 0, rngs)
        self.lexicon = _Softmax(preterminals, words, size, latent, 2, rngs)

    def _parses(self, words: ArrayLike, latent: Array | None, lengths: Lengths) -> PCFG:
        ids, vocabulary = checks.as_integers("words", words), self.lexicon.out.out_features
        checks.check_shape("words", ids.shape, ["n"], None)
        if lengths is not None:
            batches = {
                "words": ids.shape[:-1],
                "latent": () if latent is None else latent.shape[:-1],
            }
            checks.warn_of_new_axes(batches | {"lengths": jnp.asarray(lengths).shape}, ["lengths"])
        is_word = (
            True if lengths is None else np.arange(ids.shape[-1]) < jnp.asarray(lengths)[..., None]
        )
        is_stray = is_word & ((ids < 0) | (ids >= vocabulary))
        if checks.is_concrete(is_stray) and np.any(is_stray):
            raise ValueError(f"words must be from 0 to {vocabulary - 1} outside padding")
        take = jnp.vectorize(lambda table, ids: table.T[ids], signature="(p,v),(n)->(n,p)")
        terminals = numerics.nan_where(is_stray[..., None], take(self.lexicon(latent), ids))
        rules = self.rules(latent)
        rules = rules.reshape(*rules.shape[:-1], self.symbols, self.symbols)
        return PCFG(self.root(latent)[..., 0, :], rules, terminals, lengths=lengths)


class NeuralPCFG(_Rules):
    """One grammar for all sentences. `log_partition()` of its output is their log-probability.

    Args:
        vocabulary_size: The number of word types.
        nonterminals: The number of symbols over phrases.
        preterminals: The number of symbols over words.
        hidden_features: The size of a symbol's embedding.
        rngs: For the initial weights.
    """

    def __init__(
        self,
        vocabulary_size: int,
        nonterminals: int = 30,
        preterminals: int = 60,
        *,
        hidden_features: int = 256,
        rngs: nnx.Rngs,
    ) -> None:
        super().__init__(vocabulary_size, nonterminals, preterminals, hidden_features, 0, rngs)

    def __call__(self, words: Int[ArrayLike, "*batch n"], *, lengths: Lengths = None) -> PCFG:
        """The distribution over the parses of each sentence of word numbers."""
        return self._parses(words, None, lengths)


class CompoundPCFG(_Rules):
    """A grammar for each sentence, chosen by a latent vector with a standard normal prior.

    It takes the arguments of `NeuralPCFG`, and these.

    Args:
        in_features: The size of the word vectors that `infer` reads.
        latent_features: The size of the latent vector.
    """

    def __init__(
        self,
        vocabulary_size: int,
        nonterminals: int = 30,
        preterminals: int = 60,
        *,
        in_features: int,
        latent_features: int = 64,
        hidden_features: int = 256,
        rngs: nnx.Rngs,
    ) -> None:
        sizes = vocabulary_size, nonterminals, preterminals, hidden_features, latent_features
        super().__init__(*sizes, rngs)
        self.posterior = nnx.Linear(in_features, 2 * latent_features, rngs=rngs)

    def __call__(
        self,
        words: Int[ArrayLike, "*batch n"],
        latent: Float[ArrayLike, "*batch latent"],
        *,
        lengths: Lengths = None,
    ) -> PCFG:
        """The distribution over the parses of each sentence, given its latent vector."""
        return self._parses(words, checks.as_scores("latent", latent), lengths)

    def infer(
        self, hidden: Hidden, key: PRNGKeyArray | None = None, *, lengths: Lengths = None
    ) -> tuple[Float[Array, "*batch latent"], Float[Array, "*batch"]]:
        """A draw from the approximate posterior, or its mean if there is no key, and its KL.

        The evidence lower bound is `self(words, latent).log_partition() - kl`.
        """
        words = words_only(hidden, self.posterior.in_features, lengths)
        counts = words.shape[-2] if lengths is None else jnp.asarray(lengths)[..., None]
        mean, log_variance = jnp.split(
            self.posterior(words.sum(-2) / jnp.maximum(counts, 1)), 2, -1
        )
        noise = 0 if key is None else jax.random.normal(checks.as_key(key), mean.shape)
        divergence = jnp.sum(mean**2 + jnp.expm1(log_variance) - log_variance, -1) / 2
        return mean + noise * jnp.exp(log_variance / 2), divergence

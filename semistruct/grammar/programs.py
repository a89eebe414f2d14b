"""The compiled questions about one sentence under a symbolic grammar."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from semistruct.algorithms import sparse_cky
from semistruct.algorithms.chart import Chart
from semistruct.algorithms.choosers import Best, Chooser, Ranked, Sampler
from semistruct.algorithms.sparse_cky import Weights
from semistruct.grammar.normal_form import RuleSet
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence
from semistruct.semirings.log import Log

# A log-count that stands for infinity, but still loses to `-inf`.
_ENDLESS = 1e25

LogWeights = Float[Array, " rules"]


class Words(NamedTuple):
    """One sentence, padded. `lexicon` is as `sparse_cky.inside` takes it."""

    lexicon: Int[Array, "n P"]
    length: Int[Array, ""]


class Derivations(NamedTuple):
    """Leftmost derivations padded with -1, their scores, and whether each had room."""

    rules: Int[Array, "count room"]
    scores: Float[Array, " count"]
    fitted: Bool[Array, " count"]


def _inside(
    rules: RuleSet, semiring: Semiring, lifted: Any, words: Words, bonus: Any = None
) -> tuple[Weights, Chart]:
    weights = Weights.of(semiring, rules.sparse, lifted)
    return weights, sparse_cky.inside(rules.sparse, weights, words.lexicon, bonus)


def _value(rules: RuleSet, semiring: Semiring, lifted: Any, words: Words) -> Any:
    return semiring.lower(
        sparse_cky.total(_inside(rules, semiring, lifted, words)[1], words.length)
    )


@partial(jax.jit, static_argnums=0)
def evaluate(rules: RuleSet, log_weights: LogWeights, words: Words, semiring: Semiring) -> Any:
    """The value in `semiring`."""
    return _value(rules, semiring, semiring.lift(log_weights), words)


@partial(jax.jit, static_argnums=0)
def divergence(
    rules: RuleSet, p: LogWeights, words: Words, q: LogWeights, semiring: Divergence
) -> Float[Array, ""]:
    """The cross-entropy or the KL divergence between two weightings."""
    return _value(rules, semiring, semiring.lift_pair(p, q.astype(p.dtype)), words)


class _LogCount(Log):
    def _star(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.where(value == -jnp.inf, 0, _ENDLESS).astype(value.dtype)


@partial(jax.jit, static_argnums=0)
def log_count(rules: RuleSet, log_weights: LogWeights, words: Words) -> Float[Array, ""]:
    """The log of the number of trees."""
    flat = lax.stop_gradient(jnp.where(log_weights == -jnp.inf, log_weights, 0))
    count = _value(rules, _LogCount(), flat, words)
    return jnp.where(count < _ENDLESS / 2, count, jnp.inf)


@partial(jax.jit, static_argnums=0)
def rule_counts(rules: RuleSet, log_weights: LogWeights, words: Words) -> tuple[Array, LogWeights]:
    """Log Z, and how often each rule is expected to be used."""
    return jax.value_and_grad(lambda scores: _value(rules, Log(), scores, words))(log_weights)


@partial(jax.jit, static_argnums=0)
def marginals(rules: RuleSet, log_weights: LogWeights, words: Words) -> Float[Array, "n n labels"]:
    """The expected number of nodes with each label over each span."""
    size, unary = len(words.lexicon), rules.sparse.unary

    def log_partition(bonus: Array) -> tuple[Array, tuple[Weights, Chart]]:
        weights, chart = _inside(rules, Log(), log_weights, words, bonus)
        return Log().lower(sparse_cky.total(chart, words.length)), (weights, chart)

    zeros = jnp.zeros((size, size, rules.sparse.size), log_weights.dtype)
    counts, (weights, chart) = jax.grad(log_partition, has_aux=True)(zeros)
    if unary.cycles:
        # So far a cycle counts where it is entered. From there it visits its other symbols.
        first, last = jnp.ogrid[:size, :size]
        inside, (entry, visited) = chart.at(last - first, first), unary.pairs.T
        ratios = Log().divide(weights.closure[:-1] + inside[..., visited], inside[..., entry])
        visits = counts[..., entry] * jnp.exp(ratios)
        counts = counts.at[..., : unary.size].set(0).at[..., visited].add(visits)
    names = map(rules.annotation.label, rules.symbols)
    labels = np.array([rules.labels.get(name or "", len(rules.labels)) for name in names])
    by_label = jnp.zeros_like(zeros, shape=(size, size, len(rules.labels)))
    return by_label.at[..., labels].add(counts[..., : len(labels)], mode="drop")


def _decode(
    rules: RuleSet, log_weights: Array, words: Words, chooser: Chooser, tokens: Any, room: int
) -> Derivations:
    semiring = chooser.semiring
    weights, chart = _inside(rules, semiring, semiring.lift(log_weights), words)
    walk = partial(sparse_cky.backtrace, chooser, rules.sparse, weights, words.lexicon, chart)

    def one(token: Any) -> Derivations:
        numbers, fitted = walk(words.length, room, token)
        return Derivations(
            numbers, chooser.score(sparse_cky.total(chart, words.length), token), fitted
        )

    return (
        lax.map(one, tokens) if tokens is not None else jax.tree.map(lambda x: x[None], one(None))
    )


@partial(jax.jit, static_argnums=(0, 3, 4))
def best(rules: RuleSet, log_weights: LogWeights, words: Words, k: int, room: int) -> Derivations:
    """The `k` best derivations."""
    if k == 1:
        return _decode(rules, log_weights, words, Best(), None, room)
    return _decode(rules, log_weights, words, Ranked(k), jnp.arange(k, dtype=jnp.int32), room)


@partial(jax.jit, static_argnums=(0, 4))
def samples(
    rules: RuleSet, log_weights: LogWeights, words: Words, keys: PRNGKeyArray, room: int
) -> Derivations:
    """A derivation drawn with each key."""
    return _decode(rules, log_weights, words, Sampler(), keys, room)

"""The compiled questions about one sentence under a symbolic grammar."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.engines.common import settings
from semistruct.engines.portable.chart import Chart
from semistruct.engines.sparse_grammars import cky
from semistruct.engines.sparse_grammars.cky import Weights
from semistruct.grammar.cycles import HARMLESS_GAIN
from semistruct.grammar.limits import padded_size
from semistruct.grammar.normal_form import RuleSet
from semistruct.semirings import numerics
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence
from semistruct.semirings.log import Log, Max

# A log-count that stands for infinity, but still loses to `-inf`.
_ENDLESS = 1e25
_LEAST_WORDS, _FEW_RULES = 16, 200

# As `RuleSet.numbered` gives them.
LogWeights = Float[Array, " numbers"]


class Words(NamedTuple):
    """One sentence, padded. `lexicon` is as `cky.inside` takes it."""

    lexicon: Int[Array, "n P"]
    length: Int[Array, ""]

    @classmethod
    def of(cls, rules: RuleSet, sentence: Sequence[str], is_alone: bool = True) -> Self:
        """From its words. Alone under a small grammar, it is worth more padding to compile less."""
        least = _LEAST_WORDS if is_alone and len(rules.rules) <= _FEW_RULES else 0
        lexicon = rules.encode(rules.terminals(sentence), padded_size(max(len(sentence), least)))
        return cls(lexicon, np.int32(len(sentence)))  # type: ignore[arg-type]


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` for a function of rules, weights and words."""
    return jax.jit(settings.standard()(function), static_argnums=0)


def inside(
    rules: RuleSet, semiring: Semiring, lifted: Any, words: Words, bonus: Any = None
) -> tuple[Weights, Chart]:
    """The grammar's weights in `semiring`, and the sentence's chart."""
    weights = Weights.of(semiring, rules.sparse, lifted)
    return weights, cky.inside(rules.sparse, weights, words.lexicon, bonus)


def _value(rules: RuleSet, semiring: Semiring, lifted: Any, words: Words) -> Any:
    return semiring.lower(cky.total(*inside(rules, semiring, lifted, words), words.length))


@compiled
def evaluate(rules: RuleSet, log_weights: LogWeights, words: Words, semiring: Semiring) -> Any:
    """The value in `semiring`."""
    return _value(rules, semiring, semiring.lift(log_weights), words)


@compiled
def divergence(
    rules: RuleSet, p: LogWeights, words: Words, q: LogWeights, semiring: Divergence
) -> Float[Array, ""]:
    """The cross-entropy or the KL divergence between two weightings."""
    return _value(rules, semiring, semiring.lift_pair(p, q.astype(p.dtype)), words)


class _LogCount(Log):
    def times(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.minimum(left + right, _ENDLESS)

    def _star(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.where(value == -jnp.inf, 0, _ENDLESS).astype(value.dtype)


@compiled
def log_count(rules: RuleSet, log_weights: LogWeights, words: Words) -> Float[Array, ""]:
    """The log of the number of trees."""
    flat = lax.stop_gradient(jnp.where(log_weights == -jnp.inf, log_weights, 0))
    count = _value(rules, _LogCount(), flat, words)
    return jnp.where(count < _ENDLESS / 2, count, jnp.inf)


@compiled
def rule_counts(rules: RuleSet, log_weights: LogWeights, words: Words) -> tuple[Array, LogWeights]:
    """Log Z, and how often each rule is expected to be used."""
    return jax.value_and_grad(lambda scores: _value(rules, Log(), scores, words))(log_weights)


@compiled
def marginals(rules: RuleSet, log_weights: LogWeights, words: Words) -> Float[Array, "n n labels"]:
    """The expected number of nodes with each label over each span."""
    size, unary = len(words.lexicon), rules.sparse.unary

    def log_partition(bonus: Array) -> tuple[Array, tuple[Weights, Chart]]:
        weights, chart = inside(rules, Log(), log_weights, words, bonus)
        return Log().lower(cky.total(weights, chart, words.length)), (weights, chart)

    zeros = jnp.zeros((size, size, rules.sparse.size), log_weights.dtype)
    counts, (weights, chart) = jax.grad(log_partition, has_aux=True)(zeros)
    if unary.cycles:
        # So far a cycle counts where it is entered. From there it visits its other symbols.
        first, last = jnp.ogrid[:size, :size]
        cells, (entry, visited) = chart.at(last - first, first), unary.pairs.T
        ratios = Log().divide(weights.closure[:-1] + cells[..., visited], cells[..., entry])
        # No symbol is visited more often than from itself. Huge scores can round past that bound.
        own = np.flatnonzero(entry == visited)
        most = weights.closure[own[np.argsort(entry[own])][visited]]
        visits = counts[..., entry] * jnp.exp(numerics.clamp(ratios, None, most))
        counts = counts.at[..., : unary.size].set(0).at[..., visited].add(visits)
    names = map(rules.annotation.label, rules.symbols)
    labels = np.array([rules.labels.get(name or "", len(rules.labels)) for name in names])
    by_label = jnp.zeros_like(zeros, shape=(size, size, len(rules.labels)))
    return by_label.at[..., labels].add(counts[..., : len(labels)], mode="drop")


class Viterbi(Max):
    """`Max`, in which a cycle of weight 1 gains nothing however its score was rounded."""

    def _star(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return numerics.nan_where(~(value <= 2 * HARMLESS_GAIN), jnp.zeros_like(value))


@compiled
def chart(
    rules: RuleSet, log_weights: LogWeights, words: Words, semiring: Semiring
) -> tuple[Float[Array, "spans symbols"], Int[Array, "n n"], Float[Array, " symbols+1"] | None]:
    """Each symbol's score over each span, the row of each `[width, start]`, and empty scores."""
    weights, filled = inside(rules, semiring, log_weights, words)
    return filled.cells, filled.offsets(*jnp.ogrid[: filled.size, : filled.size]), weights.empty


class _HighestMark(Max):
    """The highest of the marks, from 0 up, on the rules of any tree."""

    def times(self, left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.where(jnp.minimum(left, right) < 0, -jnp.inf, jnp.maximum(left, right))

    def _star(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.maximum(value, 0)


@compiled
def highest_mark(
    rules: RuleSet, log_weights: LogWeights, words: Words, marks: Int[Array, " numbers"]
) -> Int[Array, ""]:
    """The highest mark on a rule that some tree uses, or 0."""
    lifted = lax.stop_gradient(jnp.where(log_weights == -jnp.inf, log_weights, marks))
    return jnp.maximum(_value(rules, _HighestMark(), lifted, words), 0).astype(jnp.int32)


@partial(jax.jit, static_argnums=(0, 3))
@settings.standard()
def by_length(
    rules: RuleSet, log_weights: LogWeights, any_word: Float[Array, " P"], size: int
) -> tuple[Float[Array, "size symbols"], Float[Array, " symbols+1"] | None]:
    """The log of each symbol's total weight over the strings of each length from 1, and of 0."""
    weights = Weights.of(Log(), rules.sparse, log_weights)
    return cky.by_length(rules.sparse, weights, any_word, size), weights.empty

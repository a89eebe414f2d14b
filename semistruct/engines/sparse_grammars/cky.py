"""The inside algorithm for a sparse grammar of binary, unary and lexical rules.

Rules that have the same two children share one sum over split points. A pair with a child that
can only be one word has a single split, so only the other pairs cost cubic time.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.portable import sweep
from semistruct.engines.portable.chart import LANES, SMALL_WORK, Chart, by_width, plan_stages
from semistruct.engines.portable.sweep import Charts, Spans
from semistruct.engines.sparse_grammars.empty_rules import ABSENT, EmptyRules
from semistruct.engines.sparse_grammars.matrices import SparseMatrix
from semistruct.engines.sparse_grammars.unary_rules import UnaryRules
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


@dataclass(frozen=True, eq=False)
class SparseGrammar:
    """The shape of a grammar. Weights are numbered: the rules', a one, a zero, and any links'."""

    size: int
    one: int
    # `(parent, left, right, weight)` by parent. A symbol's lexical rules are one, with no children.
    rules: Int[np.ndarray, "rules 4"]
    # The `(left, right)` pairs of children: both wide, the left one word, the right one word.
    pairs: tuple[Int[np.ndarray, "pairs 2"], ...]
    binary: SparseMatrix
    unary: UnaryRules
    # The symbols that have lexical rules.
    preterminals: Int[np.ndarray, " P"]
    empty: EmptyRules | None = None

    @classmethod
    def of(
        cls,
        rules: Int[np.ndarray, "rules 4"],
        is_wide: Bool[np.ndarray, " size"],
        one: int,
        empty: EmptyRules | None,
    ) -> "SparseGrammar":
        """`is_wide` marks what can cover several words. Those in unary rules should be first."""
        rules = rules[np.argsort(rules[:, 0], kind="stable")].astype(np.int32)
        is_lexical, is_binary = rules[:, 1] == ABSENT, rules[:, 2] != ABSENT
        parents, lefts, rights, numbers = rules[is_binary].T
        kinds = np.where(is_wide[lefts], np.where(is_wide[rights], 0, 2), 1).astype(np.int32)
        pairs, pair_of = np.unique(np.stack([kinds, lefts, rights], 1), axis=0, return_inverse=True)
        if empty is None:
            unary = rules[~is_lexical & ~is_binary][:, [0, 1, 3]]
        else:
            unary = np.column_stack([empty.links, one + 2 + np.arange(len(empty.links))])
        return cls(
            len(is_wide),
            one,
            rules,
            tuple(pairs[pairs[:, 0] == kind, 1:] for kind in range(3)),
            SparseMatrix.of(
                np.stack([parents, pair_of.ravel(), numbers], 1), len(is_wide), one + 1
            ),
            UnaryRules.of(unary, one + 1),
            rules[is_lexical, 0],
            empty,
        )

    def chart_entries(self, words: int) -> int:
        """How many semiring values the charts hold for so many words."""
        return Chart.cell_count(words, LANES) * (self.size + self.pairs[0].size)


class Weights(NamedTuple):
    """A grammar's semiring weights, by their numbers, and the closure of its unary cycles."""

    semiring: Semiring
    rules: Value
    closure: Value
    # By symbol, the weight of its empty trees, if the grammar has any; then a one.
    empty: Value | None

    @classmethod
    def of(cls, semiring: Semiring, grammar: SparseGrammar, rules: Value) -> "Weights":
        """From the weights of the grammar's own rules."""
        rules = values.pad(values.pad(rules, semiring.one(), 0, 1), semiring.zero(), 0, 1)
        empty = None
        if grammar.empty is not None:
            empty, links = grammar.empty.weights(semiring, rules)
            rules = values.concatenate([rules, links])
        return cls(semiring, rules, grammar.unary.closure(semiring, rules), empty)


def _rows(grammar: SparseGrammar, weights: Weights, below: Value, bonus: Value) -> dict[str, Value]:
    """New rows of the charts, from each `[symbol, span]` before its unary rules."""
    chained, rest = np.s_[: grammar.unary.size, grammar.unary.size :]
    top = grammar.unary.apply(*weights[:3], *values.index((below, _turned(bonus)), chained))
    others = values.index(below, rest)
    if bonus is not None:
        others = weights.semiring.times(others, values.index(_turned(bonus), rest))
    symbols = values.concatenate([top, others])
    lefts, rights = (values.index(symbols, children) for children in grammar.pairs[0].T)
    return _turned({"symbols": symbols, "as_left": lefts, "as_right": rights})


def _is_small(grammar: SparseGrammar, size: int) -> bool:
    """Whether a sentence takes far longer to compile than to run."""
    return len(grammar.pairs[0]) * size**3 <= SMALL_WORK


def _step(grammar: SparseGrammar, spans: Spans, charts: Charts, weights: Weights) -> dict:
    semiring, chart = weights.semiring, charts["symbols"]
    width, count = spans.width, spans.stage.count

    def one_split(pairs: np.ndarray, left_width: Array | int) -> Value:
        left = _turned(chart.row(left_width, 0, count))
        right = _turned(chart.row(width - 1 - left_width, left_width + 1, count))
        return semiring.times(values.index(left, pairs[:, 0]), values.index(right, pairs[:, 1]))

    halves = charts["as_left"], charts["as_right"]
    if _is_small(
        grammar, chart.size
    ):  # One product compiles sooner than a loop over blocks of splits.
        every_split = semiring._dot(*spans.halves(*halves, gap=1))
    else:
        every_split = spans.sum_splits(semiring, *halves, gap=1)
    narrow = zip(grammar.pairs[1:], (0, width - 1), strict=True)
    edges = [one_split(pairs, left_width) for pairs, left_width in narrow if len(pairs)]
    pairs = values.concatenate([_turned(every_split), *edges])
    pairs = values.select(chart.fits(width, count)[None], pairs, semiring.zero())
    below = grammar.binary.times(semiring, weights.rules, pairs)
    return _rows(grammar, weights, below, spans.weights("bonus"))


def inside(
    grammar: SparseGrammar, weights: Weights, lexicon: Int[Array, "n P"], bonus: Value = None
) -> Chart:
    """The weight of every symbol over every span.

    `lexicon` has the number of the weight with which each preterminal produces each word.
    `bonus[first, last, symbol]` is paid once for a run of nodes within one unary cycle.
    """
    size, table = len(lexicon), by_width(bonus)
    words = values.index(weights.rules, _by_symbol(grammar, lexicon))
    rows = _rows(grammar, weights, words, values.index(table, np.s_[0, :size]))
    margin = max(size, LANES) if _is_small(grammar, size) else LANES
    empty = partial(Chart.empty, size, margin, zero=weights.semiring.zero())
    charts = {name: empty(row).with_row(0, row) for name, row in rows.items()}
    steps, stages = (
        (partial(_step, grammar),),
        plan_stages(size, lowest=1, most=1 if _is_small(grammar, size) else 2, lanes=1),
    )
    return sweep.fill(steps, stages, charts, weights, {"bonus": table})["symbols"]


def by_length(grammar: SparseGrammar, weights: Weights, any_word: Value, size: int) -> Value:
    """At `[width, symbol]`, the weight over all strings of `width + 1` words.

    `any_word` has the total weight of each preterminal's lexical rules.
    """
    semiring, splits = weights.semiring, jnp.arange(size)
    lefts, rights = np.concatenate(grammar.pairs).T

    def with_row(table: Value, width: Array | int, below: Value) -> Value:
        return values.put(table, width, _rows(grammar, weights, below, None)["symbols"])

    def step(width: Array, table: Value) -> Value:
        # Rows from `width` on are still zero, which rules out the splits that do not exist.
        left, right = values.index(table, np.s_[:, lefts]), values.index(table, np.s_[:, rights])
        pairs = semiring._dot(left, values.index(right, (width - 1 - splits) % size))
        below = grammar.binary.times(semiring, weights.rules, values.index(pairs, np.s_[:, None]))
        return with_row(table, width, below)

    places = np.full((grammar.size, 1), len(grammar.preterminals))
    places[grammar.preterminals, 0] = np.arange(len(grammar.preterminals))
    words = values.index(values.pad(any_word, semiring.zero(), 0, 1), places)
    empty = values.full_like(_turned(words), semiring.zero(), size)
    return lax.fori_loop(1, size, step, with_row(empty, 0, words))


def total(weights: Weights, chart: Chart, length: Int[Array, ""]) -> Value:
    """The sum over the trees of the first `length` words whose root is symbol 0."""
    over_words = values.index(chart.at(length - 1, 0), 0)
    if weights.empty is None:
        return over_words
    return values.select(length == 0, values.index(weights.empty, 0), over_words)


def _by_symbol(grammar: SparseGrammar, lexicon: Int[Array, "n P"]) -> Int[Array, "symbols n"]:
    none = jnp.full((grammar.size, len(lexicon)), grammar.one + 1, jnp.int32)
    return none.at[grammar.preterminals].set(lexicon.T)


def _turned(value: Value) -> Value:
    """Charts put spans first. Sparse products put symbols first, to move whole rows."""
    return values.move_axis(value, 1, 0)

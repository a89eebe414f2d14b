"""The inside algorithm for a sparse grammar of binary, unary and lexical rules, and sampling.

Rules that have the same two children share one sum over split points. A pair with a child that
can only be one word has a single split, so only the other pairs cost cubic time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from semistruct.engines.backtrace.choosers import Sampler
from semistruct.engines.spans import sweep
from semistruct.engines.spans.chart import LANES, Chart, by_width, plan_stages
from semistruct.engines.spans.sweep import Charts, Spans
from semistruct.engines.sparse_grammars.matrices import SparseMatrix
from semistruct.engines.sparse_grammars.unary_rules import UnaryRules
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# In a rule, a child that it does not have.
ABSENT = -1
# The backtrace has one branch for symbols with up to each of these many rules, and one for more.
_RULE_COUNTS = (2, 100)


@dataclass(frozen=True, eq=False)
class SparseGrammar:
    """The shape of a grammar. Weights are numbered: the rules' own, then a one, then a zero."""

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

    @classmethod
    def of(
        cls, rules: Int[np.ndarray, "rules 4"], is_wide: Bool[np.ndarray, " size"], one: int
    ) -> "SparseGrammar":
        """`is_wide` marks what can cover several words. Those in unary rules should be first."""
        rules = rules[np.argsort(rules[:, 0], kind="stable")].astype(np.int32)
        is_lexical, is_binary = rules[:, 1] == ABSENT, rules[:, 2] != ABSENT
        parents, lefts, rights, numbers = rules[is_binary].T
        kinds = np.where(is_wide[lefts], np.where(is_wide[rights], 0, 2), 1).astype(np.int32)
        pairs, pair_of = np.unique(np.stack([kinds, lefts, rights], 1), axis=0, return_inverse=True)
        return cls(
            len(is_wide),
            one,
            rules,
            tuple(pairs[pairs[:, 0] == kind, 1:] for kind in range(3)),
            SparseMatrix.of(
                np.stack([parents, pair_of.ravel(), numbers], 1), len(is_wide), one + 1
            ),
            UnaryRules.of(rules[~is_lexical & ~is_binary][:, [0, 1, 3]], one + 1),
            rules[is_lexical, 0],
        )

    def chart_entries(self, words: int) -> int:
        """How many semiring values the charts hold for so many words."""
        return Chart.cell_count(words, LANES) * (self.size + self.pairs[0].size)


class Weights(NamedTuple):
    """A grammar's semiring weights, by their numbers, and the closure of its unary cycles."""

    semiring: Semiring
    rules: Value
    closure: Value

    @classmethod
    def of(cls, semiring: Semiring, grammar: SparseGrammar, rules: Value) -> "Weights":
        """From the weights of the grammar's own rules."""
        rules = values.pad(values.pad(rules, semiring.one(), 0, 1), semiring.zero(), 0, 1)
        return cls(semiring, rules, grammar.unary.closure(semiring, rules))


def _rows(grammar: SparseGrammar, weights: Weights, below: Value, bonus: Value) -> dict[str, Value]:
    """New rows of the charts, from each `[symbol, span]` before its unary rules."""
    chained, rest = np.s_[: grammar.unary.size, grammar.unary.size :]
    top = grammar.unary.apply(*weights, *values.index((below, _turned(bonus)), chained))
    others = values.index(below, rest)
    if bonus is not None:
        others = weights.semiring.times(others, values.index(_turned(bonus), rest))
    symbols = values.concatenate([top, others])
    lefts, rights = (values.index(symbols, children) for children in grammar.pairs[0].T)
    return _turned({"symbols": symbols, "as_left": lefts, "as_right": rights})


def _step(grammar: SparseGrammar, spans: Spans, charts: Charts, weights: Weights) -> dict:
    semiring, chart = weights.semiring, charts["symbols"]
    width, count = spans.width, spans.stage.count

    def one_split(pairs: np.ndarray, left_width: Array | int) -> Value:
        left = _turned(chart.row(left_width, 0, count))
        right = _turned(chart.row(width - 1 - left_width, left_width + 1, count))
        return semiring.times(values.index(left, pairs[:, 0]), values.index(right, pairs[:, 1]))

    every_split = spans.sum_splits(semiring, charts["as_left"], charts["as_right"], gap=1)
    edges = one_split(grammar.pairs[1], 0), one_split(grammar.pairs[2], width - 1)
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
    empty = partial(Chart.empty, size, LANES, zero=weights.semiring.zero())
    charts = {name: empty(row).with_row(0, row) for name, row in rows.items()}
    steps, stages = (partial(_step, grammar),), plan_stages(size, lowest=1, most=2, lanes=1)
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


def total(chart: Chart, length: Int[Array, ""]) -> Value:
    """The sum over the trees of the first `length` words whose root is symbol 0."""
    return values.index(chart.at(length - 1, 0), 0)


class _Node(NamedTuple):
    """A symbol over a span, or a stack of them."""

    item: Int[Array, "*nodes"]
    start: Int[Array, "*nodes"]
    width: Int[Array, "*nodes"]


def sample(
    grammar: SparseGrammar,
    weights: Weights,
    lexicon: Int[Array, "n P"],
    chart: Chart,
    length: Int[Array, ""],
    room: int,
    key: PRNGKeyArray,
) -> tuple[Int[Array, " room"], Bool[Array, ""]]:
    """The rules of a leftmost derivation that is drawn from log-scores, and whether they fitted."""
    counts = np.bincount(grammar.rules[:, 0], minlength=grammar.size).astype(np.int32)
    limits = sorted({*(limit for limit in _RULE_COUNTS if limit < counts.max()), int(counts.max())})
    branch_of = jnp.asarray(np.searchsorted(limits, counts), jnp.int32)
    context = grammar, weights, _by_symbol(grammar, lexicon), chart
    branches: list[Callable] = [partial(_expand, *context, limit) for limit in limits]

    def step(state: tuple) -> tuple:
        stack, height, rules, used, count = state
        cue = jax.random.uniform(jax.random.fold_in(key, count), dtype=weights.rules.dtype)
        node, height = values.index(stack, height - 1), height - 1
        number, children = lax.switch(branch_of[node.item], branches, node, cue)
        for child in reversed(children):
            stack = jax.tree.map(lambda all, one, at=height: all.at[at].set(one), stack, child)
            height += child.item != ABSENT
        is_own = number < grammar.one
        rules = rules.at[used].set(jnp.where(is_own, number, -1))
        return stack, height, rules, used + is_own, count + 1

    root = _Node(jnp.int32(0), jnp.int32(0), length - 1)
    stack = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (chart.size + 2,)), root)
    exists = total(chart, length) > -jnp.inf
    start = (
        stack,
        exists.astype(jnp.int32),
        jnp.full(room, -1, jnp.int32),
        jnp.int32(0),
        jnp.int32(0),
    )
    _, height, rules, *_ = lax.while_loop(lambda s: (s[1] > 0) & (s[3] < room), step, start)
    return rules, height == 0


def _expand(
    grammar: SparseGrammar,
    weights: Weights,
    lexicon: Int[Array, "symbols n"],
    chart: Chart,
    most: int,
    node: _Node,
    cue: Array,
) -> tuple[Array, list[_Node]]:
    """Choose a rule and a split for a symbol with `most` rules at most."""
    firsts = jnp.int32(np.searchsorted(grammar.rules[:, 0], np.arange(grammar.size)))
    rules = jnp.asarray(np.pad(grammar.rules, [(0, most), (0, 0)], constant_values=ABSENT))
    parents, lefts, rights, numbers = lax.dynamic_slice_in_dim(rules, firsts[node.item], most).T
    splits = jnp.arange(chart.size, dtype=jnp.int32)[:, None]
    zero, one = grammar.one + 1, weights.semiring.one()

    lexical = jnp.where(node.width == 0, lexicon[node.item, node.start], zero)
    numbers = jnp.where(parents == node.item, jnp.where(lefts == ABSENT, lexical, numbers), zero)
    # An only child covers the whole span.
    numbers = jnp.where((rights != ABSENT) | (splits == node.width), numbers, zero)

    def child(symbols: Array, widths: Array, starts: Array) -> Value:
        offsets = chart.offsets(widths, starts)
        cells = jax.tree.map(lambda leaf: leaf.at[offsets, symbols].get(mode="clip"), chart.cells)
        return values.select(symbols[None] != ABSENT, cells, one)

    factors = [
        values.index(weights.rules, numbers),
        child(lefts, splits, node.start),
        child(rights, node.width - 1 - splits, node.start + splits + 1),
    ]
    choice, _ = Sampler().choose([jnp.ravel(sum(factors))], cue)
    width, rule = jnp.divmod(choice, most)
    return numbers[width, rule], [
        _Node(lefts[rule], node.start, width),
        _Node(rights[rule], node.start + width + 1, node.width - 1 - width),
    ]


def _by_symbol(grammar: SparseGrammar, lexicon: Int[Array, "n P"]) -> Int[Array, "symbols n"]:
    none = jnp.full((grammar.size, len(lexicon)), grammar.one + 1, jnp.int32)
    return none.at[grammar.preterminals].set(lexicon.T)


def _turned(value: Value) -> Value:
    """Charts put spans first. Sparse products put symbols first, to move whole rows."""
    return values.move_axis(value, 1, 0)

"""The inside algorithm for a dense grammar in Chomsky normal form (Baker, 1979).

A preterminal covers one word and a nonterminal more, so the rules fall into four blocks by the
kinds of their children. Only the block with two nonterminals needs a sum over split points.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import Chart, by_width, overrun, plan_stages, window
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, to_chart, unfold
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.values import Value


class DenseGrammar(NamedTuple):
    """A grammar's weights on one sentence of two or more positions, as semiring values."""

    root: Value  # [N]
    rules: Value  # [N, N + P, N + P]
    terminals: Value  # [n, P]
    spans: Value | None = None  # [first, last, N]


class _Prepared(NamedTuple):
    """What a step needs. Each map leads from children to their parent."""

    semiring: Semiring
    two_phrases: LinearMap
    word_first: LinearMap  # One per position of the word.
    word_last: LinearMap


@jax.vmap
def _apply_each(linear_map: LinearMap, vector: Value) -> Value:
    return linear_map(vector)


def _step(spans: Spans, charts: Charts, prepared: _Prepared) -> dict[str, Value]:
    semiring, chart = prepared.semiring, charts["phrase"]
    width, count = spans.width, spans.stage.count
    ways = [
        _apply_each(window(prepared.word_first, 0, count), chart.row(width - 1, 1, count)),
        _apply_each(window(prepared.word_last, width, count), chart.row(width - 1, 0, count)),
        jax.vmap(prepared.two_phrases.on_pairs, 1)(*spans.halves(chart, chart, gap=1)),
    ]
    phrases = semiring.sum(values.stack(ways), 0)
    if spans.rows["spans"] is not None:
        phrases = semiring.times(phrases, spans.weights("spans"))
    return {"phrase": values.select(chart.fits(width, count), phrases, semiring.zero())}


def inside(semiring: Semiring, grammar: DenseGrammar, most_stages: int = 2) -> Chart:
    """The weight of every nonterminal over every span."""
    size, nonterminals = values.length(grammar.terminals), values.length(grammar.root)
    phrase, word = slice(nonterminals), slice(nonterminals, None)
    rules = values.move_axis(grammar.rules, 0, 2)  # [left, right, parent]

    def with_word(block: Value) -> Value:
        """`block[preterminal, other child, parent]` with each position's word summed in."""
        into_block = semiring._linear_map(values.merge_axes(block, 1))
        return jax.tree.map(
            lambda leaf, like: leaf.reshape(size, *like.shape[1:]),
            jax.vmap(into_block.__call__)(grammar.terminals),
            block,
        )

    def maps(matrices: Value) -> LinearMap:
        return jax.vmap(semiring._linear_map)(matrices)

    from_words = semiring._linear_map(values.merge_axes(values.index(rules, (word, word))))
    two_words = jax.vmap(from_words.on_pairs)(
        values.index(grammar.terminals, np.s_[:-1, None]),
        values.index(grammar.terminals, np.s_[1:, None]),
    )
    spans = by_width(grammar.spans)
    if spans is not None:
        two_words = semiring.times(two_words, values.index(spans, np.s_[1, : size - 1]))

    word_first = with_word(values.index(rules, (word, phrase)))
    word_last = with_word(values.move_axis(values.index(rules, (phrase, word)), 1, 0))
    # A row is long in its symbols already, and a step is slow to compile.
    stages = plan_stages(size, lowest=2, most=most_stages, lanes=1)
    prepared = _Prepared(
        semiring,
        semiring._linear_map(values.merge_axes(values.index(rules, (phrase, phrase)))),
        maps(word_first),
        maps(values.pad(word_last, semiring.zero(), 0, overrun(stages))),
    )
    chart = Chart.empty(size, overrun(stages), two_words, semiring.zero()).with_row(1, two_words)
    return sweep.fill((_step,), stages, {"phrase": chart}, prepared, {"spans": spans})["phrase"]


def total(semiring: Semiring, root: Value, chart: Chart, length: Int[Array, ""]) -> Value:
    """The sum over all trees of the first `length` words."""
    return semiring._dot(root, chart.at(length - 1, 0))


def symbol_weights(
    semiring: Semiring,
    terminals: Value,
    phrases: Chart,
    widths: Int[Array, " spans"],
    starts: Array,
) -> Value:
    """`out[span, symbol]`, over nonterminals and preterminals alike."""
    words = values.index(terminals, jnp.broadcast_to(starts, widths.shape))
    kinds = phrases.at(widths, starts), values.select(widths == 0, words, semiring.zero())
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1), *kinds)


def backtrace(
    chooser: Chooser, grammar: DenseGrammar, chart: Chart, length: Int[Array, ""], token: Token
) -> Int[Array, "n n"]:
    """The symbol on each span of the tree that `token` asks for."""
    semiring, size = chooser.semiring, chart.size
    splits = jnp.arange(size - 1, dtype=jnp.int32)

    symbols = partial(symbol_weights, semiring, grammar.terminals, chart)

    def split(node: Node) -> tuple[Node, Node, Token]:
        rules = values.index(grammar.rules, node.item)
        lefts = symbols(splits, node.start)
        rights = symbols(node.width - 1 - splits, node.start + splits + 1)
        # The split and the left child are chosen with the right child summed out, then it is.
        over_right = semiring._linear_map(values.move_axis(rules, 1, 0))
        rests = jax.vmap(over_right.__call__)(rights)
        choice, (left_token, rest_token) = chooser.choose(
            [values.merge_axes(lefts), values.merge_axes(rests)], node.token
        )
        width, left = jnp.divmod(choice, values.length(rules))
        right, (right_token, _) = chooser.choose(
            [values.index(rights, width), values.index(rules, left)], rest_token
        )
        return (
            Node(left, node.start, width, left_token),
            Node(right, node.start + width + 1, node.width - 1 - width, right_token),
            node.token,
        )

    root, (token, _) = chooser.choose([chart.at(length - 1, 0), grammar.root], token)
    nodes = unfold(split, Node(root, jnp.int32(0), length - 1, token), size - 1)
    return to_chart(nodes, nodes.item, size)

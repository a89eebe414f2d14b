"""The inside algorithm for rules that are a sum of rank-one components (Yang et al., 2021).

A span is projected onto the components once as a left child and once as a right child, so the
sum over split points is elementwise and no array has three symbol axes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.algorithms import sweep
from semistruct.algorithms.chart import Chart, by_width, overrun, plan_stages
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.derivation import Node, to_chart, unfold
from semistruct.algorithms.grammar_cky import symbol_weights
from semistruct.algorithms.sweep import Charts, Spans
from semistruct.semirings import values
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.values import Value


class LowRankGrammar(NamedTuple):
    """A grammar's weights on one sentence of two or more positions, as semiring values."""

    root: Value  # [N]
    parents: Value  # [N, R]
    lefts: Value  # [R, N + P]
    rights: Value  # [R, N + P]
    terminals: Value  # [n, P]
    spans: Value | None = None  # [first, last, N]


def _as_children(to_children: LinearMap, symbols: Value) -> dict[str, Value]:
    both = jax.vmap(to_children.__call__)(symbols)
    return {
        "as_left": jax.tree.map(lambda leaf: leaf[:, : leaf.shape[1] // 2], both),
        "as_right": jax.tree.map(lambda leaf: leaf[:, leaf.shape[1] // 2 :], both),
    }


def _step(spans: Spans, charts: Charts, maps: tuple[LinearMap, LinearMap]) -> dict[str, Value]:
    to_parents, to_children = maps
    semiring = to_parents.semiring
    components = semiring._dot(*spans.halves(charts["as_left"], charts["as_right"], gap=1))
    fits = charts["phrase"].fits(spans.width, spans.stage.count)
    phrases = jax.vmap(to_parents.__call__)(values.select(fits, components, semiring.zero()))
    if spans.rows["spans"] is not None:
        phrases = semiring.times(phrases, spans.weights("spans"))
    return {"phrase": phrases} | _as_children(to_children, phrases)


def inside(semiring: Semiring, grammar: LowRankGrammar) -> Charts:
    """The weight of every nonterminal over every span, and of the span as each kind of child."""
    size, nonterminals = values.length(grammar.terminals), values.length(grammar.root)
    children = values.move_axis(values.concatenate([grammar.lefts, grammar.rights]), 1, 0)
    from_phrases, from_words = (
        semiring._linear_map(values.index(children, block))
        for block in (slice(nonterminals), slice(nonterminals, None))
    )
    stages = plan_stages(size, lowest=1, most=2, lanes=1)
    empty = partial(Chart.empty, size, overrun(stages), zero=semiring.zero())
    words = _as_children(from_words, grammar.terminals)
    charts = {name: empty(row).with_row(0, row) for name, row in words.items()}
    charts["phrase"] = empty(values.index(grammar.root, None))
    maps = semiring._linear_map(values.move_axis(grammar.parents, 1, 0)), from_phrases
    return sweep.fill((_step,), stages, charts, maps, {"spans": by_width(grammar.spans)})


def backtrace(
    chooser: Chooser, grammar: LowRankGrammar, charts: Charts, length: Int[Array, ""], token: Token
) -> Int[Array, "n n"]:
    """The symbol on each span of the derivation that `token` asks for."""
    semiring, phrases = chooser.semiring, charts["phrase"]
    splits = jnp.arange(phrases.size - 1, dtype=jnp.int32)

    def child(factor: Value, start: Array, width: Array, token: Token) -> Node:
        symbols = symbol_weights(semiring, grammar.terminals, phrases, width[None], start)
        symbol, (token, _) = chooser.choose([values.index(symbols, 0), factor], token)
        return Node(symbol, start, width, token)

    def split(node: Node) -> tuple[Node, Node, Token]:
        halves = [
            charts["as_left"].at(splits, node.start),
            charts["as_right"].at(node.width - 1 - splits, node.start + splits + 1),
        ]
        by_component = [semiring._dot(*halves), values.index(grammar.parents, node.item)]
        component, (token, _) = chooser.choose(by_component, node.token)
        width, tokens = chooser.choose(values.index(halves, np.s_[:, component]), token)
        left, right = values.index((grammar.lefts, grammar.rights), component)
        return (
            child(left, node.start, width, tokens[0]),
            child(right, node.start + width + 1, node.width - 1 - width, tokens[1]),
            node.token,
        )

    root, (token, _) = chooser.choose([phrases.at(length - 1, 0), grammar.root], token)
    nodes = unfold(split, Node(root, jnp.int32(0), length - 1, token), phrases.size - 1)
    return to_chart(nodes, nodes.item, phrases.size)

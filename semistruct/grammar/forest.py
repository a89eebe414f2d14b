"""A finished chart of log-scores, read on the host as the ways to rewrite each of its nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from semistruct.engines.sparse_grammars.cky import ABSENT, SparseGrammar


class Node(NamedTuple):
    """A symbol over the words from `start` to `start + width`."""

    symbol: int
    start: int
    width: int


class Rewrite(NamedTuple):
    """The number of a rule's weight, and the nodes that the rule leaves."""

    number: int
    children: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Forest:
    """All the derivations in a chart. A node's options are numbered by split, then by rule."""

    grammar: SparseGrammar
    # By number: the rules' own, a one, a zero, and any more that `lexicon` names.
    weights: Float[np.ndarray, " numbers"]
    # The number of the weight with which each preterminal produces each word.
    lexicon: Int[np.ndarray, "n P"]
    cells: Float[np.ndarray, "spans symbols"]
    # The row of `cells` for each `[width, start]`.
    offsets: Int[np.ndarray, "n n"]

    def inside(self, node: Node) -> float:
        """The node's score in the chart."""
        return float(self.cells[self.offsets[node.width, node.start], node.symbol])

    def scores(self, node: Node) -> Float[np.ndarray, " options"]:
        """For each option, its rule's weight plus its children's scores."""
        _, lefts, rights, numbers = self.rules(node.symbol).T
        scores = np.full((node.width + 1, len(numbers)), -np.inf, self.cells.dtype)
        splits, is_binary = np.arange(node.width), rights != ABSENT
        is_unary = ~is_binary & (lefts != ABSENT)
        on_left = self.cells[self.offsets[splits, node.start]]
        on_right = self.cells[self.offsets[node.width - 1 - splits, node.start + splits + 1]]
        whole, weights = self.cells[self.offsets[node.width, node.start]], self.weights[numbers]
        with np.errstate(over="ignore"):
            scores[:-1, is_binary] = (
                weights[is_binary] + on_left[:, lefts[is_binary]] + on_right[:, rights[is_binary]]
            )
            scores[-1, is_unary] = weights[is_unary] + whole[lefts[is_unary]]
        if node.width == 0 and ABSENT in lefts:
            scores[0, lefts == ABSENT] = self.weights[self._lexical(node)]
        return scores.ravel()

    def rewrite(self, node: Node, option: int) -> Rewrite:
        """What one of the node's options does."""
        rules, (_, start, width) = self.rules(node.symbol), node
        split, rule = divmod(int(option), len(rules))
        _, left, right, number = rules[rule].tolist()
        if left == ABSENT:
            return Rewrite(self._lexical(node), ())
        if right == ABSENT:
            return Rewrite(number, (Node(left, start, width),))
        halves = Node(left, start, split), Node(right, start + split + 1, width - 1 - split)
        return Rewrite(number, halves)

    def rules(self, symbol: int) -> Int[np.ndarray, "rules 4"]:
        """The symbol's rows of `grammar.rules`."""
        return self.grammar.rules[self._firsts[symbol] : self._firsts[symbol + 1]]

    @cached_property
    def _firsts(self) -> Int[np.ndarray, " symbols+1"]:
        return np.searchsorted(self.grammar.rules[:, 0], np.arange(self.grammar.size + 1))

    def _lexical(self, node: Node) -> int:
        column = np.searchsorted(self.grammar.preterminals, node.symbol)
        return int(self.lexicon[node.start, column])

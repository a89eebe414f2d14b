"""The best derivations of a sentence in order, from its one chart of best scores.

An option's regret is how far it falls short of its node's best, and a derivation falls short of
the best by the sum of its regrets. Each derivation is an earlier one up to some node, the next
option there, and the best options after it (Lawler, 1972). So time and memory follow the trees
that are found, and no chart holds k scores a cell.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from semistruct.engines.sparse_grammars.cky import ABSENT
from semistruct.grammar.forest import Forest, Node, Rewrite

MOST_NODES = 5_000_000


class _Branch(NamedTuple):
    """A derivation that takes option `rank` at the first of its `pending` nodes.

    Its lists are nested pairs of a head and a tail, so that branches share them.
    """

    regret: float
    age: int
    rank: int
    regret_before: float
    used: Any
    pending: Any


def best_derivations(forest: Forest, root: Node, k: int) -> Iterator[tuple[list[int], float]]:
    """Up to `k` leftmost derivations, as the numbers of their rules, each with its score."""
    best, lowest = forest.inside(root), float(np.finfo(forest.cells.dtype).min)
    options, ages, nodes = _Options(forest, k), count(), 0
    branches = [_Branch(0.0, next(ages), 0, 0.0, None, (root, None))]
    for _ in range(k):
        if not (branches and best - branches[0].regret >= lowest):
            return
        _, _, rank, regret, used, pending = heapq.heappop(branches)
        while pending:
            node, rest = pending
            regrets = options.regrets(node)
            if rank + 1 < len(regrets):
                after = regret + regrets[rank + 1]
                heapq.heappush(
                    branches, _Branch(after, next(ages), rank + 1, regret, used, pending)
                )
            number, children = options.rewrite(node, rank)
            regret, rank, used, pending = regret + regrets[rank], 0, (number, used), rest
            for child in reversed(children):
                pending = child, pending
        numbers = []
        while used:
            number, used = used
            numbers.append(number)
        if (nodes := nodes + len(numbers)) > MOST_NODES:
            raise ValueError(f"the {k:,} best trees have over {MOST_NODES:,} nodes; ask for fewer")
        yield [number for number in reversed(numbers) if number < forest.grammar.one], best - regret


class _Options:
    """Each node's best options in order, worked out when the node is first reached."""

    def __init__(self, forest: Forest, k: int) -> None:
        self._forest, self._k = forest, k
        self._ranked: dict[Node, tuple[list[int], list[float]]] = {}
        # Nodes from which first options are known to lead out of any unary cycle.
        self._settled: set[Node] = set()

    def regrets(self, node: Node) -> list[float]:
        """Of the node's options, from 0 up."""
        if node not in self._settled:
            self._settle(node)
        return self._ranked[node][1]

    def rewrite(self, node: Node, rank: int) -> Rewrite:
        """What the option at this rank does."""
        return self._forest.rewrite(node, self._ranked[node][0][rank])

    def _rank(self, node: Node) -> list[float]:
        if node not in self._ranked:
            scores = self._forest.scores(node)
            _, lefts, rights, _ = self._forest.rules(node.symbol).T
            # Room for every unary rule too, so that some way out of a cycle is always kept.
            most = self._k + np.count_nonzero((lefts != ABSENT) & (rights == ABSENT))
            kept = np.flatnonzero(scores > -np.inf)
            if len(kept) > most:
                kept = kept[scores[kept] >= np.partition(scores[kept], -most)[-most]]
            kept = kept[np.argsort(-scores[kept], kind="stable")[:most]]
            self._ranked[node] = (
                kept.tolist(),
                (float(scores.max()) - scores[kept].astype(float)).tolist(),
            )
        return self._ranked[node][1]

    def _settle(self, start: Node) -> None:
        """Put first the options along a best unary chain from `start` that comes to an end.

        A cycle of weight 1 ties with leaving it, so the first of the best might go round for ever.
        """
        self._rank(start)
        # Of equal chains the newest goes first, which keeps the order of options where it can.
        ages, seen = count(0, -1), {start}
        chains: list[tuple] = [(0.0, next(ages), 0.0, ((start, 0),))]
        while True:
            regret, _, before, steps = heapq.heappop(chains)
            node, rank = steps[-1]
            if rank + 1 < len(regrets := self._rank(node)):
                sibling = (*steps[:-1], (node, rank + 1))
                heapq.heappush(chains, (before + regrets[rank + 1], next(ages), before, sibling))
            children = self.rewrite(node, rank).children
            if len(children) != 1 or children[0] in self._settled:
                break
            if children[0] not in seen and self._rank(children[0]):
                seen.add(children[0])
                heapq.heappush(chains, (regret, next(ages), regret, (*steps, (children[0], 0))))
        for node, rank in steps:
            options, regrets = self._ranked[node]
            options.insert(0, options.pop(rank))
            regrets[: rank + 1] = [0.0, *regrets[:rank]]
            self._settled.add(node)

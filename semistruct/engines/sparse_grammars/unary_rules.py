"""The sum over all chains of unary rules, at a cost that follows the number of rules.

Symbols that rewrite to each other form a cycle, whose closure is taken once, by Lehmann's (1977)
elimination. The other rules are applied as often as the longest chain of them needs.
"""

from collections import defaultdict
from dataclasses import dataclass
from graphlib import TopologicalSorter

import jax
import numpy as np
from jax import lax
from jaxtyping import Int

from semistruct.engines.common.star import star
from semistruct.engines.sparse_grammars.equations import components
from semistruct.engines.sparse_grammars.matrices import SparseMatrix
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

LARGEST_CYCLE = 500


@dataclass(frozen=True, eq=False)
class UnaryRules:
    """A grammar's unary rules, over its first `size` symbols."""

    size: int
    # Grouped by their size: the symbols of each cycle, and its rules' numbers by `[parent, child]`.
    cycles: tuple[tuple[Int[np.ndarray, "cycles m"], Int[np.ndarray, "cycles m m"]], ...]
    # The `(parent, child)` of each weight that `closure` gives.
    pairs: Int[np.ndarray, "pairs 2"]
    within: SparseMatrix
    across: SparseMatrix
    depth: int

    @classmethod
    def of(cls, rules: Int[np.ndarray, "rules 3"], zero: int) -> "UnaryRules":
        """From `(parent, child, weight's number)`, where weight number `zero` is zero."""
        size = int(rules[:, :2].max(initial=0)) + 1
        component = components(rules[:, :2], size)
        is_inner = component[rules[:, 0]] == component[rules[:, 1]]
        numbers = {(parent, child): number for parent, child, number in rules[is_inner].tolist()}
        members, by_size = defaultdict(list), defaultdict(list)
        for symbol in sorted({parent for parent, _ in numbers}):
            members[component[symbol]].append(symbol)
        for cycle in members.values():
            if len(cycle) > LARGEST_CYCLE:
                raise ValueError(
                    f"{len(cycle):,} symbols rewrite to each other over the same words; "
                    f"the limit is {LARGEST_CYCLE}"
                )
            by_size[len(cycle)].append(cycle)
        cycles = tuple(
            (
                np.array(group),
                np.array(
                    [[[numbers.get((a, b), zero) for b in c] for a in c] for c in group], np.int32
                ),
            )
            for group in by_size.values()
        )
        pairs = [(a, b) for group in by_size.values() for c in group for a in c for b in c]
        pairs += [(symbol, symbol) for symbol in range(size) if component[symbol] not in members]
        within = SparseMatrix.of(np.column_stack([pairs, range(len(pairs))]), size, len(pairs))
        across = SparseMatrix.of(rules[~is_inner], size, zero)
        depth = _longest_path(component[rules[~is_inner, :2]])
        return cls(size, cycles, np.array(pairs), within, across, depth)

    def closure(self, semiring: Semiring, weights: Value) -> Value:
        """For each of `pairs`, the sum over the chains that stay in one cycle; then a zero."""
        blocks = [
            jax.vmap(lambda matrix: star(semiring, matrix))(values.index(weights, numbers))
            for _, numbers in self.cycles
        ]
        flat = [values.merge_axes(values.merge_axes(block)) for block in blocks]
        others = len(self.pairs) - sum(map(values.length, flat))
        constants = (semiring.one(), others), (semiring.zero(), 1)
        return values.concatenate([*flat, *(values.full_like(weights, *c) for c in constants)])

    def apply(
        self, semiring: Semiring, weights: Value, closure: Value, below: Value, bonus: Value
    ) -> Value:
        """Each `[symbol, span]` with all the chains down to `below`. `bonus` is for entering it."""

        def entered(leaving: Value) -> Value:
            inner = self.within.times(semiring, closure, leaving) if self.cycles else leaving
            return inner if bonus is None else semiring.times(inner, bonus)

        def deepen(top: Value, _: None) -> tuple[Value, None]:
            return entered(semiring._plus(below, self.across.times(semiring, weights, top))), None

        if self.depth == 0:
            return entered(below)
        return lax.scan(deepen, values.full_like(below, semiring.zero()), length=self.depth + 1)[0]


def _longest_path(edges: Int[np.ndarray, "edges 2"]) -> int:
    children, depths = defaultdict(list), dict[int, int]()
    for parent, child in edges.tolist():
        children[parent].append(child)
    for node in list(TopologicalSorter(children).static_order()):
        depths[node] = max((depths[child] + 1 for child in children[node]), default=0)
    return max(depths.values(), default=0)

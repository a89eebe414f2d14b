"""The weight of all the sentences that begin with some words (Jelinek and Lafferty, 1991).

A symbol's *forward weight* at a position sums over all the ways to predict it there: what is on
its left derives the words so far, and what is on its right derives anything. It is predicted as the
next child of a rule that began earlier, or as a *left corner* of another prediction: a child with
nothing but empty children before it. Chains of left corners are summed once for all sentences.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.portable.chart import Chart
from semistruct.engines.sparse_grammars.backends import Matrix, Vector, backend_for
from semistruct.engines.sparse_grammars.cky import SparseGrammar
from semistruct.engines.sparse_grammars.empty_rules import ABSENT
from semistruct.engines.sparse_grammars.matrices import SparseMatrix
from semistruct.semirings import numerics
from semistruct.semirings.log import Log


class Predictions(NamedTuple):
    """The log-weights with which symbols predict each other. No sentence affects them."""

    # Of each dotted rule, times the totals of the children after the next; then a zero.
    onward: Vector
    # The same, times the empty trees of the children before the dot.
    corners: Vector
    # At `[from, to]` over the phrases, the sum over all chains of left corners.
    closure: Matrix


@dataclass(frozen=True, eq=False)
class DottedRules:
    """Each rule once for each child, which is its next. A phrase is a parent of any of them."""

    phrases: Int[np.ndarray, " phrases"]
    # The parent's place among the phrases.
    parents: Int[np.ndarray, " dotted"]
    # The symbol that stands for all the children before the dot, or `ABSENT`.
    befores: Int[np.ndarray, " dotted"]
    nexts: Int[np.ndarray, " dotted"]
    numbers: Int[np.ndarray, " dotted"]

    @classmethod
    def of(cls, rows: Sequence[tuple[int, int, int, int]]) -> "DottedRules":
        """From `(parent, before, next, weight's number)`, with each rule's rows in order."""
        parents, *others = np.array(rows, np.int32).reshape(-1, 4).T
        phrases, places = np.unique(parents, return_inverse=True)
        return cls(phrases, places.astype(np.int32), *others)

    def predictions(
        self,
        weights: Vector,
        totals: Vector,
        empty: Vector,
        has_words: Bool[Array | np.ndarray, " symbols"],
    ) -> Predictions:
        """From each symbol's total and its empty trees. One with no words is never predicted."""
        on, size = backend_for(weights), len(self.phrases)
        onward = weights[self.numbers] + self._after_next(totals)
        onward = on.xp.where(has_words[self.nexts], onward, -np.inf)
        corners = onward + _then(empty, 0)[self.befores]
        inner = np.flatnonzero(np.isin(self.nexts, self.phrases))
        cells = self.parents[inner] * size + np.searchsorted(self.phrases, self.nexts[inner])
        steps = on.log_sum_by(corners[inner], cells, size * size)[0].reshape(size, size)
        closure = on.closure(steps) if size else steps
        return Predictions(_then(onward, -np.inf), _then(corners, -np.inf), closure)

    def _after_next(self, totals: Vector) -> Vector:
        """The sum over the children after the next, by doubling how many are covered."""
        end = len(self.nexts)
        goes_on = np.append(self.befores, [ABSENT, ABSENT])[1:] != ABSENT
        later = np.where(goes_on, np.arange(1, end + 2), end)
        sums = _then(totals[self.nexts], 0)[later]
        while (later < end).any():
            sums, later = sums + sums[later], later[later]
        return sums[:-1]

    def forward(
        self, grammar: SparseGrammar, predictions: Predictions, chart: Chart
    ) -> Float[Array, "P n+1"]:
        """The forward weight of each preterminal at each position."""
        log, zero, positions = Log(), len(self.nexts), jnp.arange(chart.size + 1, dtype=jnp.int32)
        begun = np.flatnonzero(self.befores != ABSENT)
        # Rules that begin alike share one sum over where they began.
        pairs, pair_of = np.unique(
            np.column_stack([self.parents, self.befores])[begun], axis=0, return_inverse=True
        )
        entries = np.column_stack([self.nexts[begun], pair_of.ravel(), begun])
        advance = SparseMatrix.of(entries, grammar.size, zero)

        @jax.checkpoint
        def step(forward: Float[Array, "n+1 phrases"], end: Array) -> tuple[Array, Array]:
            ending = chart.at(end - 1 - positions, positions)
            so_far = log._dot(forward[:, pairs[:, 0]], ending[:, pairs[:, 1]])
            nexts = advance.times(log, predictions.onward, so_far[:, None])
            nexts = jnp.where((end == 0) & (jnp.arange(grammar.size)[:, None] == 0), 0, nexts)
            row = log._dot(nexts[self.phrases], predictions.closure)
            return forward.at[end].set(row), nexts[grammar.preterminals, 0]

        nothing = jnp.full((len(positions), len(self.phrases)), -jnp.inf, chart.cells.dtype)
        forward, nexts = lax.scan(step, nothing, positions)
        nullable = [ABSENT, *([] if grammar.empty is None else grammar.empty.rules[:, 0])]
        own = np.flatnonzero(
            np.isin(self.nexts, grammar.preterminals) & np.isin(self.befores, nullable)
        )
        rows = np.searchsorted(grammar.preterminals, self.nexts[own])
        entries = np.column_stack([rows, self.parents[own], own])
        last_step = SparseMatrix.of(entries, len(grammar.preterminals), zero)
        return numerics.log_add(nexts.T, last_step.times(log, predictions.corners, forward.T))


def _then(vector: Vector, last: float) -> Vector:
    xp = backend_for(vector).xp
    return xp.concatenate([vector, xp.full(1, last, vector.dtype)])

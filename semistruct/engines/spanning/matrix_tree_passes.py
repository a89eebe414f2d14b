"""The elimination of `matrix_tree.py` on numbers, and a pass back that gives its derivative.

Both keep a matrix beside its transpose, as two *sides*, so that every product runs along rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.engines.spanning.arithmetic import Arithmetic
from semistruct.engines.spanning.loops import Loops, by_steps
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.semirings import numerics, values
from semistruct.semirings.values import Value


class Elimination(NamedTuple):
    """What each word had when its turn came."""

    pivots: Value  # [word], and 1 for the other nodes
    # [side, word, lower node]. Side 0 is the incoming arcs over the pivot, and 1 the outgoing.
    arcs: Value


class Passes(NamedTuple):
    """How to run the two passes, on matrices that are padded to `loops.size`."""

    numbers: Arithmetic
    loops: Loops
    layout: Layout

    def eliminate(self, weights: Value) -> Elimination:
        """Remove every word of `weights[head, dependent]`, from the highest down."""
        numbers, loops, size = self.numbers, self.loops, self.loops.size
        nodes = jnp.arange(size, dtype=jnp.int32)

        def remove(word: Array, done: Elimination) -> Elimination:
            direct = values.stack([values.take(weights, word, axis) for axis in (1, 0)])
            via = values.index(values.take(done.arcs, word, 2), np.s_[::-1])
            arcs = self._plus_rows(direct, via, done.arcs, word + 1, loops.length + 1)
            arcs = values.select(nodes[None] < word, arcs, numbers.zero)
            counted = self.layout.in_pivot(word, nodes)
            pivot = numbers.sum(values.select(counted, values.index(arcs, 0), numbers.zero), loops)
            pivot = values.select(word <= loops.length, pivot, numbers.one)
            arcs = self._over_pivot(arcs, pivot, side=0)
            return Elimination(
                loops.put(done.pivots, word, pivot), loops.put(done.arcs, word, arcs, axis=1)
            )

        ones = values.full_like(values.index(weights, 0), numbers.one)
        zeros = values.broadcast_scalar(values.full_like(weights, numbers.zero), 2)
        return loops.over_words(remove, Elimination(ones, zeros), reverse=True)

    def slopes(self, elimination: Elimination) -> Value:
        """The derivative of log Z by each weight, found by putting the words back one at a time.

        The one subtraction is between expected numbers of dependents, so its error stays small.
        """
        numbers, loops = self.numbers, self.loops
        nodes = jnp.arange(loops.size, dtype=jnp.int32)

        def restore(word: Array, slopes: Value) -> Value:
            arcs = values.take(elimination.arcs, word, 1)
            nothing = values.full_like(arcs, numbers.zero)
            # Side 0 is the slopes of the word's outgoing arcs, and side 1 of its incoming ones.
            new = self._plus_rows(nothing, arcs, slopes, 0, word)
            outgoing: Value = numbers.times(values.index(new, 0), values.index(arcs, 1))
            spare = numbers.of(1 - loops.sum(numbers.as_floats(outgoing)))
            counted = (jnp.arange(2) == 1)[:, None] & self.layout.in_pivot(word, nodes)
            spare = values.select(counted, values.broadcast_scalar(spare, 1, 1), numbers.zero)
            pivot = values.take(elimination.pivots, word)
            new = self._over_pivot(numbers.plus(new, spare), pivot, side=1)
            new = numerics.computed_once(values.select(nodes[None] < word, new, numbers.zero))
            slopes = loops.put(slopes, word, new, axis=1)
            return loops.put(slopes, word, values.index(new, np.s_[::-1]), axis=2)

        zeros = values.full_like(elimination.arcs, numbers.zero)
        return values.index(loops.over_words(restore, zeros), 0)

    def _over_pivot(self, sides: Value, pivot: Value, side: int) -> Value:
        """`sides[side, node]`, with one side divided."""
        scale = values.broadcast_scalar(self.numbers.reciprocal(pivot), 2, 1)
        scale = values.select(jnp.arange(2) == side, scale, self.numbers.one)
        return self.numbers.times(sides, scale)

    def _plus_rows(
        self, start: Value, factors: Value, rows: Value, low: Any, high: Int[Array, ""]
    ) -> Value:
        """`start[side]` plus the sum of `factors[side, row] * rows[side, row]`.

        The terms outside `range(low, high)` must be zero.
        """
        if not self.loops.in_kernel:
            products: Value = jax.vmap(self.numbers.dot)(factors, rows)
            return self.numbers.plus(start, products)

        stride = self.numbers.rows_in_a_step

        def fold(add: Callable[[Any, list[Value]], Any], total: Any) -> Any:
            def step(first: Array, total: Any) -> Any:
                for row in (first + offset for offset in range(stride)):
                    factor = values.index(values.take(factors, row, 1), np.s_[:, None])
                    total = add(total, [factor, values.take(rows, row, 1)])
                return total

            return by_steps(step, low & -stride, high, add(total, [start]), stride)

        return self.numbers.sum_products(fold, values.full_like(start, self.numbers.zero))

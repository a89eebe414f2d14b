"""The elimination of `matrix_tree.py` on numbers, and a pass back that gives its derivative.

Both keep a matrix beside its transpose, as two *sides*, so that every product runs along rows.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from semistruct.engines.spanning.arithmetic import Arithmetic
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.semirings import numerics, values
from semistruct.semirings.values import Value

T = TypeVar("T")

_VECTOR = 8


def padded_size(words: int) -> int:
    """How many nodes to pad to, so that rows are whole vectors."""
    return (words // _VECTOR + 1) * _VECTOR


def over_words(step: Callable[[Array, T], T], words: int, state: T, reverse: bool = False) -> T:
    """`step(word, state)` for each word in turn, the padding included."""
    numbers = jnp.arange(1, words + 1, dtype=jnp.int32)
    return lax.scan(lambda own, word: (step(word, own), None), state, numbers, reverse=reverse)[0]


def _put(value: Value, position: Int[Array, ""], entry: Value, axis: int = 0) -> Value:
    return values.put(value, position, values.index(entry, (slice(None),) * axis + (None,)), axis)


class Elimination(NamedTuple):
    """What each word had when its turn came."""

    pivots: Value  # [word], and 1 for the other nodes
    # [side, word, lower node]. Side 0 is the incoming arcs over the pivot, and 1 the outgoing.
    arcs: Value


class Passes(NamedTuple):
    """How to run the two passes, on matrices that are padded to `padded_size(words)`."""

    numbers: Arithmetic
    words: int
    layout: Layout

    def eliminate(self, weights: Value) -> Elimination:
        """Remove every word of `weights[head, dependent]`, from the highest down."""
        numbers, nodes = self.numbers, jnp.arange(padded_size(self.words), dtype=jnp.int32)

        def remove(word: Array, done: Elimination) -> Elimination:
            direct = values.stack([values.take(weights, word, axis) for axis in (1, 0)])
            via = values.index(values.take(done.arcs, word, 2), np.s_[::-1])
            routes: Value = jax.vmap(numbers.dot)(via, done.arcs)
            arcs = numbers.plus(direct, routes)
            arcs = values.select(nodes[None] < word, arcs, numbers.zero)
            counted = self.layout.in_pivot(word, nodes)
            pivot = numbers.sum(values.select(counted, values.index(arcs, 0), numbers.zero))
            pivot = values.select(word <= self.layout.length, pivot, numbers.one)
            arcs = self._over_pivot(arcs, pivot, side=0)
            return Elimination(_put(done.pivots, word, pivot), _put(done.arcs, word, arcs, axis=1))

        ones = values.full_like(values.index(weights, 0), numbers.one)
        zeros = values.broadcast_scalar(values.full_like(weights, numbers.zero), 2)
        return over_words(remove, self.words, Elimination(ones, zeros), reverse=True)

    def cotangents(self, elimination: Elimination) -> Value:
        """The derivative of log Z by each weight, found by putting the words back one at a time.

        The one subtraction is between expected numbers of dependents, so its error stays small.
        """
        numbers, nodes = self.numbers, jnp.arange(padded_size(self.words), dtype=jnp.int32)

        def restore(word: Array, cotangents: Value) -> Value:
            arcs = values.take(elimination.arcs, word, 1)
            nothing = values.full_like(arcs, numbers.zero)
            # Side 0 is for the word's outgoing arcs, and side 1 for its incoming ones.
            routes: Value = jax.vmap(numbers.dot)(arcs, cotangents)
            new: Value = numbers.plus(nothing, routes)
            outgoing: Value = numbers.times(values.index(new, 0), values.index(arcs, 1))
            spare: Value = numbers.of(1 - numbers.as_floats(outgoing).sum())
            counted = (jnp.arange(2) == 1)[:, None] & self.layout.in_pivot(word, nodes)
            spare = values.select(counted, values.broadcast_scalar(spare, 1, 1), numbers.zero)
            pivot = values.take(elimination.pivots, word)
            new = self._over_pivot(numbers.plus(new, spare), pivot, side=1)
            new = numerics.computed_once(values.select(nodes[None] < word, new, numbers.zero))
            cotangents = _put(cotangents, word, new, axis=1)
            return _put(cotangents, word, values.index(new, np.s_[::-1]), axis=2)

        zeros = values.full_like(elimination.arcs, numbers.zero)
        return values.index(over_words(restore, self.words, zeros), 0)

    def _over_pivot(self, sides: Value, pivot: Value, side: int) -> Value:
        """`sides[side, node]`, with one side divided."""
        scale = values.broadcast_scalar(self.numbers.reciprocal(pivot), 2, 1)
        scale = values.select(jnp.arange(2) == side, scale, self.numbers.one)
        return self.numbers.times(sides, scale)

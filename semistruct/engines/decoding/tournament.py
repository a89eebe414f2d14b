"""A priority queue of fixed size, in which a change or a search takes logarithmic time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.semirings import values


class Tournament(NamedTuple):
    """A binary tree with a score in each leaf. Node `i` has the larger of `2i` and `2i + 1`."""

    nodes: Float[Array, " twice_leaves"]

    @classmethod
    def empty(cls, slots: int, dtype: jnp.dtype) -> "Tournament":
        """At least `slots` scores of `-inf`."""
        return cls(jnp.full(2 << (slots - 1).bit_length(), -jnp.inf, dtype))

    @property
    def _leaves(self) -> int:
        return len(self.nodes) // 2

    @property
    def top(self) -> Float[Array, ""]:
        """The highest score."""
        return self.nodes[1]

    def with_score(self, slot: Int[Array, ""], score: Float[Array, ""]) -> "Tournament":
        """The queue with `score` in `slot`."""

        def climb(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            nodes, node, best = state
            nodes = values.overwrite(nodes, node, best[None])
            return nodes, node >> 1, jnp.maximum(best, values.take(nodes, node ^ 1))

        start = self.nodes, jnp.int32(self._leaves + slot), jnp.asarray(score, self.nodes.dtype)
        return Tournament(lax.fori_loop(0, self._leaves.bit_length(), climb, start)[0])

    def winner(self) -> Int[Array, ""]:
        """The first slot with the highest score."""

        def descend(_: int, node: Array) -> Array:
            left, right = values.window(self.nodes, 2 * node, 2)
            return 2 * node + (right > left)

        return lax.fori_loop(1, self._leaves.bit_length(), descend, jnp.int32(1)) - self._leaves

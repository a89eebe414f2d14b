"""A priority queue of fixed size, in which a change or a search takes logarithmic time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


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

    def with_score(self, slot: Int[Array, ""], score: Float[Array, ""]) -> "Tournament":
        """The queue with `score` in `slot`."""
        path = (self._leaves + slot) >> jnp.arange(self._leaves.bit_length(), dtype=jnp.int32)
        rivals = self.nodes[path[:-1] ^ 1]
        return Tournament(self.nodes.at[path].set(lax.cummax(jnp.append(score, rivals))))

    def winner(self) -> Int[Array, ""]:
        """The first slot with the highest score."""

        def descend(_: int, node: Array) -> Array:
            return 2 * node + (self.nodes[2 * node + 1] > self.nodes[2 * node])

        return lax.fori_loop(1, self._leaves.bit_length(), descend, jnp.int32(1)) - self._leaves

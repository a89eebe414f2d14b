"""A parser's stack, buffer and arcs. Node 0 is the root, and -1 stands for no node."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

SHIFT, REDUCE, LEFT, RIGHT = range(4)
NAMES = "SHIFT", "REDUCE", "LEFT", "RIGHT"


class State(NamedTuple):
    """The stack holds nodes in their order. The buffer is the words from `front` to `length`."""

    on_stack: Bool[Array, " n+1"]
    front: Int[Array, ""]
    length: Int[Array, ""]
    heads: Int[Array, " n+1"]
    labels: Int[Array, " n+1"]

    @classmethod
    def initial(cls, size: int, length: Int[ArrayLike, ""]) -> State:
        """Only the root is on the stack. There is room for `size` words."""
        none = jnp.full(size + 1, -1, jnp.int32)
        return cls(
            jnp.arange(size + 1) == 0, jnp.int32(1), jnp.asarray(length, jnp.int32), none, none
        )

    def stack(self, depth: int = 0) -> Int[Array, ""]:
        """The node that is `depth` below the top."""
        return self._nth(self.on_stack, depth, from_right=True)

    def buffer(self, position: int = 0) -> Int[Array, ""]:
        """The word that is `position` after the front."""
        return jnp.where(self.front + position <= self.length, self.front + position, -1)

    def left_child(self, node: Int[Array, ""], rank: int = 0) -> Int[Array, ""]:
        """The leftmost dependent on its left so far, or the next."""
        return self._nth((self.heads == node) & (self._nodes() < node), rank, from_right=False)

    def right_child(self, node: Int[Array, ""], rank: int = 0) -> Int[Array, ""]:
        """The rightmost dependent on its right so far, or the next."""
        is_child = (self.heads == node) & (self._nodes() > node) & (node >= 0)
        return self._nth(is_child, rank, from_right=True)

    def _nodes(self) -> Int[Array, " n+1"]:
        return jnp.arange(len(self.heads), dtype=jnp.int32)

    def _nth(self, flags: Bool[Array, " n+1"], rank: int, from_right: bool) -> Int[Array, ""]:
        keys = jnp.where(flags, self._nodes() if from_right else len(flags) - self._nodes(), -1)
        for _ in range(rank):
            keys = jnp.where(keys == keys.max(), -1, keys)
        best = keys.max()
        return best if from_right else jnp.where(best < 0, -1, len(flags) - best)

    def _changed(
        self, push: Array, pop: Array, head: Array, dependent: Array, label: Array
    ) -> State:
        """After pushing the front if `push`, popping the node `pop`, and adding an arc."""
        nodes = self._nodes()
        return self._replace(
            on_stack=(self.on_stack | (push & (nodes == self.front))) & (nodes != pop),
            front=self.front + push,
            heads=jnp.where(nodes == dependent, head, self.heads),
            labels=jnp.where(nodes == dependent, label, self.labels),
        )

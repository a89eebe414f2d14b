"""A graph's cycles as arcs that have none: within each component, one for every pair of states."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semistruct.engines import charts
from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.common.star import star
from semistruct.engines.graphs.order import Blocks, Order
from semistruct.engines.rules.program import Rules
from semistruct.engines.schedule.plans import plan_of
from semistruct.engines.schedule.sized import sized
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# The goal only gives the chart its size.
_PARALLEL_ARCS = Rules(
    "M[entry[e]] += arc[e]", "M[p] * any[p]", (), arc="E", entry="E -> P", any="P"
)


class Closure(NamedTuple):
    """Some arcs of one graph. The steps are those arcs, and then the entries of the blocks."""

    source: Int[Array, " E"]
    target: Int[Array, " E"]
    is_arc: Bool[Array, " E"]
    order: Order
    blocks: Blocks

    def ends(self) -> tuple[Int[Array, " K"], Int[Array, " K"]]:
        """The two nodes of each step. An arc within a component does not lead to a later one."""
        order = self.order
        earlier = [jnp.where(self.is_arc, order.leave[self.source], -1)]
        later = [jnp.where(self.is_arc, order.enter[self.target], -1)]
        for size, count, is_member, _ in self._by_size():
            place = jnp.where(is_member, order.block, count), order.row
            for found, nodes, axis in (earlier, order.enter, 2), (later, order.leave, 1):
                rows = jnp.full((count, size), -1, jnp.int32).at[place].set(nodes, mode="drop")
                found.append(jnp.repeat(jnp.expand_dims(rows, axis), size, axis).ravel())
        return jnp.concatenate(earlier), jnp.concatenate(later)

    def steps(self, semiring: Semiring, arcs: Value) -> Value:
        """The weight of each step, from those of the arcs."""
        if not self.blocks.sizes:
            return arcs
        sizes = {"E": len(self.source), "P": self.blocks.entries}
        program = sized(plan_of(_PARALLEL_ARCS.clauses_for(["arc"])), sizes)
        problem = NestedProblem(program, {"arc": arcs}, {"entry": self._entries()}, {})
        flat, found = charts.items(semiring, problem, "inside")["M"], [arcs]
        for size, count, _, first in self._by_size():
            own = values.index(flat, np.s_[first : first + count * size**2])
            matrices = jax.tree.map(partial(_as_matrices, count, size), own)
            closed = jax.vmap(partial(star, semiring))(matrices)
            found.append(values.merge_axes(values.merge_axes(closed)))
        return values.concatenate(found)

    def loops(self) -> Int[Array, " S"]:
        """For each state, the step that has all the ways back to it, or -1."""
        states = jnp.arange(len(self.order.row))
        return jnp.where(self.order.row >= 0, len(self.source) + self._entry(states, states), -1)

    def is_on_cycle(self) -> Bool[Array, " E"]:
        """For each arc."""
        first = self.order.enter - self.order.row
        is_within = (self.order.row[self.source] >= 0) & (self.order.row[self.target] >= 0)
        return self.is_arc & is_within & (first[self.source] == first[self.target])

    def _entries(self) -> Int[Array, " E"]:
        return jnp.where(self.is_on_cycle(), self._entry(self.source, self.target), -1)

    def _entry(self, source: Int[Array, " pairs"], target: Int[Array, " pairs"]) -> Array:
        found, (_, _, block, row) = jnp.zeros(len(source), jnp.int32), self.order
        for size, _, is_member, first in self._by_size():
            own = first + (block[source] * size + row[source]) * size + row[target]
            found = jnp.where(is_member[source], own, found)
        return found

    def _by_size(self) -> Iterator[tuple[int, int, Bool[Array, " S"], int]]:
        """Each size of block, its count, the states in those blocks and their first entry."""
        members, smaller, first = self.order.leave - self.order.enter, 0, 0
        for size, count in zip(*self.blocks, strict=True):
            yield size, count, (smaller < members) & (members <= size), first
            smaller, first = size, first + count * size**2


def _as_matrices(count: int, size: int, leaf: Array) -> Array:
    return leaf.reshape(count, size, size, *leaf.shape[1:])

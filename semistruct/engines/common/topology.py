"""What can be told of a graph on the host, from its arcs. SciPy is slow to import, so it waits."""

from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Topology(NamedTuple):
    """Arcs between states that are numbered from 0."""

    source: Int[np.ndarray, " E"]
    target: Int[np.ndarray, " E"]
    size: int

    def only(self, arcs: Bool[np.ndarray, " E"]) -> "Topology":
        """With some of its arcs."""
        return Topology(self.source[arcs], self.target[arcs], self.size)

    def among(self, states: Bool[np.ndarray, " S"]) -> Bool[np.ndarray, " E"]:
        """The arcs that have both ends among some states."""
        return states[self.source] & states[self.target]

    def reversed(self) -> "Topology":
        """With each arc turned round."""
        return Topology(self.target, self.source, self.size)

    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        ends = self.source.astype(np.int32), self.target.astype(np.int32)
        return csr_array((np.ones(len(self.source)), ends), (self.size, self.size))

    def reached(self, starts: Int[np.ndarray, " starts"]) -> Bool[np.ndarray, " S"]:
        """The states that paths lead to from some others."""
        from scipy.sparse import csgraph

        source = np.append(self.source, np.full(len(starts), self.size))
        rooted = Topology(source, np.append(self.target, starts), self.size + 1)
        found = np.zeros(rooted.size, bool)
        found[csgraph.breadth_first_order(rooted._matrix(), self.size, True, False)] = True
        return found[:-1]

    def components(self) -> Int[np.ndarray, " S"]:
        """A number that states share if they lead to each other. No arc leads to a lower one."""
        if np.all(self.source <= self.target):
            return np.arange(self.size)
        from scipy.sparse import csgraph

        count, labels = csgraph.connected_components(self._matrix(), connection="strong")
        # SciPy numbers a component when it leaves it, but does not promise to.
        if np.all(labels[self.source] >= labels[self.target]):
            return count - 1 - labels
        sorter = TopologicalSorter[int](dict.fromkeys(range(count), ()))
        for before, after in zip(labels[self.source], labels[self.target], strict=True):
            sorter.add(after, *[before] * int(before != after))
        return np.argsort([*sorter.static_order()])[labels]

    def depth(self, most: int) -> int | None:
        """How many arcs the longest path has, or None if it has more than `most`."""
        onward = self
        for found in range(most + 1):
            if not len(onward.source):
                return found
            is_reached = np.zeros(self.size, bool)
            is_reached[onward.target] = True
            onward = onward.only(is_reached[onward.source])
        return None

    def heavy_cycle(self, scores: Float[np.ndarray, " E"]) -> Int[np.ndarray, " arcs"]:
        """The arcs of a cycle, in order: one that gains, if any does. Each arc must lie on one."""
        best, into = np.zeros(self.size), np.full(self.size, -1)
        # Past as many rounds as states, Bellman and Ford's search improves only by a cycle.
        for _ in range(len(np.unique(self.source))):
            offers = best[self.source] + scores
            if not len(better := np.flatnonzero(offers > best[self.target])):
                into = self._best_into(np.arange(len(scores)), scores)
                better = np.argmax(scores, keepdims=True)
                break
            into = np.where((new := self._best_into(better, offers)) >= 0, new, into)
            best = np.where(new >= 0, offers[new], best)
        arc, seen = into[self.target[np.min(better)]], dict[int, int]()
        while arc not in seen:
            seen[arc] = len(seen)
            arc = into[self.source[arc]]
        cycle = np.array([*seen][seen[arc] :][::-1])
        return np.roll(cycle, -np.argmin(self.source[cycle]))

    def _best_into(self, arcs: np.ndarray, scores: np.ndarray) -> Int[np.ndarray, " S"]:
        ranked = arcs[np.argsort(-scores[arcs], kind="stable")]
        states, firsts = np.unique(self.target[ranked], return_index=True)
        found = np.full(self.size, -1)
        found[states] = ranked[firsts]
        return found

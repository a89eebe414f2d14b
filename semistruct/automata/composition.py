"""Composing two transducers (Pereira and Riley, 1997), a frontier of pairs of states at a time.

Between two labels that match, the left side takes all its epsilon arcs before the right takes any.
So each pair of paths gives one path. A state of the result is a pair, and whether the left waits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from semistruct.automata.graph import Graph, may_be_final, picked
from semistruct.distributions.shared.arcs import EPSILON
from semistruct.engines.common.topology import Topology

MOST_ARCS = 200_000_000
# If one side is this small, every pair is tried at once: a deep lattice would take many frontiers.
_FEW_STATES = 16


class _Side:
    """One side's arcs, sorted by their source and then by the label that must match."""

    def __init__(self, graph: Graph, labels: Int[np.ndarray, " E"], alphabet: int) -> None:
        self.labels, self.target, self.width = labels, graph.target.astype(np.int64), alphabet + 1
        keys = graph.source.astype(np.int64) * self.width + labels + 1
        self.arcs = np.argsort(keys, kind="stable")
        self.keys = keys[self.arcs]
        self.firsts = np.append(0, np.bincount(graph.source, minlength=graph.size).cumsum())
        self.epsilons = np.bincount(graph.source[labels == EPSILON], minlength=graph.size)
        self.readers = np.diff(self.firsts) - self.epsilons

    def silent(self, states: np.ndarray, may_move: np.ndarray | bool = True) -> tuple:
        """The epsilon arcs from some states, each after its state's place among them."""
        return self._spread(self.firsts[states], self.epsilons[states] * may_move)

    def reading(self, states: np.ndarray, may_move: np.ndarray) -> tuple:
        """The same for the other arcs."""
        firsts = self.firsts[states] + self.epsilons[states]
        return self._spread(firsts, self.readers[states] * may_move)

    def matching(self, states: np.ndarray, labels: np.ndarray) -> tuple:
        """The same for the arcs with a label for each state."""
        keys = states * self.width + labels + 1
        firsts = np.searchsorted(self.keys, keys)
        return self._spread(firsts, np.searchsorted(self.keys, keys, "right") - firsts)

    def _spread(self, firsts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = counts.cumsum()
        _check_room(ends[-1] if len(ends) else 0)
        places = np.repeat(np.arange(len(counts)), counts)
        return places, self.arcs[np.arange(len(places)) + (firsts + counts - ends)[places]]


def _check_room(arcs: int) -> None:
    if arcs > MOST_ARCS:
        raise MemoryError(f"the composition would have over {MOST_ARCS:,} arcs")


class _Moves(NamedTuple):
    """Arcs of the result, by the keys of their states. A side that stays has the arc -1."""

    source: Int[np.ndarray, " E"]
    target: Int[np.ndarray, " E"]
    left: Int[np.ndarray, " E"]
    right: Int[np.ndarray, " E"]

    @classmethod
    def joined(cls, pieces: list[tuple]) -> "_Moves":
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))


class _Product:
    def __init__(self, left: Graph, right: Graph) -> None:
        alphabet = int(max(left.written.max(initial=0), right.labels.max(initial=0))) + 1
        self.left = _Side(left, left.written, alphabet)
        self.right = _Side(right, right.labels, alphabet)
        self.sizes = left.size, right.size

    def key(
        self, left: np.ndarray, right: np.ndarray, waits: Bool[np.ndarray, "..."] | int = 0
    ) -> np.ndarray:
        return (left * self.sizes[1] + right) * 2 + waits

    def states(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(keys >> 1, self.sizes[1])

    def moves(self, keys: Int[np.ndarray, " K"]) -> _Moves:
        (p, q), left, right = self.states(keys), self.left, self.right
        pieces, is_left_fewer = [], left.readers[p] <= right.readers[q]

        def note_matches(at: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> None:
            pieces.append(
                (keys[at], self.key(left.target[ours], right.target[theirs]), ours, theirs)
            )

        # Each arc of the state that has fewer is looked up among those of the other.
        at, arcs = left.reading(p, is_left_fewer)
        own, found = right.matching(q[at], left.labels[arcs])
        note_matches(at[own], arcs[own], found)
        at, arcs = right.reading(q, ~is_left_fewer)
        own, found = left.matching(p[at], right.labels[arcs])
        note_matches(at[own], found, arcs[own])
        at, arcs = left.silent(p, keys & 1 == 0)
        pieces.append((keys[at], self.key(left.target[arcs], q[at]), arcs, np.full_like(arcs, -1)))
        at, arcs = right.silent(q)
        target = self.key(p[at], right.target[arcs], left.epsilons[p[at]] > 0)
        return _Moves.joined([*pieces, (keys[at], target, np.full_like(arcs, -1), arcs)])

    def explored(self, start: int) -> tuple[Int[np.ndarray, " S"], _Moves]:
        """The sorted keys of some states, with all that `start` leads to; and their arcs."""
        if min(self.sizes) <= _FEW_STATES:
            may_wait = (self.left.epsilons > 0) & self.right.epsilons.any()
            kinds = np.stack([np.ones_like(may_wait), may_wait], 1)[:, None]
            keys = np.flatnonzero(np.broadcast_to(kinds, (*self.sizes, 2)))
            return keys, self.moves(keys)
        seen, frontier, pieces, count = {start}, {start}, list[tuple](), 0
        while frontier:
            pieces.append(new := self.moves(np.array(sorted(frontier), np.int64)))
            _check_room(count := count + len(new.source))
            frontier = {*new.target.tolist()} - seen
            seen |= frontier
        return np.array(sorted(seen), np.int64), _Moves.joined(pieces)


def composed(left: Graph, right: Graph) -> Graph:
    """With only the states on a path from the start to a final one, and the start."""
    product, start = _Product(left, right), (left.start * right.size + right.start) * 2
    keys, moves = product.explored(start)
    (p, q), first = product.states(keys), np.searchsorted(keys, [start])
    source, target = np.searchsorted(keys, moves[:2])
    graph = Topology(source, target, len(keys))
    ends = np.flatnonzero(may_be_final(left.final)[p] & may_be_final(right.final)[q])
    is_kept = graph.reached(first) & graph.reversed().reached(ends)
    arcs, is_kept[first] = graph.among(is_kept), True
    numbers, ours, theirs = is_kept.cumsum() - 1, moves.left[arcs], moves.right[arcs]
    is_acceptor = left.outputs is None and right.outputs is None
    return Graph(
        numbers[graph.source[arcs]],
        numbers[graph.target[arcs]],
        np.append(left.labels, EPSILON)[ours],
        picked(left.scores, ours) + picked(right.scores, theirs),
        picked(left.final, p[is_kept]) + picked(right.final, q[is_kept]),
        int(numbers[first[0]]),
        None if is_acceptor else np.append(right.written, EPSILON)[theirs],
    )

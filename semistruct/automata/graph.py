"""An automaton as plain arrays, which is what its builders and its files deal in."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from semistruct.distributions.shared import checks
from semistruct.distributions.shared.arcs import EPSILON


class Graph(NamedTuple):
    """The arguments of an `Automaton`. Only the scores may be traced, or have batch axes."""

    source: Int[np.ndarray, " E"]
    target: Int[np.ndarray, " E"]
    labels: Int[np.ndarray, " E"]
    scores: Float[Any, "*batch E"]
    final: Float[Any, "*batch S"]
    start: int = 0
    outputs: Int[np.ndarray, " E"] | None = None

    @classmethod
    def of_arcs(cls, arcs: list[tuple[int, int, int]], final: Any, start: int = 0) -> "Graph":
        """An acceptor whose arcs, each a source, a target and a label, score 0."""
        source, target, labels = np.array(arcs, np.int32).reshape(-1, 3).T
        return cls(source, target, labels, np.zeros(len(arcs)), final, start)

    @property
    def size(self) -> int:
        """How many states it has."""
        return self.final.shape[-1]

    @property
    def written(self) -> Int[np.ndarray, " E"]:
        """The outputs, which for an acceptor are its labels."""
        return self.labels if self.outputs is None else self.outputs


def final_at(is_final: Any) -> Float[np.ndarray, " S"]:
    """Scores that only say where a path may stop."""
    return np.where(is_final, 0.0, -np.inf)


def may_be_final(final: Float[Any, "*batch S"]) -> Bool[np.ndarray, " S"]:
    """The states that are final in some example: all of them, if the scores are traced."""
    if not checks.is_concrete(known := checks.under_grad(final)):
        return np.ones(final.shape[-1], bool)
    return (np.asarray(known) != -np.inf).reshape(-1, final.shape[-1]).any(0)


def picked(scores: Float[Any, "*batch E"], places: Int[np.ndarray, " K"]) -> Float[Any, "*batch K"]:
    """Some scores, and 0 at the place -1. NumPy does it if it can, and so compiles nothing."""
    numpy = checks.host_numpy_for(scores)
    padding = [(0, 0)] * (scores.ndim - 1) + [(1, 0)]
    return numpy.take(numpy.pad(scores, padding), places + 1, -1)


def repeated(graph: Graph, between: int) -> Graph:
    """With an arc from each final state back to the start, which writes nothing unless it must."""
    ends, count = np.flatnonzero(may_be_final(graph.final)), len(graph.source)
    from_arcs = picked(graph.scores, np.append(np.arange(count), np.full(len(ends), -1)))
    return graph._replace(
        source=np.append(graph.source, ends),
        target=np.append(graph.target, np.full(len(ends), graph.start)),
        labels=np.append(graph.labels, np.full(len(ends), between)),
        outputs=None
        if graph.outputs is None
        else np.append(graph.outputs, [EPSILON] * len(ends)).astype(int),
        scores=from_arcs + picked(graph.final, np.append(np.full(count, -1), ends)),
    )

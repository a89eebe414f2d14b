"""Graphs of different sizes as one batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from semistruct.automata.graph import Graph
from semistruct.distributions.shared import checks
from semistruct.distributions.shared.arcs import EPSILON


def stacked(graphs: Sequence[Graph], states: int | None, arcs: int | None) -> Graph:
    """A padding arc is a loop on the last state, which no path reaches. So its score is unread."""
    arcs = _size("num_arcs", arcs, max(len(own.source) for own in graphs))
    states = _size("num_states", states, max(own.size + (len(own.source) < arcs) for own in graphs))

    def of_field(name: str, size: int, filler: float) -> Any:
        rows = [getattr(own, name) for own in graphs]
        numpy = checks.host_numpy_for(*rows)
        return numpy.stack(
            [numpy.pad(own, (0, size - len(own)), constant_values=filler) for own in rows]
        )

    starts = [own.start for own in graphs]
    is_acceptor = all(own.outputs is None for own in graphs)
    return Graph(
        of_field("source", arcs, states - 1),
        of_field("target", arcs, states - 1),
        of_field("labels", arcs, EPSILON),
        of_field("scores", arcs, -np.inf),
        of_field("final", states, -np.inf),
        checks.host_numpy_for(*starts).stack(starts),
        None if is_acceptor else of_field("written", arcs, EPSILON),
    )


def _size(name: str, given: int | None, least: int) -> int:
    if given is not None and (not isinstance(given, int | np.integer) or given < least):
        raise ValueError(f"{name} must be at least {least} for these automata; got {given!r}")
    return least if given is None else int(given)

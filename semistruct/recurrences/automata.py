"""Sums over the paths of a weighted automaton (Mohri, 2002), alone or as it reads some frames.

The states are nodes here, numbered so that an arc which reads no frame leads to a later one. A
path that stops in state `s` is at the node `last[s]`.
"""

from semistruct.engines.rules.program import Rules

_ENDS = {"start": "N", "last": "S -> N", "final": "S"}

PATHS = Rules(
    """
    F[v] += start[v]
    F[later[k]] += F[earlier[k]] * step[k] * (earlier[k] < later[k])
    """,
    "F[last[s]] * final[s]",
    (),
    step="K",
    earlier="K -> N",
    later="K -> N",
    **_ENDS,
)

_READING = """
    F[0, v] += start[v]
    F[t+1, target[e]] += F[t, source[e]] * arc[e] * emit[t, label[e]]
    """
_ARCS = {"arc": "E", "emit": "n V", "source": "E -> N", "target": "E -> N", "label": "E -> V"}

READING = Rules(_READING, "F[n, last[s]] * final[s]", **_ARCS, **_ENDS)

READING_WITH_EPSILONS = Rules(
    _READING + "F[t, later[k]] += F[t, earlier[k]] * step[k] * (earlier[k] < later[k])",
    "F[n, last[s]] * final[s]",
    step="K",
    earlier="K -> N",
    later="K -> N",
    **_ARCS,
    **_ENDS,
)

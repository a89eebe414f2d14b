"""The forward algorithm on a linear chain (Rabiner, 1989; Lafferty et al., 2001).

`Forward[t, b]` is the first `t` words, of which the last has the tag `b`.
"""

from semistruct.engines.rules.program import Rules

CHAIN = Rules(
    """
    Forward[1, b] += start[b] * emissions[0, b]
    Forward[t+1, b] += Forward[t, a] * transitions[a, b] * steps[t-1, a, b] * emissions[t, b]
    """,
    goal="Forward[n, b] * end[b]",
    emissions="n K",
    transitions="K K",
    steps="n-1 K K",
    start="K",
    end="K",
)

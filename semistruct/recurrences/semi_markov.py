"""The forward algorithm over labelled segments (Sarawagi and Cohen, 2004).

`Forward[j, b]` is the first `j` words, in segments of which the last has the label `b`.
"""

from semistruct.engines.rules.program import Rules

SEMI_MARKOV = Rules(
    """
    Forward[j, b] += start[b] * segments[0, j-1, b]
    Forward[j, b] += Forward[i, a] * transitions[a, b] * segments[i, j-i-1, b]
    """,
    goal="Forward[n, b] * end[b]",
    segments="n D K",
    transitions="K K",
    start="K",
    end="K",
)

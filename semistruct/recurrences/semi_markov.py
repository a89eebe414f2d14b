"""The forward algorithm over labelled segments (Sarawagi and Cohen, 2004).

`Closed[t, b]` is the first `t` words, in segments of which the last has the label `b`. In
`Open[t, d, b]`, that segment has `d` words so far and goes on. It is paid for at its last word.
"""

from semistruct.engines.rules.program import Rules

SEMI_MARKOV = Rules(
    """
    Open[0, 0, b] += start[b]
    Open[t, 0, b] += Closed[t, a] * transitions[a, b]
    Open[t+1, d+1, b] += Open[t, d, b]
    Closed[t+1, b] += Open[t, d, b] * endings[t, d, b]
    """,
    goal="Closed[n, b] * end[b]",
    endings="n D K",
    transitions="K K",
    start="K",
    end="K",
)

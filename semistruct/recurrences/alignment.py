"""Monotone alignments of two sequences (Needleman and Wunsch, 1970).

`Path[i, j]` has taken `i` source items and `j` target items.
"""

from semistruct.engines.rules.program import Rules

ALIGNMENT = Rules(
    """
    Path[0, 0] += 1
    Path[i, j] += Path[i, j-1] * insert[i, j]
    Path[i, j] += Path[i-1, j-1] * match[i, j]
    Path[i, j] += Path[i-1, j] * delete[i, j]
    """,
    goal="Path[n, m]",
    insert="n+1 m+1",
    match="n+1 m+1",
    delete="n+1 m+1",
)

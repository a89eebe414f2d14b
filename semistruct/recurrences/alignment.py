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

# The same paths, for the usual scores, which take a third of the memory.
WITH_GAPS = Rules(
    """
    Path[0, 0] += 1
    Path[i, j+1] += Path[i, j] * insertions[j]
    Path[i+1, j+1] += Path[i, j] * pairs[i, j]
    Path[i+1, j] += Path[i, j] * deletions[i]
    """,
    goal="Path[n, m]",
    pairs="n m",
    deletions="n",
    insertions="m",
)

# The same again, for two sequences of letters.
BY_LETTERS = Rules(
    """
    Path[0, 0] += 1
    Path[i, j] += (Path[i, j-1] + Path[i-1, j]) * gap
    Path[i+1, j+1] += Path[i, j] * substitutions[source[i], target[j]]
    """,
    goal="Path[n, m]",
    gap="",
    substitutions="A B",
    source="n -> A",
    target="m -> B",
)

# Dynamic time warping (Sakoe and Chiba, 1978).
WARPING = Rules(
    """
    Path[0, 0] += 1
    Path[i+1, j+1] += (Path[i+1, j] + Path[i, j] + Path[i, j+1]) * pairs[i, j]
    """,
    goal="Path[n, m]",
    pairs="n m",
)

# Monotonic alignment search (Kim et al., 2020).
ONE_TO_MANY = Rules(
    """
    Path[0, 0] += 1
    Path[i+1, j+1] += (Path[i+1, j] + Path[i, j]) * pairs[i, j]
    """,
    goal="Path[n, m]",
    pairs="n m",
)

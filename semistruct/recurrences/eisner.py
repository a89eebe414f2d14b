"""Projective dependency trees (Eisner, 1996), and adjacent siblings (McDonald and Pereira, 2006).

Position 0 is the root. `Right[i, j]` is the word `i` with all that it governs up to `j`, and `Left`
is the mirror image. `RightArc` and `LeftArc` join the two ends of a span by an arc. `Between` is
all that lies from one sibling to the next.

Two weights hold a single root to one dependent, and are one everywhere else. `reach[i, j]` lets a
dependent of `i` end at `j`, and `several[i]` lets `i` have more than one.
"""

from semistruct.engines.rules.program import Rules

FIRST_ORDER = Rules(
    """
    Right[i, i] += 1
    Left[i, i] += 1
    RightArc[i, j] += Right[i, k] * Left[k+1, j] * arcs[i, j, label]
    LeftArc[i, j] += Right[i, k] * Left[k+1, j] * arcs[j, i, label]
    Right[i, j] += RightArc[i, k] * Right[k, j] * reach[i, j]
    Left[i, j] += Left[i, k] * LeftArc[k, j]
    """,
    goal="Right[0, n]",
    arcs="n+1 n+1 L",
    reach="n+1 n+1",
)

SECOND_ORDER = Rules(
    """
    Right[i, i] += 1
    Left[i, i] += 1
    Between[i, j] += Right[i, k] * Left[k+1, j]
    RightArc[i, j] += Left[i+1, j] * arcs[i, j, label]
    RightArc[i, j] += (
        RightArc[i, k] * Between[k, j] * siblings[i, j, k] * arcs[i, j, label] * several[i]
    )
    LeftArc[i, j] += Right[i, j-1] * arcs[j, i, label]
    LeftArc[i, j] += Between[i, k] * LeftArc[k, j] * siblings[j, i, k] * arcs[j, i, label]
    Right[i, j] += RightArc[i, k] * Right[k, j]
    Left[i, j] += Left[i, k] * LeftArc[k, j]
    """,
    goal="Right[0, n]",
    arcs="n+1 n+1 L",
    siblings="n+1 n+1 n+1",
    several="n+1",
)

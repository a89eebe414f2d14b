"""Recurrences as users would write them."""

import semistruct as ss

NUSSINOV = ss.Recurrence(
    """
    S[i, i] += 1
    S[i, j] += S[i, j-1] * unpaired[j-1]
    S[i, j] += S[i, k] * S[k+1, j-1] * pair[k, j-1]
    """,
    goal="S[0, n]",
    unpaired="n",
    pair="n n",
)

# The states are a match, a gap in the target and a gap in the source.
PAIR_HMM = ss.Recurrence(
    """
    F[0, 0, 0] += 1
    F[i, j, 0] += F[i-1, j-1, s] * move[s, 0] * both[i-1, j-1]
    F[i, j, 1] += F[i-1, j, s] * move[s, 1] * source[i-1]
    F[i, j, 2] += F[i, j-1, s] * move[s, 2] * target[j-1]
    """,
    goal="F[n, m, s] * end[s]",
    move="3 3",
    both="n m",
    source="n",
    target="m",
    end="3",
)

# The valence `v` is 1 once the head has a dependent on that side.
VALENCE = ss.Recurrence(
    """
    Right[i, i, 0] += 1
    Left[i, i, 0] += 1
    RightDone[i, j] += Right[i, j, v] * stop[i, 1, v]
    LeftDone[i, j] += Left[i, j, v] * stop[j, 0, v]
    RightArc[i, j] += Right[i, k, v] * go[i, 1, v] * LeftDone[k+1, j] * arc[i, j]
    LeftArc[i, j] += RightDone[i, k] * Left[k+1, j, v] * go[j, 0, v] * arc[j, i]
    Right[i, j, 1] += RightArc[i, k] * RightDone[k, j]
    Left[i, j, 1] += LeftDone[i, k] * LeftArc[k, j]
    """,
    goal="LeftDone[0, h] * RightDone[h, n-1] * root[h]",
    root="n",
    arc="n n",
    stop="n 2 2",
    go="n 2 2",
)

SECOND_ORDER_CHAIN = ss.Recurrence(
    """
    F[2, a, b] += emit[0, a] * emit[1, b]
    F[t, b, c] += F[t-1, a, b] * move[a, b, c] * emit[t-1, c]
    """,
    goal="F[n, a, b]",
    emit="n K",
    move="K K K",
)

AUTOMATON_CHAIN = ss.Recurrence(
    """
    F[1, r, b] += step[0, b, r] * emit[0, b]
    F[t, r, b] += F[t-1, q, a] * move[a, b] * step[q, b, r] * emit[t-1, b]
    """,
    goal="F[n, q, b] * accept[q]",
    emit="n K",
    move="K K",
    step="Q K Q",
    accept="Q",
)

CHAIN = ss.Recurrence(
    """
    F[0, b] += start[b]
    F[t, b] += F[t-1, a] * move[a, b] * emit[t-1, b]
    """,
    goal="F[n, b]",
    start="K",
    move="K K",
    emit="n K",
)

CKY = ss.Recurrence(
    "T[i, i+1] += span[i, i, l]; T[i, j] += T[i, k] * T[k, j] * span[i, j-1, l]",
    goal="T[0, n]",
    span="n n L",
)

GRAMMAR = ss.Recurrence(
    """
    T[i, i+1, a] += word[i, a]
    T[i, j, a] += T[i, k, b] * T[k, j, c] * rule[a, b, c]
    """,
    goal="T[0, n, a] * root[a]",
    word="n K",
    rule="K K K",
    root="K",
)

WARPING = ss.Recurrence(
    "D[0, 0] += 1; D[i, j] += (D[i-1, j] + D[i, j-1] + D[i-1, j-1]) * near[i-1, j-1]",
    goal="D[n, m]",
    near="n m",
)

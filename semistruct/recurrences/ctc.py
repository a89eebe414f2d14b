"""The forward algorithm of connectionist temporal classification (Graves et al., 2006).

After `t` frames have spelt `u` labels, the last frame is a `Blank` or is in that `Label`. A label
may follow the one before it with no blank between only if it `differs` from it.
"""

from semistruct.engines.rules.program import Rules

CTC_RULES = Rules(
    """
    Blank[0, 0] += 1
    Blank[t+1, u] += Spelt[t, u] * blanks[t]
    Label[t+1, u+1] += (Label[t, u+1] + Blank[t, u] + Label[t, u] * differs[u]) * labels[t, u]
    Spelt[t, u] += Blank[t, u] + Label[t, u]
    """,
    goal="Spelt[T, U]",
    blanks="T",
    labels="T U",
    differs="U",
)

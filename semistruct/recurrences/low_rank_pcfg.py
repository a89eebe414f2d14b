"""The inside algorithm for rules that are a sum of rank-one components (Yang et al., 2021).

A span is projected onto the components `r` once as a `Left` child and once as a `Right` one. So the
sum over splits is elementwise, and no array has three symbol axes.
"""

from semistruct.engines.rules.program import Rules

LOW_RANK_PCFG = Rules(
    """
    Left[i, i+1, r] += word[i, p] * left_words[r, p]
    Right[i, i+1, r] += word[i, p] * right_words[r, p]
    Phrase[i, j, a] += Left[i, k, r] * Right[k, j, r] * parents[a, r] * spans[i, j-1, a]
    Left[i, j, r] += Phrase[i, j, b] * left_phrases[r, b]
    Right[i, j, r] += Phrase[i, j, c] * right_phrases[r, c]
    """,
    goal="Phrase[0, n, a] * root[a]",
    root="N",
    parents="N R",
    left_phrases="R N",
    right_phrases="R N",
    left_words="R P",
    right_words="R P",
    word="n P",
    spans="n n N",
)

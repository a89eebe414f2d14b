"""CKY over span scores: binary trees that pay for each labelled span (Stern et al., 2017).

Positions are the gaps between words, so `Tree[i, j]` covers the words `i` to `j - 1`.
"""

from semistruct.engines.rules.program import Rules

CKY = Rules(
    """
    Tree[i, i+1] += spans[i, i, label]
    Tree[i, j] += Tree[i, k] * Tree[k, j] * spans[i, j-1, label]
    """,
    goal="Tree[0, n]",
    spans="n n L",
)

"""CKY over spans with head words, in O(n^4) (Eisner and Satta, 1999).

`Headed[i, j, h]` is the words `i` to `j - 1` under the head `h`, which `heads` keeps inside the
span. `Under[i, j, h]` is that too, or else the span as the dependent of a word `h` that lies
`outside` it. A parent's head is inside just one of its children, so a split is an elementwise
product. Heads run over the words, but are labels here, so their axis has the name `H`.
"""

from semistruct.engines.rules.program import Rules

LEXICALISED_CKY = Rules(
    """
    Headed[i, i+1, h] += spans[i, i, label] * heads[i, i, h]
    Headed[i, j, h] += Under[i, k, h] * Under[k, j, h] * spans[i, j-1, label] * heads[i, j-1, h]
    Under[i, j, h] += Headed[i, j, h]
    Under[i, j, h] += Headed[i, j, d] * arcs[h, d] * outside[i, j-1, h]
    """,
    goal="Headed[0, n, h] * root[h]",
    spans="n n L",
    heads="n n H",
    outside="n n H",
    arcs="H H",
    root="H",
)

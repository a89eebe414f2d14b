"""The inside algorithm for a dense grammar in Chomsky normal form (Baker, 1979).

`Phrase[i, j, a]` is the nonterminal `a` over the words `i` to `j - 1`. A preterminal `p` or `q`
covers one word, so the rules come in four blocks, by the kinds of their children.
"""

from semistruct.engines.rules.program import Rules

PCFG_RULES = Rules(
    """
    Phrase[i, i+2, a] += two_words[a, p, q] * word[i, p] * word[i+1, q] * spans[i, i+1, a]
    Phrase[i, j, a] += word_first[a, p, c] * word[i, p] * Phrase[i+1, j, c] * spans[i, j-1, a]
    Phrase[i, j, a] += word_last[a, b, q] * Phrase[i, j-1, b] * word[j-1, q] * spans[i, j-1, a]
    Phrase[i, j, a] += two_phrases[a, b, c] * Phrase[i, k, b] * Phrase[k, j, c] * spans[i, j-1, a]
    """,
    goal="Phrase[0, n, a] * root[a]",
    root="N",
    two_words="N P P",
    word_first="N P N",
    word_last="N N P",
    two_phrases="N N N",
    word="n P",
    spans="n n N",
)

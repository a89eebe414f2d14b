from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance, close
from tests.distributions.enumeration import parses
from tests.tracing import array_sizes

NONTERMINALS = PRETERMINALS = RANK = 2


def shapes(words, nonterminals=NONTERMINALS, preterminals=PRETERMINALS, rank=RANK):
    children = rank, nonterminals + preterminals
    return {
        "root": (nonterminals,),
        "parents": (nonterminals, rank),
        "lefts": children,
        "rights": children,
        "terminals": (words, preterminals),
    }


class TestLowRankPCFG(Conformance):
    padded = ("terminals",)
    intractable = ("best",)

    def shapes(self, words):
        return shapes(words)

    def build(self, scores, lengths=None):
        return ss.LowRankPCFG(**scores, lengths=lengths)

    def listing(self, length):
        listing = []
        for y, rules, others in parses(length, WORDS, NONTERMINALS, PRETERMINALS):
            for components in product(range(RANK), repeat=len(rules)):
                used = list(others)
                for (parent, left, right), r in zip(rules, components, strict=True):
                    used += [("parents", (parent, r)), ("lefts", (r, left)), ("rights", (r, right))]
                listing.append((y, used))
        return listing

    def parts(self, structure):
        return 1.0 * (structure[..., None] == np.arange(NONTERMINALS + PRETERMINALS))


def test_it_is_the_dense_grammar_of_its_factors():
    rng, lengths = np.random.default_rng(0), [20, 11]
    scores = {name: rng.normal(size=shape) for name, shape in shapes(20, 3, 4, 5).items()}
    scores["parents"] = rng.normal(size=(2, 3, 5))
    dist = ss.LowRankPCFG(**scores, spans=rng.normal(size=(20, 20, 3)), lengths=lengths)
    children = scores["lefts"][:, :, None] + scores["rights"][:, None]
    dense = dist.to_dense()
    close(dense.rules, logsumexp(scores["parents"][..., None, None] + children, 2))
    close(dist.log_partition(), dense.log_partition())
    close(dist.marginals(), dense.marginals())
    close(dist.score(dense.argmax()), dense.max_score())


def test_no_array_has_two_symbol_axes_per_span():
    batch, words, symbols = 4, 30, 500
    scores = {n: np.zeros((batch, *s)) for n, s in shapes(words, symbols, symbols, symbols).items()}
    largest = max(array_sizes(ss.LowRankPCFG.expected_counts, ss.LowRankPCFG(**scores)))
    assert largest < batch * words * symbols**2 / 4


def test_a_refusal_says_what_to_do():
    dist = ss.LowRankPCFG(**{name: np.zeros(shape) for name, shape in shapes(2).items()})
    with pytest.raises(ss.IntractableError, match=r"cannot give the best structure.*mbr.*to_dense"):
        dist.argmax()

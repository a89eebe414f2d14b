from collections import Counter
from itertools import product

import jax
import nltk
import numpy as np
import pytest
from scipy import stats

import semistruct as ss
from semistruct.grammar import generation
from tests.grammar.examples import AWKWARD

KEY = jax.random.key(0)
SUMS = "S -> E E E E E E E E\nE -> E '+' E | E '-' E | E '*' E | E '/' E | '(' E ')' | 'n'"


def test_a_grammar_that_seldom_stops_gives_sentences_within_the_limit():
    grammar, peer = ss.Grammar.from_string(SUMS), set(nltk.CFG.fromstring(SUMS).productions())
    trees = grammar.generate(KEY, 20, max_words=30)
    assert len(trees) == 20
    for tree in trees:
        assert 8 <= len(tree.leaves()) <= 30
        assert (
            set(tree.fold(lambda node, below: nltk.Tree(node.label, below)).productions()) <= peer
        )
    with pytest.raises(ValueError, match="no sentence of 7 words or fewer"):
        grammar.generate(KEY, max_words=7)


def test_drawing_by_length_has_the_grammars_distribution(monkeypatch):
    monkeypatch.setattr(generation, "_by_rejection", lambda *_: [])
    peer = nltk.InsideChartParser(nltk.PCFG.fromstring(AWKWARD))
    sentences = [words for size in (1, 2, 3) for words in product("abc", repeat=size)]
    shares = {ss.Tree.from_string(t.pformat()): t.prob() for s in sentences for t in peer.parse(s)}
    drawn = Counter(ss.Grammar.from_string(AWKWARD).generate(KEY, 5000, max_words=3))
    assert drawn.keys() <= shares.keys()
    expected = 5000 * np.array([*shares.values()]) / sum(shares.values())
    bins = np.unique(np.cumsum(expected > 10) * (expected > 10), return_inverse=True)[1]
    observed = [drawn[tree] for tree in shares]
    assert stats.chisquare(*(np.bincount(bins, x) for x in (observed, expected))).pvalue > 1e-3


@pytest.mark.parametrize("rare", [-50.0, -1e9])
def test_the_only_way_to_stop_may_be_very_unlikely(rare):
    grammar = ss.Grammar.from_string("S -> S S | A\nA -> A | 'a'")
    trees = grammar.with_log_weights(np.array([0, rare, 0, 0])).generate(KEY, 400, max_words=4)
    assert {len(tree.leaves()) for tree in trees} == {1}
    # S, and then a number of A that is geometric with mean 2.
    assert 2.75 < np.mean([len(tree.spans()) for tree in trees]) < 3.25


def test_a_cycle_that_is_never_left_gives_no_sentence():
    with pytest.raises(ValueError, match="no sentence of 3 words or fewer"):
        ss.Grammar.from_string("S -> S [1] | 'a' [0]").generate(KEY, max_words=3)

from collections import Counter

import jax
import nltk
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from tests.grammar.examples import AWKWARD, FISH

KEY = jax.random.key(0)
TREEBANK = [
    ss.Tree.from_string(text)
    for text in [
        "(S (NP (D a) (A big) (A old) (N dog)) (VP (V saw) (NP (N cats))))",
        "(S (NP (D a) (N dog)) (VP (V saw) (NP (N dog))))",
    ]
]


def probabilities(grammar):
    return dict(zip(map(str, grammar.rules), np.exp(grammar.log_weights), strict=True))


def test_relative_frequencies_against_nltk():
    trees = ss.Grammar.from_string(AWKWARD).generate(KEY, 200)
    used = [rule for tree in trees for rule in nltk.Tree.fromstring(str(tree)).productions()]
    theirs = nltk.induce_pcfg(nltk.Nonterminal("S"), used).productions()
    expected = {str(nltk.Production(r.lhs(), r.rhs())): r.prob() for r in theirs}
    assert probabilities(ss.Grammar.from_trees(trees)) == pytest.approx(expected)


def test_generated_trees_follow_the_weights():
    grammar = ss.Grammar.from_string(FISH)
    found = ss.Grammar.from_trees(grammar.generate(KEY, 4000))
    assert probabilities(found) == pytest.approx(probabilities(grammar), abs=0.025)
    lengths = Counter(len(t.leaves()) for t in grammar.generate(KEY, 200, max_words=3))
    assert lengths.keys() == {1, 2, 3}
    with pytest.raises(ValueError, match="no sentence of 5 words or fewer"):
        ss.Grammar.from_string("S -> S 'a'").generate(KEY, max_words=5)


def test_parent_annotation_tells_subjects_from_objects():
    grammar = ss.Grammar.from_trees(TREEBANK, parent_annotation=True)
    assert probabilities(grammar)["NP^VP -> N"] == 1
    assert grammar.labels == ss.Grammar.from_trees(TREEBANK).labels


def test_markovisation_generalises_and_leaves_no_mark_on_the_trees():
    tree = ss.Tree.from_string(
        "(S (NP (D a) (A old) (A big) (A old) (N Rex)) (VP (V saw) (NP (N dog))))"
    )
    assert ss.Grammar.from_trees(TREEBANK, rare=1).best_tree(tree.leaves()) is None
    estimated = ss.Grammar.from_trees(TREEBANK, parent_annotation=True, horizontal=1, rare=1)
    parse = ss.Grammar.from_string(str(estimated)).parse(tree.leaves())
    assert parse.argmax() == tree
    assert_allclose(parse.score(tree), parse.max_score(), rtol=1e-6)


def test_unknown_words_are_told_apart_by_their_classes():
    stems = [a + b for a in "bcdfg" for b in "aeiou"]
    trees = [f"(S (V {stem}ing))" for stem in stems] + [f"(S (N {s.title()}))" for s in stems]
    grammar = ss.Grammar.from_trees(map(ss.Tree.from_string, trees), rare=1)
    best = grammar.parse_batch([["zapping"], ["Zed"], ["?"]]).argmax()
    assert list(map(str, best[:2])) == ["(S (V zapping))", "(S (N Zed))"]
    assert best[2].leaves() == ["?"]


def test_cleaning_and_mixed_roots():
    trees = [ss.Tree.from_string(t) for t in ["( (S-1 (-NONE- *) (V go)))", "(NP (N it))"]]
    rules = ["TOP -> S", "S -> V", "V -> 'go'", "TOP -> NP", "NP -> N", "N -> 'it'"]
    assert list(probabilities(ss.Grammar.from_trees(trees, clean=True))) == rules
    assert ss.Grammar.from_trees(trees).start == "TOP"


def test_em_never_lowers_the_likelihood():
    truth = ss.Grammar.from_string(FISH + "Unused -> 'fish' [3] | 'rods' [1]")
    sentences = [tree.leaves() for tree in truth.generate(KEY, 100, max_words=8)]
    start = np.random.default_rng(0).normal(size=len(truth.rules))
    trained, likelihoods = truth.with_log_weights(start).inside_outside(sentences, steps=25)
    assert np.all(np.diff(likelihoods) > -1e-3)
    assert likelihoods[0] < truth.parse_batch(sentences).log_partition().sum() < likelihoods[-1]
    assert_allclose(np.exp(trained.log_weights[-2:]), jax.nn.softmax(start[-2:]), rtol=1e-5)
    with pytest.raises(ValueError, match="sentence 2 has no tree: 'with'"):
        truth.inside_outside([["fish"], ["with"]])


@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_counts_over_many_sentences_do_not_drift(is_traced):
    grammar = ss.Grammar.from_string("S -> A [0.3] | 'a' [0.7]\nA -> 'a' [1]")
    count = jax.jit(ss.Parse.expected_counts) if is_traced else ss.Parse.expected_counts
    counts = count(grammar.parse_batch([["a"]] * 5001))["rules"]
    assert_allclose(counts, 5001 * np.array([0.3, 0.7, 0.3]), rtol=5e-6)


def test_a_large_lexicon_is_normalised_without_drift():
    grammar = ss.Grammar([("S", [ss.Terminal(str(number))]) for number in range(50_000)])
    weights = grammar.with_log_weights(np.log([1] + [0.7] * 49_999)).normalised().log_weights
    assert_allclose(np.exp(np.asarray(weights, float)).sum(), 1, rtol=5e-6)


def test_optax_reaches_the_relative_frequencies():
    grammar, optimiser = ss.Grammar.from_string("S -> 'a' S | 'a' | 'b'"), optax.adam(0.1)
    sentences = [["a", "a", "b"], ["a", "a"]]

    @jax.jit
    def step(grammar, state):
        slope = jax.grad(lambda g: -g.normalised().parse_batch(sentences).log_partition().sum())
        updates, state = optimiser.update(slope(grammar), state)
        return optax.apply_updates(grammar, updates), state

    state = optimiser.init(grammar)
    for _ in range(200):
        grammar, state = step(grammar, state)
    assert_allclose(np.exp(grammar.normalised().log_weights), [0.6, 0.2, 0.2], atol=1e-3)

"""Unary cycles that diverge spoil only the questions and the sentences that they must."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semistruct as ss

KEY = jax.random.key(0)
CYCLE = "X -> Y\nY -> X | 'c'"


@pytest.mark.parametrize(
    "text",
    [f"S -> 'a' 'b'\n{CYCLE}", "S -> 'a' 'b' | X\nX -> Y | X 'a'\nY -> X"],
    ids=["unreachable", "unproductive"],
)
def test_a_cycle_that_no_sentence_can_use_is_ignored_even_under_jit(text):
    grammar = ss.Grammar.from_string(text)
    assert grammar.parse(["a", "b"]).count() == 1
    total, slope = jax.value_and_grad(lambda g: g.parse(["a", "b"]).log_partition())(grammar)
    assert total == 0
    assert_allclose(slope.log_weights, np.eye(len(grammar.rules))[0], atol=1e-6)


def test_a_cycle_spoils_only_the_sentences_that_pass_it():
    grammar = ss.Grammar.from_string(f"S -> 'a' 'b' | 'c' 'b' 'b' | X 'a'\n{CYCLE}")
    parse = grammar.parse(["c", "b", "b"])
    assert parse.log_partition() == parse.kl_divergence(parse) == 0
    assert_allclose(parse.expected_counts()["rules"], np.eye(6)[1], atol=1e-6)
    assert parse.sample(KEY) == parse.argmax() == ss.Tree.from_string("(S c b b)")
    batch = grammar.parse_batch([["c", "b", "b"], ["c", "a"]])
    with pytest.raises(ValueError, match="unary cycle through X, Y diverges"):
        batch.log_partition()
    assert_allclose(jax.jit(lambda p: p.log_partition())(batch), [0, np.nan])


def test_a_rule_of_weight_zero_joins_no_cycles():
    grammar = ss.Grammar.from_string("S -> S [0.5] | X [0] | 'a' [1]\nX -> X [2] | S [1]")
    assert_allclose(grammar.parse(["a"]).log_partition(), np.log(2), rtol=1e-6)


def test_only_sums_diverge_in_a_grammar_without_weights():
    grammar = ss.Grammar.from_string("NP -> N\nN -> NP | 'water'")
    parse = grammar.parse(["water"])
    assert parse.is_recognised()
    assert parse.count() == parse.log_count() == np.inf
    assert parse.max_score() == parse.score(parse.argmax()) == 0
    trees, scores = parse.top_k(2)
    assert list(map(str, trees)) == ["(NP (N water))", "(NP (N (NP (N water))))"]
    assert scores.tolist() == [0, 0]
    for question in parse.log_partition, parse.entropy, parse.marginals, lambda: parse.sample(KEY):
        with pytest.raises(ValueError, match="unary cycle through NP, N diverges"):
            question()
    assert np.isnan(jax.jit(lambda g: g.parse(["water"]).log_partition())(grammar))


def test_a_cycle_that_gains_leaves_no_best_tree():
    parse = ss.Grammar.from_string("S -> A [2] | 'a' [1]\nA -> S [0.75]").parse(["a"])
    assert parse.is_recognised()
    for question in parse.argmax, parse.max_score:
        with pytest.raises(ValueError, match="unary cycle through S, A diverges"):
            question()


EVERY_CHAIN = ss.Grammar.from_string("".join(f"{s} -> S | A | B | 'a'\n" for s in "SAB"))


@given(st.lists(st.sampled_from([0, 0, 0.5, 1, np.inf]), min_size=12, max_size=12), st.integers(0))
def test_the_best_trees_among_cycles_that_tie(costs, seed):
    """Each symbol has a potential, so that the weights of a free cycle cancel only roughly."""
    costs, height = np.reshape(costs, (3, 4)), np.random.default_rng(seed).normal(size=4)
    weights = height[:3, None] - height - costs
    # Each symbol's five best chains, by extending all of them by one rule at a time.
    best = np.full((4, 5), -np.inf)
    best[3, 0] = 0
    for _ in range(20):
        best[:3] = -np.sort(-(weights[..., None] + best).reshape(3, -1))[:, :5]
    parse = EVERY_CHAIN.with_log_weights(weights.ravel()).parse(["a"])
    trees, scores = parse.top_k(5)
    assert_allclose(scores, best[0], atol=1e-5)
    rules = {
        str(rule): weight for rule, weight in zip(EVERY_CHAIN.rules, weights.flat, strict=True)
    }
    for tree, score in zip(trees, best[0], strict=True):
        chain = [*(node.label for node in tree.subtrees()), "'a'"] if tree else []
        own = sum(rules[f"{a} -> {b}"] for a, b in pairwise(chain)) if tree else -np.inf
        assert_allclose(own, score, atol=1e-5)
    assert len(set(trees) - {None}) == np.isfinite(best[0]).sum()

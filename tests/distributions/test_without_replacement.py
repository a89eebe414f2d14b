"""Sampling without replacement, past what the conformance suite asks of every distribution."""

from functools import partial
from itertools import permutations

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from tests.distributions import test_dependency, test_linear_chain
from tests.distributions.conformance import LENGTHS, WORDS
from tests.distributions.conformance.distinct import check_law, many_rounds, positions
from tests.distributions.conformance.stand_ins import STAND_INS
from tests.distributions.conformance.values import _goodness_of_fit
from tests.engines.both_forms import on_kernels_and_portably
from tests.recurrences.examples import NUSSINOV
from tests.released.test_hand_written_distribution import Subsets

KEY = jax.random.key(0)
SUITES = {
    "chain": test_linear_chain.TestSharedTransitions(),
    "projective": test_dependency.TestProjective(),
    "one root": test_dependency.TestNonProjective(),
    "any roots": test_dependency.TestNonProjectiveAnyRoots(),
}
SPANNING = ["one root", "any roots"]


def in_tiers(*quick):
    marked = (pytest.param(n, marks=[] if n in quick else pytest.mark.exhaustive) for n in SUITES)
    return pytest.mark.parametrize("name", list(marked))


@partial(jax.jit, static_argnums=(1, 2))
def rounds(dist, count, k):
    draw = partial(dist.sample_without_replacement, k=k)
    return jax.vmap(draw)(jax.random.split(KEY, count))


@in_tiers("chain", "one root")
def test_ordered_triples(name):
    suite, count = SUITES[name], 20_000
    scores, length = suite.draw(batch=()), 2 if name == "chain" else 3
    truth = suite.truth(length, scores)
    draws = np.asarray(rounds(suite.build(scores, length), count, 3))
    found = (draws[:, :, None] == truth.structures).all(-1).argmax(-1)
    triples = np.array([*permutations(range(len(truth.probs)), 3)])
    probs = truth.probs[triples]
    expected = np.prod(probs / (1 - probs.cumsum(1) + probs), 1)
    observed = np.zeros((len(truth.probs),) * 3)
    np.add.at(observed, tuple(found.T), 1)
    assert _goodness_of_fit(observed[*triples.T], count * expected) > 1e-4


@in_tiers("chain")
@given(scale=st.sampled_from([0, 1, 100, 1e6]), seed=st.integers(0, 2**32 - 1))
def test_a_large_k_gives_every_structure_once(name, scale, seed):
    suite = SUITES[name]
    scores = suite.draw("forbidden" if seed % 2 else "mild", seed)
    scores = {
        n: np.where(s > -np.inf, np.nan_to_num(s, neginf=0) * scale, s) for n, s in scores.items()
    }
    (draws,) = np.asarray(rounds(suite.build(scores, LENGTHS), 1, 130))
    for row, truth in enumerate(suite.enumerate(scores)):
        positions(draws[:, row], truth)


@in_tiers()
@pytest.mark.parametrize("stand_in", STAND_INS)
def test_stand_ins_come_last_and_cost_the_rest_no_precision(name, stand_in):
    suite = SUITES[name]
    for case in suite.masked(stand_in, 4):
        drawn = np.asarray(many_rounds(case.dist))
        for row in case.avoidable:
            truth = case.truths[row]
            clear = truth.rescored(np.where(truth.scores > -5e3, truth.scores, -np.inf))
            check_law(drawn[:, : clear.allowed.sum(), row], clear)
            for draws in drawn[:20, :, row]:
                found = [truth.position(y) for y in draws if y.max() >= 0]
                assert len(set(found)) == len(found)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SPANNING)
@pytest.mark.parametrize("strength", [50, 200, 1e4])
def test_strong_cycles(name, strength):
    suite, scores = SUITES[name], SUITES[name].draw()
    scores["arcs"][:, [2, 3], [3, 2]] += strength
    scores["arcs"][-1, [1, 4], [4, 1]] += 2 * strength
    drawn = np.asarray(many_rounds(suite.build(scores, LENGTHS)))
    for row, truth in enumerate(suite.enumerate(scores)):
        check_law(drawn[:, :, row], truth)


@pytest.mark.exhaustive
@pytest.mark.parametrize("single_root", [True, False])
def test_a_longer_sentence_has_the_right_marginals(single_root):
    """Among so many trees, those drawn already hardly matter. Eleven words halve unevenly."""
    arcs = np.random.default_rng(0).normal(size=(12, 12))
    dist = ss.DependencyCRF(arcs, projective=False, single_root=single_root)
    drawn = rounds(dist, 2500, 4)
    assert np.all(dist.score(drawn) > -np.inf)
    assert_allclose(dist.to_parts(drawn).mean((0, 1)), dist.marginals(), atol=0.02)


@in_tiers()
def test_draws_depend_on_no_padding_form_or_later_draw(name, monkeypatch):
    suite = SUITES[name]
    dist = suite.build(suite.draw("forbidden", batch=(5,)), LENGTHS[:5])
    expected = dist.sample_without_replacement(KEY, 9)[:4]
    draw = partial(ss.Distribution.sample_without_replacement, k=4)
    # Spanning trees have one form for every device.
    is_spanning = dist.engine() == "spanning trees"
    forms = (
        [jax.jit(draw)(dist, KEY)]
        if is_spanning
        else on_kernels_and_portably(draw, monkeypatch, dist, KEY)
    )
    for drawn in forms:
        assert_array_equal(drawn, expected)


@pytest.mark.exhaustive
def test_a_recurrence_gives_each_derivation_once():
    rng = np.random.default_rng(0)
    dist = NUSSINOV(unpaired=rng.normal(size=WORDS), pair=rng.normal(size=(WORDS, WORDS)))
    listed = {y["pair"].astype("i").tobytes() for y in ss.check_recurrence(NUSSINOV, n=WORDS)}
    pairs = np.asarray(dist.sample_without_replacement(KEY, len(listed) + 1)["pair"])
    assert {pair.tobytes() for pair in pairs[:-1]} == listed
    assert np.all(pairs[-1] == -1)


@pytest.mark.exhaustive
def test_a_long_chain_with_holes_and_few_open_positions():
    emissions = np.tile(np.float32([0, -300]), (100_000, 1))
    emissions[[7, 99_000], 1] = 0
    mask = np.arange(len(emissions)) != 5
    drawn = ss.LinearChainCRF(emissions, np.zeros((2, 2)), mask=mask).sample_without_replacement(
        KEY, 5
    )
    drawn = np.asarray(drawn)
    assert sorted(drawn[:4, [7, 99_000]].tolist()) == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert np.all(drawn[:, 5] == -1)
    assert np.delete(drawn, [5, 7, 99_000], 1).sum(1).tolist() == [0, 0, 0, 0, 1]


def test_mistakes_are_named():
    dist = ss.LinearChainCRF(np.zeros((1000, 2)))
    with pytest.raises(ValueError, match="k must be a positive integer"):
        dist.sample_without_replacement(KEY, 0)
    with pytest.raises(ValueError, match="key must be a random key"):
        dist.sample_without_replacement(0, 2)
    with pytest.raises(ValueError, match="1,000,000 distinct structures"):
        dist.sample_without_replacement(KEY, 10**6)
    with pytest.raises(ss.IntractableError, match="hand-written `_decoder`"):
        Subsets(np.zeros((3, 2)), k=2).sample_without_replacement(KEY, 2)

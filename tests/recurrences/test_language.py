"""The language against its plain Python reader, and against what the rules are meant to say."""

import re
from collections import Counter
from itertools import pairwise, product
from math import comb

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.engines import kernels
from semistruct.engines.schedule import layout
from tests.distributions.enumeration import dependency_trees
from tests.recurrences import examples, random_rules
from tests.user_semiring import PlainLog, UnrolledLog


def tiered(seeds, quick, slow):
    """The first seeds are in `make test`, the next in `make test-slow`."""
    marks = [()] * quick + [pytest.mark.slow] * slow + [pytest.mark.exhaustive] * seeds
    return [pytest.param(seed, marks=mark) for seed, mark in zip(range(seeds), marks, strict=False)]


@pytest.mark.parametrize("seed", tiered(20, quick=1, slow=2))
@pytest.mark.parametrize("form", [random_rules.sequence, random_rules.grid, random_rules.spans])
def test_random_rules(form, seed, monkeypatch):
    """Odd seeds keep off the kernels, as larger sets of labels would."""
    recurrence, sizes = random_rules.productive(form, seed)
    if seed % 2:
        monkeypatch.setattr(kernels, "MOST_TERMS", 0)
    assert f"engine: {form.__name__}" in repr(recurrence)
    ss.check_recurrence(recurrence, seed=seed, **sizes)


@pytest.mark.parametrize("seed", tiered(12, quick=0, slow=1))
def test_random_splits_whose_halves_share_words(seed, monkeypatch):
    recurrence, sizes = random_rules.productive(random_rules.overlapping, seed)
    if seed % 2:
        monkeypatch.setattr(kernels, "MOST_TERMS", 0)
    ss.check_recurrence(recurrence, seed=seed, **sizes)


@pytest.mark.slow
def test_halves_that_share_words_in_a_long_input(monkeypatch):
    """At a size that takes several stages, with a weight that needs all three positions."""
    monkeypatch.setattr(kernels, "MOST_TERMS", 0)
    text = "T[i, i+2] += 1; T[i, j] += T[i, j-1]; S[i, j] += T[i, k+2] * T[k, j] * s[i, k, j-1]"
    s, lengths = np.random.default_rng(0).normal(size=(30,) * 3), np.array([30, 2, 17])
    shared = ss.Recurrence(text, goal="S[0, n]", s="n n n")
    marginals = jax.jit(lambda s: shared(s=s, lengths=lengths).marginals()["s"])(np.stack([s] * 3))
    for found, n in zip(marginals, lengths, strict=True):
        expected = np.zeros_like(s)
        expected[0, : n - 1, n - 1] = jax.nn.softmax(s[0, : n - 1, n - 1])
        assert_allclose(found, expected, atol=1e-6)


def test_halves_that_share_their_root():
    rooted = ss.Recurrence(
        "T[i, i+1] += 1; T[i, j] += T[i, j-1]; S[i, j] += T[i, k+1] * T[k, j] * root[k]",
        goal="S[0, n]",
        root="n",
    )
    dist = rooted(root=np.zeros(4))
    assert_allclose(dist.log_partition(), np.log(4), rtol=1e-6)
    assert_allclose(dist.marginals()["root"], [1 / 4] * 4, rtol=1e-6)
    assert_array_equal(rooted(root=np.eye(4)[2]).argmax()["root"], [0, 0, 1, 0])


@pytest.mark.parametrize("seed", tiered(24, quick=0, slow=1))
@pytest.mark.parametrize("form", [random_rules.sequence, random_rules.grid, random_rules.spans])
def test_kernels_agree_with_the_plain_engines_on_random_rules(form, seed, monkeypatch):
    """At sizes that take several vectors, tiles and blocks, with a length of its own for each example."""
    monkeypatch.setattr(kernels, "MOST_TERMS", 100)
    if seed % 2 == 0:
        monkeypatch.setattr(layout, "_MOST_LANES_UNTILED", 0)
        monkeypatch.setattr(layout, "_STEPS_IN_A_TILE", 3)
    (recurrence, small), rng = (
        random_rules.productive(form, 100 + seed),
        np.random.default_rng(seed),
    )
    sizes, batch = {name: rng.integers(12, 40) for name in small}, [2, 7, 40][seed % 3]
    program = recurrence._rules.program().at(sizes | {"K": 2})
    names = recurrence._rules.weights
    scores = {name: rng.normal(size=(batch, *program.weight_shape(name))) for name in names}
    lengths = {name: np.append(n, rng.integers(0, n, batch - 1)) for name, n in sizes.items()}
    lengths = {name: np.append(given[:-1], small[name]) for name, given in lengths.items()}

    @jax.jit
    def run(scores, lengths):
        def with_gradient(semiring):
            value, pull = jax.vjp(
                lambda s: recurrence(**s, lengths=lengths).evaluate(semiring), scores
            )
            return value, pull(np.ones(batch, "f"))

        return [with_gradient(semiring) for semiring in (ss.Log(), UnrolledLog(), PlainLog())]

    *on_kernels, plain = run(scores, lengths)
    assert np.isfinite(plain[0][-1])
    for kernel in on_kernels:
        chex.assert_trees_all_close(kernel, plain, rtol=1e-4, atol=1e-5)


def test_nussinov_counts_are_the_motzkin_numbers():
    def motzkin(n):
        return sum(comb(n, 2 * k) * comb(2 * k, k) // (k + 1) for k in range(n // 2 + 1))

    assert len(ss.check_recurrence(examples.NUSSINOV, n=6)) == motzkin(6)
    dist = examples.NUSSINOV(unpaired=np.zeros(17), pair=np.zeros((17, 17)), lengths=range(18))
    assert dist.evaluate(ss.Count()).tolist() == [*map(motzkin, range(18))]
    assert_allclose(np.exp(dist.log_count()), [*map(motzkin, range(18))], rtol=1e-5)


@pytest.mark.slow
def test_a_pair_hmm_has_a_derivation_for_each_alignment():
    delannoy = sum(comb(3, k) * comb(2, k) * 2**k for k in range(3))
    assert len(ss.check_recurrence(examples.PAIR_HMM, n=3, m=2)) == delannoy


@pytest.mark.slow
def test_the_dependency_model_with_valence_pays_for_each_decision():
    def decisions(heads):
        used = Counter()
        for word, head in enumerate(heads):
            used[("arc", head - 1, word) if head else ("root", word)] += 1
            dependents = [other for other, its in enumerate(heads) if its == word + 1]
            for side, count in enumerate(np.bincount(np.greater(dependents, word), minlength=2)):
                used.update(("go", word, side, min(earlier, 1)) for earlier in range(count))
                used["stop", word, side, min(count, 1)] += 1
        return frozenset(used.items())

    def entries(y):
        return frozenset(((name, *at), y[name][*at]) for name in y for at in np.argwhere(y[name]))

    found = ss.check_recurrence(examples.VALENCE, n=4)
    assert Counter(map(entries, found)) == Counter(map(decisions, dependency_trees(4, True, True)))


@pytest.mark.slow
def test_a_second_order_chain():
    assert len(ss.check_recurrence(examples.SECOND_ORDER_CHAIN, n=4, K=3)) == 3**4
    rng = np.random.default_rng(0)
    emit, move = rng.normal(size=(5, 3)), rng.normal(size=(3, 3, 3))
    scores = [
        emit[range(5), tags].sum() + move[tags[:-2], tags[1:-1], tags[2:]].sum()
        for tags in product(range(3), repeat=5)
    ]
    dist = examples.SECOND_ORDER_CHAIN(emit=emit, move=move)
    assert_allclose(dist.log_partition(), np.logaddexp.reduce(scores), rtol=1e-6)


@pytest.mark.slow
def test_a_chain_through_an_automaton():
    """The automaton takes the strings with an even number of b's."""
    ss.check_recurrence(examples.AUTOMATON_CHAIN, n=3)
    rng, step = np.random.default_rng(0), np.full((2, 3, 2), -np.inf)
    for state, tag in product(range(2), range(3)):
        step[state, tag, state ^ (tag == 1)] = 0
    emit, move = rng.normal(size=(5, 3)), rng.normal(size=(3, 3))
    scores = [
        emit[range(5), tags].sum() + sum(move[pair] for pair in pairwise(tags))
        for tags in product(range(3), repeat=5)
        if re.fullmatch("[ac]*(b[ac]*b[ac]*)*", "".join("abc"[tag] for tag in tags))
    ]
    dist = examples.AUTOMATON_CHAIN(emit=emit, move=move, step=step, accept=[0, -np.inf])
    assert_allclose(dist.log_partition(), np.logaddexp.reduce(scores), rtol=1e-6)


FORMS = {
    "labels first": ("F[b, 0] += 1; F[b, t] += F[a, t-1] * m[a, b] * e[b, t-1]", "F[b, n]", "m=K K,e=K n"),
    "a counter": ("F[0, 0] += 1; F[t+1, c] += F[t, c]; F[t+1, c+1] += F[t, c] * w[t, c]", "F[n, 2]", "w=n 3"),
    "low rank": ("F[0, b] += 1; F[t, b] += F[t-1, a] * u[a, r] * v[r, b]", "F[n, b] * e[n-1, b]", "u=K R,v=R K,e=n K"),
    "an item as a weight": ("E[t] += e[t, c] * m[c]; F[0] += 1; F[t] += F[t-1] * E[t-1]", "F[n]", "e=n K,m=K"),
    "a tree of steps": ("F[0] += 1; F[1] += w[0]; F[t] += F[t-1] * F[t-2] * w[t-1] + F[t-2]", "F[n]", "w=n"),
    "a square grid": ("D[i, i] += w[i, i]; D[i, j] += D[i-1, j] * w[i, j] + D[i, j-1] * gap", "D[n, n]", "w=n+1 n+1,gap="),
    "several goals": ("M[0, 0] += 1; M[i, j] += (M[i-1, j-1] + X[i-1, j-1]) * s[i-1, j-1]; X[i, j] += M[i-1, j] * a + X[i, j-1] * b", "M[n, m] + X[n, m] * b", "s=n m,a=,b="),
    "prefixes": ("P[0, 0] += 1; P[0, j] += P[0, k] * T[k, j]; T[i, i+1] += w[i]; T[i, j] += T[i, k] * T[k, j]", "P[0, n]", "w=n"),
    "a word between": ("W[i, i+1] += w[i]; T[i, i] += 1; T[i, j] += T[i, k] * W[k, k+1] * T[k+1, j] * s[i, k, j]", "T[0, n]", "w=n,s=n n n+1"),
    "a silent move": ("F[0, 0] += 1; F[t, 1] += F[t, 0] * w[t, 0]; F[t, 0] += F[t-1, s] * w[t, s]", "F[n, s]", "w=n+1 2"),
    "a label across a split": ("T[i, i+1] += 1; T[i, j] += T[i, k] * T[k, j] * s[i, k, j-1, z] * w[i, z]", "T[0, n]", "s=n n n K,w=n K"),
    "names of methods": ("F[0] += 1; F[t] += F[t-1] * score[t-1] + F[t-1] * sample", "F[n]", "score=n,sample="),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_other_forms(name):
    rules, goal, axes = FORMS[name]
    weights = dict(axis.split("=") for axis in axes.split(","))
    assert len(ss.check_recurrence(ss.Recurrence(rules, goal=goal, **weights))) > 1


def test_rules_need_no_weights():
    trees = ss.Recurrence("T[i, i+1] += 1; T[i, j] += T[i, k] * T[k, j]", goal="T[0, n]")
    assert_array_equal(trees(lengths=range(7)).evaluate(ss.Count()), [0, 1, 1, 2, 5, 14, 42])


def test_the_check_can_fail(monkeypatch):
    steps = ss.Recurrence("F[0] += 1; F[t] += F[t-1] * w[t-1] + F[t-2]", goal="F[n]", w="n")
    monkeypatch.setattr(type(steps(w=[0.0])), "log_partition", lambda dist: dist.max_score())
    with pytest.raises(AssertionError, match="log Z differs from that of the 5 listed"):
        ss.check_recurrence(steps)
    with pytest.raises(ValueError, match="too many to list"):
        ss.check_recurrence(steps, n=40)
    with pytest.raises(ValueError, match="the sizes are n, each a count; got K=2"):
        ss.check_recurrence(steps, K=2)

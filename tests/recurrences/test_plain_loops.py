"""Rules against loops that share nothing with the compiler, at sizes too large to list."""

import itertools
from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import semistruct as ss
from tests.recurrences.papers import PAPERS

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, params=["kernel", "portable"])
def _form(request, monkeypatch):
    monkeypatch.setenv("SEMISTRUCT_KERNELS", str(int(request.param == "kernel")))
    jax.clear_caches()


def draw(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape).astype("f")


def test_a_long_sparse_hmm_does_not_drift():
    steps, states, arcs, rng = 3000, 20, 70, np.random.default_rng(0)
    graph = {"src": rng.integers(states, size=arcs), "dst": rng.integers(states, size=arcs)}
    arc, emit, label = draw(arcs), 5 + draw(steps, 4), rng.integers(4, size=arcs)
    forward, total = np.ones(states), 0.0
    for row in emit.astype(float):
        moves = sparse.coo_array(
            (np.exp(arc + row[label]), (graph["dst"], graph["src"])), (states,) * 2
        )
        forward = moves @ forward
        total, forward = total + np.log(forward.sum()), forward / forward.sum()
    ends = dict.fromkeys(["start", "final"], np.zeros(states))
    dist = PAPERS["sparse HMM"].recurrence(arc=arc, emit=emit, label=label, **graph, **ends)
    assert_allclose(dist.log_partition(), total, rtol=3e-7)
    assert_allclose(dist.marginals()["emit"].sum(1), 1, atol=2e-4)


def test_the_textbook_semi_markov_rules_are_the_built_in_class():
    segment, move, start, lengths = draw(5, 30, 4, 3), draw(3, 3), draw(3), [30, 7, 1, 29, 2]
    ours = PAPERS["semi-Markov"].recurrence(
        segment=segment, move=move, start=start, lengths=lengths
    )
    # The rules move into the first segment too.
    first = np.logaddexp.reduce(start[:, None] + move, 0)
    theirs = ss.SemiMarkovCRF(segment, move, start=first, lengths=lengths)
    assert_allclose(ours.log_partition(), theirs.log_partition(), rtol=1e-6)
    assert_allclose(ours.marginals()["segment"], theirs.marginals(), atol=1e-5)


def test_edit_distance():
    x, y = np.random.default_rng(0).integers(4, size=(2, 70))
    row = 4 * np.arange(61)
    for i, letter in enumerate(x, 1):
        above, row = row, np.full(61, 3 * i)
        for j in range(1, 61):
            row[j] = min(above[j] + 3, row[j - 1] + 4, above[j - 1] + 2 * (letter != y[j - 1]))
    dist = PAPERS["edit distance"].recurrence(x=x, y=y[:60], replace=-2, delete=-3, insert=-4)
    best = dist.argmax()
    assert dist.max_score() == -row[-1]
    assert 2 * best["replace"] + 3 * best["delete"] + 4 * best["insert"] == row[-1]


def test_knapsacks_of_several_capacities():
    size, value, room = np.random.default_rng(0).integers(1, 9, (3, 12)), draw(12) + 1, [20, 0, 9]
    choices = np.array([*itertools.product([0, 1], repeat=12)])
    scores = np.where(choices @ size.T <= room, (choices @ value)[:, None], -np.inf)
    dist = PAPERS["knapsack"].recurrence(value=value, size=size, lengths={"C": room})
    assert_allclose(dist.log_partition(), np.logaddexp.reduce(scores), rtol=1e-6)
    assert_array_equal(dist.argmax()["value"], choices[scores.argmax(0)])


def test_folding_with_interior_loops():
    n, most = 18, 2
    scores = {"pair": draw(n, n), "hairpin": draw(n), "interior": draw(3, 3), "multi": -1.0}
    pair, hairpin, interior, multi = (np.exp(np.float64(own)) for own in scores.values())

    @cache
    def closed(i, j):
        loops = [(a, b) for a in range(most + 1) for b in range(most + 1 - a)]
        inner = sum(
            interior[a, b] * closed(i + 1 + a, j - 1 - b) for a, b in loops if j - i > a + b + 4
        )
        branched = multi * with_branches(i + 1, j - 1, 2)
        return pair[i, j - 1] * (hairpin[j - i - 2] + inner + branched) if j - i > 2 else 0

    @cache
    def with_branches(i, j, least):
        """The base `i` is unpaired, or opens a branch."""
        if i >= j:
            return float(not least)
        rests = (closed(i, k) * with_branches(k, j, max(least - 1, 0)) for k in range(i + 3, j + 1))
        return with_branches(i + 1, j, least) + sum(rests)

    dist = PAPERS["McCaskill"].recurrence(**scores)
    assert_allclose(dist.log_partition(), np.log(with_branches(0, n, 0)), rtol=1e-6)
    assert_allclose(dist.inside()["Pair"][2, 15], np.log(closed(2, 15)), rtol=1e-6)


def test_a_hypergraph_whose_derivations_share_their_items():
    """The best derivation is a full binary tree, with more nodes than a walk has room for."""
    below = np.arange(15)
    graph = {"head": below + 1, "left": below, "right": below, "edge": np.zeros(15)}
    ends = np.where(np.eye(16), 0, -np.inf)
    dist = PAPERS["hypergraph"].recurrence(leaf=ends[0], root=ends[-1], **graph)
    assert_array_equal(dist.argmax()["edge"], 2 ** below[::-1])
    with pytest.raises(ss.IntractableError, match="over 1,024 nodes"):
        dist.sample(jax.random.key(0))

"""Seeing what rules fill: `inside`, `outside`, `derivation` and `explain`; and partial counts."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from tests.recurrences import examples
from tests.recurrences.papers import PAPERS

RNG = np.random.default_rng(0)
CHAIN = {name: RNG.normal(size=s).astype("f") for name, s in {"start": 3, "move": (3, 3)}.items()}
FORWARD = ss.Recurrence(
    "F[a, 0] += start[a]; F[b, t+1] += F[a, t] * move[a, b] * emit[t, b]",
    goal="F[b, n]",
    start="K",
    move="K K",
    emit="n K",
)
BRACKETS = ss.Recurrence(
    "T[i, i+1] += 1; T[i, j] += T[i, k] * T[k, j] * w[i, j-1, l]", goal="T[0, n]", w="n n L"
)


def test_inside_and_outside_are_the_forward_and_backward_variables():
    emit, moves = RNG.normal(size=(2, 5, 3)).astype("f"), np.exp(CHAIN["move"])
    dist = FORWARD(**CHAIN, emit=emit, lengths=[5, 2])
    for row, length in enumerate([5, 2]):
        forward, backward = np.zeros((2, 6, 3))
        forward[0], backward[length] = np.exp(CHAIN["start"]), 1
        for t in range(length):
            forward[t + 1] = forward[t] @ moves * np.exp(emit[row, t])
            back = length - 1 - t
            backward[back] = moves @ (backward[back + 1] * np.exp(emit[row, back]))
        assert_allclose(np.exp(dist.inside()["F"][row]), forward.T, rtol=1e-5)
        assert_allclose(np.exp(dist.outside()["F"][row]), backward.T, rtol=1e-5)


@pytest.mark.slow
def test_in_other_semirings():
    dist = BRACKETS(w=RNG.normal(size=(5, 5, 1)))
    assert dist.inside(ss.Count())["T"][0].tolist() == [0, 1, 1, 2, 5, 14]
    assert dist.outside(ss.Count())["T"][1].tolist() == [0, 0, 14, 5, 2, 1]
    through = dist.inside(ss.Max())["T"] + dist.outside(ss.Max())["T"]
    assert_allclose(
        np.triu(through[:-1, 1:], 1), np.triu(dist.max_marginals()["w"][..., 0], 1), 1e-5
    )


@pytest.mark.slow
def test_an_entry_has_the_gradient_of_its_own_log_partition():
    w = RNG.normal(size=(6, 6, 2)).astype("f")
    found = jax.grad(lambda w: BRACKETS(w=w).inside()["T"][0, 4])(w)
    assert_allclose(found, BRACKETS(w=w, lengths=4).marginals()["w"], atol=1e-6)
    around = jax.grad(lambda w: BRACKETS(w=w).outside()["T"][0, 1])(w)
    assert_allclose(around, BRACKETS(w=w).marginals()["w"], atol=1e-6)


@pytest.mark.slow
def test_each_item_has_its_own_axes_and_all_its_entries():
    scores = {"pair": np.zeros((7, 7)), "hairpin": np.zeros(7), "interior": np.zeros((3, 3))}
    chart = PAPERS["McCaskill"].recurrence(**scores, multi=0.0).inside()
    assert {name: own.shape for name, own in chart.items()} == {"Fold": (8,)} | dict.fromkeys(
        ["Pair", "One", "Several"], (8, 8)
    )
    # No derivation of the goal has this one.
    assert np.isfinite(chart["Several"][0, 7])
    counter = PAPERS["counter"].recurrence(w=np.zeros(4)).inside(ss.Count())["F"]
    assert counter[-1].tolist() == [1, 4, 6]


def test_a_derivation_has_its_rules_and_prints():
    w = np.zeros((2, 3, 3, 2))
    w[0, 1, 2, 1] = 5
    best, nothing = BRACKETS(w=w, lengths=[3, 0]).derivation()
    assert nothing is None
    assert [(node.item, node.indices) for node in best] == [
        ("T", span) for span in [(0, 3), (0, 1), (1, 3), (1, 2), (2, 3)]
    ]
    assert best.children[1].weights == [("w", (1, 2, 1))]
    assert [" ".join(line.split()) for line in str(best).splitlines()[:2]] == [
        "T[0, 3] = T[0, 1] * T[1, 3] * w[0, 2, 0] # T[i, j] += T[i, k] * T[k, j] * w[i, j-1, l]",
        "T[0, 1] = 1 # T[i, i+1] += 1",
    ]


@pytest.mark.slow
def test_a_long_derivation_uses_what_argmax_counts():
    dist = PAPERS["semi-Markov"].recurrence(**CHAIN, segment=RNG.normal(size=(3000, 2, 3)))
    best, counts = dist.derivation(), jax.tree.map(np.zeros_like, dist.argmax())
    for name, indices in (weight for node in best for weight in node.weights):
        counts[name][indices] += 1
    jax.tree.map(assert_array_equal, counts, dist.argmax())
    assert max(map(len, str(best).splitlines())) < 160


def test_explain_shows_the_order_the_loops_and_the_memory():
    text = PAPERS["semi-Markov"].recurrence.explain()
    for line in "fill F[@0, @1] where @0 = @t0:", "for i from max(0, j-#D) to j-1:", "by: kernel":
        assert line in text
    assert "sum #4 keeps its last 4 steps" in PAPERS["Gotoh"].recurrence.explain()
    assert "the sum over the splits @k of T[@0, @k] * T[@k, @1]" in BRACKETS.explain()


def test_the_pairs_settle_a_folding():
    dist = examples.NUSSINOV(unpaired=RNG.normal(size=(2, 6)), pair=RNG.normal(size=(2, 6, 6)))
    y = dist.sample(jax.random.key(0), 3)
    assert_allclose(dist.log_prob({"pair": y["pair"]}), dist.log_prob(y), rtol=1e-6)
    crossing = np.zeros((3, 2, 6, 6), int)
    crossing[..., [0, 1], [2, 3]] = 1
    assert np.all(dist.log_prob({"pair": crossing}) == -np.inf)
    with pytest.raises(
        ValueError, match=r"do not settle the derivation\. Give those of 'pair' too"
    ):
        dist.log_prob({"unpaired": np.zeros((3, 2, 6), int)})


@pytest.mark.slow
def test_under_jit_counts_that_settle_nothing_give_nan():
    segment = RNG.normal(size=(5, 2, 3)).astype("f")

    def log_prob(segment, y):
        return PAPERS["semi-Markov"].recurrence(**CHAIN, segment=segment).log_prob(y)

    y = PAPERS["semi-Markov"].recurrence(**CHAIN, segment=segment).argmax()
    enough, run = (
        {name: y[name] for name in ("start", "segment")},
        jax.jit(jax.value_and_grad(log_prob)),
    )
    jax.tree.map(assert_allclose, run(segment, enough), run(segment, y))
    assert np.isnan(run(segment, {"segment": y["segment"]})[0])

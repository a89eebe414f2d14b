"""A sum in brackets stays a sum, and means what it would multiplied out."""

from collections import Counter
from functools import partial
from itertools import pairwise, product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logsumexp

import semistruct as ss
from semistruct.engines.rules import enumeration, limits
from semistruct.engines.rules.expressions import Statement
from semistruct.engines.rules.sums import with_sums_as_items
from tests.recurrences import random_rules
from tests.recurrences.test_language import tiered

FORMS = [random_rules.sequence, random_rules.grid, random_rules.spans]
STEP, TREE = "F[0] += 1; F[t+1] += F[t]", "T[i, i+1] += 1; T[i, j] += T[i, k] * T[k, j]"


@pytest.fixture
def _no_sum_is_small(monkeypatch):
    """So that rules with few enough derivations to list have items for their sums."""
    monkeypatch.setattr(limits, "FEW_PRODUCTS", 1)
    monkeypatch.setattr(limits, "FEW_ACROSS_A_SPLIT", 1)


def assert_same_derivations(recurrence, sizes):
    def listed(signature, statements):
        found = enumeration.derivations(signature, statements, sizes, 5000)
        return Counter(frozenset(counts.items()) for counts in found)

    written = recurrence._rules
    signature, rules = with_sums_as_items(*written.regular)
    expected = listed(*written.regular)
    assert expected
    assert listed(signature, [Statement(*rule) for rule in rules]) == expected


@pytest.mark.usefixtures("_no_sum_is_small")
@pytest.mark.parametrize("seed", tiered(40, quick=3, slow=3))
@pytest.mark.parametrize("form", FORMS)
def test_items_for_random_sums_keep_the_derivations(form, seed):
    recurrence, sizes = random_rules.productive(partial(form, has_sums=True), seed)
    assert_same_derivations(recurrence, sizes | {"K": 2})


@pytest.mark.usefixtures("_no_sum_is_small")
@pytest.mark.parametrize("seed", tiered(3, quick=0, slow=0))
@pytest.mark.parametrize("form", FORMS)
def test_random_sums_on_the_engines(form, seed):
    recurrence, sizes = random_rules.productive(partial(form, has_sums=True), 100 + seed)
    ss.check_recurrence(recurrence, seed=seed, **sizes)


CASES = {
    "a label in some products": (STEP + " * (w[t, a] + v[t]) * (w[t, a] + 1) * (v[t] + w[0, a])", "F[n]", "w=n K,v=n", 1),
    "a name with two sizes": (STEP + " * (w[a] + u[a]) * (v[t] + 1) * (v[t] + 1)", "F[n]", "w=K,u=L,v=n", 1),
    "a label shifted back": (STEP + " * (w[a-1] + u[a-1]) * (w[a-1] + v[t]) * (w[a-1] + u[a-1]) * (v[t] + v[0])", "F[n]", "w=K,u=K+1,v=n", 1),
    "a summed position": (STEP + " * (v[s] + v[t]) * (v[s] + 1) * (v[s] + v[0])", "F[n]", "v=n", 2),
    "sums in the goal": (STEP, "(F[n] + F[n-1]) * (v[n-1] + w[a]) * (w[a] + 1)", "v=n,w=K", 2),
    "unequal halves": ("T[i, i+1] += 1; T[i, j] += (T[i, k] + T[i+1, k]) * (v[k] + v[i]) * (T[k, j] + T[k+1, j])", "T[0, n]", "v=n", 4),
    "a word at one end": ("T[i, i+1] += 1; T[i, j] += (T[i, i+1] + T[i, i+1] * v[i]) * (v[i] + v[j-1]) * T[i+1, j]", "T[0, n]", "v=n", 3),
    "sums at a split, in a bracket": (TREE + " * (1 + (v[k] + 1) * (v[k-1] + v[0]))", "T[0, n]", "v=n", 3),
    "weights inside a half of the goal": (TREE, "T[0, h] * (T[h, n] + T[h, n] * (w[a] + 1) * (w[a] + w[0])) * (v[h] + 1)", "v=n,w=K", 2),
    "sums across a split": (TREE + " * (s[i, k, j-1] + v[k]) * (v[i] + v[k] + v[j-1])", "T[0, n]", "s=n n n,v=n", 3),
}  # fmt: skip


@pytest.mark.usefixtures("_no_sum_is_small")
@pytest.mark.parametrize("name", CASES)
def test_items_for_sums_keep_the_derivations(name):
    rules, goal, axes, n = CASES[name]
    recurrence = ss.Recurrence(rules, goal=goal, **dict(a.split("=") for a in axes.split(",")))
    assert any("#" in item for item in recurrence._rules.program().items)
    assert_same_derivations(recurrence, {"n": n, "K": 2, "L": 3})


@pytest.mark.slow
@pytest.mark.usefixtures("_no_sum_is_small")
def test_sums_across_a_split_on_the_engines():
    text = TREE + " * (s[i, k, j-1] + s[k, j-1, i])"
    assert len(ss.check_recurrence(ss.Recurrence(text, goal="T[0, n]", s="n n n"))) == 5 * 2**3


@pytest.mark.parametrize(
    ("start", "again", "goal", "axes"),
    [
        (STEP, " * (w[t] + w[t-1])", "F[n]", "n"),
        (STEP, " * (w[t, a] + 1)", "F[n]", "n K"),
        (STEP, " * (F[t] + F[t-1] * w[t])", "F[n]", "n"),
        ("F[0, 0] += 1; F[t+1, 0] += F[t, 1]; F[t, 1] += F[t, 0]", " * (w[t, 0] + w[t, a])", "F[n, b] * w[0, b]", "n+1 2"),
        ("D[0, 0] += 1; D[i, j] += (D[i-1, j] + D[i, j-1])", " * (w[i, j] + 1)", "D[n, m]", "n+1 m+1"),
        (TREE, " * (w[i, k] + w[k, k]) * (w[k, j-1] + 1) * (w[i, j-1] + 1)", "T[0, n]", "n n"),
        (TREE, " * (1 + (w[k] + 1) * (w[k] + 1) * (w[k] + 1))", "T[0, n]", "n"),
        (TREE, " * (w[i, k, j-1] + 1)", "T[0, n]", "n n n"),
    ],
)  # fmt: skip
def test_terms_are_in_proportion_to_the_text(start, again, goal, axes):
    terms = ss.Recurrence(start + again * 24, goal=goal, w=axes)._rules.program().terms
    assert len(terms) <= 4 * 24 * again.count("(") + 8
    assert max(len(term.antecedents + term.weights) for term in terms) <= 6


def test_a_weight_gives_its_size_only_to_items_that_it_multiplies():
    rules = "A[t, a] += w[t, a]; B[t, a] += w[t, a]; F[t] += (A[t, a] + B[t, a] * u[a])"
    signature = ss.Recurrence(
        rules + " * (w[t, a] + 1)" * 5, goal="F[n]", w="n+1 K", u="K+1"
    )._rules.regular[0]
    assert [{*map(str, signature.items[item][1])} for item in "AB"] == [{"K"}, {"K", "K+1"}]


def test_many_sums_at_a_split_inside_a_bracket():
    text = TREE + " * (1 + w[k]" + " * (w[k] + 1)" * 24 + ")"
    assert len(ss.Recurrence(text, goal="T[0, n]", w="n")._rules.program().terms) < 3 * 24


def test_a_few_products_need_no_item():
    program = ss.Recurrence(STEP + " * (w[t] + 1)" * 4, goal="F[n]", w="n")._rules.program()
    assert (program.items, len(program.terms)) == (["F"], 1 + 2**4)


@pytest.mark.slow
def test_a_power_of_a_sum():
    power, (w, v) = 24, np.random.default_rng(0).normal(size=(2, 3))
    dist = ss.Recurrence(STEP + " * (w[t] + v[t])" * power, goal="F[n]", w="n", v="n")(w=w, v=v)
    assert_allclose(dist.log_partition(), power * np.logaddexp(w, v).sum(), rtol=1e-5)
    assert_allclose(dist.marginals()["w"], power * expit(w - v), rtol=1e-4)
    best, scores = dist.top_k(2)
    assert_array_equal(best["w"][0], power * (w > v))
    assert_allclose(scores, power * np.maximum(w, v).sum() - [0, abs(w - v).min()], rtol=1e-5)
    samples = dist.sample(jax.random.key(0), 400)
    assert np.all(samples["w"] + samples["v"] == power)
    assert_allclose(samples["w"].mean(0), power * expit(w - v), atol=0.5)


def test_sums_with_labels_on_a_chain():
    chain = ss.Recurrence(
        "F[0, b] += 1; F[t+1, b] += F[t, a]" + " * (e[t, b] + 1) * (m[a, b] + e[t, a])" * 3,
        goal="F[n, b]",
        e="n K",
        m="K K",
    )
    e, m = np.random.default_rng(0).normal(size=(2, 3, 3))
    scores = [
        sum(
            3 * (np.logaddexp(e[t, b], 0) + np.logaddexp(m[a, b], e[t, a]))
            for t, (a, b) in enumerate(pairwise(tags))
        )
        for tags in product(range(3), repeat=4)
    ]
    assert_allclose(chain(e=e, m=m).log_partition(), logsumexp(scores), rtol=1e-5)


def test_products_that_show_there_is_no_cycle_are_multiplied_out():
    """`G` starts at 1 and `E` ends at 0, so `F` never needs `G` at its own position."""
    rules = "E[0] += 1; G[t+1] += F[t+1] + F[t]; F[t] += F[t-1] + (G[t] + 1) * (E[t] + E[t])"
    recurrence = ss.Recurrence(rules + " * (w[t] + 1)" * 3, goal="F[n]", w="n+1")
    assert recurrence(w=np.zeros(3)).evaluate(ss.Count()) == 2**4


def test_the_check_refuses_too_many_products():
    with pytest.raises(ValueError, match="too many instances"):
        ss.check_recurrence(ss.Recurrence(STEP + " * (w[t] + 1)" * 24, goal="F[n]", w="n"))

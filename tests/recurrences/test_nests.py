"""Rules that run as loop nests: against a list of their derivations, and kernels against JAX."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from tests.engines.both_forms import native_calls, on_kernels_and_portably
from tests.engines.test_any_semiring import Dual, Soft
from tests.recurrences import random_nests, random_rules
from tests.recurrences.papers import PAPERS
from tests.recurrences.test_language import tiered

KEY = jax.random.key(0)


def by_tier(quick, slow):
    """The other papers are left to `make test-all`."""
    marks = dict.fromkeys(quick, ()) | dict.fromkeys(slow, pytest.mark.slow)
    cases = [pytest.param(name, marks=marks.get(name, pytest.mark.exhaustive)) for name in PAPERS]
    return pytest.mark.parametrize("name", cases)


@by_tier(["sparse HMM"], [name for name in PAPERS if name != "sparse HMM"])
def test_papers_against_their_derivations(name):
    assert len(ss.check_recurrence(PAPERS[name].recurrence, **PAPERS[name].small)) > 8


@pytest.mark.parametrize("seed", tiered(60, quick=0, slow=3))
def test_random_rules_against_their_derivations(seed, monkeypatch):
    """Odd seeds run portably."""
    recurrence, sizes, tables = random_nests.productive(seed)
    monkeypatch.setenv("SEMISTRUCT_KERNELS", str(1 - seed % 2))
    ss.check_recurrence(recurrence, seed=seed, **sizes, **tables)


def padded_batch(recurrence, sizes, batch, seed=0):
    """Examples of all lengths, with NaN in their padding. They share about half of the arrays."""
    rules, rng = recurrence._rules, np.random.default_rng(seed)
    lengths = {
        n: np.append(sizes[n], rng.integers(0, sizes[n] + 1, batch - 1)) for n in rules.lengths
    }
    own = random_nests.tables_for(rules, sizes, rng, (batch,))
    tables = {name: table[0] if seed % 2 else table for name, table in own.items()}
    tables = {name: np.where(rng.random(t.shape) < 0.9, t.clip(0), t) for name, t in tables.items()}
    scores = {}
    for number, (name, axes) in enumerate(rules.weights.items()):
        array = rng.normal(size=(batch, *random_nests.shape(axes, sizes))).astype("f")
        if number % 2 == seed % 2 and number:
            scores[name] = array[0]
            continue
        for axis, (size, offset) in enumerate(axes, 1):
            if size in lengths:
                is_past = np.arange(array.shape[axis]) >= lengths[size][:, None] + offset
                np.moveaxis(array, axis, 1)[is_past] = np.nan
        scores[name] = array
    return scores, tables, lengths or None


def check_kernels(recurrence, sizes, batch, seed, monkeypatch, in_full):
    *arguments, lengths = padded_batch(recurrence, sizes, batch, seed)

    def answers(scores, tables):
        def build(scores):
            return recurrence(**scores, **tables, lengths=lengths)

        def with_gradient(question):
            value, pull = jax.vjp(lambda scores: question(build(scores)), scores)
            return value, pull(jax.tree.map(jnp.cos, jax.tree.map(jnp.nan_to_num, value)))

        dist = build(scores)
        found = [dist.log_partition(), dist.marginals(), dist.sample(KEY, 3), dist.top_k(3)[1]]
        found.append(with_gradient(lambda own: own.evaluate(Soft(0.7)).clip(-1e3) / 1e3))
        if in_full:
            found += [with_gradient(lambda own: own.marginals()), dist.max_marginals()]
            found += [dist.kl_divergence(build(jax.tree.map(jnp.tanh, scores))), dist.entropy()]
        return found

    ours, portable = on_kernels_and_portably(answers, monkeypatch, *arguments)
    assert not any(np.isnan(own).any() for own in jax.tree.leaves(ours))
    chex.assert_trees_all_close(ours, portable, rtol=2e-4, atol=2e-4)
    return ours[0]


@by_tier([], ["sparse HMM"])
def test_kernels_agree_with_the_portable_form_on_papers(name, monkeypatch):
    """At sizes that take several vectors, with the examples in the lanes and with the cells."""
    recurrence, number = PAPERS[name].recurrence, [*PAPERS].index(name)
    if recurrence._rules.is_regular:
        pytest.skip("these rules suit a wavefront")
    n = {"inversion transduction": 4, "lexicalised CKY": 7}.get(name, 19)
    sizes = {"n": n, "m": n - 1, "E": 40, "V": 6, "S": 5, "Q": 5, "C": 18}
    sizes = {size: sizes.get(size, 3) for size in recurrence._rules.general[0].sizes}
    for batch in [18, 2] if number % 3 else [5, 1]:
        totals = check_kernels(recurrence, sizes, batch, number + batch, monkeypatch, batch > 2)
        assert batch < 5 or np.isfinite(totals).any()


@pytest.mark.parametrize("seed", tiered(24, quick=0, slow=1))
def test_kernels_agree_with_the_portable_form_on_random_rules(seed, monkeypatch):
    recurrence, sizes, _ = random_nests.productive(100 + seed)
    sizes |= {"n": 18, "m": 5}
    check_kernels(recurrence, sizes, [17, 1, 5][seed % 3], seed, monkeypatch, in_full=False)


@pytest.mark.parametrize("seed", tiered(12, quick=0, slow=1))
@pytest.mark.parametrize("form", [random_rules.sequence, random_rules.grid, random_rules.spans])
def test_regular_rules_mean_the_same_as_nests(form, seed):
    recurrence, sizes = random_rules.productive(form, seed)
    rules = recurrence._rules
    nested = ss.Recurrence(f"{rules.text} * (0 < 1)", rules.goal, **rules.declared)
    assert "loop nests" in repr(nested)
    scores, _, lengths = padded_batch(
        recurrence, {n: 2 * s for n, s in sizes.items()} | {"K": 2}, 3
    )
    expected, found = (own(**scores, lengths=lengths).marginals() for own in (recurrence, nested))
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sparse HMM", "knapsack", "Gotoh"])
def test_wild_tables_and_lengths_stay_in_their_buffers(name):
    recurrence, rng = PAPERS[name].recurrence, np.random.default_rng(0)
    sizes = dict.fromkeys(recurrence._rules.general[0].sizes, 5)
    scores, tables, lengths = padded_batch(recurrence, sizes, 17)
    fixed = {size: own for size, own in lengths.items() if size == "C"}

    @jax.jit
    def run(tables, lengths):
        dist = recurrence(**scores, **tables, lengths=lengths | fixed)
        return dist.log_partition(), dist.marginals(), dist.argmax()

    junk, tame = np.int32([-1, -(2**31), 2**31 - 1, 2**27, 5, 6]), run(tables, lengths)
    for _ in range(10):
        wild = jax.tree.map(
            lambda own: np.where(rng.random(own.shape) < 0.3, rng.choice(junk, own.shape), own),
            (tables, lengths),
        )
        for new, old in zip(jax.tree.leaves(wild), jax.tree.leaves((tables, lengths)), strict=True):
            new[0] = old[0]
        chex.assert_trees_all_equal(*jax.tree.map(lambda own: own[0], (run(*wild), tame)))


@pytest.mark.slow
def test_semirings_with_axes_of_their_own_and_with_no_kernel():
    recurrence = PAPERS["sparse HMM"].recurrence
    scores, tables, _ = padded_batch(recurrence, {"n": 4, "S": 3, "E": 12, "V": 2}, 1)
    dist = recurrence(**scores, **tables)
    assert_allclose(dist.evaluate(Dual()) + 0, dist.evaluate(ss.Expectation()), rtol=1e-4)
    assert dist.engine(ss.Sparsemax()) == "plain: Sparsemax uses sort"
    assert_allclose(
        dist.with_temperature(1e-3).evaluate(ss.Sparsemax()), 1e3 * dist.max_score(), 1e-2
    )


def test_a_band_never_allocates_the_square():
    banded = ss.Recurrence(
        """
        D[0, 0] += 1
        D[i, j] += (D[i-1, j] + D[i, j-1] + D[i-1, j-1] * sub[x[i-1], y[j-1]]) * (abs(i - j) <= 50)
        """,
        goal="D[n, m]",
        sub="A A",
        x="n -> A",
        y="m -> A",
    )
    text = jax.ShapeDtypeStruct((20_000,), np.int32)
    run = jax.jit(lambda sub, x, y: banded(sub=sub, x=x, y=y).marginals())
    program = run.lower(np.zeros((4, 4), "f"), text, text)
    assert native_calls(program.as_text())
    assert program.compile().memory_analysis().temp_size_in_bytes < 40_000 * 51 * 32


@pytest.mark.parametrize(
    ("name", "costs"),
    [
        ("semi-Markov", "time: O(n D K + n K²), memory: O(n K)"),
        ("sparse HMM", "time: O(n E + n S), memory: O(n S)"),
        ("hypergraph", "time: O(E + V), memory: O(V)"),
        ("band", "time: O(n), memory: O(n)"),
        ("steep band", "time: O(n), memory: O(n)"),
        ("lexicalised CKY", "time: O(n⁴), memory: O(n³)"),
        ("inversion transduction", "time: O(n³ m³), memory: O(n² m²)"),
        ("Felsenstein", "time: O(A² V), memory: O(A V)"),
    ],
)
def test_costs_have_the_bounds_in_them(name, costs):
    assert repr(PAPERS[name].recurrence).endswith(costs)
    assert costs in PAPERS[name].recurrence.explain()


@pytest.mark.slow
def test_it_can_be_pickled_and_exported():
    recurrence = pickle.loads(pickle.dumps(PAPERS["Smith-Waterman"].recurrence))
    assert recurrence == PAPERS["Smith-Waterman"].recurrence
    scores, tables, lengths = padded_batch(recurrence, {"n": 4, "m": 3, "A": 3}, 2)
    dist = recurrence(**scores, **tables, lengths=lengths)

    def questions(dist):
        return dist.marginals(), dist.top_k(2)[1]

    exported = jax.export.export(jax.jit(questions), platforms=("cpu", "cuda", "tpu"))(dist)
    loaded = jax.export.deserialize(exported.serialize())
    chex.assert_trees_all_close(loaded.call(dist), questions(dist), rtol=1e-5, atol=1e-6)


def test_a_position_may_index_an_axis_that_is_no_length():
    rules = "F[j] += first[j-1]; F[j] += F[i] * later[j-i-1]"
    dist = ss.Recurrence(rules, goal="F[n]", first="D", later="n")(
        first=[0.0, 0], later=np.zeros(5)
    )
    assert dist.evaluate(ss.Count()) == 2**3 + 2**2


def test_portably_a_sum_over_labels_is_a_matrix_product_and_memory_is_linear(monkeypatch):
    monkeypatch.setenv("SEMISTRUCT_KERNELS", "0")
    jax.clear_caches()

    def lowered(n):
        given = {"start": np.zeros(8, "f"), "move": np.zeros((8, 8), "f")}
        run = jax.jit(lambda own: PAPERS["semi-Markov"].recurrence(**own).marginals())
        return run.lower(given | {"segment": np.zeros((n, 4, 8), "f")})

    program, n = lowered(2000), 2000
    assert "dot_general" in program.as_text()
    assert program.compile().memory_analysis().temp_size_in_bytes < 40 * (n * 4 * 8) * 4
    jax.clear_caches()

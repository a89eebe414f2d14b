"""Tuned paths against the plain recurrence and the textbook, at sizes with several stages."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from tests.engines import textbook
from tests.engines.both_forms import native_calls, on_kernels_and_portably
from tests.user_semiring import PlainLog

WORDS = 34
LENGTHS = np.array([34, 33, 25, 17, 16, 9, 2])


def second_order(arcs, siblings, lengths):
    return ss.DependencyCRF(arcs, siblings=siblings, lengths=lengths, single_root=False)


# The distribution, its reference, and its arrays' shapes for n words.
CASES = {
    "chain": (ss.LinearChainCRF, textbook.chain, lambda n: [(n, 40), (40, 40)]),
    "tree": (ss.TreeCRF, textbook.tree, lambda n: [(n, n, 3)]),
    "grammar": (ss.PCFG, textbook.grammar, lambda n: [(3,), (3, 7, 7), (n, 4)]),
    "dependency": (ss.DependencyCRF, textbook.dependency, lambda n: [(n + 1, n + 1)]),
    "semi-Markov": (ss.SemiMarkovCRF, textbook.semi_markov, lambda n: [(n, 5, 6), (6, 6)]),
    "second order": (second_order, textbook.second_order, lambda n: [(n + 1,) * 2, (n + 1,) * 3]),
    "lexicalised": (
        ss.LexicalisedTreeCRF,
        textbook.lexicalised,
        lambda n: [(n, n, 3), (n + 1, n + 1)],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_long_sentences(name, grammars_by_products):
    kind, reference, shapes = CASES[name]

    @jax.jit
    def run(arrays):
        dist = kind(*arrays, lengths=LENGTHS)

        def with_gradient(semiring):
            value, pull = jax.vjp(lambda a: kind(*a, lengths=LENGTHS).evaluate(semiring), arrays)
            return value, *pull(np.ones(len(LENGTHS), "f"))

        return with_gradient(ss.Log()), with_gradient(PlainLog()), dist.score(dist.argmax())

    rng = np.random.default_rng(0)
    for scale, forbidden in (1, 0), (10, 0.1), (100, 0.1):
        arrays = [scale * rng.normal(size=shape).astype("f") for shape in shapes(WORDS)]
        arrays = [np.where(rng.random(a.shape) < forbidden / a.ndim, -np.inf, a) for a in arrays]
        if name in ("tree", "lexicalised"):
            np.einsum("iil->il", arrays[0])[:, 0] = 0

        def truth(total, arrays=arrays):
            return [
                reference(
                    total,
                    *(
                        a[*map(slice, s)].astype(float)
                        for a, s in zip(arrays, shapes(n), strict=True)
                    ),
                )
                for n in LENGTHS
            ]

        (tuned, tuned_gradient), (plain, plain_gradient), best = run(arrays)
        assert np.isfinite(tuned).sum() >= len(LENGTHS) - 2
        assert_allclose(
            [tuned, plain], [truth(np.logaddexp.reduce)] * 2, rtol=2e-6, atol=1e-6 * scale
        )
        assert_allclose(best, truth(np.max), rtol=2e-6, atol=1e-6 * scale)
        for ours, theirs in zip(tuned_gradient, plain_gradient, strict=True):
            assert_allclose(ours, theirs, rtol=1e-4, atol=2e-5 * scale, equal_nan=False)


@pytest.mark.parametrize("words", [7, 8, 15, 16, 24])
@pytest.mark.slow
def test_sizes_at_the_edge_of_a_block(words):
    """Along a direction, the gradient is the slope of the textbook's log Z."""
    arcs, direction = np.random.default_rng(words).normal(size=(2, words + 1, words + 1))
    ahead, behind = (
        textbook.dependency(np.logaddexp.reduce, arcs + step * direction) for step in (1e-5, -1e-5)
    )
    slope = np.sum(ss.DependencyCRF(arcs).marginals() * direction)
    assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-5)


@pytest.mark.slow
def test_second_derivative_inside_a_callers_scan():
    """There JAX 0.10 drops a custom derivative rule that is inside another."""
    rng = np.random.default_rng(0)
    arcs, direction = rng.normal(size=(2, 8, 5, 5)).astype("f")
    arcs[rng.random(arcs.shape) < np.linspace(0, 1, 8)[:, None, None]] = -np.inf

    def curvature(semiring):
        def total(arcs):
            return jax.lax.map(lambda row: ss.DependencyCRF(row).evaluate(semiring), arcs).sum()

        return jax.jit(
            lambda arcs: jax.grad(lambda a: jax.numpy.vdot(jax.grad(total)(a), direction))(arcs)
        )(arcs)

    plain = curvature(PlainLog())
    assert np.abs(plain).max() > 0.01
    assert_allclose(curvature(ss.Log()), plain, atol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_other_semirings_across_stages():
    arcs = np.random.default_rng(0).normal(size=(WORDS + 1, WORDS + 1))
    dist = ss.DependencyCRF(arcs)
    entropy = textbook.dependency(np.logaddexp.reduce, arcs) - np.sum(dist.marginals() * arcs)
    assert_allclose(dist.entropy(), entropy, rtol=1e-5)
    trees, scores = dist.top_k(4)
    assert len(np.unique(trees, axis=0)) == 4
    assert_allclose(scores[0], textbook.dependency(np.max, arcs), rtol=1e-6)
    assert_allclose(dist.score(trees), scores, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("tree", 3),
        ("dependency", 1),
        ("alignment", 5),
        pytest.param("dependency", 130, marks=pytest.mark.exhaustive),
        pytest.param("second order", 20, marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.slow
def test_kernels_agree_with_the_plain_engines(name, batch, monkeypatch):
    """The scores are constants here, which XLA would fold into a kernel if it could."""
    kind, _, shapes = (CASES | {"alignment": (ss.AlignmentCRF, None, lambda n: [(n + 1, 20, 3)])})[
        name
    ]
    rng = np.random.default_rng(0)
    arrays = [rng.normal(size=(batch, *shape)).astype("f") for shape in shapes(WORDS)]
    lengths = np.append(WORDS, rng.integers(0, WORDS, batch - 1))
    p, q = (kind(*(scale * a for a in arrays), lengths=lengths) for scale in (1, 2))

    def questions():
        values = p.entropy(), p.kl_divergence(q), p.evaluate(ss.Expectation())
        return *values, p.evaluate(ss.KBest(4)), p.argmax()

    for tiled, portable in zip(*on_kernels_and_portably(questions, monkeypatch), strict=True):
        assert_allclose(tiled, portable, rtol=1e-5, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape"), [(ss.TreeCRF, (12, 12, 2)), (ss.AlignmentCRF, (13, 9, 3))]
)
def test_a_loss_through_the_marginals_runs_on_kernels_in_blocks(kind, shape, monkeypatch):
    rng = np.random.default_rng(0)
    scores, target = rng.normal(size=(2, 19, *shape)).astype("f")
    lengths = rng.integers(0, 13, 19)

    def slopes():
        return jax.grad(lambda s: (kind(s, lengths=lengths).marginals() * target).sum())(scores)

    on_kernels, portable = on_kernels_and_portably(slopes, monkeypatch)
    assert np.abs(portable).max() > 0.1
    assert_allclose(on_kernels, portable, atol=1e-5, equal_nan=False)


def test_an_accelerator_gets_one_stage_and_no_kernel(monkeypatch):
    def loops():
        jax.clear_caches()
        traced = jax.jit(lambda spans: ss.TreeCRF(spans).max_score()).trace(np.zeros((40, 40, 1)))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert not native_calls(text)
        return text.count("stablehlo.while")

    assert loops() == 3
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert loops() == 1


@pytest.mark.slow
def test_a_parallel_chain_has_no_loop_and_stays_precise():
    rng = np.random.default_rng(0)
    arrays = [100 + rng.normal(size=shape).astype("f") for shape in [(301, 3), (3, 3)]]

    def questions(parallel, *arrays):
        dist = ss.LinearChainCRF(*arrays, lengths=299, parallel=parallel)
        return dist.argmax(), dist.entropy(), dist.max_score()

    for parallel in False, True:
        traced = jax.jit(partial(questions, parallel)).trace(*arrays)
        assert ("while" in traced.lower(lowering_platforms=("cuda",)).as_text()) != parallel
    for ours, theirs in zip(questions(True, *arrays), questions(False, *arrays), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5)


def test_the_best_path_does_not_hide_nan():
    emissions, transitions = np.zeros((3, 3, 2)), np.zeros((3, 2, 2))
    emissions[0, 0, 0] = transitions[1, 0, 0] = np.nan
    assert np.isnan(ss.LinearChainCRF(emissions, transitions).max_score()).tolist() == [1, 1, 0]


def test_a_subclass_may_hold_traced_arrays():
    class Cooled(ss.Max):
        def __init__(self, factor):
            self.factor = factor

        def lift(self, scores):
            return scores * self.factor

    dist = ss.DependencyCRF(np.ones((4, 4)))
    assert dist.evaluate(Cooled(jax.numpy.array(2.0))) == 6

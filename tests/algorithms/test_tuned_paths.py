"""Tuned paths against the plain recurrence and the textbook, at sizes with several stages."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct.algorithms import chain_gradient
from semistruct.algorithms.chain import Chain
from tests.algorithms import textbook

WORDS = 34
LENGTHS = np.array([34, 33, 25, 17, 16, 9, 2])


class PlainLog(ss.Log):
    """With a `sum` of its own, it takes none of `Log`'s tuned paths."""

    def sum(self, value, axis):
        return super().sum(value, axis)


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


@pytest.mark.parametrize("name", CASES)
def test_long_sentences(name):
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
def test_sizes_at_the_edge_of_a_block(words):
    """Along a direction, the gradient is the slope of the textbook's log Z."""
    arcs, direction = np.random.default_rng(words).normal(size=(2, words + 1, words + 1))
    ahead, behind = (
        textbook.dependency(np.logaddexp.reduce, arcs + step * direction) for step in (1e-5, -1e-5)
    )
    slope = np.sum(ss.DependencyCRF(arcs).marginals() * direction)
    assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-5)


def test_sharp_scores_and_forbidden_moves_stay_on_the_fast_path():
    def doubtful(scale):
        emissions = scale * np.random.default_rng(0).normal(size=(200, 3)).astype("f")
        # Tags O, B and I, where I may not start or follow O.
        transitions = np.array([[0, 0, -np.inf], [0, 0, 0], [0, 0, 0]], "f")
        chain = Chain(emissions, transitions, start=np.array([0, 0, -np.inf], "f"))
        return chain_gradient._rescaled_forward(chain, np.int32(200)).doubtful

    assert not doubtful(scale=4)
    assert doubtful(scale=100)


def test_second_derivative_inside_a_callers_scan():
    """There JAX 0.10 drops the inner derivative rule, and differentiates the wide floats."""
    rng = np.random.default_rng(0)
    arcs, direction = rng.normal(size=(2, 8, 5, 5)).astype("f")
    arcs[rng.random(arcs.shape) < np.linspace(0, 1, 8)[:, None, None]] = -np.inf

    def curvature(semiring):
        def total(arcs):
            return jax.lax.map(lambda row: ss.DependencyCRF(row).evaluate(semiring), arcs).sum()

        return jax.jit(lambda arcs: jax.jvp(jax.grad(total), (arcs,), (direction,))[1])(arcs)

    plain = curvature(PlainLog())
    assert np.abs(plain).max() > 0.01
    assert_allclose(curvature(ss.Log()), plain, atol=1e-6, equal_nan=False)


def test_other_semirings_across_stages():
    arcs = np.random.default_rng(0).normal(size=(WORDS + 1, WORDS + 1))
    dist = ss.DependencyCRF(arcs)
    entropy = textbook.dependency(np.logaddexp.reduce, arcs) - np.sum(dist.marginals() * arcs)
    assert_allclose(dist.entropy(), entropy, rtol=1e-5)
    trees, scores = dist.top_k(4)
    assert len(np.unique(trees, axis=0)) == 4
    assert_allclose(scores[0], textbook.dependency(np.max, arcs), rtol=1e-6)
    assert_allclose(dist.score(trees), scores, rtol=1e-6)

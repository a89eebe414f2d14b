"""Spanning trees in a CPU kernel and in the form for any device, on both sides of each guard."""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax, logsumexp

import semistruct as ss
from semistruct.engines.native import machine
from semistruct.engines.spanning import edmonds, matrix_tree_averages
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.semirings.expectation import Average
from tests.distributions.conformance.values import _goodness_of_fit
from tests.distributions.enumeration import dependency_trees
from tests.engines.both_forms import native_calls, on_kernels_and_portably
from tests.engines.test_spanning import crossing, draw, either_root_rule, masked, single_root_first

pytestmark = pytest.mark.slow

WORDS = 5
LENGTHS = np.array([5, 5, 4, 5, 3, 5])
# From none, past where an entropy would cancel, to past where a float underflows.
CYCLES = [0, 6, 12, 25, 55, 120]


@pytest.fixture(params=["kernel", "portable"])
def compiled(request, monkeypatch):
    """Compiles a function for arguments like these, and checks which form that gave."""
    monkeypatch.setenv(machine.SWITCH, "1" if request.param == "kernel" else "0")

    def compile_for(function, *arguments):
        jax.clear_caches()
        lowered = jax.jit(function).lower(*arguments)
        assert bool(native_calls(lowered.as_text())) == (request.param == "kernel")
        return lowered.compile()

    yield compile_for
    jax.clear_caches()


def with_cycles(strength, seed=0):
    """A cycle of two words in each row. In every other row it lies within a cycle of three."""
    rng = np.random.default_rng(seed)
    arcs = rng.normal(size=(len(LENGTHS), WORDS + 1, WORDS + 1))
    for row, length in enumerate(LENGTHS):
        a, b, c = rng.permutation(length)[:3] + 1
        arcs[row, [a, b], [b, a]] += strength
        arcs[row, [b, c], [c, a]] += strength / 2 * (row % 2)
        arcs[row, c, b] = -np.inf
    return arcs.astype("f")


class Listed(NamedTuple):
    trees: np.ndarray
    parts: np.ndarray

    def total(self, arcs):
        return np.where(self.parts > 0, arcs.astype(float), 0).sum((1, 2))


@cache
def listed(length, single_root):
    trees = np.array(dependency_trees(length, single_root, projective=False))
    trees = np.pad(trees, [(0, 0), (0, WORDS - length)], constant_values=-1)
    heads = np.pad(trees, [(0, 0), (1, 0)], constant_values=-1)
    return Listed(trees, 1.0 * (heads[:, None] == np.arange(WORDS + 1)[:, None]))


def rows(single_root):
    return enumerate(listed(length, single_root) for length in LENGTHS)


@single_root_first
def test_two_derivatives_through_strong_cycles(compiled, single_root):
    direction = draw((WORDS + 1, WORDS + 1)).astype("f")

    def answers(arcs):
        dist = crossing(arcs, single_root, LENGTHS)
        marginals, pull = jax.vjp(lambda a: crossing(a, single_root, LENGTHS).marginals(), arcs)
        return dist.log_partition(), marginals, *pull(direction + 0 * marginals)

    run = compiled(answers, with_cycles(0))
    for strength in CYCLES:
        totals, marginals, products = map(np.asarray, run(arcs := with_cycles(strength)))
        for row, trees in rows(single_root):
            scores, along = trees.total(arcs[row]), trees.total(direction)
            probs = np.exp(log_softmax(scores))
            covariance = np.tensordot(probs * (along - probs @ along), trees.parts, 1)
            assert_allclose(totals[row], logsumexp(scores), rtol=1e-6)
            assert_allclose(marginals[row], np.tensordot(probs, trees.parts, 1), atol=5e-6)
            assert_allclose(products[row], covariance, atol=1e-5)


@pytest.mark.exhaustive
@either_root_rule
def test_entropy_and_kl_with_their_gradients_through_strong_cycles(compiled, single_root):
    def answers(p, q):
        def both(p, q):
            p, q = (crossing(arcs, single_root, LENGTHS) for arcs in (p, q))
            return p.entropy(), p.kl_divergence(q)

        found, pull = jax.vjp(both, p, q)
        return *found, *pull((0 * found[0] + 2, 0 * found[1] + 1))

    run = compiled(answers, with_cycles(0), with_cycles(0))
    for strength in CYCLES:
        p = with_cycles(strength)
        q = p + draw(p.shape, 0.3).astype("f")
        entropy, kl, by_p, by_q = map(np.asarray, run(p, q))
        for row, trees in rows(single_root):
            log_p, log_q = (log_softmax(trees.total(arcs[row])) for arcs in (p, q))
            probs, others = np.exp(log_p), np.exp(log_q)
            log_p, log_q = (np.where(probs > 0, logs, 0) for logs in (log_p, log_q))
            assert_allclose(entropy[row], -probs @ log_p, atol=1e-5)
            assert_allclose(kl[row], probs @ (log_p - log_q), atol=1e-5)
            loss = -log_p - log_q
            expected = np.tensordot(probs * (loss - probs @ loss), trees.parts, 1)
            assert_allclose(by_p[row], expected, atol=2e-5)
            assert_allclose(by_q[row], np.tensordot(others - probs, trees.parts, 1), atol=1e-5)


@single_root_first
def test_only_a_strong_cycle_sends_an_entropy_to_the_chain_rule(single_root):
    @jax.jit
    def is_inexact(arcs):
        arcs = crossing(arcs, single_root)._potentials()["arcs"][..., 0]
        weights, layout = Average(arcs, np.zeros_like(plain)), Layout(np.int32(10), single_root)
        return matrix_tree_averages._entropy_from_marginals(weights, layout)[1]

    plain = draw((11, 11), 5, 0.1).astype("f")
    assert not is_inexact(plain)
    assert not is_inexact(plain + 1e4)
    assert not is_inexact(masked(plain, "mixed"))
    plain[5, 9] = plain[9, 5] = 60
    assert is_inexact(plain)


@single_root_first
@pytest.mark.parametrize(
    "compiled", ["kernel", pytest.param("portable", marks=pytest.mark.exhaustive)], indirect=True
)
def test_samples_through_strong_cycles(compiled, single_root):
    count = 4000
    run = compiled(
        lambda arcs: crossing(arcs, single_root, LENGTHS).sample(jax.random.key(0), count),
        with_cycles(0),
    )
    for strength in 0, 25, 120:
        samples = np.asarray(run(arcs := with_cycles(strength)))
        for row, trees in rows(single_root):
            probs = np.exp(log_softmax(trees.total(arcs[row])))
            observed = (samples[:, row, None] == trees.trees).all(2).sum(0)
            assert observed[probs > 1e-9].sum() == count
            assert _goodness_of_fit(observed, probs * count) > 1e-4


@single_root_first
def test_tarjans_search_agrees_with_the_rounds(single_root, monkeypatch):
    """On the same arcs, both make the same subtractions in the same order."""
    arcs = np.concatenate([draw((20, 14, 14), 3, forbidden) for forbidden in (0, 0.5, 0.7)])
    arcs[20:30] = masked(arcs[20:30], "mixed")
    lengths = np.random.default_rng(0).integers(8, 14, len(arcs))

    def solved(arcs, length):
        usable = crossing(arcs, single_root, length)._potentials()["arcs"][..., 0]
        scores = usable * edmonds.headroom(len(arcs))
        return usable, edmonds.solve(scores, single_root, 1.0)

    both = on_kernels_and_portably(jax.vmap(solved), monkeypatch, arcs.astype("f"), lengths)
    (usable, in_turn), (_, in_rounds) = both
    assert_array_equal(in_turn.heads, in_rounds.heads)
    for ours, theirs in zip(in_turn[1:], in_rounds[1:], strict=True):
        assert_allclose(ours[usable > -np.inf], theirs[usable > -np.inf], atol=1e-7)


@pytest.mark.exhaustive
def test_a_second_derivative_takes_the_memory_of_a_first():
    def peak(loss):
        gradient = jax.jit(jax.grad(lambda arcs: loss(crossing(arcs, True)).sum()))
        plan = gradient.lower(np.zeros((4, 201, 201), "f")).compile().memory_analysis()
        return plan.temp_size_in_bytes

    assert peak(lambda dist: dist.marginals() ** 2) < 3 * peak(ss.DependencyCRF.log_partition)


@pytest.mark.exhaustive
def test_a_kernel_takes_thousands_of_nodes():
    """XLA treats large sums in other ways than small ones. Padding costs little here."""
    edges = np.zeros((4200, 4200), "f")
    marginals, change = jax.jvp(
        lambda edges: ss.SpanningTreeCRF(edges, lengths=5).marginals(), (edges,), (edges + 1,)
    )
    assert_allclose(marginals[:5, :5], np.triu(np.full((5, 5), 2 / 5), 1), atol=1e-6)
    assert_allclose(change[:5, :5], 0, atol=1e-6)

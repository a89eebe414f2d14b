"""Weights and reductions. The conformance suite checks each loss's value on every structure."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss

EMISSIONS = np.random.default_rng(0).normal(size=(3, 4, 5)).astype("f")
GOLD = np.random.default_rng(1).integers(5, size=(3, 4))

every_loss = pytest.mark.parametrize("loss", [ss.nll_loss, ss.perceptron_loss, ss.max_margin_loss])


def test_without_transitions_each_is_a_classifiers_loss():
    dist, right = ss.LinearChainCRF(EMISSIONS), np.eye(5)[GOLD]
    behind = EMISSIONS - (EMISSIONS * right).sum(2, keepdims=True)
    softmax = optax.softmax_cross_entropy(EMISSIONS, right)
    assert_allclose(ss.nll_loss(dist, GOLD), softmax.sum(1).mean(), rtol=1e-6)
    assert_allclose(ss.perceptron_loss(dist, GOLD), behind.max(2).sum(1).mean(), rtol=1e-6)
    hinge = (behind + 2.5 * (1 - right)).max(2)
    assert_allclose(ss.max_margin_loss(dist, GOLD, margin=2.5), hinge.sum(1).mean(), rtol=1e-6)
    known = np.arange(4) != 2
    partial = ss.nll_loss(dist, np.where(known, GOLD, ss.UNKNOWN), partial=True)
    assert_allclose(partial, softmax[:, known].sum(1).mean(), rtol=1e-6)


@every_loss
def test_weights_and_reductions(loss):
    dist, weights = ss.LinearChainCRF(EMISSIONS), np.array([2, 0, 0.5])
    weighted = weights * loss(dist, GOLD, reduction="none")
    for reduction, expected in ("none", weighted), ("sum", weighted.sum()):
        assert_allclose(loss(dist, GOLD, weights=weights, reduction=reduction), expected, rtol=1e-6)
    assert_allclose(loss(dist, GOLD, weights=weights), weighted.sum() / 2.5, rtol=1e-6)
    assert loss(dist, GOLD, weights=0) == 0


@every_loss
def test_an_impossible_example_is_infinite_and_has_no_gradient(loss):
    emissions = EMISSIONS.copy()
    emissions[1, 0, GOLD[1, 0]] = -np.inf
    step = jax.value_and_grad(lambda e, w: loss(ss.LinearChainCRF(e), GOLD, weights=w))
    for weight in 0.0, 1.0:
        value, gradient = step(emissions, np.array([1, weight, 1]))
        assert np.isinf(value) == bool(weight)
        assert np.isfinite(gradient).all()
        assert gradient.any((1, 2)).tolist() == [True, False, True]


@every_loss
def test_descent_learns_a_tree(loss):
    gold, arcs = np.array([3, 0, 2, 1]), np.zeros((5, 5), "f")
    slope = jax.jit(jax.grad(lambda arcs: loss(ss.DependencyCRF(arcs, projective=False), gold)))
    for _ in range(20):
        arcs -= 0.5 * slope(arcs)
    assert_array_equal(ss.DependencyCRF(arcs, projective=False).argmax(), gold)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reduction": "max"}, "reduction must be 'mean', 'sum' or 'none'"),
        ({"weights": [1, -1, 1]}, "weights must be finite and at least 0; got -1"),
        ({"weights": [1, 1]}, r"the loss has \[3\], weights has \[2\]"),
        ({"weights": np.ones((3, 1))}, r"weights must have shape \[3\]; got \[3, 1\]"),
        ({"margin": np.nan}, "margin must be finite"),
        ({"margin": [1, 1, 1]}, "margin must be one number"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ss.max_margin_loss(ss.LinearChainCRF(EMISSIONS), GOLD, **options)


def test_the_mean_of_a_million_losses_does_not_drift():
    dist, gold = ss.LinearChainCRF([[0.0, 0.5]]), np.zeros((1_000_000, 1), int)
    loss = ss.nll_loss(dist, gold, weights=np.full(len(gold), 0.7))
    assert_allclose(loss, np.logaddexp(0, 0.5), rtol=1e-6)

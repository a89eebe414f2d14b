import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss

LAYERS = {
    "perturb_and_marginals": ss.perturb_and_marginals,
    "straight_through_argmax": lambda dist, _: ss.straight_through_argmax(dist),
    "straight_through_sample": ss.straight_through_sample,
    "implicit_mle": ss.implicit_mle,
    "sparse_marginals": lambda dist, _: ss.sparse_marginals(dist),
}
HIDDEN_TREE = np.array([2, 0, 5, 5, 2])
KEY = jax.random.key(0)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_latent_tree_is_learnt(layer):
    """Each word's target is its head's input. The tree itself is never shown."""
    optimiser = optax.adam(0.1)

    def loss(arcs, key):
        input_key, layer_key = jax.random.split(key)
        inputs = jax.random.normal(input_key, (16, len(arcs)))
        outputs = inputs @ LAYERS[layer](ss.DependencyCRF(arcs), layer_key)
        return jnp.mean((outputs[:, 1:] - inputs[:, HIDDEN_TREE]) ** 2)

    @jax.jit
    def step(arcs, state, key):
        value, gradient = jax.value_and_grad(loss)(arcs, key)
        updates, state = optimiser.update(gradient, state)
        return arcs + updates, state, value

    arcs = jnp.zeros((6, 6))
    state, losses = optimiser.init(arcs), []
    assert np.sum(ss.DependencyCRF(arcs).argmax() != HIDDEN_TREE) >= 2
    for key in jax.random.split(KEY, 150):
        arcs, state, value = step(arcs, state, key)
        losses.append(value)
    assert_array_equal(ss.DependencyCRF(arcs).argmax(), HIDDEN_TREE)
    assert np.mean(losses[-20:]) < np.mean(losses[:5]) / 5


@pytest.mark.parametrize("layer", ["straight_through_argmax", "straight_through_sample"])
def test_straight_through_is_discrete_with_the_slope_of_the_softmax(layer):
    scores, slope = np.random.default_rng(0).normal(size=(2, 4, 3)).astype("f")
    dist = ss.LinearChainCRF(scores)
    value, pull = jax.vjp(lambda s: LAYERS[layer](ss.LinearChainCRF(s), KEY), scores)
    assert_array_equal(value, np.eye(3)[dist.sample(KEY) if "sample" in layer else dist.argmax()])
    assert_allclose(pull(slope), jax.vjp(jax.nn.softmax, scores)[1](slope), atol=1e-6)


def test_on_one_word_cold_noise_draws_from_the_softmax():
    probs = np.array([0.2, 0.0, 0.5, 0.3])
    dist = ss.LinearChainCRF(jnp.log(np.broadcast_to(probs, (10_000, 1, 4))))
    for drawn in ss.perturb_and_marginals(dist, KEY, temperature=0.01), ss.implicit_mle(dist, KEY):
        assert_allclose(drawn.mean((0, 1)), probs, atol=0.02)
        assert not drawn[..., 1].any()
    assert_allclose(ss.perturb_and_marginals(dist, KEY, noise=0), dist.marginals(), atol=1e-6)


def test_on_one_word_sparse_marginals_project_onto_the_simplex():
    scores, slope = np.random.default_rng(0).normal(size=(2, 50, 1, 6)).astype("f")
    ours = jax.vjp(lambda s: ss.sparse_marginals(ss.LinearChainCRF(s)), scores)
    theirs = jax.vjp(jax.vmap(optax.projections.projection_simplex), scores)
    assert_allclose(ours[0], theirs[0], atol=1e-6)
    assert_allclose(ours[1](slope), theirs[1](slope), atol=1e-5)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (ss.perturb_and_marginals, {"temperature": 0}, "temperature must be finite and above 0"),
        (ss.perturb_and_marginals, {"noise": -1}, "noise must be finite and at least 0"),
        (ss.implicit_mle, {"step_size": 0}, "step_size must be finite and above 0"),
    ],
)
def test_mistakes_are_named(estimator, options, message):
    with pytest.raises(ValueError, match=message):
        estimator(ss.LinearChainCRF(np.zeros((2, 2))), KEY, **options)

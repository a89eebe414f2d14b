import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.models import training
from semistruct.models.buckets import Batch, Buckets, Example
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.features import Vocabulary
from semistruct.models.networks import Network

BUCKETS = Buckets([Example(np.zeros((n, 1), int), np.ones(n, int)) for n in (1, 2, 3)], 3, 1)


class Bias(Network):
    def __init__(self, initial=0.0):
        self.bias = nnx.Param(jnp.full(2, initial))

    def __call__(self, batch, noise=None):
        shape = (*batch.targets.shape, 2)
        jitter = 0 if noise is None else noise.normal(shape)
        return ss.LinearChainCRF(jnp.zeros(shape) + self.bias[...] + jitter, lengths=batch.lengths)


def train(network, seed=0, **options):
    return training.train(network, BUCKETS, epochs=3, learning_rate=0.1, seed=seed, **options)


def test_the_best_epoch_is_kept():
    network, seen = Bias(), []

    def dev_score():
        seen.append(np.array(network.bias[...]))
        return [1, 5, 2][len(seen) - 1]

    assert train(network, dev_score=dev_score) == 5
    assert seen[0][1] < seen[1][1] < seen[2][1]
    assert_array_equal(network.bias[...], seen[1])


def test_the_seed_settles_the_result():
    networks = [Bias(), Bias(), Bias()]
    for network, seed in zip(networks, [0, 0, 1], strict=True):
        train(network, seed)
    first, again, other = (network.bias[...].tolist() for network in networks)
    assert first == again != other


def test_a_loss_that_is_not_finite_stops_training():
    with pytest.raises(FloatingPointError, match="nan at step 1"):
        train(Bias(np.nan))


def test_the_encoder_sees_both_sides_and_no_padding():
    vocabulary = Vocabulary.of("aabbcc")
    encoder = Encoder(vocabulary, EncoderConfig(embedding=4, hidden=3), nnx.Rngs(0))
    features = np.array([vocabulary.encode(text) for text in ["abca", "abcb", "bbca", "abaa"]])
    vectors = encoder(Batch(features, None, np.full(4, 3)), None)
    assert_allclose(vectors[0, :3], vectors[1, :3], atol=1e-7)
    assert not np.allclose(vectors[0, 1], vectors[2, 1])
    assert not np.allclose(vectors[0, 1], vectors[3, 1])

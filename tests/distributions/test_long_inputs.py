"""Long inputs on which a factor common to all the states does not help, and shared arrays."""

import jax
import numpy as np
import pytest
from hmmlearn import hmm
from numpy.testing import assert_allclose

import semistruct as ss
from tests.distributions.conformance.long_inputs import check_against_float64

STATES = 5
with np.errstate(divide="ignore"):
    FIRST = np.log(np.eye(STATES)[0]).astype("f")
    ONWARD = np.log(0.999 * np.eye(STATES) + 0.001 * np.eye(STATES, k=1)).astype("f")


def twice_through(frames, seed):
    """The best path must trail far behind the leading state through much of the first pass."""
    means = 3.0 * np.arange(STATES)
    observed = np.tile(np.repeat(means, frames // (2 * STATES)), 2)
    observed += np.random.default_rng(seed).normal(size=frames)
    return (-((observed[:, None] - means) ** 2) / 2 - 0.9).astype("f")


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda emissions: ss.HMM(FIRST, ONWARD, emissions), id="hmm"),
        pytest.param(
            lambda emissions: ss.HMM(FIRST, ONWARD, emissions, parallel=True),
            id="parallel",
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            lambda emissions: ss.CTC(emissions, [1, 2, 3, 4], normalise=False),
            id="ctc",
        ),
        pytest.param(lambda emissions: ss.AlignmentCRF.warping(emissions), id="dtw"),
    ],
)
def test_a_state_that_trails_and_wins_in_the_end(build):
    check_against_float64(build, twice_through(20_000, 0), twice_through(20_000, 0) * 0.999)


def test_the_best_path_of_a_long_left_to_right_model_is_not_certain():
    emissions = twice_through(20_000, 1)
    dist = ss.HMM(FIRST, ONWARD, emissions)
    with jax.enable_x64():
        exact = ss.HMM(FIRST, ONWARD, emissions.astype(float))
        expected = float(exact.log_prob(dist.argmax()))
    assert expected < -0.1
    assert_allclose(dist.log_prob(dist.argmax()), expected, atol=4 * np.spacing(-dist.max_score()))


@pytest.mark.parametrize("shape", [(1, 2_000_000), (200_000, 10)], ids=["long", "wide"])
@pytest.mark.parametrize("stray", [-np.inf, 0])
def test_a_shared_array_counts_every_move(shape, stray):
    """Two tags are uniform. A third that can follow only itself sends the sums to log space."""
    transitions = np.array([[0.1, 0.1, -np.inf], [0.1, 0.1, -np.inf], [-np.inf, -np.inf, stray]])
    dist = ss.LinearChainCRF(np.zeros((*shape, 3), "f"), transitions, start=[0, 0, -np.inf])
    counts, moves = dist.expected_counts()["transitions"], shape[0] * (shape[1] - 1)
    assert_allclose(counts[:2, :2], moves / 4, rtol=2e-5)


def test_a_wide_batch_of_segmentations_counts_every_move():
    dist = ss.SemiMarkovCRF(np.zeros((1_000_001, 2, 1, 2), "f"), np.log([[0.1, 0.2], [0.3, 0.4]]))
    counts = dist.expected_counts()
    assert_allclose(counts["transitions"] / 1_000_001, [[0.1, 0.2], [0.3, 0.4]], rtol=2e-5)
    assert_allclose(counts["segments"][-1, :, 0], [[0.3, 0.7], [0.4, 0.6]], rtol=1e-5)


def test_baum_welch_on_ten_million_symbols():
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random(10_000_000) < 0.1) % 2
    symbols = np.where(rng.random(len(states)) < 0.2, 1 - states, states)
    start = (
        np.array([0.5, 0.5]),
        np.array([[0.9, 0.1], [0.1, 0.9]]),
        np.array([[0.8, 0.2], [0.2, 0.8]]),
    )
    peer = hmm.CategoricalHMM(2, n_iter=1, init_params="", implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = start
    peer.fit(symbols[:, None])
    model, likelihoods = ss.CategoricalHMM(*map(np.log, start)).baum_welch(symbols, steps=1)
    assert_allclose(np.exp(model.transitions), peer.transmat_, atol=2e-5)
    assert_allclose(np.exp(model.emissions), peer.emissionprob_, atol=2e-5)
    assert_allclose(likelihoods[0], peer.monitor_.history[0], rtol=1e-6)

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import semistruct as ss

EMISSIONS = np.zeros((2, 3, 4))
CHAIN = ss.LinearChainCRF(EMISSIONS)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda: ss.LinearChainCRF(EMISSIONS, np.zeros((3, 3))),
            r"transitions must have shape \[..., K, K\] = \[..., 4, 4\]; got \[3, 3\]",
        ),
        (
            lambda: ss.LinearChainCRF(EMISSIONS, step_transitions=np.zeros((3, 4, 4))),
            r"step_transitions must have shape \[..., n-1, K, K\] = \[..., 2, 4, 4\]",
        ),
        (lambda: ss.LinearChainCRF(np.zeros((3, 0))), "emissions must cover at least one tag"),
        (lambda: ss.LinearChainCRF([[0.0], [0.0, 1.0]]), "emissions must be a rectangular array"),
        (lambda: ss.LinearChainCRF(None), "emissions must be an array of numbers"),
        (lambda: ss.LinearChainCRF(EMISSIONS > 0), "emissions must hold real log-scores"),
        (lambda: ss.LinearChainCRF(EMISSIONS, mask=[0, 0, -np.inf]), "mask must hold 1 to keep"),
        (lambda: ss.LinearChainCRF(EMISSIONS, mask=[1, 1]), r"mask must have shape \[..., n\]"),
        (lambda: ss.TreeCRF(EMISSIONS), r"spans must have shape \[..., n, n, L\]"),
        (lambda: ss.DependencyCRF(EMISSIONS), r"arcs must have shape \[..., n\+1, n\+1\]"),
        (lambda: ss.DependencyCRF(np.zeros((4, 4)), lengths=4), "lengths must be from 0 to 3"),
        (
            lambda: ss.LinearChainCRF(EMISSIONS, lengths=[2, 2, 1]),
            r"Read emissions \[2, 3, 4\] as \[..., n, K\]. Batch axes come first",
        ),
        (lambda: ss.DependencyCRF(np.eye(3)).score([2, 0, 2]), "a row and a column for the root"),
        (lambda: CHAIN.score(np.zeros(3)), r"got float64; cast it with .astype\(int\)"),
        (lambda: CHAIN.score(["O", "B", "I"]), "got text; number the names first"),
        (lambda: ss.PCFG([0.0], np.zeros((1, 2, 2)), EMISSIONS), r"rules .* = \[..., 1, 5, 5\]"),
        (lambda: CHAIN.log_prob([0, -100, 0]), r"got -100 at \[0, 1\]; use condition"),
        (lambda: CHAIN.condition([0, 4, 0]), "partial must be from 0 to 3"),
        (lambda: CHAIN.score(np.zeros((5, 3), int)), r"distribution has \[2\], tags has \[5\]"),
        (lambda: CHAIN.condition(), "needs a partial structure, or a mask"),
        (lambda: CHAIN.condition(EMISSIONS > 0), "pass a mask of parts as allowed="),
        (lambda: CHAIN.condition(allowed=EMISSIONS - 1), "allowed must hold 1 to allow"),
        (lambda: CHAIN.tilt(np.zeros((3, 5))), r"bonus must have shape \[..., n, K\]"),
        (lambda: CHAIN.expectation(), "expectation needs a feature"),
        (lambda: CHAIN.expectation(arcs=EMISSIONS), "arcs is not one of the scores: emissions"),
        (lambda: CHAIN.with_temperature(0), "temperature must be finite and above 0; got 0"),
        (lambda: CHAIN.sample(0), "key must be a random key"),
        (lambda: CHAIN.sample(jax.random.split(jax.random.key(0))), "key must be a single key"),
        (lambda: CHAIN.sample(jax.random.key(0), (-1,)), "sample_shape must be a size"),
        (
            lambda: CHAIN.kl_divergence(ss.TreeCRF(np.zeros((3, 3, 4)))),
            "q must be a LinearChainCRF",
        ),
        (lambda: CHAIN.kl_divergence(ss.LinearChainCRF(np.zeros((3, 5)))), "q must have the sizes"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.filterwarnings("error")
def test_probabilities_for_scores_draw_a_warning():
    tables = [0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.1]] * 3
    with pytest.warns(UserWarning, match="initial and transitions sums to 1") as caught:
        ss.HMM(*tables)
    assert caught[0].filename == __file__
    ss.HMM(*map(np.log, tables))
    ss.LinearChainCRF(np.eye(5), np.eye(5))
    ss.LinearChainCRF([[0.8, 0.2], [0.1, 0.9]])


def test_raw_and_typed_keys_draw_alike():
    assert_array_equal(
        CHAIN.sample(jax.random.PRNGKey(1), 5), CHAIN.sample(jax.random.key(1), (5,))
    )


def test_an_empty_batch_gives_empty_results():
    dist = ss.LinearChainCRF(np.zeros((0, 3, 4)), np.zeros((4, 4)), lengths=[])
    assert (dist.log_partition().shape, dist.argmax().shape) == ((0,), (0, 3))


def test_float32_stays_float32_when_float64_is_on():
    with jax.enable_x64():
        for dist in (
            ss.LinearChainCRF(np.zeros((3, 2), "f"), np.eye(2, dtype="f")),
            ss.DependencyCRF(np.eye(3, dtype="f")),
        ):
            best, scores = dist.top_k(2)
            results = (
                dist.log_prob(dist.sample(jax.random.key(0))),
                dist.entropy(),
                dist.marginals(),
                scores,
            )
            assert {result.dtype.name for result in results} == {"float32"}
            assert best.dtype == dist.argmax().dtype == np.int32

"""The kernels for chains, spanning trees and walks, in a checked build, on any scores."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct.engines.native import call
from tests.engines.both_forms import native_calls, on_kernels_and_portably

pytestmark = pytest.mark.slow

KEY, LENGTHS = jax.random.key(0), np.array([7, 3, 1, 0, 5, 7], np.int32)
SCALES = np.float32([1, 1, 1, 1, 60, 1])


def chain(scores, lengths):
    return ss.LinearChainCRF(scores[:, :7], scores[:, 7:], lengths=lengths)


def spanning(scores, lengths):
    return ss.DependencyCRF(scores, lengths=lengths, projective=False)


def tree(scores, lengths):
    return ss.TreeCRF(scores, lengths=lengths)


def decoded(dist):
    return dist.argmax(), dist.sample(KEY, 3).swapaxes(0, 1), dist.top_k(3)[0].swapaxes(0, 1)


# By name: a distribution, one example's shape, and what is asked of it.
CASES = {
    "few tags": (chain, (10, 3), lambda d: (d.marginals(), d.filter(), d.argmax())),
    "many tags": (chain, (28, 21), lambda d: (d.marginals(), d.log_filter(), d.argmax())),
    "spanning": (spanning, (8, 8), lambda d: (d.marginals(), *decoded(d))),
    "walks": (
        tree,
        (7, 7, 2),
        lambda d: (*decoded(d), d.sample_without_replacement(KEY, 3).swapaxes(0, 1)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_wild_examples_stay_in_their_buffers_and_spoil_no_other(name, monkeypatch):
    build, shape, ask = CASES[name]
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(len(LENGTHS), *shape)).astype("f")
    scores = (scores.T * SCALES).T

    def answers(scores, lengths):
        return ask(build(scores, lengths))

    with call.is_checked(True):
        ours, expected = on_kernels_and_portably(answers, monkeypatch, scores, LENGTHS)
        for found, wanted in zip(ours, expected, strict=True):
            for row, scale in enumerate(SCALES):
                assert_allclose(found[row], wanted[row], rtol=1e-5, atol=2e-6 * scale)
        run = jax.jit(answers)
        for share in (0.02, 0.2, 1) * 8:
            junk = rng.choice(
                np.float32([np.nan, np.inf, -np.inf, 3e38, -3e38]), rng.integers(1, 3)
            )
            wild = np.where(
                rng.random(scores.shape) < share, rng.choice(junk, scores.shape), scores
            )
            lengths = rng.choice(np.int32([7, 7, 7, 4, -1, 8, 2**31 - 1, -(2**31)]), len(LENGTHS))
            wild[0], lengths[0] = scores[0], LENGTHS[0]
            for found, wanted in zip(run(wild, lengths), ours, strict=True):
                assert_allclose(found[0], wanted[0], atol=2e-6)


@pytest.mark.parametrize("name", ["spanning", "walks"])
def test_other_shapes_compile_no_kernel(name):
    build, shape, ask = CASES[name]
    names = []
    for batch, more in (6, 0), (1, 30):
        scores = jax.ShapeDtypeStruct((batch, shape[0] + more, shape[1] + more, *shape[2:]), "f")
        text = jax.jit(lambda scores: ask(build(scores, None))).lower(scores).as_text()
        names.append(set(native_calls(text)))
    assert len(names[0]) > 2
    assert names[0] == names[1]

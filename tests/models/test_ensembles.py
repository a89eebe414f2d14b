from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct.corpus import Sentence
from semistruct.models import ensembles, recipes
from semistruct.models.checkpoints import Checkpoint
from semistruct.models.storage import Fixed
from tests.models.bias import Bias, train


class Chain(nnx.Module):
    def __init__(self, rngs):
        self.emissions = nnx.Param(rngs.normal((3, 2)))
        self.transitions = Fixed(jnp.array([[0.5, -jnp.inf], [0, 1]]))

    def __call__(self):
        return ss.LinearChainCRF(self.emissions[...], self.transitions[...], lengths=3)


def test_members_predict_by_the_geometric_mean_of_their_probabilities():
    paths = np.array([*product(range(2), repeat=3)])
    apart, together = nnx.Rngs(0), nnx.Rngs(0)
    expected = np.prod([np.exp(Chain(apart)().log_prob(paths)) for _ in range(3)], 0) ** (1 / 3)
    ensemble = ensembles.built(lambda: Chain(together), 3)
    assert (ensemble.emissions.shape, ensemble.transitions.shape) == ((3, 3, 2), (2, 2))
    found = ensembles.mean_of(Chain.__call__, ensemble, 3).log_prob(paths)
    assert_allclose(np.exp(found), expected / expected.sum(), atol=1e-6)


def pair(*initials):
    ensemble = ensembles.built(map(Bias, initials).__next__, 2)
    ensemble.members = 2
    return ensemble


@pytest.mark.slow
def test_members_learn_apart_with_their_own_noise_and_resume(tmp_path):
    def stop(at):
        if at.step == 3:
            raise KeyboardInterrupt

    first, second = train(pair(0, 0))
    assert first != second
    assert all(row[0] > row[1] for row in (first[1], second[1]))
    checkpoint = Checkpoint(tmp_path, "run")
    with pytest.raises(KeyboardInterrupt):
        train(pair(0, np.array([3, -3])), report=stop, checkpoint=checkpoint)
    same, other = train(pair(0, np.array([3, -3])), checkpoint=checkpoint)
    assert same == first
    assert other != second


@pytest.mark.parametrize(("words", "members", "grafts"), [(10**4, 4, 0.25), (10**6, 2, 0)])
def test_a_small_treebank_gets_more_members_and_more_noise(words, members, grafts):
    corpus = [Sentence.from_forms(["a"] * 100)] * (words // 100)
    recipe = recipes.GRAPH_PARSING.for_corpus(corpus)
    assert (recipe.members, recipe.grafts) == (members, grafts)
    assert (recipe.encoder.dropout > recipes.GRAPH_PARSING.encoder.dropout) == (grafts > 0)

"""Calls outside `jit`: the sizes that they are padded to, and what is compiled for them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct.distributions.shared.padding import Padding
from tests.recurrences.examples import NUSSINOV, PAIR_HMM


def padding_of(batch, words):
    like = ss.DependencyCRF(np.zeros((1, 1)))
    arcs = jax.ShapeDtypeStruct((batch, words + 1, words + 1), "float32")
    return Padding.of(like._replace(arcs=arcs), True, True)


def test_short_sentences_share_two_sizes():
    assert {padding_of(1, words).padded_sizes["n"] for words in range(25)} == {16, 24}


@given(st.integers(1, 100), st.integers(33, 600))
def test_padding_adds_little_to_a_large_input(batch, words):
    padding = padding_of(batch, words)
    assert padding.padded_batch[0] >= batch
    assert padding.padded_sizes["n"] >= words
    work = 4 * padding.padded_batch[0] * padding.padded_sizes["n+1"] ** 3
    assert work <= max(1.21 * 4 * batch * (words + 1) ** 3, 2**21)


def test_a_head_in_the_padding_is_still_out_of_range():
    with pytest.raises(ValueError, match=r"from 0 to 3 outside padding; got 4 at \[1\]"):
        ss.DependencyCRF(np.zeros((4, 4))).score([0, 4, 1])


def test_a_gradient_outside_jit_is_padded_too(caplog):
    def slopes(words):
        spans = np.zeros((3, words, words, 1), "f")
        return jax.grad(lambda spans: ss.TreeCRF(spans).log_partition().sum())(spans)

    slopes(5)
    with jax.log_compiles():
        assert_allclose(slopes(7).sum((1, 2, 3)), 13, rtol=1e-6)
    assert not [message for message in caplog.messages if "evaluate" in message]


def test_a_distribution_from_outside_may_be_used_under_a_transformation():
    dist = ss.TreeCRF(np.zeros((3, 3, 1)))
    for transform in jax.jit, jax.grad:
        assert_allclose(transform(lambda x: x * dist.log_partition())(1.0), np.log(2), rtol=1e-6)


def test_one_program_serves_mild_and_sharp_scores():
    arcs = np.zeros((4, 4), "f")
    for strength in 1, 200:
        arcs[2, 3] = arcs[3, 2] = strength
        dist = ss.DependencyCRF(arcs, projective=False)
        assert_allclose(
            dist.log_partition(), np.logaddexp(strength + np.log(6), np.log(3)), rtol=1e-6
        )


def test_a_recurrence_is_padded_and_can_be_serialised():
    rng = np.random.default_rng(0)
    dist = NUSSINOV(unpaired=rng.normal(size=(3, 5)), pair=rng.normal(size=(5, 5)))

    def questions(dist):
        return dist.marginals(), dist.sample(jax.random.key(0), 20)

    loaded = jax.export.deserialize(jax.export.export(jax.jit(questions))(dist).serialize())
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), questions(dist), loaded.call(dist))


def test_rules_whose_derivations_double_with_each_step_are_not_padded():
    doubling = ss.Recurrence("F[0] += 1; F[t+1] += F[t] * F[t] * w[t]", goal="F[n]", w="n")
    assert doubling(w=np.zeros(3)).argmax()["w"].tolist() == [4, 2, 1]
    assert not doubling(w=np.zeros(3))._may_pad()
    weights = {"move": (3, 3), "both": (2, 4), "source": 2, "target": 4, "end": 3}
    assert PAIR_HMM(**{name: np.zeros(shape) for name, shape in weights.items()})._may_pad()

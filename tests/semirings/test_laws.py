import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import semistruct as ss
from semistruct.semirings import values
from semistruct.semirings.entropy import Divergence
from semistruct.semirings.wide import Wide
from tests.user_semiring import Moments

SEMIRINGS = [
    *(kind() for kind in (ss.Log, ss.Max, ss.Prob, ss.Entropy, ss.Count, ss.Boolean, Wide)),
    ss.Expectation(),
    *(ss.KBest(k) for k in (1, 2, 7)),
    Divergence(relative=True),
    Divergence(relative=False),
    Moments(1.0),
]
SCORES = st.floats(-5, 5, width=32) | st.sampled_from([-np.inf, 0.0, 1.0])


@jax.jit
def both_sides(semiring, scores, other_scores):
    if isinstance(semiring, Divergence):
        lifted = semiring.lift_pair(scores, other_scores)
    else:
        lifted = semiring.lift(scores)
    # Sums of several parts, since single parts have no entropy and only one of k scores.
    a, b, c = (values.index(semiring.sum(lifted, 1), i) for i in range(3))
    zero, one = values.full_like(a, semiring.zero()), values.full_like(a, semiring.one())
    times = semiring.times

    def plus(*terms):
        return semiring.sum(values.stack(terms), 0)

    laws = {
        "plus commutes": (plus(a, b), plus(b, a)),
        "plus associates": (plus(plus(a, b), c), plus(a, plus(b, c))),
        "sum is repeated plus": (plus(a, b, c), plus(plus(a, b), c)),
        "zero adds nothing": (plus(a, zero), a),
        "times commutes": (times(a, b), times(b, a)),
        "times associates": (times(times(a, b), c), times(a, times(b, c))),
        "one changes nothing": (times(a, one), a),
        "zero annihilates": (plus(times(a, zero), b), b),
        "times distributes": (times(a, plus(b, c)), plus(times(a, b), times(a, c))),
        "-inf is zero": (plus(semiring.lift(jnp.float32(-jnp.inf)), b), b),
        "dot": (
            semiring._dot(values.stack([a, b]), values.stack([c, a])),
            plus(times(a, c), times(b, a)),
        ),
    }
    laws["product"] = semiring._product(values.stack([a, b, c])), times(times(a, b), c)
    if type(semiring).divide is not ss.Semiring.divide and not isinstance(semiring, Divergence):
        laws["divide undoes times"] = semiring.divide(times(a, plus(b, one)), plus(b, one)), a
        laws["zero over zero"] = plus(semiring.divide(zero, zero), b), b
    vector, factor = semiring._factor_out(values.stack([a, b, c]))
    if factor is not None:
        laws["factoring out"] = times(semiring.sum(vector, 0), factor), plus(a, b, c)
    return [{law: semiring.lower(sides[i]) for law, sides in laws.items()} for i in (0, 1)]


@pytest.mark.parametrize("semiring", SEMIRINGS, ids=repr)
@given(*[arrays(np.float32, (3, 3), elements=SCORES, fill=st.nothing())] * 2)
def test_laws(semiring, scores, other_scores):
    left, right = both_sides(semiring, scores, other_scores)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(left))
    chex.assert_trees_all_close(left, right, rtol=1e-5, atol=2e-5)


def test_zero_beats_an_overflow():
    assert ss.LinearChainCRF([[100.0, 0], [-np.inf, -np.inf]]).evaluate(ss.Prob()) == 0


def test_a_subclass_with_its_own_algebra_inherits_no_shortcut():
    class Bottleneck(ss.Max):
        def one(self):
            return jnp.inf

        def times(self, left, right):
            return jnp.minimum(left, right)

    class Largest(ss.Log):
        def sum(self, value, axis):
            return value.max(axis)

    dist = ss.LinearChainCRF([[1.0, 5], [7, 3], [4, 6]], np.full((2, 2), 9.0))
    assert dist.evaluate(Bottleneck()) == 5
    assert dist.evaluate(Largest()) == 5 + 7 + 6 + 18
    assert ss.DependencyCRF(np.full((4, 4), 2.0)).evaluate(Bottleneck()) == 2


def test_a_semiring_with_division_runs_on_spanning_trees():
    class Squares(ss.Prob):
        def times(self, left, right):
            return left * right

        def lift(self, scores):
            return jnp.exp(2 * scores)

    class WithDivision(Squares):
        def divide(self, left, right):
            return left / jnp.where(right == 0, 1, right)

    dist = ss.DependencyCRF(np.random.default_rng(0).normal(size=(5, 5)), projective=False)
    expected = np.exp(dist.with_temperature(0.5).log_partition())
    np.testing.assert_allclose(dist.evaluate(WithDivision()), expected, rtol=1e-5)
    with pytest.raises(ss.IntractableError, match="Squares, which has no `divide`"):
        dist.evaluate(Squares())


def test_misuse_is_named():
    dist = ss.LinearChainCRF(np.zeros((2, 2)))
    with pytest.raises(TypeError, match=r"an instance such as ss\.Log\(\)"):
        dist.evaluate(ss.Log)
    for k in 0, 2.5:
        with pytest.raises(ValueError, match="k must be a positive integer"):
            dist.top_k(k)

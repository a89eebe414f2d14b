"""Users' semirings on the kernels, with their gradients, against the plain engines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from tests.engines.both_forms import native_calls, on_kernels_and_portably
from tests.user_semiring import Moments


class Best(ss.Semiring):
    def zero(self):
        return -jnp.inf

    def one(self):
        return 0.0

    def times(self, left, right):
        return left + right

    def sum(self, value, axis):
        return value.max(axis)

    def lift(self, scores):
        return scores


class Soft(Best):
    """Its sum has an array in it, and a derivative of 0 / 0 where all its terms are zero."""

    def __init__(self, temperature):
        self.temperature = temperature

    def sum(self, value, axis):
        is_zero = value == -jnp.inf
        cooled = jnp.where(is_zero, -jnp.inf, jnp.where(is_zero, 0, value) / self.temperature)
        is_empty = is_zero.all(axis, keepdims=True)
        total = self.temperature * jax.nn.logsumexp(jnp.where(is_empty, 0, cooled), axis)
        return jnp.where(is_empty.squeeze(axis), -jnp.inf, total)


class Dual(ss.Semiring):
    """Z and the sum of weights times scores, along an axis of the value's own."""

    def zero(self):
        return jnp.zeros(2)

    def one(self):
        return jnp.array([1.0, 0.0])

    def times(self, left, right):
        cross = (left * right[..., ::-1]).sum(-1)
        return jnp.stack([left[..., 0] * right[..., 0], cross], -1)

    def sum(self, value, axis):
        return value.sum(axis)

    def lift(self, scores):
        weight = jnp.exp(scores - 1)
        return jnp.stack([weight, weight * jnp.where(scores == -jnp.inf, 0, scores)], -1)

    def lower(self, value):
        return value[1] / value[0]


def second_order(scores, lengths):
    return ss.DependencyCRF(scores[..., 0], siblings=scores, lengths=lengths, single_root=False)


def ctc(scores, lengths):
    return ss.CTC(scores, [1, 1, 2], lengths=lengths, label_lengths=lengths // 4)


def with_gaps(scores, lengths):
    gaps = scores[..., 0], scores[..., 0, :]
    return ss.AlignmentCRF.with_gaps(scores, *gaps, lengths=lengths, target_lengths=[5, 4, 2])


STRUCTURES = {
    "tree": (ss.TreeCRF, (11, 11, 2)),
    "dependency": (ss.DependencyCRF, (12, 12)),
    "second order": (second_order, (12, 12, 12)),
    "CTC": (ctc, (11, 4)),
    "gaps": (with_gaps, (11, 5)),
}
SEMIRINGS = {
    "best": lambda _: Best(),
    "soft": Soft,
    "dual": lambda _: Dual(),
    "entropy": lambda _: ss.Entropy(),
    "max": lambda _: ss.Max(),
}
IN_CI = {("tree", "soft"), ("gaps", "dual"), ("CTC", "entropy"), ("dependency", "best")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "semiring"),
    [
        pytest.param(*pair, marks=[] if pair in IN_CI else pytest.mark.exhaustive)
        for pair in ((a, b) for a in STRUCTURES for b in SEMIRINGS)
    ],
)
def test_values_and_gradients(structure, semiring, monkeypatch):
    kind, shape = STRUCTURES[structure]
    scores = np.random.default_rng(0).normal(size=(3, *shape)).astype("f")
    weights = np.array([1, -2, 3], "f")

    def loss(scores, temperature):
        found = kind(scores, lengths=np.array([11, 6, 2])).evaluate(
            SEMIRINGS[semiring](temperature)
        )
        return found @ weights, found

    both = on_kernels_and_portably(jax.grad(loss, (0, 1), has_aux=True), monkeypatch, scores, 0.7)
    on_kernels, plain = map(jax.tree.leaves, both)
    assert np.abs(plain[0]).max() > 0.1
    for ours, theirs in zip(on_kernels, plain, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=2e-5, equal_nan=False)


def test_a_textbook_log_semiring_gives_the_marginals():
    class Textbook(Best):
        def sum(self, value, axis):
            return jax.nn.logsumexp(value, axis)

    spans = np.random.default_rng(0).normal(size=(7, 7, 1)).astype("f")
    slopes = jax.grad(lambda spans: ss.TreeCRF(spans).evaluate(Textbook()))(spans)
    is_span = np.triu(np.ones((7, 7), bool))
    assert_allclose(slopes[is_span], ss.TreeCRF(spans).marginals()[is_span], atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "complex64", "uint8", "int32"])
def test_values_of_any_type(dtype):
    class Typed(ss.Prob):
        def lift(self, scores):
            return (scores > -jnp.inf).astype(dtype)

    dist = ss.TreeCRF(np.zeros((6, 6, 1)))
    assert dist.engine(Typed()) == (
        "kernel" if "int" in dtype else f"plain: Typed uses the type {dtype}"
    )
    assert dist.evaluate(Typed()) == 42


def test_a_distribution_says_which_engine_runs(monkeypatch):
    class Sorted(Best):
        def sum(self, value, axis):
            return jnp.take(jnp.sort(value, axis), -1, axis)

    class Long(Dual):
        def lift(self, scores):
            return jnp.stack([scores] * 17, -1)

    tree = ss.TreeCRF(np.ones((2, 4, 4, 1)))
    for semiring in None, Best(), Dual(), Moments(jnp.ones(())), ss.Boolean(), ss.Entropy():
        assert tree.engine(semiring) == "kernel"
    assert tree.engine(Sorted()) == "plain: Sorted uses sort"
    assert tree.evaluate(Sorted()).tolist() == [7, 7]
    assert tree.engine(Soft(jax.random.key(0))) == "plain: Soft holds a random key"
    assert "over 16 numbers" in tree.engine(Long())
    assert ss.LinearChainCRF(np.ones((3, 2)), np.ones((2, 2))).engine() == "chain products"
    for tags, way in (2, "kernel"), (30, "plain"):
        chain = ss.LinearChainCRF(np.ones((4, tags)), step_transitions=np.ones((3, tags, tags)))
        text = jax.jit(lambda dist: dist.log_partition()).lower(chain).as_text()
        assert chain.engine().startswith(way)
        assert bool(native_calls(text)) == (way == "kernel")
    monkeypatch.setenv("SEMISTRUCT_KERNELS", "0")
    assert tree.engine().startswith("plain: kernels are off")


def test_only_a_true_copy_of_log_gets_its_kernel():
    class Textbook(Best):
        def sum(self, value, axis):
            return jax.nn.logsumexp(value, axis)

    class FiniteZero(Textbook):
        def zero(self):
            return -1e9

    def kernels(semiring):
        run = jax.jit(lambda spans: ss.TreeCRF(spans).evaluate(semiring))
        return native_calls(run.lower(np.zeros((4, 4, 1))).as_text())

    assert kernels(Textbook()) == kernels(ss.Log())
    for other in FiniteZero(), Best(), Soft(1.0):
        assert kernels(other) not in ([], kernels(ss.Log()))

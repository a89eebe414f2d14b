"""What runs off a CPU: it has no branch in a loop, and gives the answers that a CPU does."""

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import semistruct as ss
from benchmarks import lowered
from benchmarks.tasks import TASKS, Task, normal
from semistruct.engines.common import lazy


def gradient(method):
    def total(dist):
        return sum(leaf.sum() for leaf in jax.tree.leaves(getattr(dist, method)()))

    return jax.grad(total, allow_int=True)


METHODS = {
    "log Z": lambda dist: dist.log_partition(),
    "gradient": gradient("log_partition"),
    "marginals": lambda dist: dist.marginals(),
    "entropy": lambda dist: dist.entropy(),
    "argmax": lambda dist: dist.argmax(),
    "sample": lambda dist: dist.sample(jax.random.key(0)),
    "distinct": lambda dist: dist.sample_without_replacement(jax.random.key(0), 2),
    "top_k": lambda dist: dist.top_k(2),
    "max_marginals": lambda dist: dist.max_marginals(),
}
# Past 256 steps, a sequence's products test their anchors too.
SIZES = dict.fromkeys(TASKS, 5) | {"chain": 300, "semi-Markov": 300, "CTC": 300}
QUICK = {("semi-Markov", "gradient", True), ("lexicalised CKY", "sample", False)}


@pytest.mark.parametrize(
    ("name", "method", "is_batched"),
    [
        pytest.param(*case, marks=[] if case in QUICK else pytest.mark.exhaustive)
        for name in TASKS
        for method in METHODS
        for case in [(name, method, True), (name, method, False)]
    ],
)
def test_no_branch_runs_in_a_loop(name, method, is_batched):
    task, n = TASKS[name], SIZES[name]
    arrays = [*task.arrays(2, n), np.full(2, n)]
    arrays = [a if is_batched or len(a) != 2 else a[0] for a in arrays]

    def ask(*arrays):
        return METHODS[method](task.build(*arrays[:-1], lengths=arrays[-1]))

    try:
        assert lowered.course(ask, *arrays).branches_in_loops == 0
    except ss.IntractableError:
        assert name == "low-rank PCFG"


def as_accelerator(function):
    """`function`, compiled for this CPU with the branches that are meant for other devices."""

    def traced(*arrays):
        with pytest.MonkeyPatch.context() as patch, _is_patched(True):
            patch.setattr(lax, "platform_dependent", lambda *a, default, **_: default(*a))
            return jax.jit(lambda *a: function(*a)).lower(*arrays).compile()

    return traced


# It keeps the patched traces apart from all others.
_is_patched = jax.make_user_context(False)
SEGMENTS = Task(ss.SemiMarkovCRF, lambda b, n: [(b, n, 2, 3), (3, 3)], 1, 1)


def with_gradient(dist):
    return dist.log_partition(), gradient("log_partition")(dist)._scores()


def with_curvature(dist):
    squares = jax.grad(lambda d: (d.marginals() ** 2).sum(), allow_int=True)
    return squares(dist)._scores()


def by_other_semirings(dist):
    return dist.evaluate(ss.Expectation()), dist.max_score(), dist.sample(jax.random.key(0))


@pytest.mark.parametrize(
    ("task", "n", "ask"),
    [
        pytest.param(SEGMENTS, 5, with_gradient, marks=pytest.mark.slow),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                (SEGMENTS, 5, with_curvature),
                (SEGMENTS, 300, with_gradient),
                (SEGMENTS, 300, by_other_semirings),
                (TASKS["low-rank PCFG"], 5, with_gradient),
                (TASKS["PCFG"], 5, by_other_semirings),
            ]
        ),
    ],
)
def test_one_test_after_the_loop_gives_the_same_answers(task, n, ask):
    def answers(*arrays):
        return ask(task.build(*arrays, lengths=np.array([n, n - 2])))

    arrays = task.arrays(2, n)
    expected, actual = jax.jit(answers), as_accelerator(answers)(*arrays)
    for scale in 1, 200:
        scaled = [np.where(a < -1.5, -np.inf, scale * a) for a in arrays]
        pairs = zip(*(jax.tree.leaves(f(*scaled)) for f in (actual, expected)), strict=True)
        for ours, theirs in pairs:
            assert_allclose(ours, theirs, rtol=1e-5, atol=2e-5, equal_nan=False)


def test_a_lazy_call_is_traced_only_for_its_own_platform():
    def never(_):
        raise AssertionError

    def total(x):
        return lax.platform_dependent(cpu=lambda: x**2, default=lambda: lazy.call(never, x, x))

    (x,) = normal([(3,)])
    assert_allclose(jax.jit(jax.grad(lambda x: jax.vmap(total)(x).sum()))(x), 2 * x)

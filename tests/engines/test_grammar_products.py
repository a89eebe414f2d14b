"""The tuned paths for dense grammars, against the plain engine."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct.engines.portable import driver
from semistruct.engines.products import grammar_form, grammar_products
from tests.recurrences import examples

pytestmark = pytest.mark.usefixtures("grammars_by_products")


class PlainEntropy(ss.Entropy):
    """Only the built-in class itself is sent to a tuned path."""

    _may_unroll = False


def draw(shapes, scale, offset, forbidden):
    rng = np.random.default_rng(0)
    arrays = [offset + scale * rng.normal(size=shape).astype("f") for shape in shapes]
    return [np.where(rng.random(a.shape) < forbidden, -np.inf, a) for a in arrays]


def pcfg(root, rules, terminals, spans):
    return ss.PCFG(root, rules, terminals, spans=spans, lengths=np.array([6, 4, 1, 0]))


PCFG_SHAPES = [(3,), (3, 7, 7), (4, 6, 4), (4, 6, 6, 3)]
# The scale and the mean of the scores, and the share that is forbidden.
MILD = [(1, 0, 0), (1, 100, 0), (1, 0, 0.1)]
SHARP = [(10, 0, 0), (100, 0, 0.1), (1e6, 0, 0), (1, 0, 0.8)]


@pytest.mark.slow
def test_mild_scores_get_their_entropy_from_the_products(monkeypatch):
    """The fallback is made to give NaN, which sharp scores must then get."""
    nothing = ss.Entropy().lift(np.float32(np.nan))._replace(mean=np.float32(np.nan))
    exact = jax.jit(lambda *arrays: pcfg(*arrays).evaluate(PlainEntropy()))
    expected = [exact(*draw(PCFG_SHAPES, *kind)) for kind in MILD]
    monkeypatch.setattr(driver, "total", lambda *_: nothing)
    try:
        for kind, entropy in zip(MILD, expected, strict=True):
            actual = pcfg(*draw(PCFG_SHAPES, *kind)).entropy()
            assert_allclose(actual, entropy, rtol=2e-6 * (1 + kind[1] / 10), equal_nan=False)
        for kind in SHARP[1:3]:
            assert np.isnan(pcfg(*draw(PCFG_SHAPES, *kind)).entropy()[0])
    finally:
        jax.clear_caches()


def own_grammar(word, rule, root):
    return examples.GRAMMAR(word=word, rule=rule, root=root, lengths=np.array([6, 4, 1]))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("build", "shapes"), [(pcfg, PCFG_SHAPES), (own_grammar, [(3, 6, 4), (4, 4, 4), (4,)])]
)
def test_entropy_agrees_with_the_plain_engine(build, shapes):
    @jax.jit
    def entropies(*arrays):
        return build(*arrays).entropy(), build(*arrays).evaluate(PlainEntropy())

    for kind in MILD + SHARP:
        actual, expected = entropies(*draw(shapes, *kind))
        assert_allclose(actual, expected, rtol=2e-6 * (1 + kind[1] / 10), equal_nan=False)


@pytest.mark.slow
def test_a_grammar_leaves_the_fast_path_only_when_underflow_matters():
    """The root takes only the phrase that is `gap` nats behind the other over words 0 and 1."""

    @jax.jit
    def run(gap):
        rules = np.full((3, 4, 4), -np.inf, "f")
        rules[0, 1, 3] = rules[1, 3, 3] = rules[2, 3, 3] = 0
        spans = jax.numpy.zeros((3, 3, 3)).at[0, 1, 1].set(-gap)
        dist = ss.PCFG([0, -np.inf, -np.inf], rules, np.zeros((3, 1)), spans=spans)
        grammar, _ = grammar_form.as_grammar(dist._problem(dist._potentials()))
        fast = grammar_products._passes(*grammar_products.scaled(grammar), np.int32(3))
        return fast.is_inexact, dist.log_partition(), dist.marginals()

    for gap in 40, 70, 300:
        is_inexact, log_partition, marginals = run(gap)
        assert is_inexact == (gap > 40)
        assert_allclose(log_partition, -gap, rtol=1e-6)
        assert_allclose(marginals[0, 1, 1], 1, rtol=1e-5)
        assert np.count_nonzero(marginals) == 5

"""The tuned paths for chains, against the plain engine and the textbook."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.engines.products import chain_form, chain_products
from tests.engines.both_forms import on_kernels_and_portably

exhaustive = pytest.mark.exhaustive


def draw(words, tags, scale=1.0, forbidden=0.0, batch=4, seed=0):
    """Emissions, transitions, start and end scores."""
    rng = np.random.default_rng(seed)
    shapes = (batch, words, tags), (tags, tags), (tags,), (tags,)
    arrays = [scale * rng.normal(size=shape).astype("f") for shape in shapes]
    return [np.where(rng.random(a.shape) < forbidden, -np.inf, a) for a in arrays]


def crf(arrays, lengths=None):
    emissions, transitions, start, end = arrays
    return ss.LinearChainCRF(emissions, transitions, start=start, end=end, lengths=lengths)


@pytest.mark.parametrize("tags", [3, 11, *(pytest.param(k, marks=exhaustive) for k in (1, 8, 40))])
def test_viterbi_finds_the_path_of_the_walk(tags):
    """Whole scores make exact ties, which both break in the same way."""
    lengths = np.array([20, 7, 1, 0])

    @jax.jit
    def paths(arrays):
        dist = crf(arrays, lengths)
        return dist.argmax(), dist.top_k(1)[0][0]

    for scale, forbidden in (0, 0), (1, 0), (2, 0.3), (1e4, 0.1), (1, 0.9):
        assert_array_equal(*paths([np.round(a) for a in draw(20, tags, scale, forbidden)]))

    arrays = draw(20, tags)
    arrays[0][0, 5, 0] = arrays[0][1, 7:] = np.nan
    best, walked = paths(arrays)
    assert_array_equal(best, walked)
    assert (best[:, 0] >= 0).tolist() == [False, True, True, False]
    arrays[1][0, 0] = np.nan
    assert (paths(arrays)[0][:, 0] >= 0).tolist() == [False, False, True, False]


def test_viterbi_recovers_from_a_mask_that_no_path_avoids():
    emissions, transitions, *_ = draw(30, 3, batch=1)
    emissions[:, 10] = -1e30
    dist = ss.LinearChainCRF(emissions, transitions)
    assert_array_equal(dist.argmax()[:, 12:], dist.top_k(1)[0][0, :, 12:])
    assert_allclose(dist.score(dist.argmax()), -1e30)


def with_derivatives(log, entropy, arrays, lengths, direction):
    """Log Z and the entropy with their gradients, and the gradient of a loss through the counts."""

    def with_gradient(semiring, arrays):
        value, pull = jax.vjp(lambda arrays: crf(arrays, lengths).evaluate(semiring), arrays)
        return value, *pull(np.ones(len(lengths), value.dtype))[0]

    first, pull = jax.vjp(lambda arrays: with_gradient(log, arrays), arrays)
    bent = pull((np.zeros(len(lengths), first[0].dtype), *direction))[0]
    return first, bent, with_gradient(entropy, arrays) if entropy else ()


def banded(arrays, width):
    emissions, transitions, start, end = arrays
    ahead = np.arange(len(start)) - np.arange(len(start))[:, None]
    onward = np.where((ahead >= 0) & (ahead < width), transitions, -np.inf)
    return [emissions, onward, np.where(ahead[0] == 0, start, -np.inf), end]


def hard_cases(words, tags):
    """Each with the size of its scores."""
    yield 1, draw(words, tags)
    yield 10, draw(words, tags, 10)
    yield 25, draw(words, tags, 25)
    yield 1, draw(words, tags, 1, 0.3)
    yield 300, draw(words, tags, 300, 0.05)
    yield 5, banded(draw(words, tags, 5), 3)
    yield 1, [np.maximum(a, np.finfo("f").min) for a in draw(words, tags, 1, 0.05, seed=1)]
    yield 100, [a + 100 for a in draw(words, tags)]


@pytest.mark.parametrize(
    ("words", "tags", "entropy"),
    [
        pytest.param(70, 10, False, marks=pytest.mark.slow),
        *(
            pytest.param(*shape, True, marks=exhaustive)
            for shape in [(70, 10), (1, 1), (300, 3), (40, 45), (110, 100), (9, 20), (5, 130)]
        ),
    ],
)
def test_two_derivatives_agree_with_the_textbook(words, tags, entropy):
    lengths = np.array([words, words - words // 4, 1, 0])
    direction = draw(words, tags, seed=2)
    ours = jax.jit(partial(with_derivatives, ss.Log(), entropy and ss.Entropy()))
    for scale, arrays in hard_cases(words, tags):
        arrays[0][np.arange(words) >= lengths[:, None]] = np.nan
        actual, expected = ours(arrays, lengths, direction), textbook(arrays, lengths, direction)
        for order, (found, wanted) in enumerate(zip(actual, expected, strict=True)):
            for mine, theirs in zip(found, wanted if found else (), strict=True):
                tolerance = 2e-6 * scale * (1 + 10 * bool(order))
                assert_allclose(
                    mine, theirs, 2e-5, tolerance, equal_nan=False, err_msg=f"{scale} {order}"
                )


def test_a_small_sum_times_a_small_emission_is_kept():
    """Tag 1 is 50 nats behind at step 2, on a scale that is itself 55 nats down, and then wins."""
    emissions = np.array([[0, -200], [-200, 0], [0, -50], [-200, 0]], "f")
    dist = ss.LinearChainCRF(emissions, np.array([[0, -55], [0, 0]], "f"))
    arrays = [emissions[None], dist.transitions, np.zeros(2), np.zeros(2)]
    total, marginals, *_ = textbook(list(map(np.asarray, arrays)), [4], draw(4, 2, batch=1))[0]
    assert_allclose(dist.log_partition(), total[0], rtol=1e-6)
    assert_allclose(dist.marginals(), marginals[0], atol=1e-6)


def textbook(arrays, lengths, direction):
    """As `with_derivatives`, by forward-backward in float64 and central differences."""

    def counts(emissions, transitions, start, end):
        totals, entropies = np.zeros((2, len(lengths)))
        found = [np.zeros_like(a) for a in (emissions, transitions, start, end)]
        for row, n in enumerate(lengths):
            forward, backward = [start + emissions[row, 0]], [end]
            for t in range(1, n):
                forward.append(log_sum(forward[-1][:, None] + transitions, 0) + emissions[row, t])
                backward.insert(0, log_sum(transitions + emissions[row, n - t] + backward[0], 1))
            totals[row] = total = log_sum(forward[-1] + end, 0) if n else 0
            if n and total > -np.inf:
                forward, backward = np.array(forward), np.array(backward)
                tags = forward + backward - total
                after = (emissions[row, :n] + backward)[1:, None]
                moves = forward[:-1, :, None] + transitions + after - total
                found[0][row, :n] = np.exp(tags)
                found[1] += np.exp(moves).sum(0)
                found[2] += np.exp(tags[0])
                found[3] += np.exp(tags[-1])
                entropies[row] = spread(moves) + spread(tags[:1]) - spread(tags[:-1])
        return totals, entropies, found

    def bent(direction):
        ahead, behind = (
            counts(*(a + step * d for a, d in zip(arrays, direction, strict=True)))[2]
            for step in (1e-5, -1e-5)
        )
        return [(a - b) / 2e-5 for a, b in zip(ahead, behind, strict=True)]

    def spread(logs):
        return -np.sum(np.exp(logs) * np.maximum(logs, -1e3))

    log_sum = np.logaddexp.reduce
    arrays, direction = ([a.astype(float) for a in side] for side in (arrays, direction))
    totals, entropies, gradient = counts(*arrays)
    surprises = [np.where(a > -1e30, -a, 0) for a in arrays]
    return (totals, *gradient), bent(direction), (entropies, *bent(surprises))


@pytest.mark.parametrize("tags", [5, 100])
@exhaustive
def test_two_derivatives_of_a_long_left_to_right_model_do_not_drift(tags):
    arrays = banded(draw(2000, tags, 3, batch=1), 2)
    arrays[0] -= 20
    lengths, direction = np.array([2000]), [d + 5 for d in draw(2000, tags, batch=1, seed=2)]
    run = jax.jit(partial(with_derivatives, ss.Log(), None))
    actual = run(arrays, lengths, direction)
    with jax.enable_x64():
        arrays, direction = ([a.astype(float) for a in side] for side in (arrays, direction))
        expected = run(arrays, lengths, direction)
    for mine, theirs in zip(*map(jax.tree.leaves, (actual, expected)), strict=True):
        assert_allclose(mine, theirs, rtol=2e-5, atol=1e-4, equal_nan=False)


@exhaustive
def test_the_portable_forms_agree_with_the_kernels(monkeypatch):
    lengths, direction = np.array([20, 7, 1, 0]), draw(20, 3, seed=2)

    def questions(arrays):
        found = with_derivatives(ss.Log(), ss.Entropy(), arrays, lengths, direction)
        return found, crf(arrays, lengths).argmax()

    cases = [np.stack(pair) for pair in zip(draw(20, 3), banded(draw(20, 3), 2), strict=True)]
    results = on_kernels_and_portably(partial(jax.lax.map, questions), monkeypatch, cases)
    for on_kernels, portable in zip(*map(jax.tree.leaves, results), strict=True):
        assert_allclose(on_kernels, portable, rtol=1e-5, atol=1e-5, equal_nan=False)


def test_sharp_scores_and_forbidden_moves_stay_on_the_fast_path():
    def is_inexact(scale):
        emissions = scale * np.random.default_rng(0).normal(size=(200, 3)).astype("f")
        # Tags O, B and I, where I may not start or follow O.
        transitions = np.array([[0, 0, -np.inf], [0, 0, 0], [0, 0, 0]], "f")
        dist = ss.LinearChainCRF(emissions, transitions, start=[0, 0, -np.inf])
        chain, length = chain_form.as_chain(ss.Log(), dist._problem(dist._potentials()))
        return chain_products.rescaled_forward(chain, length).is_inexact

    assert not is_inexact(scale=4)
    assert is_inexact(scale=100)

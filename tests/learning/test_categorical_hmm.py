import warnings
from itertools import product

import jax
import numpy as np
import pytest
from hmmlearn import hmm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import semistruct as ss
from semistruct.learning import ragged
from semistruct.learning.sums import sum_by_group

STATES, SYMBOLS = 3, 4
LENGTHS = np.array([12, 7, 1, 9])


def random_model(seed, end=False):
    rng = np.random.default_rng(seed)
    initial = np.log(rng.dirichlet(np.ones(STATES)))
    exits = np.log(rng.dirichlet(np.ones(STATES + end), STATES))
    emissions = np.log(rng.dirichlet(np.ones(SYMBOLS), STATES))
    return ss.CategoricalHMM(
        initial, exits[:, :STATES], emissions, end=exits[:, -1] if end else None
    )


def random_observations(seed):
    symbols = np.random.default_rng(seed).integers(SYMBOLS, size=(len(LENGTHS), LENGTHS.max()))
    return np.where(np.arange(LENGTHS.max()) < LENGTHS[:, None], symbols, -1)


def in_hmmlearn(model, steps=1):
    peer = hmm.CategoricalHMM(STATES, n_features=SYMBOLS, n_iter=steps, tol=-np.inf, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = (
        np.exp(np.asarray(scores, float))
        for scores in (model.initial, model.transitions, model.emissions)
    )
    return peer


@given(st.integers(0, 2**32 - 1))
def test_inference_against_hmmlearn(seed):
    model, observations = random_model(seed), random_observations(seed)
    posterior, peer, is_real = model.observe(observations), in_hmmlearn(model), observations >= 0
    flat = observations[is_real][:, None], LENGTHS
    assert_allclose(posterior.log_partition().sum(), peer.score(*flat), rtol=1e-5)
    assert_allclose(posterior.marginals()[is_real], peer.predict_proba(*flat), atol=1e-5)
    assert_allclose(posterior.score(posterior.argmax()).sum(), peer.decode(*flat)[0], rtol=1e-5)
    perplexity = np.exp(-peer.score(*flat) / LENGTHS.sum())
    assert_allclose(model.perplexity(observations), perplexity, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_baum_welch_against_hmmlearn(seed):
    model, observations = random_model(seed), random_observations(seed)
    peer = in_hmmlearn(model, steps=10).fit(observations[observations >= 0][:, None], LENGTHS)
    trained, likelihoods = model.baum_welch(observations)
    assert_allclose(likelihoods, peer.monitor_.history, rtol=1e-5)
    assert_allclose(np.exp(trained.initial), peer.startprob_, atol=1e-4)
    assert_allclose(np.exp(trained.transitions), peer.transmat_, atol=1e-4)
    assert_allclose(np.exp(trained.emissions), peer.emissionprob_, atol=1e-4)


@given(st.integers(0, 2**32 - 1))
def test_the_likelihood_never_falls_with_an_end_and_missing_symbols(seed):
    observations = random_observations(seed)
    observations[:2, 2:5] = ss.UNKNOWN
    trained, likelihoods = random_model(seed, end=True).baum_welch(observations, steps=30)
    assert np.all(np.diff(likelihoods) > -1e-4)
    assert likelihoods[-1] > likelihoods[0]
    assert_allclose(np.exp(trained.transitions).sum(1) + np.exp(trained.end), 1, rtol=1e-5)


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_an_unused_state_keeps_normalised_rows(smoothing):
    with np.errstate(divide="ignore"):
        initial, moves = np.log([0.5, 0.5, 0]), np.log([[0.5, 0.5, 0]] * 2 + [[0.2, 0.3, 0.5]])
    model = ss.CategoricalHMM(initial, moves, random_model(0).emissions)
    trained, _ = model.baum_welch(random_observations(0), smoothing=smoothing)
    for scores in trained.initial, trained.transitions, trained.emissions:
        assert_allclose(np.exp(scores).sum(-1), 1, rtol=1e-5)
    assert trained.initial[2] == trained.transitions[0, 2] == -np.inf


@pytest.mark.parametrize("smoothing", [0, 0.5])
def test_counting(smoothing):
    states, observations = [[0, 0, 1], [1, 0, -1]], [[0, 1, 1], [1, 0, -1]]
    model = ss.CategoricalHMM.from_counts(
        states, observations, num_states=3, num_symbols=2, smoothing=smoothing
    )
    # State 2 is never seen, so its rows are uniform.
    for scores, counts in [
        (model.initial, [1, 1, 0]),
        (np.c_[model.transitions, model.end], [[1, 1, 0, 1], [1, 0, 0, 1], [1, 1, 1, 1]]),
        (model.emissions, [[2, 1], [0, 2], [1, 1]]),
    ]:
        smoothed = np.add(counts, smoothing)
        assert_allclose(np.exp(scores), smoothed / smoothed.sum(-1, keepdims=True), rtol=1e-6)


def test_counting_without_an_end_symbol():
    model = ss.CategoricalHMM.from_counts(
        [0, 0, 1, 1], [0, 0, 0, 9], num_states=2, num_symbols=1, lengths=3, end=False
    )
    assert model.end is None
    assert_allclose(np.exp(model.transitions), 0.5)


def test_a_missing_symbol_is_summed_out():
    model = random_model(0, end=True)
    every = model.observe([[1, symbol, 3] for symbol in range(SYMBOLS)]).log_partition()
    likelihood = np.logaddexp.reduce(np.asarray(every))
    assert_allclose(model.observe([1, ss.UNKNOWN, 3]).log_partition(), likelihood, rtol=1e-6)
    # Two symbols and the end were predicted.
    assert_allclose(model.perplexity([1, ss.UNKNOWN, 3]), np.exp(-likelihood / 3), rtol=1e-5)


def test_samples_follow_the_model():
    model, count = random_model(1, end=True), 20_000
    states, symbols = map(np.asarray, model.sample(jax.random.key(0), 3, count))
    assert_array_equal(states < 0, symbols < 0)
    assert np.all(np.diff((states < 0).astype(int)) >= 0)
    short = np.array([[*y, -1] for y in product(range(SYMBOLS), range(-1, SYMBOLS))])
    expected = count * np.exp(np.asarray(model.observe(short).log_partition(), float))
    observed = (symbols[:, None] == short).all(2).sum(0)
    bins = (np.append(some, count - some.sum()) for some in (observed, expected))
    assert stats.chisquare(*bins).pvalue > 1e-3


def test_counting_samples_recovers_the_model():
    model = random_model(2)
    drawn = model.sample(jax.random.key(0), 20, 5000)
    found = ss.CategoricalHMM.from_counts(*drawn, num_states=3, num_symbols=4, end=False)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(model), strict=True):
        assert_allclose(np.exp(ours), np.exp(theirs), atol=0.02)


def test_a_bad_symbol_under_jit_spoils_its_row_alone():
    likelihood = jax.jit(lambda symbols: random_model(0).observe(symbols).log_partition())
    assert np.isnan(likelihood(np.array([[0, 1], [0, SYMBOLS]]))).tolist() == [False, True]


def assert_same_model(ours, theirs):
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(np.exp(found), np.exp(expected), atol=1e-6)


def test_a_ragged_list_against_hmmlearn():
    rng, model, lengths = np.random.default_rng(0), random_model(0), [3, 400, 1, *[2, 5] * 15]
    sequences = [rng.integers(SYMBOLS, size=length) for length in lengths]
    assert len(ragged.group_by_length(sequences)) > 1
    flat = np.concatenate(sequences)[:, None], lengths
    likelihood = in_hmmlearn(model).score(*flat)
    assert_allclose(model.perplexity(sequences), np.exp(-likelihood / sum(lengths)), rtol=1e-5)
    each = [in_hmmlearn(model).score(sequence[:, None]) for sequence in sequences]
    assert_allclose(model.observe(sequences).log_partition(), each, rtol=1e-5)
    peer = in_hmmlearn(model, steps=3).fit(*flat)
    trained, likelihoods = model.baum_welch(sequences, steps=3)
    assert_allclose(likelihoods, peer.monitor_.history, rtol=1e-5)
    assert_allclose(np.exp(trained.transitions), peer.transmat_, atol=1e-5)
    assert_allclose(np.exp(trained.emissions), peer.emissionprob_, atol=1e-5)


def test_counting_a_ragged_list_with_or_without_jit():
    states, symbols = [[0, 0, 1], [], [1, 0]], [[0, ss.UNKNOWN, 1], [], [1, 0]]
    padded = count(*([[*row, -1, -1, -1][:3] for row in rows] for rows in (states, symbols)))
    assert_allclose(np.exp(padded.emissions), np.eye(2))
    assert_same_model(count(states, symbols), padded)
    assert_same_model(jax.jit(count)(states, symbols), padded)
    assert np.isnan(jax.jit(count)(np.array([0, 2]), np.array([0, 1])).transitions).all()


@given(st.lists(st.integers(0, 9) | st.integers(0, 100_000), min_size=1, max_size=200))
def test_groups_are_few_and_hold_little_padding(lengths):
    groups = ragged.group_by_length([range(length) for length in lengths])
    assert sorted(np.concatenate(groups)) == list(range(len(lengths)))
    assert len(groups) <= max(lengths).bit_length() + 1
    for own in (np.take(lengths, rows) for rows in groups):
        assert len(own) * own.max() <= 2 * own.sum() + 4096


@pytest.mark.parametrize(
    ("shape", "lengths", "message"),
    [
        ((7,), [3, 4], "lengths picks 2 prefixes of it; if they are joined end to end"),
        ((1, 7), [3, 4], "joined end to end"),
        ((7, 1), None, r"7 sequences of one symbol each.*x\[\.\.\., 0\]"),
        ((2, 7, 1), None, "14 sequences of one symbol each"),
    ],
)
def test_another_librarys_layout_draws_a_warning(shape, lengths, message):
    model, symbols = random_model(0), np.zeros(shape, int)
    with pytest.warns(UserWarning, match=message) as caught:
        model.observe(symbols, lengths=lengths)
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(lambda x: model.baum_welch(x, lengths=lengths), symbols)
    assert [warning.filename for warning in caught] == [__file__]


def test_layouts_that_are_meant_draw_none():
    with warnings.catch_warnings(action="error"):
        assert random_model(0).observe([0, 1, 2], lengths=[1, 2, 3]).batch_shape == (3,)
        assert random_model(0).observe([[0], [1]], lengths=1).batch_shape == (2,)


def test_an_impossible_sequence_is_named_and_teaches_nothing():
    emissions = jax.nn.log_softmax(random_model(0).emissions.at[:, 3].set(-np.inf))
    model = ss.CategoricalHMM(random_model(0).initial, random_model(0).transitions, emissions)
    with pytest.warns(UserWarning, match=r"probability 0 to observations\[1\] and 1 more"):
        trained, likelihoods = model.baum_welch([[0, 1, 2], [0, 3], [2, 2], [3]], steps=2)
    assert np.all(likelihoods == -np.inf)
    assert_same_model(trained, model.baum_welch([[0, 1, 2], [], [2, 2], []], steps=2)[0])


@pytest.mark.parametrize("groups", [3, 1000])
def test_long_sums_by_group_do_not_drift(groups):
    rng = np.random.default_rng(0)
    members = np.minimum(rng.geometric(0.5, 2_000_000) - 2, groups)
    terms, is_kept = np.full(len(members), 0.7, "f"), (members >= 0) & (members < groups)
    expected = np.bincount(members[is_kept], terms[is_kept].astype(float), groups)
    assert_allclose(sum_by_group(terms, members, groups), expected, rtol=5e-6)


def test_em_and_perplexity_on_a_million_symbols():
    """States that forget their past have posteriors in closed form."""
    prior, emissions = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.4, 0.6]])
    model = ss.CategoricalHMM(np.log(prior), np.log([prior, prior]), np.log(emissions))
    symbols = (np.random.default_rng(0).random((50_000, 20)) < 0.1).astype(int)
    seen, joint = np.bincount(symbols.ravel()), prior[:, None] * emissions
    counts, likelihood = seen * joint / joint.sum(0), seen @ np.log(joint.sum(0))
    trained, likelihoods = model.baum_welch(symbols, steps=1)
    assert_allclose(np.exp(trained.emissions), counts / counts.sum(1, keepdims=True), rtol=5e-6)
    assert_allclose(likelihoods, [likelihood], rtol=1e-6)
    assert_allclose(model.perplexity(symbols), np.exp(-likelihood / symbols.size), rtol=1e-6)


@pytest.mark.exhaustive
def test_counts_go_past_the_whole_numbers_of_float32():
    symbols = np.zeros((20_000, 1000), np.int32)
    symbols[:, :50] = 1
    model = count(symbols * 0, symbols, num_states=1)
    assert_allclose(np.exp(model.emissions), [[0.95, 0.05]], rtol=1e-6)
    assert_allclose(np.exp(model.end), [0.001], rtol=1e-6)


def count(states, observations, **options):
    sizes = {"num_states": 2, "num_symbols": 2}
    return ss.CategoricalHMM.from_counts(states, observations, **sizes | options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda model: model.observe([0, 4]), r"from 0 to 3 or UNKNOWN.*got 4 at \[1\]"),
        (lambda model: model.observe([0, -1, 1]), r"padding only at the end; got 1 at \[2\]"),
        (lambda model: model.observe([0.0]), "observations must hold integers"),
        (lambda model: model.baum_welch([0], steps=-1), "steps must be an integer"),
        (lambda model: model.baum_welch([0], smoothing=-1), "smoothing must be finite"),
        (lambda _: count([0], [0, 1]), "states must have the shape of observations"),
        (lambda _: count([0, -1], [0, 1]), "states must cover every observation"),
        (lambda _: count([0, 2], [0, 1]), "states must be from 0 to 1"),
        (lambda model: model.perplexity([[0] * 9999, [0], [0], [1, 7]]), r"got 7 at \[3, 1\]"),
        (lambda model: model.baum_welch([[[0]], [[0], [1]]]), r"observations\[0\] must have one"),
        (lambda model: model.observe([[0] * 9000] + [[0]] * 9000), "padding 9,001 sequences"),
        (lambda model: model.baum_welch([[0]] * 7, lengths=[3, 4]), "joined end to end"),
        (lambda _: count([[0], [0, 1]], [[0, 1], [0]]), "as long as those of observations"),
        (lambda _: count([0], [0], num_states=0), "at least one state"),
        (lambda _: ss.CategoricalHMM([[0.0]] * 2, [[0.0]], [[0.0]]), "initial must have no batch"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(random_model(0))

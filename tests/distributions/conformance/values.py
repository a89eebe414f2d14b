"""Each method against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats

import semistruct as ss
from tests.distributions.conformance.suite import (
    KINDS,
    LENGTHS,
    SAMPLES,
    TOP,
    WORDS,
    Suite,
    asks,
    close,
    every_kind,
)
from tests.user_semiring import Moments


class Values(Suite):
    @given(kind=st.sampled_from(list(KINDS)), seed=st.integers(0, 2**32 - 1), data=st.data())
    def test_values_on_any_scores_and_lengths(self, kind, seed, data):
        lengths = np.array([data.draw(st.integers(0, WORDS)) for _ in LENGTHS])
        scores = self.draw(kind, seed)
        self.check_values(self.build(scores, lengths), self.enumerate(scores, lengths), kind)

    @every_kind
    def test_values(self, kind):
        self.check_values(*self.case(kind), kind)

    @every_kind
    @asks("best")
    def test_counting_semirings(self, kind):
        dist, truths = self.case(kind)
        counts = np.array([t.allowed.sum() for t in truths])
        assert_array_equal(dist.evaluate(ss.Boolean()), counts > 0)
        assert_array_equal(dist.evaluate(ss.Count()), counts)
        close(np.exp(dist.log_count()), counts)

    @pytest.mark.parametrize("kind", ["mild", "tied", "forbidden"])
    def test_prob_semiring(self, kind):
        dist, truths = self.case(kind)
        close(dist.evaluate(ss.Prob()), [np.exp(t.log_partition) for t in truths])

    @pytest.mark.parametrize("kind", ["mild", "forbidden"])
    @asks("any semiring")
    def test_user_semiring_and_its_derivative(self, kind):
        dist, truths = self.case(kind)
        value, change = jax.jvp(lambda s: dist.evaluate(Moments(s)), (jnp.array(2.0),), (1.0,))
        counts = np.array([t.allowed.sum() for t in truths])
        means = np.array([t.scores[t.allowed].sum() for t in truths]) / counts.clip(1)
        assert_array_equal(value["count"], counts)
        close(value["total"] / counts.clip(1), 2 * means)
        close(change["total"] / counts.clip(1), means)

    @every_kind
    def test_expected_counts(self, kind):
        dist, truths = self.case(kind)
        counts = dist.expected_counts()
        assert counts.keys() == self.shapes(WORDS).keys()
        for name in counts:
            expected = np.array([t.expectation(t.counts(name)) for t in truths])
            close(counts[name], expected, kind)
            possible = np.array([t.counts(name)[t.allowed].sum(0) > 0 for t in truths])
            assert np.all(np.asarray(counts[name])[~possible] == 0)

    @every_kind
    def test_score_log_prob_and_parts(self, kind):
        dist, truths = self.case(kind)
        ys = np.array([self.some_structures(truths, seed) for seed in range(40)])
        scores, log_probs = np.asarray(dist.score(ys)), np.asarray(dist.log_prob(ys))
        for row, truth in enumerate(truths):
            if len(truth.structures):
                close(scores[:, row], [truth.score(y) for y in ys[:, row]], kind)
                close(log_probs[:, row], [truth.log_prob(y) for y in ys[:, row]], kind)
            else:
                assert np.all(log_probs[:, row] == -np.inf)
        assert_array_equal(dist.to_parts(ys), [[self.parts(y) for y in row] for row in ys])

    def test_altered_structures_score_as_listed_or_not_at_all(self):
        dist, truths = self.case()
        rng = np.random.default_rng(0)
        ys = np.array([self.some_structures(truths, seed) for seed in range(400)])
        known = np.unique(truths[0].structures)
        strays = [-100, -2, -1, known.max() + 1, 999]
        slots = np.any(truths[0].structures >= 0, 0)
        changed = (rng.random(ys.shape) < 1.2 / slots.sum()) & slots
        ys = np.where(changed, rng.choice([*known, *known, *known, *strays], ys.shape), ys)
        scores = np.asarray(jax.jit(lambda y: dist.score(y))(ys))
        for row in np.flatnonzero(LENGTHS == WORDS):
            expected = [truths[row].score(y) for y in ys[:, row]]
            assert 20 < np.isfinite(expected).sum() < 380
            close(scores[:, row], expected)

    @every_kind
    @asks("best")
    def test_top_k(self, kind):
        dist, truths = self.case(kind)
        structures, scores = map(np.asarray, dist.top_k(TOP))
        close(scores.T, [t.best(TOP) for t in truths], kind)
        close(dist.evaluate(ss.KBest(TOP)), scores.T, kind)
        for row, truth in enumerate(truths):
            found = min(TOP, truth.allowed.sum())
            positions = [truth.position(y) for y in structures[:found, row]]
            assert len(set(positions)) == found
            close(truth.scores[positions], scores[:found, row], kind)
            assert np.all(structures[found:, row] == -1)

    @every_kind
    def test_samples_fit(self, kind):
        dist, truths = self.case(kind)
        samples = np.asarray(dist.sample(jax.random.key(0), (2, SAMPLES // 2)))
        assert samples.shape == (2, SAMPLES // 2, len(LENGTHS), *self.blank().shape)
        for row, truth in enumerate(truths):
            drawn = samples[:, :, row].reshape(SAMPLES, *self.blank().shape)
            if not truth.allowed.any():
                assert np.all(drawn == -1)
                continue
            observed, probs = np.zeros((2, len(truth.probs)))
            np.add.at(probs, truth.listing.first_derivations, truth.probs)
            for structure, count in zip(*np.unique(drawn, axis=0, return_counts=True), strict=True):
                observed[truth.position(structure)] = count
            assert not observed[probs < 1e-9].any()
            assert _goodness_of_fit(observed, probs * SAMPLES) > 1e-4

    def test_rows_are_sampled_independently(self):
        dist, _ = self.case("flat")
        samples = np.asarray(dist.sample(jax.random.key(0), (2, SAMPLES // 2)))
        assert not np.array_equal(samples[:, :, 0], samples[:, :, -1])

    @every_kind
    @pytest.mark.parametrize("other_kind", ["mild", "forbidden"])
    @asks("best")
    def test_cross_entropy_and_kl(self, kind, other_kind):
        (p, ps), (q, qs) = self.case(kind), self.case(other_kind, seed=1)
        cross = np.array([a.cross_entropy(b) for a, b in zip(ps, qs, strict=True)])
        close(p.cross_entropy(q), cross, kind)
        close(p.kl_divergence(q), cross - [t.cross_entropy(t) for t in ps], kind)
        close(p.kl_divergence(p), 0)

    @asks("best")
    def test_divergence_across_lengths_is_infinite(self):
        lengths = np.array([3, 3, 2, 1, 2, 4])
        divergence = self.case()[0].kl_divergence(self.build(self.draw(), lengths))
        assert_array_equal(np.isinf(divergence), lengths != LENGTHS)

    @pytest.mark.parametrize("kind", ["mild", "forbidden"])
    @pytest.mark.parametrize("revealed", [0.0, 0.2, 0.5, 1.0])
    def test_condition(self, kind, revealed):
        dist, truths = self.case(kind)
        for seed in range(5):
            ys = self.some_structures(truths, seed)
            hidden, vague = np.random.default_rng(seed).random((2, *ys.shape))
            partial = np.where(
                hidden >= revealed, ss.UNKNOWN, np.where((vague < 0.3) & (ys >= 0), ss.ANY, ys)
            )
            expected = []
            for truth, known in zip(truths, partial, strict=True):
                agree = (truth.structures == known) | (known == ss.UNKNOWN)
                agree |= (truth.structures >= 0) & (known == ss.ANY)
                agree = agree.all(tuple(range(1, agree.ndim)))
                expected.append(np.logaddexp.reduce(truth.scores[agree], initial=-np.inf))
            close(dist.condition(partial).log_partition(), expected)


def _goodness_of_fit(observed, expected):
    """The p-value of a chi-squared test, with neighbours by probability pooled into large bins."""
    bins = [[0, 0]]
    for position in np.argsort(expected):
        if bins[-1][1] >= 10:
            bins.append([0, 0])
        bins[-1] = np.add(bins[-1], [observed[position], expected[position]])
    return stats.chisquare(*np.transpose(bins)).pvalue if len(bins) > 1 else 1.0

"""Finite stand-ins for `-inf`, such as a mask of -1e9, on a random part of the scores.

Where some structure avoids them, they must cost no precision. Every call here has the shapes of
one in another file, so nothing more is compiled.
"""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from tests.distributions.conformance.suite import (
    LENGTHS,
    SAMPLES,
    TOP,
    Suite,
    asks,
    close,
    score_gradient,
)
from tests.distributions.conformance.values import _goodness_of_fit

LOWEST = float(np.finfo(np.float32).min)
STAND_INS = {"-1e4": [-1e4], "-1e9": [-1e9], "-1e30": [-1e30], "lowest": [LOWEST]}
STAND_INS["mixed"] = [value for (value,) in STAND_INS.values()]
# The part of the scores that each case masks.
DENSITIES = [0.3, 0.5, 0.1, 0.2, 0.4, 0.6] * 3

every_stand_in = pytest.mark.parametrize("stand_in", STAND_INS)


class Masked(NamedTuple):
    scores: dict
    dist: ss.Distribution
    truths: list
    # The rows in which some structure avoids the stand-ins, and those in which all need one.
    avoidable: np.ndarray
    needed: np.ndarray

    def check(self, actual, expected):
        """On the avoidable rows, against `expected`, a function of a row's enumeration."""
        for row in self.avoidable:
            close(np.asarray(actual)[row], in_float32(expected(self.truths[row])))


def in_float32(values):
    """What is too large for a float32 is infinite."""
    with np.errstate(over="ignore"):
        return np.asarray(values).astype(np.float32)


@cache
def _masked(kind, stand_in, mask_seed, seed):
    suite, rng = kind(), np.random.default_rng([mask_seed, 1])
    scores, forbidden = suite.draw(seed=seed), {}
    for name, array in scores.items():
        mask = rng.random(array.shape) < DENSITIES[mask_seed]
        stand_ins = rng.choice(np.float32(STAND_INS[stand_in]), array.shape)
        scores[name] = np.where(mask, stand_ins, array)
        forbidden[name] = np.where(mask, -np.inf, array)
    truths = suite.enumerate(scores)
    avoids = np.array([truth.allowed.any() for truth in suite.enumerate(forbidden)])
    needs = ~avoids & [truth.allowed.any() for truth in truths]
    rows = np.flatnonzero(avoids), np.flatnonzero(needs)
    return Masked(scores, suite.build(scores, LENGTHS), truths, *rows)


class StandIns(Suite):
    def masked(self, stand_in, count=None):
        cases = [_masked(type(self), stand_in, i, i) for i in range(count or len(DENSITIES))]
        assert any(LENGTHS[case.avoidable].max(initial=0) > 2 for case in cases)
        return cases

    @every_stand_in
    def test_stand_ins_in_sums(self, stand_in):
        for case in self.masked(stand_in):
            case.check(case.dist.log_partition(), lambda t: t.log_partition)
            case.check(case.dist.marginals(), lambda t: t.marginals)
            for name, counts in case.dist.expected_counts().items():
                case.check(counts, lambda t, name=name: t.expectation(t.counts(name)))

    @every_stand_in
    def test_stand_ins_in_prob(self, stand_in):
        for case in self.masked(stand_in):
            close(case.dist.evaluate(ss.Prob()), [np.exp(t.log_partition) for t in case.truths])

    @every_stand_in
    def test_stand_ins_in_log_prob_and_its_gradient(self, stand_in):
        for case in self.masked(stand_in):
            ys = self.some_structures(case.truths)
            for row in case.avoidable[::2]:
                ys[row] = case.truths[row].structures[case.truths[row].scores.argmax()]
            log_probs, gradient = np.asarray(case.dist.log_prob(ys)), score_gradient(case.dist, ys)
            for row in case.avoidable:
                close(log_probs[row], in_float32(case.truths[row].log_prob(ys[row])))
            assert all(np.isfinite(getattr(gradient, name)).all() for name in case.scores)

    @every_stand_in
    def test_stand_ins_in_expectation(self, stand_in):
        """The scores are among the features, stand-ins and all."""
        shape = (2, len(LENGTHS), *self.parts(self.blank()).shape)
        features = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        for case in self.masked(stand_in):
            means = np.asarray(case.dist.expectation(features, **case.scores))
            for row in case.avoidable:
                t = case.truths[row]
                close(means[:, row], [t.expectation(t.total(f[row]) + t.scores) for f in features])

    @every_stand_in
    @asks("best")
    def test_stand_ins_in_entropy_and_counts(self, stand_in):
        for case in self.masked(stand_in):
            case.check(case.dist.entropy(), lambda t: t.cross_entropy(t))
            counts = [t.allowed.sum() for t in case.truths]
            assert_array_equal(case.dist.evaluate(ss.Count()), counts)

    @every_stand_in
    @pytest.mark.parametrize("other", ["no mask", "same mask", "other mask"])
    @asks("best")
    def test_stand_ins_in_divergences(self, stand_in, other):
        for i, case in enumerate(self.masked(stand_in)):
            if other == "no mask":
                rival = Masked({}, *self.case(seed=99), case.avoidable, [])
            else:
                rival = _masked(type(self), stand_in, i if other == "same mask" else i // 2, 99)
            for p, q in (case, rival), (rival, case):
                cross = np.asarray(p.dist.cross_entropy(q.dist))
                kl = np.asarray(p.dist.kl_divergence(q.dist))
                for row in np.intersect1d(p.avoidable, q.avoidable):
                    ours, theirs = p.truths[row], q.truths[row]
                    expected = ours.cross_entropy(theirs) - np.array([0, ours.cross_entropy(ours)])
                    # At the largest float, rounding decides whether a sum overflows.
                    close(np.minimum([cross[row], kl[row]], -LOWEST), expected.clip(max=-LOWEST))

    @every_stand_in
    @asks("best")
    def test_stand_ins_in_the_best_structure(self, stand_in):
        for case in self.masked(stand_in):
            case.check(case.dist.max_score(), lambda t: t.scores.max())
            best = np.asarray(case.dist.argmax())
            for row in case.avoidable:
                truth = case.truths[row]
                close(truth.scores[truth.position(best[row])], truth.scores.max())

    @every_stand_in
    @asks("best")
    def test_stand_ins_in_max_marginals(self, stand_in):
        for case in self.masked(stand_in):
            case.check(
                case.dist.max_marginals(),
                lambda t: np.where(t.parts.T > 0, t.scores, -np.inf).max(-1).T,
            )

    @every_stand_in
    @asks("best")
    def test_stand_ins_in_top_k(self, stand_in):
        for case in self.masked(stand_in):
            structures, scores = map(np.asarray, case.dist.top_k(TOP))
            case.check(scores.T, lambda t: t.best(TOP))
            case.check(case.dist.evaluate(ss.KBest(TOP)), lambda t: t.best(TOP))
            for row in case.avoidable:
                truth, found = case.truths[row], np.isfinite(scores[:, row])
                positions = [truth.position(y) for y in structures[found, row]]
                assert len(set(positions)) == found.sum()
                close(truth.scores[positions], scores[found, row])

    @every_stand_in
    def test_stand_ins_in_mbr(self, stand_in):
        for case in self.masked(stand_in):
            chosen = np.asarray(case.dist.mbr())
            for row in case.avoidable:
                truth = case.truths[row]
                risks = truth.total(1 - 2 * truth.marginals)
                close(risks[truth.position(chosen[row])], risks[truth.allowed].min())

    @every_stand_in
    def test_stand_ins_in_samples(self, stand_in):
        for case in self.masked(stand_in, 3):
            samples = np.asarray(case.dist.sample(jax.random.key(0), (2, SAMPLES // 2)))
            for row in case.avoidable:
                truth = case.truths[row]
                drawn = samples[:, :, row].reshape(SAMPLES, *self.blank().shape)
                observed, probs = np.zeros((2, len(truth.probs)))
                np.add.at(probs, truth.listing.first_derivations, truth.probs)
                for y, count in zip(*np.unique(drawn, axis=0, return_counts=True), strict=True):
                    observed[truth.position(y)] = count
                assert not observed[probs < 1e-9].any()
                assert _goodness_of_fit(observed, probs * SAMPLES) > 1e-4

    @every_stand_in
    @asks("any semiring")
    def test_stand_ins_in_sparse_marginals(self, stand_in):
        for case in self.masked(stand_in):
            forbidden = {name: np.where(s <= -1e4, -np.inf, s) for name, s in case.scores.items()}
            actual, expected = (
                np.asarray(ss.sparse_marginals(dist))[case.avoidable]
                for dist in (case.dist, self.build(forbidden, LENGTHS))
            )
            close(actual, expected)

    def needing(self, stand_in):
        """The cases with rows in which every structure needs a stand-in."""
        cases = [case for case in self.masked(stand_in) if len(case.needed)]
        assert cases
        return cases

    @every_stand_in
    def test_needed_stand_ins_in_sums(self, stand_in):
        """Log Z is right to its own rounding, and no probability is lost."""
        for case in self.needing(stand_in):
            totals, marginals = map(np.asarray, (case.dist.log_partition(), case.dist.marginals()))
            for row in case.needed:
                truth = case.truths[row]
                assert_allclose(totals[row], in_float32(truth.log_partition), rtol=1e-6)
                if np.isfinite(totals[row]):
                    close(self.mass(marginals[row]), self.mass(truth.parts[truth.scores.argmax()]))
                    is_near = truth.scores >= truth.scores.max() * 1.01
                    close(marginals[row][truth.parts[is_near].sum(0) == 0], 0)
                assert np.all((marginals[row] >= 0) & (marginals[row] <= 1))

    @every_stand_in
    @asks("best")
    def test_needed_stand_ins_in_the_best_structure_and_entropy(self, stand_in):
        for case in self.needing(stand_in):
            dist = case.dist
            scores, best, entropies = map(
                np.asarray, (dist.max_score(), dist.argmax(), dist.entropy())
            )
            for row in case.needed:
                truth = case.truths[row]
                assert_allclose(scores[row], in_float32(truth.scores.max()), rtol=1e-6)
                if np.isfinite(scores[row]):
                    assert_allclose(truth.score(best[row]), truth.scores.max(), rtol=1e-6)
                assert 0 <= entropies[row] <= np.log(truth.allowed.sum()) + 1e-4
            close(dist.kl_divergence(dist), 0)

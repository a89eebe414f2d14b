"""Inputs long enough for float32 sums to drift, against the same questions in float64."""

import jax
import numpy as np
from numpy.testing import assert_allclose

from tests.distributions.conformance.suite import Suite

EPS = float(np.finfo(np.float32).eps)


def answers(p, q, has_best=True):
    found = {"log Z": p.log_partition(), "marginals": p.marginals(), "counts": p.expected_counts()}
    if has_best:
        found |= {"best": p.max_score(), "entropy": p.entropy(), "KL": p.kl_divergence(q)}
        found |= {"argmax": p.argmax(), "top 2": p.top_k(2)[1]}
    return jax.device_get(found)


def check_against_float64(build, scores, others, has_best=True):
    """Totals are right to a few units in their last place, and counts to 2e-5 of their size."""
    actual = answers(build(scores), build(others), has_best)
    with jax.enable_x64():
        p, q = (build(jax.tree.map(lambda a: a.astype(float), side)) for side in (scores, others))
        expected = answers(p, q, has_best)
        if has_best:
            expected.pop("argmax")
            assert_allclose(p.score(actual.pop("argmax")), expected["best"], rtol=EPS)
    assert np.all(np.abs(expected["log Z"]) > 500)
    for name in expected:
        is_total = name in ("log Z", "best", "top 2")
        pairs = zip(*map(jax.tree.leaves, (actual[name], expected[name])), strict=True)
        for ours, theirs in pairs:
            assert (ours.dtype, theirs.dtype) == (np.float32, np.float64)
            tolerance = (4 * EPS, 0) if is_total else (2e-5, 1e-4)
            assert_allclose(ours, theirs, *tolerance, equal_nan=False, err_msg=name)


class LongInputs(Suite):
    def long_scores(self, seed):
        """Like log-probabilities, so that sums grow in one direction."""
        scores = self.draw(seed=seed, batch=(), words=self.long)
        return scores | {self.padded[0]: scores[self.padded[0]] - np.float32(20)}

    def test_long_inputs_do_not_drift(self):
        scores, others = map(self.long_scores, (0, 1))
        check_against_float64(self.build_long, scores, others, "best" not in self.intractable)

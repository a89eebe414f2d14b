"""First, second and third derivatives against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.distributions.conformance.suite import (
    KINDS,
    LENGTHS,
    Suite,
    asks,
)


class Derivatives(Suite):
    @pytest.mark.parametrize("kind", ["mild", "tied", "forbidden"])
    @asks("best")
    def test_gradient_of_max_is_one_best_structure(self, kind):
        scores = self.draw(kind)
        gradient = jax.grad(lambda s: self.build(s, LENGTHS).max_score().sum())(scores)
        for row, truth in enumerate(self.enumerate(scores)):
            is_best = truth.allowed & (truth.scores > truth.best(1)[0] - 1e-5)
            for name, counts in gradient.items():
                is_best &= (truth.counts(name) == np.asarray(counts[row])).all(
                    tuple(range(1, counts.ndim))
                )
            assert is_best.any() or not any(np.any(g[row]) for g in gradient.values())
            assert is_best.any() == truth.allowed.any()

    @asks("best")
    def test_gradient_of_a_max_marginal_is_its_structure(self):
        scores = self.draw()
        truth = self.enumerate(scores)[0]
        part = tuple(np.argwhere(truth.parts[truth.scores.argmin()])[-1])
        best = np.where(truth.parts[:, *part], truth.scores, -np.inf).argmax()
        gradient = jax.grad(lambda s: self.build(s, LENGTHS).max_marginals()[0, *part])(scores)
        for name, counts in gradient.items():
            assert_allclose(counts[0], truth.counts(name)[best], atol=1e-4, equal_nan=False)

    def test_hessian_is_the_covariance(self):
        def total(scores):
            return self.build(scores, LENGTHS).log_partition().sum()

        @jax.jit
        def derivatives(scores, direction):
            def slope(scores):
                return jax.jvp(total, (scores,), (direction,))[1]

            forward = jax.jvp(jax.grad(total), (scores,), (direction,))[1]
            return slope(scores), forward, jax.vjp(jax.grad(total), scores)[1](direction)[0]

        with jax.enable_x64():
            direction = {name: s.astype(float) for name, s in self.draw(seed=1).items()}
            for kind in KINDS:
                scores = {name: s.astype(float) for name, s in self.draw(kind).items()}
                slope, *products = derivatives(scores, direction)
                truths, expected_slope = self.enumerate(scores), 0
                for row, (truth, along) in enumerate(
                    zip(truths, self.enumerate(direction), strict=True)
                ):
                    expected_slope += (mean := truth.expectation(along.scores))
                    for name in scores:
                        covariance = np.tensordot(
                            truth.probs * (along.scores - mean), truth.counts(name), 1
                        )
                        for product in products:
                            assert product[name].dtype == np.float64
                            assert_allclose(product[name][row], covariance, atol=1e-10)
                assert_allclose(slope, expected_slope, atol=1e-10, equal_nan=False)

    @pytest.mark.parametrize("method", ["marginals", "entropy", "kl_divergence"])
    def test_second_derivatives_inside_a_loss(self, method):
        """In float32, where tiny sums overflow first, against differences of the enumeration."""
        if method != "marginals" and "best" in self.intractable:
            pytest.skip("intractable, as other tests check")
        other, direction = self.draw(seed=1), self.draw(seed=2)
        mixture = np.random.default_rng(0).normal(size=self.parts(self.blank()).shape)

        def loss(scores):
            dist = self.build(scores, LENGTHS)
            if method == "marginals":
                return jnp.sum(dist.marginals() * mixture)
            if method == "entropy":
                return dist.entropy().sum()
            return dist.kl_divergence(self.build(other, LENGTHS)).sum()

        def true_loss(scores, step):
            moved = {name: scores[name] + step * direction[name].astype(float) for name in scores}
            pairs = list(zip(self.enumerate(moved), self.enumerate(other), strict=True))
            if method == "marginals":
                return sum(np.sum(p.marginals * mixture) for p, _ in pairs)
            entropy = sum(p.cross_entropy(p) for p, _ in pairs)
            return (
                entropy
                if method == "entropy"
                else sum(p.cross_entropy(q) for p, q in pairs) - entropy
            )

        derivatives = jax.jit(lambda scores: jax.jvp(jax.grad(loss), (scores,), (direction,)))
        for kind, scale in ("mild", 1), ("forbidden", 1), ("forbidden", 20):
            scores = {name: scale * s for name, s in self.draw(kind).items()}
            before, at, after = (true_loss(scores, step) for step in (-1e-3, 0, 1e-3))
            expected = (after - before) / 2e-3, (after - 2 * at + before) / 1e-6
            actual = [
                sum(np.sum(order[name] * direction[name]) for name in scores)
                for order in derivatives(scores)
            ]
            assert_allclose(actual, expected, rtol=1e-3, atol=1e-4 * scale, equal_nan=False)

"""What a `Recurrence` gets with no further code."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.engines.rules import enumeration
from tests.distributions.conformance import close
from tests.distributions.conformance.long_inputs import check_against_float64
from tests.distributions.conformance.values import _goodness_of_fit
from tests.distributions.enumeration import Enumerated, Listing
from tests.recurrences import examples
from tests.user_semiring import Moments, PlainLog

LENGTHS = np.array([4, 0, 1, 3])
SAMPLES = 1000


def flat(arrays, *batch):
    """A dict of arrays as one vector for each example."""
    return np.concatenate([np.reshape(arrays[name], (*batch, -1)) for name in sorted(arrays)], -1)


class Methods:
    tables = {}  # noqa: RUF012

    def lengths(self, lengths):
        return lengths

    def draw(self, seed=0, mask=0.0):
        rng = np.random.default_rng(seed)
        scores = {name: rng.normal(size=(len(LENGTHS), *s)) for name, s in self.shapes.items()}
        return {n: (s + mask * (rng.random(s.shape) < 0.2)).astype("f") for n, s in scores.items()}

    def build(self, scores):
        return self.recurrence(**scores, **self.tables, lengths=self.lengths(LENGTHS))

    def truths(self, scores):
        text = self.recurrence._rules
        signature, rules = text.regular if text.is_regular else text.general
        blank, truths = flat({name: np.zeros(shape) for name, shape in self.shapes.items()}), []
        for row, length in enumerate(LENGTHS):
            lengths = self.lengths(length)
            sizes = self.sizes | (lengths if isinstance(lengths, dict) else {"n": length})
            listing = []
            for counts in enumeration.derivations(signature, rules, sizes, 10_000, self.tables):
                y = {name: np.zeros(shape) for name, shape in self.shapes.items()}
                for (name, at), count in counts.items():
                    y[name][at] = count
                listing.append((flat(y), list(counts.elements())))
            listed = Listing(listing, self.shapes, lambda y: y, blank)
            truths.append(Enumerated(listed, {name: s[row] for name, s in scores.items()}))
        return truths

    def case(self, seed=0, mask=0.0):
        return self.build(self.draw(seed, mask)), self.truths(self.draw(seed, mask))

    @pytest.mark.parametrize("mask", [0.0, -1e4, -1e9, -1e30])
    def test_sums_and_the_best(self, mask):
        dist, truths = self.case(mask=mask)
        rows = [row for row, truth in enumerate(truths) if truth.log_partition > -1e3]
        assert 0 in rows
        marginals, best = (flat(y, len(LENGTHS)) for y in (dist.marginals(), dist.argmax()))
        for row in rows:
            truth = truths[row]
            close(dist.log_partition()[row], truth.log_partition)
            close(dist.entropy()[row], truth.cross_entropy(truth))
            close(marginals[row], truth.marginals)
            assert_array_equal(best[row], truth.structures[truth.scores.argmax()])

    def test_divergence_max_marginals_and_a_users_semiring(self):
        (p, ps), (q, qs) = self.case(), self.case(1)
        close(p.cross_entropy(q), [a.cross_entropy(b) for a, b in zip(ps, qs, strict=True)])
        expected = [np.where(t.parts.T > 0, t.scores, -np.inf).max(1, initial=-np.inf) for t in ps]
        close(flat(p.max_marginals(), len(LENGTHS)), expected)
        assert_array_equal(p.evaluate(Moments(1.0))["count"], [len(t.scores) for t in ps])

    def test_samples_fit_and_have_their_log_probs(self):
        dist, truths = self.case()
        samples = dist.sample(jax.random.key(0), SAMPLES)
        drawn = flat(samples, SAMPLES, len(LENGTHS))[:, 0]
        positions = [truths[0].position(y.astype(float)) for y in drawn]
        probabilities = np.bincount(truths[0].listing.first_derivations, truths[0].probs)
        observed = np.bincount(positions, minlength=len(probabilities))
        assert _goodness_of_fit(observed, probabilities * SAMPLES) > 1e-4
        few = jax.tree.map(lambda y: y[:20], samples)
        close(dist.log_prob(few)[:, 0], truths[0].log_probs[positions[:20]])

    def test_counts_that_no_derivation_has_are_impossible(self):
        dist, truths = self.case()
        few = jax.tree.map(lambda y: np.array(y[:20]), dist.sample(jax.random.key(0), SAMPLES))
        rng = np.random.default_rng(0)
        for number in range(20):
            counts = few[rng.choice(sorted(few))][number, :1].reshape(-1)
            at = rng.integers(len(counts))
            counts[at] += rng.choice([-1, 1])
        listed = {tuple(y) for y in truths[0].structures}
        assert not any(tuple(y) in listed for y in flat(few, 20, len(LENGTHS))[:, 0])
        assert np.all(dist.log_prob(few)[:, 0] == -np.inf)

    def test_what_no_derivation_uses_is_never_read(self):
        scores, truths = self.draw(), self.truths(self.draw())
        used = {name: np.array([t.counts(name).any(0) for t in truths]) for name in self.positional}
        dirty = scores | {name: np.where(used[name], scores[name], np.nan) for name in used}

        def results(dist):
            return dist.log_partition(), dist.marginals(), dist.entropy(), dist.argmax()

        chex.assert_trees_all_equal(results(self.build(dirty)), results(self.build(scores)))

    def test_a_row_with_no_derivation(self):
        scores = self.draw()
        for name in scores:
            scores[name][0] = -np.inf
        dist = self.build(scores)
        assert (dist.log_partition()[0], dist.entropy()[0]) == (-np.inf, 0)
        assert not flat(dist.marginals(), len(LENGTHS))[0].any()
        assert np.all(flat(dist.argmax(), len(LENGTHS))[0] == -1)
        close(dist.log_partition()[1:], [t.log_partition for t in self.truths(scores)[1:]])

    def test_tilts_masks_and_expectations(self):
        (dist, truths), name = self.case(), self.positional[-1]
        bonus = {name: self.draw(3)[name]}
        gains = [
            np.tensordot(t.counts(name), b, b.ndim)
            for t, b in zip(truths, bonus[name], strict=True)
        ]
        tilted = [t.rescored(t.scores + gain) for t, gain in zip(truths, gains, strict=True)]
        close(dist.tilt(bonus).log_partition(), [t.log_partition for t in tilted])
        close(
            dist.expectation(bonus), [t.expectation(g) for t, g in zip(truths, gains, strict=True)]
        )
        allowed = bonus[name] > -1
        kept = [
            t.probs[np.tensordot(t.counts(name), ~a, a.ndim) == 0].sum()
            for t, a in zip(truths, allowed, strict=True)
        ]
        close(np.exp(dist.log_marginal(allowed={name: allowed})), kept)

    @pytest.mark.slow
    def test_losses_and_estimators_under_jit_and_vmap(self):
        scores = jax.tree.map(lambda s: s[[0, 3]], self.draw())
        truth, key = self.truths(self.draw())[0], jax.random.key(0)

        def of_one(scores):
            dist = self.recurrence(**scores, **self.tables)
            gold = dist.sample(key)
            losses = [f(dist, gold) for f in (ss.nll_loss, ss.perceptron_loss, ss.max_margin_loss)]

            def through(layer):
                return jax.grad(
                    lambda s: sum(
                        map(
                            jnp.vdot,
                            *map(
                                jax.tree.leaves,
                                (layer(self.recurrence(**s, **self.tables)), scores),
                            ),
                        )
                    )
                )(scores)

            hard = ss.straight_through_argmax
            layers = (
                ss.perturb_and_marginals(dist, key, noise=0),
                ss.implicit_mle(dist, key, noise=0),
            )
            return gold, losses, through(hard), layers, ss.sparse_marginals(dist), dist.mbr()

        results = jax.jit(jax.vmap(of_one))(scores)
        gold, (nll, perceptron, margin), slopes, layers, sparse, mbr = jax.tree.map(
            lambda a: a[0], results
        )
        score = truth.scores[truth.position(flat(gold).astype(float))]
        close([nll, perceptron], [truth.log_partition - score, truth.scores.max() - score])
        assert margin > 0
        centred = truth.scores - truth.expectation(truth.scores)
        close(flat(slopes), truth.expectation(truth.parts * centred[:, None]))
        close([*map(flat, layers)], [truth.marginals, truth.parts[truth.scores.argmax()]])
        assert not flat(sparse)[truth.marginals == 0].any()
        assert truth.score(flat(mbr).astype(float)) > -np.inf


class TestNussinov(Methods):
    recurrence, sizes, positional = examples.NUSSINOV, {}, ("unpaired", "pair")
    shapes = {"unpaired": (4,), "pair": (4, 4)}  # noqa: RUF012


@pytest.mark.slow
class TestChain(Methods):
    recurrence, sizes, positional = examples.CHAIN, {"K": 2}, ("emit",)
    shapes = {"start": (2,), "move": (2, 2), "emit": (4, 2)}  # noqa: RUF012


@pytest.mark.slow
class TestSegmentsOfLetters(Methods):
    recurrence = ss.Recurrence(
        "F[0, b] += start[b]; F[j, b] += F[i, a] * move[a, b] * last[x[j-1], b] * segment[i, j-i-1, b]",
        goal="F[n, b]", start="K", move="K K", last="A K", segment="n 2 K", x="n -> A",
    )  # fmt: skip
    sizes, tables, positional = {"K": 2, "A": 2}, {"x": np.array([0, 1, 1, 0])}, ("segment",)
    shapes = {"start": (2,), "move": (2, 2), "last": (2, 2), "segment": (4, 2, 2)}  # noqa: RUF012

    @pytest.mark.parametrize("switch", "10")
    def test_the_hessian_is_the_covariance_in_float64(self, switch, monkeypatch):
        monkeypatch.setenv("SEMISTRUCT_KERNELS", switch)
        jax.clear_caches()
        scores, truth = (
            jax.tree.map(lambda s: s[0].astype(float), self.draw()),
            self.truths(self.draw())[0],
        )
        moves = truth.counts("move").reshape(-1, 4)
        centred = moves - truth.probs @ moves

        def log_partition(move):
            return self.recurrence(**scores | {"move": move}, **self.tables).log_partition()

        with jax.enable_x64():
            found = jax.hessian(log_partition)(scores["move"]).reshape(4, 4)
        assert_allclose(found, centred.T * truth.probs @ centred, atol=1e-6)


@pytest.mark.exhaustive
class TestPairHMM(Methods):
    recurrence, sizes, positional = examples.PAIR_HMM, {}, ("source", "both")
    shapes = {"move": (3, 3), "both": (4, 2), "source": (4,), "target": (2,), "end": (3,)}  # noqa: RUF012

    def lengths(self, lengths):
        return {"n": lengths, "m": np.minimum(lengths, 2)}


@pytest.mark.parametrize(
    ("recurrence", "shapes", "summary", "way"),
    [
        (examples.CHAIN, {"start": [9], "move": [9, 9], "emit": [5, 9]}, "sequence, time: O(n K²), memory: O(n K)", "chain products"),
        (examples.GRAMMAR, {"word": [5, 9], "rule": [9] * 3, "root": [9]}, "spans, time: O(n³ K² + n² K³), memory: O(n² K)", "kernel"),
        (examples.GRAMMAR, {"word": [40, 40], "rule": [40] * 3, "root": [40]}, "spans, time: O(n³ K² + n² K³), memory: O(n² K)", "grammar products"),
        (examples.CKY, {"span": [5, 5, 9]}, "spans, time: O(n³ + n² L), memory: O(n²)", "kernel"),
        (examples.WARPING, {"near": [5, 6]}, "grid, time: O(n m), memory: O(n m)", "kernel"),
        (examples.SECOND_ORDER_CHAIN, {"emit": [5, 9], "move": [9] * 3}, "sequence, time: O(n K³), memory: O(n K²)", "plain"),
    ],
)  # fmt: skip
def test_repr_shows_the_engine_and_the_cost(recurrence, shapes, summary, way):
    assert f"engine: {summary}" in repr(recurrence)
    dist = recurrence(**{name: np.zeros(shape) for name, shape in shapes.items()})
    assert repr(dist).endswith(f"{summary}, log Z by: {way}")


@pytest.mark.slow
def test_a_users_grammar_takes_matrix_products_and_parses_one_word():
    rng = np.random.default_rng(0)
    scores = {
        "word": rng.normal(size=(9, 4)),
        "rule": rng.normal(size=(4,) * 3),
        "root": rng.normal(size=4),
    }

    def total(scores, semiring):
        return examples.GRAMMAR(**scores, lengths=[0, 1, 2, 9]).evaluate(semiring)

    (tuned, pull), (plain, plain_pull) = (
        jax.vjp(lambda s, way=way: total(s, way), scores) for way in (ss.Log(), PlainLog())
    )
    assert_allclose(tuned, plain, rtol=1e-6)
    assert_allclose(tuned[1], np.logaddexp.reduce(scores["word"][0] + scores["root"]), rtol=1e-6)
    chex.assert_trees_all_close(pull(np.ones(4, "f")), plain_pull(np.ones(4, "f")), atol=1e-5)


@pytest.mark.exhaustive
def test_a_long_grid_does_not_drift():
    p, q = np.random.default_rng(0).normal(-20, 1, (2, 4000, 30)).astype("f")
    check_against_float64(lambda near: examples.WARPING(near=near), p, q)


def test_it_pickles_and_is_a_static_argument():
    dist = examples.NUSSINOV(unpaired=np.zeros(4), pair=np.zeros((4, 4)))
    recurrence, copy = pickle.loads(pickle.dumps((examples.NUSSINOV, dist)))
    assert (recurrence, hash(recurrence)) == (examples.NUSSINOV, hash(examples.NUSSINOV))
    chex.assert_trees_all_equal(copy, dist)
    assert copy.weights.keys() == {"unpaired", "pair"}

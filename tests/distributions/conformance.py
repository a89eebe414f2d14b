"""What every distribution must do. A subclass says how to build one and lists its structures.

Most tests share one batch shape, so that each method is compiled once.
"""

import re
from functools import cache

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import semistruct as ss
from tests.distributions.enumeration import Enumerated
from tests.user_semiring import Moments

WORDS = 4
LENGTHS = np.array([4, 3, 0, 1, 2, 4])
KINDS = {"mild": 1, "sharp": 100, "tied": 1, "flat": 1, "forbidden": 1, "sharp forbidden": 100}
TOP = 7
SAMPLES = 2000

every_kind = pytest.mark.parametrize("kind", KINDS)


def close(actual, expected, kind="mild"):
    """Equal but for float32 rounding, which grows with the scores. NaN equals nothing."""
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-5 * KINDS[kind], equal_nan=False)


@jax.jit
def score_gradient(dist, y):
    """Of a training loss that skips impossible rows."""
    return jax.grad(lambda d: jnp.nan_to_num(d.log_prob(y), neginf=0).sum(), allow_int=True)(dist)


class Conformance:
    # The score arrays that have padding.
    padded = ()

    def shapes(self, words):
        """The shape of each score array, for one example."""
        raise NotImplementedError

    def build(self, scores, lengths=None):
        raise NotImplementedError

    def listing(self, length):
        """Each structure of `length` words, padded to WORDS, with the entries that it scores."""
        raise NotImplementedError

    def parts(self, structure):
        """The structure as indicators, shaped like the marginals."""
        raise NotImplementedError

    def draw(self, kind="mild", seed=0, batch=LENGTHS.shape, words=WORDS):
        rng = np.random.default_rng(seed)

        def one(shape):
            scores = rng.normal(size=batch + shape) * KINDS[kind]
            scores = {"tied": scores.round(), "flat": scores * 0}.get(kind, scores)
            if "forbidden" in kind:
                scores[rng.random(scores.shape) < 0.2] = -np.inf
            return scores.astype(np.float32)

        return {name: one(shape) for name, shape in self.shapes(words).items()}

    def enumerate(self, scores, lengths=LENGTHS):
        return [
            Enumerated(_listing(type(self), length), {name: s[row] for name, s in scores.items()})
            for row, length in enumerate(lengths)
        ]

    def case(self, kind="mild", seed=0):
        scores = self.draw(kind, seed)
        return self.build(scores, LENGTHS), self.enumerate(scores)

    def true_marginals(self, truth):
        if not len(truth.structures):
            return 0 * self.parts(self.blank())
        return truth.expectation([self.parts(y) for y in truth.structures])

    def blank(self):
        return _listing(type(self), 0)[0][0]

    def some_structures(self, truths, seed=0):
        """One structure per row, whether or not its parts are forbidden."""
        rng = np.random.default_rng(seed)
        return np.array(
            [rng.choice(t.structures) if len(t.structures) else self.blank() for t in truths]
        )

    def check_values(self, dist, truths, kind):
        close(dist.log_partition(), [t.log_partition for t in truths], kind)
        close(dist.max_score(), [t.best(1)[0] for t in truths], kind)
        close(dist.entropy(), [t.cross_entropy(t) for t in truths], kind)
        close(dist.marginals(), [self.true_marginals(t) for t in truths], kind)
        for best, truth in zip(np.asarray(dist.argmax()), truths, strict=True):
            if truth.allowed.any():
                close(truth.scores[truth.position(best)], truth.best(1)[0], kind)
            else:
                assert np.all(best == -1)

    # Each method against enumeration.

    @given(kind=st.sampled_from(list(KINDS)), seed=st.integers(0, 2**32 - 1), data=st.data())
    def test_values_on_any_scores_and_lengths(self, kind, seed, data):
        lengths = np.array([data.draw(st.integers(0, WORDS)) for _ in LENGTHS])
        scores = self.draw(kind, seed)
        self.check_values(self.build(scores, lengths), self.enumerate(scores, lengths), kind)

    @every_kind
    def test_values(self, kind):
        self.check_values(*self.case(kind), kind)

    @every_kind
    def test_counting_semirings(self, kind):
        dist, truths = self.case(kind)
        counts = np.array([t.allowed.sum() for t in truths])
        assert_array_equal(dist.evaluate(ss.Count()), counts)
        assert_array_equal(dist.evaluate(ss.Boolean()), counts > 0)
        close(np.exp(dist.log_count()), counts)

    @pytest.mark.parametrize("kind", ["mild", "tied", "forbidden"])
    def test_prob_semiring(self, kind):
        dist, truths = self.case(kind)
        close(dist.evaluate(ss.Prob()), [np.exp(t.log_partition) for t in truths])

    @pytest.mark.parametrize("kind", ["mild", "forbidden"])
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
                positions = [truth.position(y) for y in ys[:, row]]
                close(scores[:, row], truth.scores[positions], kind)
                close(log_probs[:, row], truth.log_probs[positions], kind)
            else:
                assert np.all(log_probs[:, row] == -np.inf)
        assert_array_equal(dist.to_parts(ys), [[self.parts(y) for y in row] for row in ys])

    def test_altered_structures_score_as_listed_or_not_at_all(self):
        dist, truths = self.case()
        rng = np.random.default_rng(0)
        ys = np.array([self.some_structures(truths, seed) for seed in range(400)])
        known = np.unique(truths[0].structures)
        strays = [-100, -2, -1, known.max() + 1, 999]
        changed = (rng.random(ys.shape) < 0.2) & np.any(truths[0].structures >= 0, 0)
        ys = np.where(changed, rng.choice([*known, *known, *known, *strays], ys.shape), ys)
        scores = np.asarray(jax.jit(lambda y: dist.score(y))(ys))
        for row in np.flatnonzero(LENGTHS == WORDS):
            listed = zip(truths[row].structures, truths[row].scores, strict=True)
            table = {y.astype(int).tobytes(): score for y, score in listed}
            expected = [table.get(y.astype(int).tobytes(), -np.inf) for y in ys[:, row]]
            assert 20 < np.isfinite(expected).sum() < 380
            close(scores[:, row], expected)

    @every_kind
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
            observed = np.zeros(len(truth.probs))
            for structure, count in zip(*np.unique(drawn, axis=0, return_counts=True), strict=True):
                observed[truth.position(structure)] = count
            assert not observed[truth.probs < 1e-9].any()
            assert _goodness_of_fit(observed, truth.probs * SAMPLES) > 1e-4

    def test_rows_are_sampled_independently(self):
        dist, _ = self.case("flat")
        samples = np.asarray(dist.sample(jax.random.key(0), (2, SAMPLES // 2)))
        assert not np.array_equal(samples[:, :, 0], samples[:, :, -1])

    @every_kind
    @pytest.mark.parametrize("other_kind", ["mild", "forbidden"])
    def test_cross_entropy_and_kl(self, kind, other_kind):
        (p, ps), (q, qs) = self.case(kind), self.case(other_kind, seed=1)
        cross = np.array([a.cross_entropy(b) for a, b in zip(ps, qs, strict=True)])
        close(p.cross_entropy(q), cross, kind)
        close(p.kl_divergence(q), cross - [t.cross_entropy(t) for t in ps], kind)
        close(p.kl_divergence(p), 0)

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
            hidden = np.random.default_rng(seed).random(ys.shape) >= revealed
            partial = np.where(hidden, ss.UNKNOWN, ys)
            expected = []
            for truth, known in zip(truths, partial, strict=True):
                agree = [np.all((y == known) | (known == ss.UNKNOWN)) for y in truth.structures]
                expected.append(np.logaddexp.reduce(truth.scores[agree], initial=-np.inf))
            close(dist.condition(partial).log_partition(), expected)

    # Derivatives.

    @pytest.mark.parametrize("kind", ["mild", "tied", "forbidden"])
    def test_gradient_of_max_is_one_best_structure(self, kind):
        scores = self.draw(kind)
        gradient = jax.grad(lambda s: self.build(s, LENGTHS).max_score().sum())(scores)
        for row, truth in enumerate(self.enumerate(scores)):
            is_best = truth.allowed & (truth.scores > truth.best(1)[0] - 1e-5)
            for name, counts in gradient.items():
                is_best &= [np.array_equal(counts[row], c) for c in truth.counts(name)] or False
            assert is_best.any() or not any(np.any(g[row]) for g in gradient.values())
            assert is_best.any() == truth.allowed.any()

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
                return sum(np.sum(self.true_marginals(p) * mixture) for p, _ in pairs)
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

    # Edges.

    @pytest.mark.parametrize("scale", [1e4, 1e6])
    def test_huge_scores(self, scale):
        for seed in range(10):
            scores = {name: s * np.float32(scale) for name, s in self.draw(seed=seed).items()}
            dist, truths = self.build(scores, LENGTHS), self.enumerate(scores)
            marginals = np.asarray(dist.marginals())
            assert np.all(dist.log_prob(dist.argmax()) <= 0)
            assert np.all(dist.entropy() >= 0)
            assert np.all((marginals >= 0) & (marginals <= 1))
            assert_allclose(marginals, [self.true_marginals(t) for t in truths], atol=1e-2)
            for row, truth in zip(marginals, truths, strict=True):
                close(row.sum(), self.true_marginals(truth).sum())

    @pytest.mark.parametrize("constant", [1e6, -1e9, -1e30])
    def test_huge_ties_lose_no_probability(self, constant):
        scores = {name: s + np.float32(constant) for name, s in self.draw("flat").items()}
        marginals = np.asarray(self.build(scores, LENGTHS).marginals())
        for row, truth in zip(marginals, self.case("flat")[1], strict=True):
            close(row.sum(), self.true_marginals(truth).sum())

    def test_forbidding_beats_any_score(self):
        """Entries that only forbidden structures use may be huge, and change nothing."""
        raised = 0
        for seed in range(5):
            scores = self.draw("forbidden", seed)
            truths = self.enumerate(scores)
            for name, array in scores.items():
                unused = np.array([t.counts(name)[t.allowed].sum(0) == 0 for t in truths])
                huge = unused & np.isfinite(array)
                raised += huge.sum()
                dist = self.build(scores | {name: np.where(huge, np.float32(1e7), array)}, LENGTHS)
                self.check_values(dist, truths, "mild")
        assert raised

    def everything(self, dist, y):
        gradient = score_gradient(dist, y)
        return {
            "values": [dist.log_partition(), dist.max_score(), dist.entropy(), dist.log_count()],
            "of y": [dist.score(y), dist.log_prob(y), dist.to_parts(y)],
            "parts": [dist.marginals(), dist.expected_counts()],
            "decoded": [dist.argmax(), dist.top_k(TOP)],
            "samples": jnp.moveaxis(dist.sample(jax.random.key(0), (2, SAMPLES // 2)), 2, 0),
            "others": [dist.kl_divergence(dist), dist.condition(y).log_partition()],
            "gradient": [getattr(gradient, name) for name in self.shapes(WORDS)],
        }

    @pytest.mark.parametrize("dirt", [np.nan, np.inf, -np.inf, 1e30])
    def test_padding_is_never_read(self, dirt):
        scores = self.draw()
        truths = self.enumerate(scores)
        y = self.some_structures(truths)
        # Some structure of its length uses every entry and slot that is not padding.
        wide = [truth if len(truth.structures) else truths[0] for truth in truths]
        dirty_y = np.where(
            [np.any(t.structures >= 0, 0) for t in wide], y, 999 if dirt > 0 else -100
        )
        dirty = dict(scores)
        for name in self.padded:
            used = np.array([truth.counts(name).sum(0) > 0 for truth in wide])
            assert not used.all()
            dirty[name] = np.where(used, scores[name], np.float32(dirt))
        actual = self.everything(self.build(dirty, LENGTHS), dirty_y)
        chex.assert_trees_all_equal(actual, self.everything(self.build(scores, LENGTHS), y))
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(actual))

    def test_row_with_no_structure(self):
        scores = self.draw()
        scores[self.padded[0]][0] = -np.inf
        dist, truths = self.build(scores, LENGTHS), self.enumerate(scores)
        y = self.some_structures(truths)
        self.check_values(dist, truths, "mild")
        assert dist.log_partition()[0] == dist.log_prob(y)[0] == -np.inf
        for name, counts in dist.expected_counts().items():
            assert not counts[0].any()
            assert np.isfinite(getattr(score_gradient(dist, y), name)).all()

    def test_nan_stays_in_its_row(self):
        scores = self.draw()
        truths = self.enumerate(scores)
        scores[self.padded[0]][0] = np.nan
        dist = self.build(scores, LENGTHS)
        for value in dist.log_partition(), dist.max_score(), dist.entropy():
            assert_array_equal(np.isnan(value), np.arange(len(LENGTHS)) == 0)
        close(dist.log_partition()[1:], [t.log_partition for t in truths[1:]])
        close(dist.marginals()[1:], [self.true_marginals(t) for t in truths[1:]])

    @pytest.mark.parametrize("bad", [-1, WORDS + 1])
    def test_bad_length(self, bad):
        scores, lengths = self.draw(), np.array([bad, *LENGTHS[1:]])
        with pytest.raises(ValueError, match=f"lengths must be from 0 to {WORDS}.*got {bad}"):
            self.build(scores, lengths)
        dist = jax.jit(lambda lengths: self.build(scores, lengths))(lengths)
        good = self.build(scores, LENGTHS)
        for method in "log_partition", "entropy", "marginals":
            assert np.isnan(getattr(dist, method)()[0]).all()
            close(getattr(dist, method)()[1:], getattr(good, method)()[1:])
        assert np.all(dist.argmax()[0] == -1)

    @pytest.mark.parametrize("words", [0, 1])
    def test_shortest_arrays(self, words):
        scores = self.draw(batch=(), words=words)
        padded = {
            name: np.pad(
                scores[name], [(0, n - m) for n, m in zip(shape, scores[name].shape, strict=True)]
            )
            for name, shape in self.shapes(WORDS).items()
        }
        truth = Enumerated(_listing(type(self), words), padded)
        dist = self.build(scores)
        close(dist.log_partition(), truth.log_partition)
        close(dist.marginals().sum(), self.true_marginals(truth).sum())
        close(dist.log_prob(dist.argmax()), truth.log_probs.max(initial=-np.inf))

    def test_bad_arguments_are_named(self):
        scores = self.draw()
        dist, y = self.build(scores, LENGTHS), self.some_structures(self.enumerate(scores))
        for name in scores:
            with pytest.raises(ValueError, match=rf"{name} must have shape \[\.\.\., .*got \[\]"):
                self.build(scores | {name: 0.0})
        with pytest.raises(ValueError, match=r"must broadcast.*lengths has \[2\]"):
            self.build(scores, [1, 2])
        with pytest.raises(ValueError, match="lengths must hold integers; got float"):
            self.build(scores, LENGTHS * 1.0)
        with pytest.raises(ValueError, match="must hold integers; got float"):
            dist.log_prob(y * 1.0)
        with pytest.raises(ValueError, match=rf"must have shape.*{WORDS}\]; got \[6, "):
            dist.log_prob(y[..., :-1])
        for stray in 99, -2, 2**32:
            with pytest.raises(ValueError, match=r"must be from 0 to \d outside padding; got"):
                dist.log_prob(np.full_like(y, stray))

    # Transformations.

    @pytest.mark.parametrize(
        "variant", ["with_jit", "without_jit", "with_device", "without_device"]
    )
    def test_variants(self, variant):
        scores = self.draw("forbidden")
        truths, close_over = self.enumerate(scores), self.build

        class Variants(chex.TestCase):
            @chex.variants(**{variant: True})
            def test(self):
                dist = self.variant(close_over)(scores, LENGTHS)
                log_partition = self.variant(lambda dist: dist.log_partition())(dist)
                close(log_partition, [t.log_partition for t in truths])

        (name,) = [name for name in dir(Variants) if name.startswith("test")]
        Variants(name).debug()

    def test_vmap_and_nested_batches(self):
        scores = self.draw("forbidden")
        dist = self.build(scores, LENGTHS)
        y = dist.argmax()

        def methods(dist, y):
            return dist.log_prob(y), dist.marginals(), dist.argmax(), dist.entropy()

        def as_grid(tree):
            return jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), tree)

        # One axis of the grid is mapped by the caller and the other by the distribution.
        mapped = jax.jit(jax.vmap(lambda s, n, y: methods(self.build(s, n), y)))
        actual = mapped(*as_grid((scores, LENGTHS, y)))
        jax.tree.map(close, actual, as_grid(methods(dist, y)))

    def test_batch_shapes_broadcast(self):
        first, *_ = self.padded
        scores = self.draw(batch=()) | {first: self.draw(batch=(2, 1))[first]}
        lengths = np.array([4, 2, 3])
        dist = self.build(scores, lengths)
        assert dist.batch_shape == (2, 3)
        truths = [
            [Enumerated(_listing(type(self), n), scores | {first: row[0]}) for n in lengths]
            for row in scores[first]
        ]
        close(dist.log_partition(), [[t.log_partition for t in row] for row in truths])
        for name, counts in dist.expected_counts().items():
            each = np.array([[t.expectation(t.counts(name)) for t in row] for row in truths])
            close(counts, each.sum(1, keepdims=True) if name == first else each.sum((0, 1)))

    def test_nothing_compiles_twice(self, caplog):
        def run(seed, lengths):
            dist = self.build(self.draw(seed=seed), lengths)
            self.everything(dist, np.asarray(dist.argmax()))
            dist.evaluate(ss.KBest(TOP))

        run(0, LENGTHS)
        with jax.log_compiles():
            run(1, LENGTHS[::-1])
            assert not caplog.messages
            jax.jit(lambda x: x + 1)(0)
            assert caplog.messages

    @pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
    def test_half_precision_is_computed_in_float32(self, dtype):
        scores = {name: s.astype(dtype) for name, s in self.draw().items()}
        dist = self.build(scores, LENGTHS)
        assert dist.log_partition().dtype == np.float32
        self.check_values(dist, self.enumerate(scores), "mild")

    def test_exports_without_callbacks(self):
        dist, truths = self.case()
        platforms = ("cpu", "cuda", "tpu")
        export = jax.export.export(jax.jit(self.everything), platforms=platforms)
        exported = export(dist, self.some_structures(truths))
        assert exported.platforms == platforms
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())

    def test_is_an_immutable_pytree_with_a_repr(self):
        dist, _ = self.case()
        name, shape = next(iter(self.shapes(WORDS).items()))
        assert repr(dist).startswith(f"{type(dist).__name__}({name}=float32{[6, *shape]}")
        assert jax.tree.map(lambda leaf: leaf[:2], dist).batch_shape == (2,)
        with pytest.raises(AttributeError, match="immutable"):
            dist.lengths = None


@cache
def _listing(suite, length):
    return suite().listing(length)


def _goodness_of_fit(observed, expected):
    """The p-value of a chi-squared test, with neighbours by probability pooled into large bins."""
    bins = [[0, 0]]
    for position in np.argsort(expected):
        if bins[-1][1] >= 10:
            bins.append([0, 0])
        bins[-1] = np.add(bins[-1], [observed[position], expected[position]])
    return stats.chisquare(*np.transpose(bins)).pvalue if len(bins) > 1 else 1.0

from itertools import pairwise, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax

import semistruct as ss
from tests.distributions.conformance import LENGTHS, WORDS, Conformance, Suite, close, every_kind
from tests.tracing import array_sizes

TAGS = 3
STAY = np.where(np.eye(2), 0, -np.inf)


class Chains(Suite):
    long = 20_000
    padded = ("emissions",)

    def shapes(self, words):
        return {
            "emissions": (words, TAGS),
            "transitions": (TAGS, TAGS),
            "start": (TAGS,),
            "end": (TAGS,),
        }

    def build(self, scores, lengths=None):
        return ss.LinearChainCRF(**scores, lengths=lengths)

    def listing(self, length):
        return sequences(range(length), self.shapes(WORDS))

    def parts(self, structure):
        return 1.0 * (structure[:, None] == np.arange(TAGS))

    def every_method(self, scores, lengths):
        dist = self.build(scores, lengths)
        step = scores["transitions"] if "step_transitions" in scores else None
        filters = [dist.filter(), dist.log_filter(), dist.next_start(step)]
        filters += [jax.grad(lambda s: (self.build(s, lengths).filter() ** 2).sum())(scores)]
        return [*super().every_method(scores, lengths), *filters]

    @every_kind
    def test_edge_marginals(self, kind):
        dist, truths = self.case(kind)
        for edges, truth in zip(dist.edge_marginals(), truths, strict=True):
            parts = truth.parts
            close(edges, truth.expectation(parts[:, :-1, :, None] * parts[:, 1:, None]), kind)


class TestSharedTransitions(Chains, Conformance):
    always_in_full = True


class TestStepTransitions(Chains, Conformance):
    padded = ("emissions", "step_transitions")

    def shapes(self, words):
        steps = (max(words - 1, 0), TAGS, TAGS)
        return {"emissions": (words, TAGS), "transitions": (TAGS, TAGS), "step_transitions": steps}


class TestParallel(Chains, Conformance):
    def build(self, scores, lengths=None):
        return ss.LinearChainCRF(**scores, lengths=lengths, parallel=True)


def sequences(positions, names):
    """Every tagging of the given positions, with the entries it uses in the named arrays."""
    listing = []
    for tags in product(range(TAGS), repeat=len(positions)):
        structure = np.full(WORDS, -1)
        structure[list(positions)] = tags
        used = [("emissions", (at, structure[at])) for at in positions]
        for before, after in pairwise(positions):
            move = structure[before], structure[after]
            used += [("transitions", move), ("step_transitions", (after - 1, *move))]
        used += [("start", tags[:1]), ("initial", tags[:1]), ("end", tags[-1:])] if tags else []
        listing.append((structure, [entry for entry in used if entry[0] in names]))
    return listing


@pytest.mark.parametrize(
    "names",
    [
        ["emissions"],
        ["emissions", "transitions", "start", "end"],
        ["emissions", "step_transitions"],
    ],
)
def test_every_mask_gives_the_chain_of_its_kept_positions(names):
    suite = TestSharedTransitions()
    drawn = suite.draw(batch=()) | TestStepTransitions().draw(batch=())
    scores = {name: drawn[name] for name in names}
    masks = np.array(list(product([0, 1], repeat=WORDS)))
    lengths = np.where(np.arange(len(masks)) % 3, WORDS, WORDS - 1)
    kept = masks * (np.arange(WORDS) < lengths[:, None])
    truths = [suite.listed(sequences(np.flatnonzero(row), names), scores) for row in kept]
    holed = scores | {"emissions": np.where(kept[..., None], scores["emissions"], np.nan)}
    dist = ss.LinearChainCRF(**holed, mask=masks, lengths=lengths)

    suite.check_values(dist, truths, "mild")
    y = suite.some_structures(truths)
    expected = [t.log_probs[t.position(tags)] for t, tags in zip(truths, y, strict=True)]
    close(dist.log_prob(np.where(kept, y, 999)), expected)
    close(dist.condition(y).log_partition() - dist.log_partition(), expected)
    close(dist.log_prob(dist.top_k(3)[0])[0], [t.log_probs.max() for t in truths])
    assert_array_equal(dist.sample(jax.random.key(0)) >= 0, kept)
    close(dist.edge_marginals().sum((2, 3)), (kept * (kept.cumsum(1) > 1))[:, 1:])


@pytest.mark.parametrize(
    "names",
    [
        ["emissions"],
        ["emissions", "transitions", "start"],
        ["emissions", "transitions", "step_transitions"],
    ],
)
@pytest.mark.parametrize("kind", ["mild", "sharp"])
def test_locally_normalised(names, kind):
    suite = TestSharedTransitions()
    drawn = suite.draw(kind, batch=()) | TestStepTransitions().draw(kind, batch=())
    scores = {name: drawn[name] for name in names}
    given = {name: scores.get(name, 0 * array).astype(float) for name, array in drawn.items()}
    masks = np.array([[1, 1, 1, 1], [0, 1, 0, 1], [1, 0, 1, 0], [0, 0, 0, 0]])
    memm = ss.LinearChainCRF.locally_normalised(**scores, mask=masks)
    close(memm.log_partition(), 0, kind)
    ys = np.array(list(product(range(TAGS), repeat=WORDS)))
    expected = np.zeros((len(ys), len(masks)))
    for row, mask in enumerate(masks):
        before = None
        for at in np.flatnonzero(mask):
            moves = given["transitions"] + given["step_transitions"][at - 1]
            arriving = (
                np.tile(given["start"], (len(ys), 1)) if before is None else moves[ys[:, before]]
            )
            local = log_softmax(arriving + given["emissions"][at], 1)
            expected[:, row], before = expected[:, row] + local[range(len(ys)), ys[:, at]], at
    close(memm.log_prob(ys[:, None]), expected, kind)


def test_divergence_between_chains_with_different_terms():
    shared, steps = TestSharedTransitions(), TestStepTransitions()
    (p, ps), (q, qs) = shared.case(), steps.case(seed=1)
    close(p.cross_entropy(q), [a.cross_entropy(b) for a, b in zip(ps, qs, strict=True)])
    assert p.batch_shape == LENGTHS.shape


def test_underflow_that_matters_later():
    dist = ss.LinearChainCRF([[0, -120], [-300, 0]], STAY)
    close(dist.log_partition(), -120)
    close(dist.marginals(), [[0, 1], [0, 1]])


@pytest.mark.parametrize("gap", [15, 30, 43, 45, 60, 66, 80, 87, 90, 104, 120])
@pytest.mark.parametrize("leak", [-np.inf, -100, -50, -20])
def test_around_every_underflow_threshold(gap, leak):
    emissions = np.array([[0, -gap], [0, 0], [-gap, 0]], np.float32)
    transitions = np.where(np.eye(2), 0, leak)
    paths = np.array(list(product([0, 1], repeat=3)))
    scores = emissions[range(3), paths].sum(1) + transitions[paths[:, :-1], paths[:, 1:]].sum(1)
    log_partition = np.logaddexp.reduce(scores)
    dist = ss.LinearChainCRF(emissions, transitions)
    close(dist.log_partition(), log_partition)
    close(dist.marginals()[:, 1], np.exp(scores - log_partition) @ paths)


def test_unreachable_state():
    def chain(emissions):
        return ss.LinearChainCRF(emissions, STAY, start=[0, -np.inf])

    emissions = jnp.zeros((3, 2))
    assert chain(emissions).log_partition() == chain(emissions).entropy() == 0
    assert_array_equal(jax.hessian(lambda e: chain(e).log_partition())(emissions), 0)


def test_start_and_end_constraints():
    dist = ss.LinearChainCRF([[1e7, 0]], start=[-np.inf, 0])
    assert (dist.argmax().tolist(), dist.log_partition()) == ([1], 0)
    dist = ss.LinearChainCRF([[0.8, 0.2], [0.1, 0.9]], end=[0, -np.inf])
    assert dist.argmax().tolist() == [0, 0]
    close(dist.max_score(), 0.9)


def test_fewer_than_k():
    structures, scores = ss.LinearChainCRF(np.zeros((2, 2))).top_k(5)
    assert sorted(structures.tolist()) == [[-1, -1], [0, 0], [0, 1], [1, 0], [1, 1]]
    assert scores.tolist() == [0, 0, 0, 0, -np.inf]


@pytest.mark.parametrize(("dtype", "words"), [(jnp.int8, 200), (jnp.bfloat16, 300)])
def test_narrow_mask(dtype, words):
    dist = ss.LinearChainCRF(np.zeros((words, 2)), np.zeros((2, 2)), mask=jnp.ones(words, dtype))
    close(dist.log_partition(), words * np.log(2))


def test_mixed_precision():
    dist = ss.LinearChainCRF(np.full((1000, 2), 100, np.float16), np.zeros((2, 2), np.float32))
    close(dist.log_partition(), 1000 * (100 + np.log(2)))


@pytest.mark.parametrize(("scale", "unreachable"), [(1, False), (1, True), (30, True)])
def test_long_input(scale, unreachable):
    """With transitions that score only their target, the positions are independent."""
    rng = np.random.default_rng(0)
    emissions = (scale * rng.normal(size=(100_000, 4))).astype(np.float32)
    into = rng.normal(size=4).astype(np.float32)
    transitions = np.tile(into, (4, 1))
    if unreachable:
        # A tag that nothing can reach takes the chain off its fastest path.
        into[0] = transitions[1:, 0] = -np.inf
    dist = ss.LinearChainCRF(emissions, transitions, start=into)
    scores = emissions.astype(float) + into
    log_partitions = np.logaddexp.reduce(scores, 1, keepdims=True)
    probs = np.exp(scores - log_partitions)
    assert_allclose(dist.log_partition(), log_partitions.sum(), rtol=1e-6)
    assert_allclose(dist.entropy(), -np.sum(probs * np.log(probs.clip(1e-300))), rtol=1e-4)
    assert_allclose(dist.marginals(), probs, atol=1e-3)
    assert_allclose(dist.expected_counts()["emissions"].sum(1), 1, atol=1e-3)
    assert np.all(scores.max(1) - scores[np.arange(len(scores)), dist.argmax()] < 1e-3)


def test_only_edge_marginals_build_every_edge():
    batch, words, tags = 5, 40, 30
    arrays = jnp.zeros((batch, words, tags)), jnp.zeros((tags, tags))
    y = jnp.zeros((batch, words), int)

    def loss(*arrays):
        dist = ss.LinearChainCRF(*arrays, mask=y == 0)
        terms = [dist.log_prob(y), dist.marginals() ** 2, dist.entropy(), dist.kl_divergence(dist)]
        terms += [dist.max_score(), dist.argmax(), *dist.top_k(2), dist.sample(jax.random.key(0))]
        return sum(term.sum() for term in terms)

    every_edge = batch * (words - 1) * tags * tags
    assert max(array_sizes(jax.value_and_grad(loss, (0, 1)), *arrays)) < every_edge / 4
    assert (
        max(array_sizes(ss.LinearChainCRF.edge_marginals, ss.LinearChainCRF(*arrays))) >= every_edge
    )

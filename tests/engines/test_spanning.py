"""Spanning trees where a determinant cancels, under finite masks, and at sizes past enumeration."""

from itertools import islice, product

import jax
import networkx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import semistruct as ss
from semistruct.engines.decoding.tournament import Tournament
from semistruct.engines.spanning import matrix_tree, matrix_tree_products
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.reweighting import heads_first, reweighted
from tests.distributions.conformance.stand_ins import LOWEST, STAND_INS, every_stand_in, in_float32
from tests.distributions.enumeration import dependency_trees

pytestmark = pytest.mark.slow

either_root_rule = pytest.mark.parametrize("single_root", [True, False])
# For tests that compile many methods, `make test` takes the harder rule alone.
single_root_first = pytest.mark.parametrize(
    "single_root", [True, pytest.param(False, marks=pytest.mark.exhaustive)]
)
LENGTHS = np.array([34, 33, 17, 9])


def crossing(arcs, single_root, lengths=None):
    return ss.DependencyCRF(arcs, lengths=lengths, projective=False, single_root=single_root)


def draw(shape, scale=1, forbidden=0.0):
    rng = np.random.default_rng(0)
    return np.where(rng.random(shape) < forbidden, -np.inf, scale * rng.normal(size=shape))


@pytest.mark.parametrize(("single_root", "trees"), [(True, 6), (False, 8)])
def test_a_strong_cycle(single_root, trees):
    arcs = np.zeros((4, 4))
    arcs[2, 3] = arcs[3, 2] = 50
    assert_allclose(crossing(arcs, single_root).log_partition(), 50 + np.log(trees), rtol=1e-6)


@either_root_rule
@pytest.mark.parametrize("scale", [1, 10, 30, 100, 1000])
@pytest.mark.parametrize("forbidden", [0, 0.5])
def test_five_words_at_any_scale(single_root, scale, forbidden):
    """One example at a time, since in a batch one doubtful row sends them all to log space."""
    trees = np.array(dependency_trees(5, single_root, projective=False))
    parts = np.eye(6)[trees].swapaxes(1, 2)
    for arcs in draw((40, 6, 6), scale, forbidden).astype("f"):
        scores, dist = arcs[trees, np.arange(1, 6)].sum(1, float), crossing(arcs, single_root)
        total = logsumexp(scores)
        marginals = np.tensordot(np.exp(scores - np.nan_to_num(total)), parts, 1)
        assert_allclose(dist.log_partition(), total, atol=2e-6 * scale, equal_nan=False)
        assert_allclose(dist.marginals()[:, 1:], marginals, atol=2e-6 * scale, equal_nan=False)


def by_determinant(arcs, single_root):
    """The matrix-tree theorem, with one root as in Koo et al. (2007)."""
    weights = np.exp(arcs[1:, 1:]) * (1 - np.eye(len(arcs) - 1))
    laplacian = np.diag(weights.sum(0)) - weights
    if single_root:
        laplacian[0] = np.exp(arcs[0, 1:])
    else:
        laplacian += np.diag(np.exp(arcs[0, 1:]))
    return np.linalg.slogdet(laplacian)[1]


@either_root_rule
def test_long_sentences_against_a_determinant(single_root):
    arcs, direction = draw((35, 35), 2, 0.2), np.random.default_rng(1).normal(size=(35, 35))

    def truth(arcs):
        return np.array([by_determinant(arcs[: n + 1, : n + 1], single_root) for n in LENGTHS])

    def slope(direction):
        return (truth(arcs + 1e-5 * direction) - truth(arcs - 1e-5 * direction)) / 2e-5

    dist = crossing(arcs, single_root, LENGTHS)
    assert_allclose(dist.log_partition(), truth(arcs), rtol=1e-6)
    assert_allclose(np.sum(dist.marginals() * direction, (1, 2)), slope(direction), atol=1e-5)
    assert_allclose(dist.expectation(direction), slope(direction), atol=1e-5)
    mean_score = slope(np.where(arcs > -np.inf, arcs, 0))
    assert_allclose(dist.entropy(), truth(arcs) - mean_score, rtol=1e-5)


@either_root_rule
def test_many_equal_words_give_cayleys_count(single_root):
    words = 200
    trees = (words - 1) * np.log(words + (not single_root))
    dist = crossing(np.zeros((words + 1, words + 1)), single_root)
    assert_allclose(dist.log_partition(), trees, rtol=1e-6)


def graph_of(arcs, root_penalty=0):
    graph = networkx.DiGraph()
    for head, word in np.argwhere(arcs > -np.inf).tolist():
        if word not in (0, head):
            graph.add_edge(head, word, weight=arcs[head, word] - root_penalty * (head == 0))
    return graph


@either_root_rule
def test_best_trees_against_networkx(single_root):
    arcs = draw((len(LENGTHS), 35, 35), 1, 0.2)
    arcs[:, 0] += 1
    best = np.asarray(crossing(arcs, single_root, LENGTHS).argmax())
    for heads, scores, n in zip(best, arcs, LENGTHS, strict=True):
        graph = graph_of(scores[: n + 1, : n + 1], root_penalty=100 * single_root)
        tree = networkx.maximum_spanning_arborescence(graph)
        assert_array_equal(heads[:n], [next(tree.predecessors(w)) for w in range(1, n + 1)])


def test_k_best_trees_against_networkx():
    arcs = draw((10, 10))
    ranking = networkx.ArborescenceIterator(graph_of(arcs), minimum=False)
    expected = [tree.size("weight") for tree in islice(ranking, 12)]
    assert_allclose(crossing(arcs, False).top_k(12)[1], expected, rtol=1e-6)


@either_root_rule
def test_long_samples_have_the_marginals(single_root):
    dist = crossing(draw((19, 19), 2, 0.2), single_root)
    samples = dist.sample(jax.random.key(0), 1000)
    assert np.isfinite(dist.score(samples)).all()
    assert_allclose(dist.to_parts(samples).mean(0), dist.marginals(), atol=0.06)


@either_root_rule
def test_only_underflow_leaves_the_fast_path(single_root):
    def is_inexact(cycle):
        arcs = draw((41, 41), 10, 0.1)
        arcs[5, 9] = arcs[9, 5] = cycle
        arcs = crossing(arcs, single_root)._potentials()["arcs"][..., 0]
        layout = Layout(np.int32(40), single_root)
        return matrix_tree_products._scaled(arcs, layout).is_inexact

    assert not is_inexact(cycle=30)
    assert is_inexact(cycle=120)


@single_root_first
def test_the_fast_path_agrees_with_the_plain_one(single_root):
    """One word has no head but the root, short of a stand-in, which is no reason to fall back."""
    arcs, layout = draw((21, 21), 2, 0.2), Layout(np.int32(20), single_root)
    arcs[1:, 7], arcs[0, 7] = -1e9, 0
    arcs = crossing(arcs, single_root)._potentials()["arcs"][..., 0]
    assert not jax.jit(lambda a: matrix_tree_products._scaled(a, layout).is_inexact)(arcs)

    def in_log_space(arcs):
        new = reweighted(arcs, single_root)
        ordered = matrix_tree.permuted(new.arcs, heads_first(new.heads, layout.length))
        return matrix_tree.total(ss.Log(), ordered, layout) + new.offset

    fast = jax.value_and_grad(lambda arcs: matrix_tree_products.log_partition(arcs, layout))
    value, marginals = jax.jit(fast)(arcs)
    plain = jax.jit(jax.value_and_grad(in_log_space))(arcs)
    assert_allclose(value, plain[0], rtol=1e-6)
    assert_allclose(marginals, plain[1], atol=2e-6)
    assert not marginals[1:, 7].any()


@pytest.mark.parametrize("x", STAND_INS["mixed"])
def test_a_stand_in_that_one_tree_avoids(x):
    assert_allclose(crossing([[0, 2, 2], [0, 0, 0], [0, x, 0]], True).log_partition(), 2, rtol=1e-6)
    dist = crossing([[0, 1, x, 1], [0, 0, 0, 1], [0, x, 0, x], [0, 2, 3, 0]], True)
    assert dist.argmax().tolist() == [3, 3, 0]


def masked(arcs, stand_in):
    """`arcs` in float32, with stand-ins for `-inf`."""
    stand_ins = np.random.default_rng(1).choice(STAND_INS[stand_in], arcs.shape)
    return np.where(arcs == -np.inf, stand_ins, arcs).astype("f")


def pruned(count=40, words=20):
    """Sentences in which each word keeps three heads: one of a random tree, and its best two."""
    rng = np.random.default_rng(0)
    arcs = rng.normal(size=(count, words + 1, words + 1)).astype("f").astype(float)
    for scores in arcs:
        order = [0, *rng.permutation(words) + 1]
        for place, word in enumerate(order[1:], 1):
            head = order[rng.integers(place > 1, place)]
            rivals = [h for h in np.argsort(-scores[:, word]) if h not in (word, head)]
            scores[rivals[2:], word] = -np.inf
    return arcs


@single_root_first
def test_pruned_sentences_against_a_determinant_and_networkx(single_root):
    arcs, direction = pruned(), np.random.default_rng(1).normal(size=(21, 21))

    def truth(arcs):
        return np.array([by_determinant(scores, single_root) for scores in arcs])

    def slope(direction):
        return (truth(arcs + 1e-5 * direction) - truth(arcs - 1e-5 * direction)) / 2e-5

    trees = [networkx.maximum_spanning_arborescence(graph_of(a, 100 * single_root)) for a in arcs]
    heads = [[next(tree.predecessors(word)) for word in range(1, 21)] for tree in trees]
    along, entropy = slope(direction), truth(arcs) - slope(np.where(arcs > -np.inf, arcs, 0))
    for stand_in in STAND_INS:
        dist = crossing(masked(arcs, stand_in), single_root)
        assert_allclose(dist.log_partition(), truth(arcs), rtol=1e-6)
        assert_allclose(np.sum(dist.marginals() * direction, (1, 2)), along, atol=2e-5)
        assert_allclose(dist.entropy(), entropy, rtol=1e-5)
        assert_array_equal(dist.argmax(), heads)


@single_root_first
@every_stand_in
def test_pruned_sentences_are_as_if_forbidden(single_root, stand_in):
    arcs = pruned()
    other = np.where(arcs > -np.inf, draw(arcs.shape), -np.inf)
    dist, exact = crossing(masked(arcs, stand_in), single_root), crossing(arcs, single_root)
    assert_allclose(
        dist.kl_divergence(crossing(masked(other, stand_in), single_root)),
        exact.kl_divergence(crossing(other, single_root)),
        rtol=1e-5,
    )
    assert_allclose(dist.top_k(5)[1], exact.top_k(5)[1], rtol=1e-6)
    actual, expected = np.asarray(dist.max_marginals()), np.asarray(exact.max_marginals())
    assert_allclose(np.where(actual > -9000, actual, -np.inf), expected, atol=1e-5)
    assert np.isfinite(exact.score(dist.sample(jax.random.key(0), 2))).all()


@single_root_first
def test_second_derivatives_under_stand_ins(single_root):
    trees = np.array(dependency_trees(5, single_root, projective=False))
    arcs, direction = draw((60, 6, 6), 1, 0.55), np.random.default_rng(1).normal(size=(6, 6))
    arcs = arcs[np.isfinite(arcs[:, trees, np.arange(1, 6)].sum(2)).any(1)]
    probs = softmax(arcs[:, trees, np.arange(1, 6)].sum(2), 1)
    along = direction[trees, np.arange(1, 6)].sum(1)
    deviations = probs * (along - (probs @ along)[:, None])
    covariance = np.tensordot(deviations, np.eye(6)[trees].swapaxes(1, 2), 1)

    @jax.jit
    def products(arcs):
        """The Hessian times `direction`, as a derivative of the marginals and of a mean."""
        by_marginals = jax.grad(lambda a: (crossing(a, single_root).marginals() * direction).sum())
        by_mean = jax.grad(lambda a: crossing(a, single_root).expectation(direction).sum())
        return by_marginals(arcs), by_mean(arcs)

    for stand_in in STAND_INS:
        for actual in products(masked(arcs, stand_in)):
            assert_allclose(actual[..., 1:], covariance, atol=1e-5, equal_nan=False)


@single_root_first
@every_stand_in
def test_where_every_tree_needs_stand_ins(single_root, stand_in):
    """Even if log Z overflows, the marginals and the decoders keep to the best trees."""
    trees = np.array(dependency_trees(5, single_root, projective=False))
    parts = np.eye(6)[trees].swapaxes(1, 2)
    arcs = masked(draw((60, 6, 6), 1, 0.75), stand_in)
    scores = arcs[:, trees, np.arange(1, 6)].sum(2, float)
    tops, dist = scores.max(1), crossing(arcs, single_root)
    assert np.sum(tops < -9000) > 30
    floors = tops - 1e-6 * np.abs(tops) - 30

    marginals = np.asarray(dist.marginals())[..., 1:]
    assert_allclose(dist.log_partition(), in_float32(logsumexp(scores, 1)), rtol=1e-6, atol=1e-5)
    assert_allclose(marginals.sum(1), 1, atol=1e-5)
    assert not single_root or np.allclose(marginals[:, 0].sum(1), 1, atol=1e-5)
    assert marginals[np.tensordot(scores >= floors[:, None], parts, 1) == 0].max() < 1e-6
    for heads in dist.argmax(), dist.sample(jax.random.key(0)):
        is_chosen = (np.asarray(heads)[:, None] == trees).all(2)
        assert np.all(np.where(is_chosen, scores, -np.inf).max(1) >= floors)
    best = np.where(parts > 0, scores[..., None, None], -np.inf).max(1)
    assert_allclose(dist.max_marginals()[..., 1:], in_float32(best), rtol=1e-6, atol=1e-5)
    ranked = -np.sort(-scores)[:, :5]
    assert_allclose(dist.top_k(5)[1].T, in_float32(ranked), rtol=1e-6, atol=1e-5)


@single_root_first
def test_padding_by_a_mask_leaves_the_words_alone(single_root):
    arcs = draw((60, 6, 6))
    expected = crossing(arcs, single_root, 3).marginals()[:, :4, :4]
    arcs[:, 4:] = arcs[:, :, 4:] = LOWEST
    assert_allclose(crossing(arcs, single_root).marginals()[:, :4, :4], expected, atol=1e-6)


@single_root_first
def test_hundreds_of_words_with_offset_scores(single_root):
    words, direction = 300, np.random.default_rng(1).normal(size=(301, 301))
    for offset, cycle in (1e4, 0), (-1e4, 0), (1e4, 100):
        arcs = draw((words + 1, words + 1), 2)
        # A strong cycle sends the sums to log space. Its words have no other dependents.
        if cycle:
            arcs[[5, 9]] = -np.inf
            arcs[5, 9], arcs[9, 5] = cycle, cycle
        dist = crossing((arcs + offset).astype("f"), single_root)
        arcs = np.asarray(dist.arcs, float) - offset

        def truth(arcs, cycle=cycle):
            """Those two words are a factor of their own, on which a determinant would cancel."""
            if not cycle:
                return by_determinant(arcs, single_root)
            rest = np.setdiff1d(np.arange(words + 1), [5, 9])
            entries = arcs[rest[int(single_root) :]][:, [5, 9]] + [arcs[5, 9], arcs[9, 5]]
            return by_determinant(arcs[np.ix_(rest, rest)], single_root) + logsumexp(entries)

        def slope(direction, arcs=arcs):
            return (truth(arcs + 1e-6 * direction) - truth(arcs - 1e-6 * direction)) / 2e-6

        marginals = np.asarray(dist.marginals(), float)
        assert_allclose(dist.log_partition(), truth(arcs) + words * offset, rtol=3e-7)
        assert_allclose(marginals[:, 1:].sum(0), 1, atol=1e-5)
        assert_allclose(np.sum(marginals * direction), slope(direction), atol=1e-4)
        mean_score = slope(np.where(arcs > -np.inf, arcs, 0))
        assert_allclose(dist.entropy(), truth(arcs) - mean_score, rtol=1e-6)


@either_root_rule
def test_every_labelled_tree_is_ranked_once(single_root):
    arcs = draw((5, 5, 3), 1, 0.2).astype("f")
    trees = np.array(dependency_trees(4, single_root, projective=False))
    labels = np.array(list(product(range(3), repeat=4)))
    scores = arcs[trees[:, None], np.arange(1, 5), labels].sum(2, float).ravel()
    count = np.isfinite(scores).sum()
    dist = ss.LabelledDependencyCRF(arcs, projective=False, single_root=single_root)
    found, found_scores = map(np.asarray, dist.top_k(count + 2))
    assert_allclose(found_scores, -np.sort(-scores)[: count + 2], atol=2e-6)
    assert_allclose(dist.score(found[:count]), found_scores[:count], atol=2e-6)
    assert len(np.unique(found[:count], axis=0)) == count > 1000
    assert np.all(found[count:] == -1)


def test_k_best_trees_take_a_few_rows_each():
    def peak(k):
        top_k = jax.jit(lambda arcs: ss.LabelledDependencyCRF(arcs, projective=False).top_k(k))
        return (
            top_k.lower(np.zeros((61, 61, 2), "f")).compile().memory_analysis().temp_size_in_bytes
        )

    assert peak(4000) - peak(2000) < 2000 * 16 * 61 * 4


@pytest.mark.parametrize("slots", [1, 2, 11])
def test_a_tournament_finds_the_first_highest_score(slots):
    rng, scores = np.random.default_rng(0), np.full(slots, -np.inf)
    queue = Tournament.empty(slots, np.float32)
    write, winner = jax.jit(Tournament.with_score), jax.jit(Tournament.winner)
    for slot, score in zip(rng.integers(slots, size=99), draw(99, 3, 0.3).round(), strict=True):
        scores[slot], queue = score, write(queue, slot, score)
        assert winner(queue) == scores.argmax()

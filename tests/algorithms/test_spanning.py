"""Spanning trees at scales where a determinant cancels, and at sizes past enumeration."""

from itertools import islice

import jax
import networkx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import semistruct as ss
from semistruct.algorithms import star_mesh_gradient
from semistruct.algorithms.star_mesh import Layout
from tests.distributions.enumeration import dependency_trees

either_root_rule = pytest.mark.parametrize("single_root", [True, False])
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
    def doubtful(cycle):
        arcs = draw((41, 41), 10, 0.1)
        arcs[5, 9] = arcs[9, 5] = cycle
        arcs = crossing(arcs, single_root)._potentials()["arcs"]
        layout = Layout(np.int32(40), np.int32(1), np.array(single_root))
        return star_mesh_gradient._scaled(arcs, layout).doubtful

    assert not doubtful(cycle=30)
    assert doubtful(cycle=120)

"""Paths and intersections of any graph, against enumeration and dense matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import semistruct as ss
from semistruct.engines.common.topology import Topology
from tests.automata import plain
from tests.automata.plain import EPSILON, random_arcs, random_automaton
from tests.engines.both_forms import on_kernels_and_portably

NO = -np.inf


def close(actual, expected):
    assert_allclose(actual, expected, rtol=2e-5, atol=2e-5, equal_nan=False)


def stack_of(count=24, **options):
    graphs = [
        random_automaton(seed, states=3 + seed % 5, arcs=4 + seed % 9, **options)
        for seed in range(count)
    ]
    return graphs, ss.Automaton.stack(graphs)


def test_lattices_against_enumeration():
    graphs, batch = stack_of(writes=True)
    dist = jax.jit(lambda own: own.paths())(batch)
    (structures, scores), marginals = dist.top_k(4), np.asarray(dist.marginals())
    labels, outputs = dist.labels_of(structures), dist.outputs_of(structures)
    for row, graph in enumerate(graphs):
        best = sorted(plain.paths(graph), key=lambda path: -path[-1])[:4]
        assert [own[row] for own in labels] == [[*own[1]] for own in best] + [None] * (
            4 - len(best)
        )
        assert [own[row] for own in outputs[: len(best)]] == [[*own[2]] for own in best]
        close(scores[: len(best), row], [own[-1] for own in best])
        close(
            marginals[row],
            np.pad(plain.closed_form(graph)[1], (0, batch.num_arcs - graph.num_arcs)),
        )


@pytest.mark.slow
def test_cyclic_paths_against_the_closed_form():
    graphs, batch = stack_of(cycles=True)
    dist, truths = batch.paths(), [*map(plain.closed_form, graphs)]
    close(dist.log_partition(), [total for total, _ in truths])
    best = [*map(plain.best_score, graphs)]
    close([dist.max_score(), dist.score(dist.argmax())], [best, best])
    assert [own is not None for own in dist.labels_of(dist.argmax())] == [*np.isfinite(best)]
    counts, entropy = dist.expected_counts(), dist.entropy()
    for row, (graph, (total, uses)) in enumerate(zip(graphs, truths, strict=True)):
        close(dist.marginals()[row, : graph.num_arcs], uses)
        stops = counts["final"][row, : graph.num_states] @ np.nan_to_num(graph.final, neginf=0)
        close(entropy[row], total - uses @ graph.scores - stops if total > NO else 0)


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [False, True])
def test_intersections_against_dense_matrices(cycles):
    graphs, batch = stack_of(cycles=cycles, epsilons=0.4)
    rng = np.random.default_rng(0)
    emissions, lengths = rng.normal(size=(24, 3, 3)).astype("f"), np.arange(24) % 4
    dist, direction = batch.intersect(emissions, lengths=lengths), rng.normal(size=(3, 3))

    def truths(step):
        rows = zip(graphs, emissions + step * direction, lengths, strict=True)
        return np.array([plain.forward(graph, own[:length]) for graph, own, length in rows])

    close(dist.log_partition(), truths(0))
    exists = np.isfinite(truths(0))
    slopes = (truths(1e-5)[exists] - truths(-1e-5)[exists]) / 2e-5
    close((dist.marginals() * direction).sum((1, 2))[exists], slopes)
    samples = dist.sample(jax.random.key(0), 2000)
    assert_allclose(dist.to_parts(samples).mean(0), dist.marginals(), atol=0.05)
    assert_array_equal(np.isfinite(dist.log_prob(dist.argmax())), exists)


@pytest.mark.slow
def test_where_paths_read_the_same_labels():
    graph = ss.Automaton(
        [0] * 3, [1] * 3, [0, 0, 1], np.log([0.3, 0.3, 0.4]), [NO, 0], outputs=[7, 8, 9]
    )
    dist = graph.intersect(np.zeros((1, 2)))
    close(np.exp(dist.log_prob([[0], [1]])), [0.6, 0.4])
    assert (dist.argmax().tolist(), dist.best_outputs()) == ([1], [9])
    close(dist.entropy(), -np.log([0.3, 0.3, 0.4]) @ [0.3, 0.3, 0.4])
    assert graph.intersect(np.zeros((2, 2))).best_outputs() is None


@pytest.mark.slow
def test_a_long_run_of_epsilons():
    states = np.arange(300)
    labels = np.where(states == 290, 1, EPSILON)
    graph = ss.Automaton(
        states + 1, states, labels, 0 * states, [0] + [NO] * 300, start=300, outputs=states
    )
    assert graph.intersect(np.zeros((1, 2))).best_outputs() == [*states[::-1]]


def looped(score, label=0):
    """From 0 to 3, with the cycles 1 -> 2 -> 1 and 3 -> 3."""
    scores = jnp.array([0, 0, score, 0, -1])
    return ss.Automaton(
        [0, 1, 2, 2, 3], [1, 2, 1, 3, 3], [0, label, label, 0, 0], scores, [NO] * 3 + [0]
    )


@pytest.mark.slow
def test_a_cycle_that_stops_a_method_is_named():
    key, named = jax.random.key(0), "cycle 1 -> 2 -> 1"
    for ask in (
        *(
            lambda d: d.sample(key),
            lambda d: d.top_k(2),
            lambda d: d.mbr(),
            lambda d: d.log_count(),
        ),
        *(
            lambda d: d.max_marginals(),
            lambda d: d.condition([1] * 5),
            lambda d: d.evaluate(ss.Count()),
        ),
    ):
        with pytest.raises(ss.IntractableError, match=named):
            ask(looped(-1.0).paths())
    level = looped(0.0).paths()
    for ask in (
        level.log_partition,
        level.marginals,
        level.entropy,
        lambda: level.kl_divergence(level),
    ):
        with pytest.raises(ss.IntractableError, match=f"diverges at the {named}, whose score is 0"):
            ask()
    assert_array_equal(level.argmax(), [1, 1, 0, 1, 0])
    with pytest.raises(ss.IntractableError, match=f"gains on the {named} in example \\[1\\].* 0.5"):
        ss.Automaton.stack([looped(-1.0), looped(0.5)]).paths().argmax()
    with pytest.raises(ss.IntractableError, match=named):
        jax.grad(lambda score: looped(score).paths().log_partition())(0.5)
    with pytest.raises(ss.IntractableError, match=f"epsilon {named}"):
        looped(0.0, EPSILON).intersect(np.zeros((2, 1))).log_partition()
    total, entropy, best = jax.jit(lambda d: (d.log_partition(), d.entropy(), d.argmax()))(
        looped(0.5).paths()
    )
    assert np.isnan([total, entropy]).all()
    assert np.all(best == -1)


@pytest.mark.slow
def test_counts_on_cycles():
    dist = looped(-0.5).paths()
    counts = [[1, 3, 2, 1, 4], [1, 1, 0, 1, 0], [1, 2, 2, 1, 0], [0, 0, 0, 0, 1]]
    close(dist.score(counts), [-5, 0, NO, NO])
    assert dist.labels_of(counts) == [[0] * 11, [0] * 3, None, None]
    apart = ss.Automaton([0, 0, 1, 1], [2, 1, 1, 2], [0] * 4, [-1.0] * 4, [NO, NO, 0]).paths()
    close(apart.score([[1, 0, 1, 0], [0, 1, 1, 1]]), [NO, -3])


def test_cycles_off_every_path_do_no_harm():
    source, target = [0, 0, 2, 3, 3], [1, 2, 2, 3, 1]
    graph = ss.Automaton(source, target, [0] * 5, [1.0, 0, 9, 9, np.nan], [NO, 0, NO, NO])
    assert_array_equal(graph.paths().marginals(), [1, 0, 0, 0, 0])
    with pytest.raises(ss.IntractableError, match="2 -> 2"):
        graph.with_scores(graph.scores, np.zeros(4)).paths().log_partition()
    revived = jax.jit(lambda final: graph.with_scores(graph.scores, final).paths().log_partition())
    assert_array_equal([revived(graph.final), revived(np.zeros(4, "f"))], [1, np.nan])


@pytest.mark.slow
def test_a_large_component_and_one_too_large():
    graph = random_automaton(0, states=150, arcs=600, cycles=True)
    total, uses = plain.closed_form(graph)
    close(graph.paths().log_partition(), total)
    close(graph.paths().marginals(), uses)
    ring = np.arange(3000)
    graph = ss.Automaton(ring, (ring + 1) % 3000, 0 * ring, -np.ones(3000), np.zeros(3000))
    with pytest.raises(ss.IntractableError, match=r"2,048 states.* 0 -> 1 -> 2 .* \.\.\. -> 0"):
        graph.paths()
    close(graph.intersect(np.zeros((5, 1))).log_partition(), -5)


@pytest.mark.parametrize("seed", range(40))
def test_the_cycle_that_is_named_gains_if_any_does(seed):
    rng, ring = np.random.default_rng(seed), np.arange(6)
    source, target = np.hstack([[ring, (ring + 1) % 6], rng.integers(0, 6, (2, 5))])
    scores = rng.normal(size=11) - 0.7
    cycle = Topology(source, target, 6).heavy_cycle(scores)
    assert_array_equal(np.roll(target[cycle], 1), source[cycle])
    best = np.full((6, 6), NO)
    np.maximum.at(best, (source, target), scores)
    for pivot in ring:
        best = np.maximum(best, best[:, pivot, None] + best[pivot])
    assert (scores[cycle].sum() > 0) == (best.diagonal().max() > 0)


@pytest.mark.slow
def test_traced_arcs():
    @jax.jit
    def totals(arrays):
        graph = ss.Automaton(**arrays)
        return graph.paths().log_partition(), graph.intersect(np.ones((2, 3))).log_partition()

    for seed in range(8):
        graph = ss.Automaton(**(arrays := random_arcs(seed)))
        close(totals(arrays), [plain.closed_form(graph)[0], plain.forward(graph, np.ones((2, 3)))])
    assert np.isnan(totals(arrays | {"target": arrays["target"] + 3})).all()
    assert np.isnan(
        totals(
            arrays
            | {
                "target": arrays["source"] * 0 + arrays["start"],
                "source": arrays["source"] * 0 + arrays["start"],
            }
        )[0]
    )


@pytest.mark.slow
def test_kernels_agree_with_the_portable_form(monkeypatch):
    lattices, cyclic = stack_of(5)[1], stack_of(5, cycles=True)[1]
    emissions = np.random.default_rng(0).normal(size=(5, 3, 3)).astype("f")

    def answers():
        dists = lattices.paths(), cyclic.paths(), cyclic.intersect(emissions)
        return [(own.log_partition(), own.marginals(), own.argmax()) for own in dists]

    jax.tree.map(close, *on_kernels_and_portably(answers, monkeypatch))


@pytest.mark.slow
def test_stacks_of_one_size_share_a_program_and_have_gradients():
    traces = []

    @jax.jit
    def loss(batch):
        traces.append(1)
        return jax.grad(lambda own: own.paths().log_partition().sum(), allow_int=True)(batch).scores

    for first in 0, 3:
        graphs = [
            random_automaton(first + n, states=4 + n, arcs=6 + first + n, epsilons=0)
            for n in range(3)
        ]
        batch = pickle.loads(pickle.dumps(ss.Automaton.stack(graphs, num_states=8, num_arcs=12)))
        close(loss(batch)[1, : 7 + first], plain.closed_form(graphs[1])[1])
    assert len(traces) == 1
    totals = [logsumexp([own[-1] for own in plain.paths(graph)]) for graph in graphs]
    close(jax.vmap(lambda own: own.paths().log_partition())(batch), totals)


@pytest.mark.slow
def test_no_arcs():
    graph = ss.Automaton([], [], [], [], [0.5])
    close([graph.paths().log_partition(), graph.paths().entropy()], [0.5, 0])
    assert graph.paths().labels_of(graph.paths().argmax()) == []
    close(graph.intersect(np.zeros((2, 1, 3)), lengths=[0, 1]).log_partition(), [0.5, NO])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"target": [1, 2]},
            r"target must be from 0 to 1, since final has 2 states; got 2 at \[1\]",
        ),
        ({"source": [-1, 0]}, "source must be from 0 to 1"),
        ({"start": 2}, "start must be from 0 to 1"),
        ({"labels": [0, -2]}, "labels must be from 0 up, or Automaton.EPSILON; got -2"),
        ({"outputs": [0]}, r"outputs must have shape \[\.\.\., E\] = \[\.\.\., 2\]"),
        ({"labels": [0.5, 1]}, "labels must hold integers"),
        ({"labels": ["a", "b"]}, "number the names first"),
        ({"final": []}, "at least one state"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {
        "source": [0, 0],
        "target": [1, 1],
        "labels": [0, 1],
        "scores": [0, 0],
        "final": [NO, 0],
    }
    with pytest.raises(ValueError, match=message):
        ss.Automaton(**good | change)


def test_frames_must_have_every_label_and_divergences_the_same_arcs():
    graph, other = map(ss.Automaton.from_sequence, ([0, 3], [0, 2]))
    with pytest.raises(ValueError, match=r"has the label 3.*at least 4; got \[2, 3\]"):
        graph.intersect(np.zeros((2, 3)))
    with pytest.raises(ValueError, match="same arcs, but differs in its labels"):
        graph.paths().kl_divergence(other.paths())

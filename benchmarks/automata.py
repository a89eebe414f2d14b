"""A lattice beside OpenFst, through pynini, and rustfst. Run it to see how time and memory grow."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import semistruct as ss
from benchmarks.rows import Row
from benchmarks.runners import Arrays, Runner, best_times, describe_machine, jax_runner, print_table

STATES, ARCS, LABELS = 20_000, 100_000, 30
# Scores are multiples of one over this, so that the peers add up a path with no rounding.
_FINENESS = 64


def lattice(states: int = STATES, arcs: int = ARCS) -> ss.Automaton:
    """Each state leads to the next, and to a few of the next 20."""
    rng = np.random.default_rng(0)
    source = np.sort(
        np.append(np.arange(states - 1), rng.integers(0, states - 1, arcs - states + 1))
    )
    jumps = np.where(np.diff(source, prepend=-1), 1, rng.integers(1, 21, arcs))
    target, labels = np.minimum(source + jumps, states - 1), rng.integers(1, LABELS + 1, arcs)
    final = np.where(np.arange(states) == states - 1, 0, -np.inf)
    scores = np.round(_FINENESS * rng.normal(size=arcs)) / _FINENESS - 2
    return ss.Automaton(source, target, labels, scores, final)


def _bigrams() -> ss.Automaton:
    """Its state is the class of the last label."""
    source, labels = np.indices((4, LABELS)).reshape(2, -1)
    scores = np.random.default_rng(1).normal(size=len(source))
    return ss.Automaton(source, labels % 4, labels + 1, scores, np.zeros(4))


def _compiled(text: str, arc_type: str = "log") -> Any:
    import pynini
    import pywrapfst

    compiler = pywrapfst.Compiler(arc_type=arc_type, acceptor=True, keep_state_numbering=True)
    compiler.write(text)
    return pynini.Fst.from_pywrapfst(compiler.compile())


def _distances(fst: Any, reverse: bool) -> np.ndarray:
    import pynini

    found = pynini.shortestdistance(fst, reverse=reverse, delta=1e-9)
    return -np.array([*map(float, found)])


def _log_partition(fst: Any) -> list[float]:
    import pynini

    return [-float(pynini.shortestdistance(fst, reverse=True)[fst.start()])]


def _posteriors(graph: ss.Automaton) -> list[jax.Array]:
    total, pull = jax.vjp(lambda s: graph.with_scores(s).paths().log_partition(), graph.scores)
    return [total, *pull(np.float32(1))]


def _pynini_posteriors(_: Arrays) -> Runner:
    """Only its two passes are timed. Posteriors are checked on doubles, since its floats drift."""
    import pynini

    graph = lattice()
    fst = _compiled(graph.to_text())

    def reference() -> list[Any]:
        before, after = map(partial(_distances, _compiled(graph.to_text(), "log64")), (False, True))
        through = before[graph.source] + np.asarray(graph.scores) + after[graph.target]
        return [after[0], np.exp(through - after[0])]

    return Runner(
        lambda: [pynini.shortestdistance(fst, reverse=own) for own in (False, True)],
        None,
        0,
        reference,
    )


def _best(graph: ss.Automaton) -> list[jax.Array]:
    return [graph.paths().argmax()]


def _our_best(_: Arrays) -> Runner:
    paths = (graph := lattice()).paths()
    runner = jax_runner(_best, [graph])
    return replace(runner, reference=lambda: [np.int32(_FINENESS * paths.score(*runner.call()))])


def _best_runner(find: Callable[[], Any], costs: Callable[[Any], Iterator[Any]]) -> Runner:
    """Paths may tie, so their scores are compared, exactly."""
    return Runner(lambda: [find()], None, 0, lambda: [-_FINENESS * sum(map(float, costs(find())))])


def _pynini_best(_: Arrays) -> Runner:
    import pynini

    find = partial(pynini.shortestpath, _compiled(lattice().to_text(), "standard"))
    return _best_runner(find, lambda path: (a.weight for s in path.states() for a in path.arcs(s)))


def _rustfst_best(_: Arrays) -> Runner:
    from rustfst import Tr, VectorFst

    graph, fst = lattice(), VectorFst()
    for _state in range(graph.num_states):
        fst.add_state()
    fst.set_start(0)
    fst.set_final(graph.num_states - 1, 0.0)
    columns = (own.tolist() for own in (graph.source, graph.target, graph.labels, graph.scores))
    for source, target, label, score in zip(*columns, strict=True):
        fst.add_tr(source, Tr(label, label, -score, target))
    return _best_runner(
        fst.shortest_path, lambda path: (a.weight for s in path.states() for a in path.trs(s))
    )


def _reading(total: Callable[[str], list[Any]], is_new: bool, _: Arrays) -> Runner:
    """If it `is_new`, each call has a lattice of another size, as a folder of them would."""
    *arcs, final = lattice().to_text().splitlines(keepends=True)
    text, sizes = "".join([*arcs, final]), itertools.count()

    def call() -> list[Any]:
        return jax.block_until_ready(total(text + "0 1 1 Infinity\n" * next(sizes) * is_new))

    call()
    return Runner(call, 0.0, 0)


def _read_by_us(text: str) -> list[jax.Array]:
    return [ss.Automaton.from_text(text).paths().log_partition()]


def _composing(_: Arrays) -> Runner:
    left, right = lattice(), _bigrams()
    total = left.compose(right).paths().log_partition
    return Runner(lambda: [left.compose(right)], 0.0, 0, lambda: [total()])


def _pynini_composing(_: Arrays) -> Runner:
    import pynini

    left, right = (_compiled(own.to_text()) for own in (lattice(), _bigrams()))
    compose = partial(pynini.compose, left.arcsort("olabel"), right.arcsort("ilabel"))
    return Runner(lambda: [compose()], None, 0, lambda: _log_partition(compose()))


ROWS = [
    Row(
        "lattice posteriors",
        [],
        lambda _: jax_runner(_posteriors, [lattice()]),
        {"pynini": _pynini_posteriors},
        target=10,
    ),
    Row(
        "lattice best path",
        [],
        _our_best,
        {"pynini": _pynini_best, "rustfst": _rustfst_best},
        target=1,
    ),
    *(
        Row(
            f"lattice from text to log Z{', each of a new size' * is_new}",
            [],
            partial(_reading, _read_by_us, is_new),
            {"pynini": partial(_reading, lambda text: _log_partition(_compiled(text)), is_new)},
            target=1,
        )
        for is_new in (False, True)
    ),
    Row(
        "lattice composed with four states",
        [],
        _composing,
        {"pynini": _pynini_composing},
        target=0.2,
    ),
]


def _growth() -> Iterator[list[str]]:
    yield ["Arcs", "Building, ms", "Posteriors, ms", "Their peak, MB", "Best path, ms"]
    for arcs in 10**5, 10**6, 10**7:
        graph = lattice(arcs // 5, arcs)
        arrays = graph.source, graph.target, graph.labels, graph.scores, graph.final
        runners = {"build": Runner(partial(ss.Automaton, *arrays), None, 0)}
        runners |= {own: jax_runner(own, [graph]) for own in (_posteriors, _best)}
        build, sums, best = (f"{1e3 * own:,.1f}" for own in best_times(runners, 3).values())
        yield [f"{arcs:,}", build, sums, f"{runners[_posteriors].peak_bytes / 1e6:.0f}", best]


if __name__ == "__main__":
    describe_machine()
    print_table(_growth())

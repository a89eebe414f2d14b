"""The conformance of an automaton's paths, alone and as they read frames."""

import jax.numpy as jnp
import numpy as np

import semistruct as ss
from tests.automata import plain
from tests.distributions.conformance import LENGTHS, WORDS, Conformance, Variant
from tests.distributions.conformance.suite import by_length

LABELS = 3


def automaton_of(arcs, scores, final, start):
    """In the usual batch each row has its own arcs, and in any other they share them."""
    arrays = [*np.transpose(arcs)]
    if np.shape(scores)[:-1] == LENGTHS.shape and isinstance(scores, np.ndarray):
        arrays = [np.tile(own, (len(LENGTHS), 1)) for own in arrays]
        start = start + 0 * LENGTHS
    return ss.Automaton(*arrays, scores, final, start=start)


class TestIntersection(Conformance):
    """A deterministic graph with cycles, whose state 3 is never reached."""

    padded = ("emissions",)
    long = 10_000
    arcs = (2, 0, 0), (2, 1, 1), (0, 0, 1), (0, 2, 2), (1, 2, 0), (1, 1, 2), (3, 1, 1), (0, 1, 0)
    start, states = 2, 4

    def shapes(self, words):
        return {"emissions": (words, LABELS), "scores": (len(self.arcs),), "final": (self.states,)}

    def final(self, scores):
        return scores

    def build(self, scores, lengths=None):
        graph = automaton_of(self.arcs, scores["scores"], self.final(scores["final"]), self.start)
        return graph.intersect(scores["emissions"], lengths=lengths)

    def listing(self, length):
        final = self.final(np.zeros(self.states, "f"))
        graph, found = automaton_of(self.arcs, np.zeros(len(self.arcs)), final, self.start), []
        for arcs, labels, _, _ in plain.paths(graph, length):
            if len(labels) == length:
                entries = [("emissions", at) for at in enumerate(labels)]
                entries += [("final", self.arcs[arcs[-1]][1] if arcs else self.start)]
                y = np.array([*labels, *[-1] * (WORDS - length)])
                found.append((y, entries + [("scores", arc) for arc in arcs]))
        return found

    def parts(self, structure):
        return 1.0 * (structure[:, None] == np.arange(LABELS))

    def is_read(self, name, truth):
        return np.broadcast_to(truth.structures[0][:, None] >= 0, (WORDS, LABELS))


class TestEpsilons(Variant):
    """Epsilons come first, last and two in a row. Only 0 is final, so labels have one path."""

    padded, shapes, build = ("emissions",), TestIntersection.shapes, TestIntersection.build
    listing, parts, is_read = (
        TestIntersection.listing,
        TestIntersection.parts,
        TestIntersection.is_read,
    )
    arcs = (3, 1, -1), (1, 0, -1), (3, 3, 0), (1, 2, 1), (2, 1, -1), (2, 3, 0), (0, 3, 2)
    start, states = 3, 4

    def final(self, scores):
        return jnp.where(np.arange(4) == 0, scores, -np.inf) if np.ndim(scores) else scores


class TestPaths(Conformance):
    """A lattice with no lengths. In their place, each row has its own start."""

    padded = ("final",)
    long = 2_000
    starts = (2, 4, 0, 3, 1)
    arcs = (
        (4, 2, 0),
        (0, 4, 1),
        (0, 2, -1),
        (3, 0, 2),
        (3, 0, 1),
        (3, 4, 0),
        (1, 3, 1),
        (1, 0, 0),
        (5, 3, 1),
    )
    test_bad_length = test_shortest_arrays = test_padding_is_never_read = None
    test_bad_arguments_are_named = test_huge_ties_lose_no_probability = None

    def shapes(self, words):
        count = len(self.arcs) if words <= WORDS else 2 * words
        return {"scores": (count,), "final": (6 if words <= WORDS else words + 1,)}

    def build(self, scores, lengths=None):
        start = self.starts[-1] if lengths is None else by_length(self.starts, lengths)
        return automaton_of(self.arcs, scores["scores"], scores["final"], start).paths()

    def build_long(self, scores):
        source, states = np.arange(len(scores["scores"])) // 2, np.arange(len(scores["final"]))
        final = np.where(states == states[-1], scores["final"], -np.inf)
        return ss.Automaton(source, source + 1, source, scores["scores"] - 2, final).paths()

    def listing(self, length):
        graph = automaton_of(self.arcs, np.zeros(len(self.arcs)), np.zeros(6), self.starts[length])
        return [
            (
                np.bincount(arcs, minlength=len(self.arcs)),
                [("final", state), *(("scores", arc) for arc in arcs)],
            )
            for arcs, state in plain.walks(graph)
        ]

    def parts(self, structure):
        return 1.0 * (structure > 0)

    def mass(self, marginals):
        return marginals[-1]

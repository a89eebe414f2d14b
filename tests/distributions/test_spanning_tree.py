import numpy as np

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance, close
from tests.distributions.enumeration import dependency_trees


class TestSpanningTreeCRF(Conformance):
    padded = ("edges",)
    intractable = ("any semiring",)

    def shapes(self, words):
        return {"edges": (words, words)}

    def build(self, scores, lengths=None):
        return ss.SpanningTreeCRF(**scores, lengths=lengths)

    def listing(self, length):
        return [
            (
                np.array([-1, *parents] + [-1] * (WORDS - 1 - len(parents))),
                [("edges", tuple(sorted(edge))) for edge in enumerate(parents, 1)],
            )
            for parents in dependency_trees(max(length - 1, 0), False, False)
        ]

    def parts(self, structure):
        arcs = structure[:, None] == np.arange(WORDS)
        return 1.0 * np.triu(arcs | arcs.T)


def test_cayleys_formula_and_effective_resistance():
    nodes = np.arange(2, 31)
    close(
        ss.SpanningTreeCRF(np.zeros((30, 30)), lengths=nodes).log_count(),
        (nodes - 2) * np.log(nodes),
    )
    edges = np.triu(np.random.default_rng(0).normal(size=(30, 30)), 1)
    conductances = np.triu(np.exp(edges), 1) + np.triu(np.exp(edges), 1).T
    inverse = np.linalg.pinv(np.diag(conductances.sum(0)) - conductances)
    resistances = np.diag(inverse)[:, None] + np.diag(inverse) - 2 * inverse
    close(ss.SpanningTreeCRF(edges).marginals(), np.triu(conductances * resistances))

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import semistruct as ss
from tests.distributions.conformance import WORDS, Conformance, close
from tests.distributions.enumeration import is_projective_tree


class TestSingleRoot(Conformance):
    padded = ("arcs",)
    single_root = True

    def shapes(self, words):
        return {"arcs": (words + 1, words + 1)}

    def build(self, scores, lengths=None):
        return ss.DependencyCRF(**scores, lengths=lengths, single_root=self.single_root)

    def listing(self, length):
        return [
            (
                np.array(heads + (-1,) * (WORDS - length)),
                [("arcs", (head, word)) for word, head in enumerate(heads, 1)],
            )
            for heads in product(range(length + 1), repeat=length)
            if is_projective_tree(heads, self.single_root)
        ]

    def parts(self, structure):
        return 1.0 * (np.arange(WORDS + 1)[:, None] == [-1, *structure])


class TestAnyRoots(TestSingleRoot):
    single_root = False


@pytest.mark.parametrize(
    ("single_root", "counts"), [(True, [1, 2, 7, 30]), (False, [1, 3, 12, 55])]
)
def test_root_rule(single_root, counts):
    dist = ss.DependencyCRF(np.zeros((5, 5)), lengths=[1, 2, 3, 4], single_root=single_root)
    assert dist.evaluate(ss.Count()).tolist() == counts


@pytest.mark.parametrize("single_root", [True, False])
def test_only_projective_trees_are_in_the_support(single_root):
    every = list(product(range(6), repeat=5))
    scores = ss.DependencyCRF(np.zeros((6, 6)), single_root=single_root).score(every)
    assert_array_equal(scores == 0, [is_projective_tree(heads, single_root) for heads in every])


def test_divergence_across_root_rules():
    one, many = (ss.DependencyCRF(np.zeros((5, 5)), single_root=rule) for rule in (True, False))
    close(one.kl_divergence(many), np.log(55 / 30))
    assert many.kl_divergence(one) == np.inf


def test_non_projective_trees_are_refused():
    with pytest.raises(NotImplementedError, match="projective trees only"):
        ss.DependencyCRF(np.zeros((3, 3)), projective=False)

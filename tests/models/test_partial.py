"""Training data with gaps, and the copies that are made of a small treebank."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct.corpus import arcs, schemes
from semistruct.models import span_tags
from semistruct.models.buckets import Example
from semistruct.models.grafting import Grafts
from tests.distributions.enumeration import dependency_trees, is_tree


def agrees(whole, partial):
    return all(known in (None, value) for value, known in zip(whole, partial, strict=True))


def test_a_partial_tree_loses_arcs_just_when_no_projective_tree_has_them():
    projective = dependency_trees(4, True, True)
    for tree, shown in product(dependency_trees(4, True, False), product([0, 1], repeat=4)):
        partial = [head if is_shown else None for head, is_shown in zip(tree, shown, strict=True)]
        kept = arcs.completable(partial)
        assert agrees(partial, kept)
        assert any(agrees(whole, kept) for whole in projective)
        assert (kept == partial) == any(agrees(whole, partial) for whole in projective)


@pytest.mark.parametrize(("scheme", "letters"), [("BIO", "BI"), ("IOBES", "BIES"), ("IOB1", "BI")])
@given(st.data())
def test_partial_tags_are_dropped_just_when_no_well_formed_sequence_has_them(scheme, letters, data):
    names = ["O", *(f"{letter}-{label}" for letter in letters for label in "XY")]
    given = data.draw(st.lists(st.integers(-1, len(names) - 1), min_size=1, max_size=4))

    def has_completion(numbers):
        rows = product(*(names if number < 0 else [names[number]] for number in numbers))
        spelt = ((schemes.tags_to_spans(row), list(row)) for row in rows)
        return any(schemes.spans_to_tags(s, len(row), scheme) == row for s, row in spelt)

    kept = span_tags.possible(np.array(given), schemes.allowed_transitions(names, scheme))
    assert has_completion(kept)
    assert np.all((kept == given) | (kept == -1))
    assert (kept.tolist() == given) == has_completion(given)


def test_a_span_that_touches_a_gap_is_not_repaired():
    tags = ["I-X", "O", None, "I-Y", "O", "B-X", "I-X"]
    assert span_tags.well_formed(tags, "BIO") == ["B-X", *tags[1:]]
    assert span_tags.scheme_of([[None, "I-X", "O", None, "I-X", "O", "B-X"]]) == "BIO"


def test_grafts_are_trees_whose_words_keep_their_relation_and_its_side():
    rng, trees = np.random.default_rng(0), dependency_trees(5, True, False)
    examples = []
    for number in rng.choice(len(trees), 40):
        heads, relations = np.array(trees[number]), rng.integers(2, size=5)
        features = np.c_[relations, heads > np.arange(5)]
        examples.append(Example(features, {"heads": heads, "relations": relations}))
    grafts = Grafts(examples, 0.5)
    copies = [grafts(position, 7, rng) for position in [*range(40)] * 5]
    assert {len(copy.features) for copy in copies} == {2, 3, 4, 5, 6, 7}
    for features, targets, *_ in copies:
        heads = targets["heads"]
        assert is_tree(heads.tolist(), True, False)
        assert np.array_equal(features, np.c_[targets["relations"], heads > np.arange(len(heads))])

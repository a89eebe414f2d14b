import pytest
from hypothesis import given

import semistruct as ss
from tests.corpus.strategies import trees
from tests.distributions.enumeration import is_tree

TREE = ss.Tree.from_string(
    "(S (NP-SBJ (DT the) (NN cat)) (VP (VBD sat) (NP (-NONE- *)) (PP (IN on) (NP (PRP it)))) (. .))"
)


def test_penn_heads():
    sentence = ss.HeadRules().dependencies(TREE)
    assert sentence.heads == [2, 3, 0, 3, 4, 3]
    assert [word.relation for word in sentence.words] == ["DT", "NP-SBJ", "root", "PP", "NP", "."]
    labels = [t.label for t in ss.HeadRules().lexicalise(TREE).subtrees() if not t.is_preterminal]
    assert labels == ["S[sat]", "NP-SBJ[cat]", "VP[sat]", "PP[on]", "NP[it]"]


def test_a_table_of_ones_own():
    rules = ss.HeadRules({"S": [("right", "")], "PP": [("left", "X Y"), ("left", "NP")]})
    assert rules.dependencies(TREE).heads == [3, 1, 0, 5, 3, 3]
    with pytest.raises(ValueError, match="S needs pairs such as"):
        ss.HeadRules({"S": [("up", "VP")]})


@given(trees())
def test_any_tree_gives_a_projective_one(tree):
    heads = ss.HeadRules().dependencies(tree).heads
    assert is_tree(heads, single_root=True, projective=True)

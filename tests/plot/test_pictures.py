"""Each picture is rendered, and what it shows is read back from its artists."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import semistruct as ss
from tests.grammar.examples import FISH

pytestmark = pytest.mark.slow

AWKWARD = ["<b>", "$x$", "&", r"$\nonsense{$"]
WORDS = [*AWKWARD, *(f"word{'s' * (i % 7)}" for i in range(26))]
RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def assert_legible(ax, texts):
    """No two texts overlap, none is cut off, and none is small."""
    ax.figure.canvas.draw()
    assert min(text.get_size() for text in texts) >= 7
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def names(labels):
    return [label.get_text() for label in labels]


def test_lattice_shows_one_example_without_its_padding():
    dist = ss.LinearChainCRF(RNG.normal(size=(2, 6, 4)), mask=[1, 0, 1, 1, 1, 1], lengths=[6, 4])
    ax = ss.plot.lattice(dist, AWKWARD, AWKWARD, example=1)
    assert_legible(ax, ax.get_yticklabels())
    assert names(ax.get_xticklabels()) == AWKWARD
    assert_allclose(ax.images[0].get_array(), dist.marginals()[1, :4].T)
    assert ax.lines[0].get_xydata().tolist() == [[i, dist.argmax()[1, i]] for i in (0, 2, 3)]


def test_arcs_are_shaded_by_probability():
    dist = ss.DependencyCRF(RNG.normal(size=(5, 5)))
    marginals = np.asarray(dist.marginals())
    ax = ss.plot.arcs(dist, AWKWARD, threshold=0)
    assert_legible(ax, ax.texts)
    assert names(ax.texts) == AWKWARD
    opacities = np.sort(ax.collections[0].get_colors()[:, 3])
    assert_allclose(opacities, 0.2 + 0.8 * np.sort(marginals[marginals > 0]), atol=1e-6)
    tips = [line.get_xdata()[0] for line in ss.plot.arcs(dist, AWKWARD, threshold=1).lines]
    assert sorted(tips) == [text.get_position()[0] for text in ax.texts]


def test_labelled_arcs():
    dist = ss.LabelledDependencyCRF(RNG.normal(size=(4, 4, 4)))
    shown = names(ss.plot.arcs(dist, labels=AWKWARD).texts)
    assert shown[:3] == ["1", "2", "3"]
    assert sorted(shown[3:]) == sorted(AWKWARD[label] for label in dist.argmax()[:, 1])


def test_thirty_words_are_legible():
    heads = [15 if i % 4 == 0 else i + 1 for i in range(1, 30)] + [0]
    sentence = ss.corpus.Sentence.from_forms(WORDS).annotated("head", heads)
    sentence = sentence.annotated("relation", ["nmod:poss"] * 30).annotated("tag", ["PROPN"] * 30)
    ax = ss.plot.arcs(sentence)
    assert len(ax.texts) == 90
    assert_legible(ax, ax.texts)
    phrases = [ss.Tree("A-LONG-LABEL", [ss.Tree("T", [word])]) for word in WORDS]
    ax = ss.plot.tree(ss.corpus.binarise(ss.Tree("S", phrases)))
    assert names(ax.texts[:30]) == WORDS
    assert_legible(ax, ax.texts)


def test_chart_outlines_the_best_tree():
    dist = ss.TreeCRF(RNG.normal(size=(5, 5, 4)), lengths=4)
    _, given = plt.subplots()
    ax = ss.plot.chart(dist, AWKWARD, AWKWARD, ax=given)
    ax.figure.canvas.draw()
    assert ax is given
    assert_allclose(ax.images[0].get_array().filled(0), dist.marginals().sum(-1)[:4, :4], atol=1e-6)
    best = np.asarray(dist.argmax())
    shown = {text.get_position()[::-1]: text.get_text() for text in ax.texts}
    assert shown == {(i, j): AWKWARD[best[i, j]] for i, j in np.argwhere(best >= 0)}
    assert len(ax.patches) == 7


def test_chart_of_a_parse_has_its_own_words_and_labels():
    ax = ss.plot.chart(ss.Grammar.from_string(FISH).parse(["fish", "people", "fish", "tanks"]))
    assert names(ax.get_yticklabels()) == ["fish", "people", "fish", "tanks"]
    shown = {text.get_position()[::-1]: text.get_text() for text in ax.texts}
    assert (shown[0, 3], shown[0, 1], shown[2, 3]) == ("S", "NP", "VP")


def test_alignment():
    dist = ss.AlignmentCRF.with_gaps(
        -50.0 * (np.array([*"abcx"])[:, None] != [*"ac"]), -20.0, lengths=3
    )
    ax = ss.plot.alignment(dist, "abc", ["$", "$x$"])
    assert_legible(ax, ax.get_yticklabels())
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 1], [1, 2], [2, 3]]
    assert_allclose(ax.images[0].get_array(), np.eye(3)[[0, 1, 1, 2]], atol=1e-6)


def test_local_alignment():
    matches = np.where(np.array([*"xabx"])[:, None] == [*"yyaby"], 20.0, -50.0)
    ax = ss.plot.alignment(ss.AffineAlignmentCRF(matches, -50, -50, local=True), "xabx", "yyaby")
    assert ax.lines[0].get_xydata().tolist() == [[2, 1], [3, 2], [4, 3]]
    assert np.argwhere(ax.images[0].get_array() > 0.5).tolist() == [[2, 3], [3, 4]]
    assert ax.images[0].get_array().shape == (5, 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"example= must index the batch shape \[3\]; got None"),
        ({"example": 3}, "got 3"),
        ({"example": 0, "words": ["a"]}, "words must have 2 entries; got 1"),
        ({"example": 0, "words": "a b"}, "Split it"),
        ({"example": 0, "tags": [*"abc"]}, "tags must have 2 entries; got 3"),
        ({"example": 2}, "no words, or no possible structure"),
    ],
)
def test_mistakes(arguments, message):
    dist = ss.LinearChainCRF(np.zeros((3, 2, 2)), lengths=[2, 1, 0])
    with pytest.raises(ValueError, match=message):
        ss.plot.lattice(dist, **arguments)
    assert not plt.get_fignums()


def test_the_wrong_picture_says_what_it_takes():
    with pytest.raises(
        TypeError, match=r"plot\.arcs takes a DependencyCRF or Sentence; got TreeCRF"
    ):
        ss.plot.arcs(ss.TreeCRF(np.zeros((2, 2, 1))))


def test_a_recurrence_shows_its_chart_and_its_derivation():
    rules = "T[i, i+1] += 1; T[i, j] += T[i, k] * T[k, j] * w[i, j-1]"
    w = RNG.normal(size=(2, 4, 4))
    dist = ss.Recurrence(rules, goal="T[0, n]", w="n n")(w=w, lengths=[4, 0])
    ax = ss.plot.chart(dist, example=0)
    shades, best = np.asarray(ax.images[0].get_array()), np.asarray(dist.argmax()["w"][0])
    assert_allclose(shades[:-1, 1:], dist.marginals()["w"][0] + np.eye(4), atol=1e-5)
    outlined = {(round(p.get_y() + 0.5), round(p.get_x() + 0.5)) for p in ax.patches}
    assert outlined == {(i, j + 1) for i, j in np.argwhere(best + np.eye(4))}
    ax = ss.plot.derivation(dist, example=0)
    assert_legible(ax, ax.texts)
    assert {f"T[{i}, {j}]" for i, j in outlined} | {"w[0, 3]"} <= {t.get_text() for t in ax.texts}
    with pytest.raises(ValueError, match="item must be one of T; got 'S'"):
        ss.plot.chart(dist, item="S", example=0)
    with pytest.raises(ValueError, match="no possible structure"):
        ss.plot.derivation(dist, example=1)

"""Composition and the builders, against enumeration and other definitions of the same languages."""

import re
from collections import Counter
from itertools import groupby, product
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semistruct as ss
from semistruct import Automaton
from semistruct.automata import composition
from tests.automata import plain
from tests.automata.plain import random_automaton


def pairs_of_paths(left, right, most=np.inf):
    others = [*plain.paths(right, most)]
    return [(a, b) for a in plain.paths(left, most) for b in others if a[2] == b[1]]


@pytest.mark.parametrize("few_states", [0, 16])
@pytest.mark.parametrize("seed", range(24))
def test_each_pair_of_paths_counts_once(seed, few_states, monkeypatch):
    monkeypatch.setattr(composition, "_FEW_STATES", few_states)
    options = {"states": 6, "arcs": 12, "labels": 2, "epsilons": 0.4}
    left = random_automaton(seed, writes=seed % 2, **options)
    right = random_automaton(seed + 99, writes=seed % 4 > 1, **options)
    expected = sorted((a[1], b[2], a[3] + b[3]) for a, b in pairs_of_paths(left, right))
    found = sorted(path[1:] for path in plain.paths(left.compose(right)))
    assert [own[:2] for own in found] == [own[:2] for own in expected]
    assert_allclose([own[2] for own in found], [own[2] for own in expected], atol=1e-5)


@pytest.mark.slow
def test_scores_stay_differentiable_through_composition():
    left, right = (random_automaton(seed, labels=1, epsilons=0.5, writes=True) for seed in (4, 5))

    def total(ours, theirs):
        return left.with_scores(ours).compose(right.with_scores(theirs)).paths().log_partition()

    pairs = pairs_of_paths(left, right)
    weights = np.exp([a[3] + b[3] for a, b in pairs])
    assert len(pairs) > 10
    for side, gradient in enumerate(jax.jit(jax.grad(total, (0, 1)))(left.scores, right.scores)):
        uses = [np.bincount(pair[side][0], minlength=12) for pair in pairs]
        assert_allclose(gradient, weights @ uses / weights.sum(), atol=1e-5)


def test_what_compose_refuses():
    graph = Automaton.from_sequence("ab", ["a", "b"])
    with pytest.raises(ValueError, match="'a' is the label 0 in one automaton and 1 in the other"):
        graph.compose(Automaton.from_sequence("ab", ["b", "a"]))
    with pytest.raises(ValueError, match="stack the results afterwards"):
        graph.compose(Automaton.stack([graph, graph]))
    with pytest.raises(TypeError, match="needs arcs that are not traced"):
        jax.jit(graph.compose)(graph)
    nothing = graph.compose(Automaton.from_sequence([1]))
    assert (nothing.num_states, nothing.num_arcs, nothing.final[0]) == (1, 0, -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("blank", [0, 3])
def test_the_ctc_topology_gives_ctc(blank):
    labels, counts = (
        np.array([[1, 1, 2, 2], [2, 1, 2, 1], [1, 1, 1, 1], [1, 2, 2, 2]]),
        [4, 2, 4, 0],
    )
    logits, lengths = np.random.default_rng(0).normal(size=(4, 9, 4)).astype("f"), [9, 5, 6, 3]
    topology = Automaton.ctc_topology(4, blank=blank)
    graphs = [
        topology.compose(Automaton.from_sequence(own[:n]))
        for own, n in zip(labels, counts, strict=True)
    ]
    ours = Automaton.stack(graphs).intersect(jax.nn.log_softmax(logits), lengths=lengths)
    theirs = ss.CTC(logits, labels, lengths=lengths, label_lengths=counts, blank=blank)
    for method in "log_partition", "marginals", "argmax", "entropy", "max_marginals":
        assert_allclose(getattr(ours, method)(), getattr(theirs, method)(), atol=1e-5)


@pytest.mark.slow
def test_ctc_with_a_lexicon_against_every_sequence_of_frames():
    symbols, words, priors = ["<blank>", " ", "a", "b"], ["a", "ab", "bb"], np.log([0.1, 0.3, 0.6])
    lexicon = Automaton.from_words(words, symbols, scores=priors, write=True).repeated(" ")
    logits = 2 * np.random.default_rng(0).normal(size=(8, 6, 4))
    expected = [(-np.inf, None)] * 8
    for frames in product(range(4), repeat=6):
        spelt = "".join(symbols[own] for own, _ in groupby(frames) if own).split(" ")
        if {*spelt} <= {*words}:
            found = [*map(words.index, spelt)]
            scores = logits[:, range(6), frames].sum(1) + priors[found].sum()
            expected = [max(old, (new, found)) for old, new in zip(expected, scores, strict=True)]
    decoder = Automaton.ctc_topology(4).compose(lexicon)
    assert decoder.intersect(logits).best_outputs() == [found for _, found in expected]
    assert decoder.output_symbols == {"a": 0, "ab": 1, "bb": 2}


def test_a_trie_shares_its_prefixes():
    trie = Automaton.from_words(["ab", "abb", "", "b", "ab"], ["a", "b"])
    assert plain.language(trie) == Counter([(0, 1), (0, 1, 1), (), (1,)])
    assert trie.num_states == 5
    scored = Automaton.from_words([[0, 1], np.array([0])], scores=[2, 3])
    assert {own[1]: own[3] for own in plain.paths(scored)} == {(0, 1): 2, (0,): 3}
    assert plain.language(scored.repeated(2), 3) == Counter([(0, 1), (0,), (0, 2, 0)])
    with pytest.raises(ValueError, match="words 0 and 1 are spelt alike"):
        Automaton.from_words([[0], [0]], scores=[1, 2])
    with pytest.raises(ValueError, match="'ac' has 'c', which is not among the symbols"):
        Automaton.from_words(["ac"], ["a", "b"])
    with pytest.raises(ValueError, match="pass symbols="):
        Automaton.from_sequence("ac")


def longer(inner):
    repeats = st.sampled_from(["*", "+", "?", "{2}", "{0}", "{2,}", "{1,3}", "{,2}"])
    pairs = (st.builds(form.format, inner, inner) for form in ("{}{}", "({}|{})", "{}ab*{}"))
    return st.one_of(*pairs, st.builds("({}){}".format, inner, repeats), inner)


ATOMS = st.sampled_from(["a", "b", "c", ".", "[ab]", "[^a]", "[b-c]", "ab", "()"])
PATTERNS = st.recursive(ATOMS, longer, max_leaves=6)


@settings(max_examples=150)
@given(PATTERNS)
def test_regular_expressions_match_as_pythons_do_with_one_path_each(pattern):
    every = (own for length in range(5) for own in product(range(3), repeat=length))
    matched = [own for own in every if re.fullmatch(pattern, "".join("abc"[n] for n in own))]
    assert plain.language(Automaton.from_regex(pattern, [*"abc"]), 4) == Counter(matched)


def test_regular_expressions_over_names_and_numbers():
    tags = ["O", "B-PER", "I-PER", ".", "PRP$"]
    found = plain.language(
        Automaton.from_regex("[^B-PER I-PER O PRP$] | B-PER I-PER? '.' | \\. PRP$", tags)
    )
    assert found == Counter([(3,), (1, 3), (1, 2, 3), (3, 4)])
    assert plain.language(Automaton.from_regex("11 (0|1)", 12)) == Counter([(11, 0), (11, 1)])


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("O B-LOC", "column 3: 'B-LOC' is not one of the symbols: 'O', 'B-PER'"),
        ("(O", "not closed"),
        ("O)", "closes nothing"),
        ("[O", "got the end"),
        ("O**", "got '\\*'"),
        ("O{3,2}", "a count is"),
        ("O{99999999}", "over 5,000 labels"),
        ("(" * 500, "nested over 100"),
    ],
)
def test_bad_regular_expressions(pattern, message):
    with pytest.raises(ValueError, match=message):
        Automaton.from_regex(pattern, ["O", "B-PER"])


def test_a_drawing_has_every_state_and_arc_and_keeps_names_as_text():
    graph = Automaton.from_text(
        "0 1 <b>&\x1b 0.5\n1 1 <eps>\n1 0 x\n1 2", symbols=["<eps>", "<b>&\x1b", "x"]
    )
    page = ElementTree.fromstring(graph._repr_svg_())
    texts = [own.text for own in page.iter() if own.tag.endswith("text")]
    assert sorted(texts) == sorted(["<b>&\\x1b/-0.5", "ε", "x", "0", "1", "-2"])
    assert Automaton.from_sequence(np.zeros(100, int))._repr_svg_() is None
    assert repr(graph) == "Automaton(acceptor, 2 states, 3 arcs)"

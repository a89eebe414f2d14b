"""OpenFst's text and ARPA files."""

import gzip
import math
from itertools import product

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from semistruct import Automaton
from tests.automata import plain

TEXT = "2\t0\t3\t0.5\n0\t1\t0\n2\t1\t7\t-1.25\n1\t2\n"
ARPA = """Made for a test.
\\data\\
ngram 1=5
ngram 2=4
ngram 3=3

\\1-grams:
-99\t<s>\t-0.3
-0.8\t</s>
-0.5\ta\t-0.2
-0.6\tb\t0.1
-0.9\tc\t-0.4

\\2-grams:
-0.2\t<s> a\t-0.1
-1.9\ta b\t-0.25
-0.4\tb </s>
-0.7\tb a

\\3-grams:
-0.1\t<s> a b
-0.3\ta b </s>
-0.35\tc a a

\\end\\
"""
AS_SAVED = {
    "plain": str.encode,
    "spaces": lambda text: text.replace("\t", "   ").replace("\n", " \n ").encode(),
    "CRLF and a mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "UTF-16": lambda text: text.rstrip().encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, form="plain", name="file"):
        (tmp_path / name).write_bytes(AS_SAVED[form](text))
        return tmp_path / name

    return save


def test_costs_are_negated_and_zero_is_epsilon():
    graph = Automaton.from_text(TEXT)
    assert_array_equal(
        [graph.source, graph.target, graph.labels], [[2, 0, 2], [0, 1, 1], [3, -1, 7]]
    )
    assert_array_equal([graph.scores, graph.final], [[-0.5, 0, 1.25], [-np.inf, -2, -np.inf]])
    assert (graph.start, graph.outputs) == (2, None)
    assert graph.to_text() == TEXT.replace("1\t2\n", "1\t2.0\n")
    assert Automaton.from_text("").final.tolist() == [-np.inf]


@pytest.mark.parametrize("form", AS_SAVED)
def test_files_read_alike_however_they_were_saved(form, saved):
    named = TEXT.replace("\t3\t", "\tné\xa0e\t").replace("\t0\n", "\t<eps>\n").replace("\t7", "\t#")
    table = saved("<eps>\t0\nné\xa0e\t3\n#\t7\n", form, "symbols")
    graph = Automaton.from_file(saved(named, form), symbols=table)
    chex.assert_trees_all_equal(graph, Automaton.from_text(TEXT))
    assert graph.symbols == {"né\xa0e": 3, "#": 7}
    if form not in ("UTF-16", "gzip"):
        chex.assert_trees_all_equal(Automaton.from_text(AS_SAVED[form](TEXT).decode()), graph)
    chex.assert_trees_all_equal(*(Automaton.from_arpa(saved(ARPA, own)) for own in (form, "plain")))


@pytest.mark.parametrize("seed", range(20))
def test_text_reads_back_exactly(seed):
    graph = plain.random_automaton(seed, states=9, arcs=1 + seed % 7, cycles=True, writes=seed % 2)
    options = {"shift": 1, "symbols": ["<eps>", "a", "b", "c"] if seed % 3 else None}
    again = Automaton.from_text(graph.to_text(**options), acceptor=not seed % 2, **options)
    chex.assert_trees_all_equal(again, graph)


def test_what_cannot_be_written():
    with pytest.raises(ValueError, match="Pass shift=1"):
        Automaton.from_sequence([0]).to_text()
    with pytest.raises(ValueError, match="' ' cannot be written as one word"):
        Automaton.from_sequence([1]).to_text(symbols=["<eps>", " "])
    with pytest.raises(ValueError, match="no name for the number 2"):
        Automaton.from_sequence([2]).to_text(symbols=["<eps>", "a"])


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("0 1 2 3 0.5", {}, "has 5. If the text is a transducer's, pass acceptor=False"),
        ("0 1 2", {"acceptor": False}, "an acceptor's, pass acceptor=True"),
        ("0 x 2", {}, "a state must be a number from 0 to .*; got 'x'"),
        ("-1", {}, "a state must be"),
        ("0 99999999999999999999 1", {}, "a state must be"),
        ("0 1 cat", {}, "'cat' is not a number from 0 up. For names, pass symbols="),
        ("0 1 1_0", {}, "'1_0' is not a number"),
        ("0 1 dog", {"symbols": {"1": 1}}, "'dog' is not among the symbols"),
        ("0 1 1 0,5", {}, "a cost must be a number or Infinity; got '0,5'"),
        ("1 nan", {}, "a cost must be"),
    ],
)
def test_a_bad_line_is_named(line, options, message):
    with pytest.raises(ValueError, match=f"text:3: .*{message}"):
        Automaton.from_text(f"0 1 1 1\n\n{line}\n1\n", **options)


def test_a_bad_symbol_table_is_named():
    with pytest.raises(ValueError, match="symbols:2: a symbol table's line must be a name and a"):
        Automaton.from_text("0", symbols="<eps> 0\n1 cat\n")
    with pytest.raises(ValueError, match="symbols:2: 'a' already has the number 1"):
        Automaton.from_text("0", symbols="a 1\na 2\n")


def by_the_definition(sentence):
    rows = [line.split("\t") for line in ARPA.splitlines() if "\t" in line]
    logs = {(*row[1].split(),): float(row[0]) for row in rows}
    backoffs = {(*row[1].split(),): float(row[2]) for row in rows if len(row) > 2}

    def of_last(words):
        return logs[words] if words in logs else backoffs.get(words[:-1], 0) + of_last(words[1:])

    words = "<s>", *sentence, "</s>"
    return math.log(10) * sum(of_last(words[max(n - 2, 0) : n + 1]) for n in range(1, len(words)))


@pytest.mark.parametrize("symbols", [None, ["<blank>", "c", "a"]])
def test_exact_backoff_gives_each_sentence_one_path_with_its_probability(symbols, saved):
    graph = Automaton.from_arpa(saved(ARPA), symbols)
    names = symbols or [*"abc"]
    assert [*graph.symbols] == names
    found = sorted(((*(names[n] for n in own[1]),), own[3]) for own in plain.paths(graph, 4))
    sentences = sorted(own for n in range(5) for own in product({*names} - {"<blank>"}, repeat=n))
    assert [own for own, _ in found] == sentences
    assert_allclose([score for _, score in found], [*map(by_the_definition, sentences)], atol=1e-5)


def test_epsilon_backoff_has_that_path_among_others(saved):
    paths = [*plain.paths(Automaton.from_arpa(saved(ARPA), backoff="epsilon"), 3)]
    for sentence in product(range(3), repeat=3):
        scores = np.array([own[3] for own in paths if own[1] == sentence])
        assert np.abs(scores - by_the_definition(["abc"[n] for n in sentence])).min() < 1e-5
    assert len([own for own in paths if own[1] == (0, 1)]) > 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\data\\", "", "file: this is no ARPA file"),
        ("\\end\\", "", "file: .*cut short"),
        ("2=4", "2=5", "file:4: this line counts 5 2-grams, but the file has 4"),
        ("ngram 3=3", "", "file:20: no line under .* counts the 3-grams"),
        ("-0.7\tb a", "-0,7\tb a", "file:18: a 2-gram's line has a log-probability, 2 words"),
        ("-0.7\tb a", "-0.7\tb", "file:18: a 2-gram's line"),
        ("-0.7\tb a", "-0.7\ta b", "file:18: 'a b' is listed twice"),
        ("-0.7\tb a", "-0.7\tb d", "file:18: 'd' is not among the 1-grams"),
    ],
)
def test_a_bad_model_is_refused_with_its_line(old, new, message, saved):
    with pytest.raises(ValueError, match=message):
        Automaton.from_arpa(saved(ARPA.replace(old, new)))

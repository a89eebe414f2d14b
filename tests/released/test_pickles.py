"""Objects that the first release pickled. Never write the file again."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import semistruct as ss


@pytest.fixture(scope="module")
def objects():
    return pickle.loads(Path(__file__).with_name("objects.pickle").read_bytes())


def test_a_grammar_that_has_parsed(objects):
    grammar, parse, tree = (objects[name] for name in ("grammar", "parse", "tree"))
    assert parse.argmax() == tree == ss.Tree.from_string("(S (A a) (B b))")
    assert np.isclose(np.exp(parse.log_partition()), 0.25)
    assert np.isclose(np.exp(grammar.parse(["a"]).log_partition()), 0.75)
    assert objects["hmm"].emissions.shape == (1, 2)
    assert objects["semirings"][2].k == 2


@pytest.mark.slow
def test_each_distribution(objects):
    assert len(objects["distributions"]) == 12
    for dist, count in objects["distributions"]:
        assert round(float(dist.evaluate(ss.Prob()))) == count


def test_sentences_are_written_back_as_they_were_read(objects, tmp_path):
    assert len(objects["sentences"]) == 6
    for sentences, text in objects["sentences"]:
        ss.corpus.write(tmp_path / "again", sentences)
        assert (tmp_path / "again").read_text("utf-8") == text

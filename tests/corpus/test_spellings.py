"""Span tags in other spellings, and tags that are numbers."""

import json
import pickle
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from seqeval.metrics import f1_score

from semistruct import corpus, metrics
from semistruct.corpus import FileError, Sentence, Word
from semistruct.corpus.spellings import spelling_of
from tests.corpus.test_detection import PREDICT, TAGGER, lines, shown

SPELLINGS = {
    "B_PER": lambda tag: tag.replace("-", "_"),
    "B:PER": lambda tag: tag.replace("-", ":"),
    "PER-B": lambda tag: "-".join(reversed(tag.split("-"))),
    "PER_B": lambda tag: "_".join(reversed(tag.split("-"))),
    "b-PER": lambda tag: tag[0].lower() + tag[1:],
    "0 for O": lambda tag: "0" if tag == "O" else tag,
}
ROWS = st.lists(st.tuples(*[st.sampled_from(["O", "B-PER", "I-PER", "B-LOC"])] * 2), max_size=12)


def tagged(tags):
    return [Sentence(tuple(Word("w", tag) for tag in tags))]


@pytest.mark.parametrize("name", SPELLINGS)
@given(ROWS)
def test_any_spelling_scores_as_seqeval_scores_the_usual_one(name, pairs):
    gold, guess = map(list, zip(("B-PER", "B-PER"), ("O", "B-LOC"), *pairs, strict=True))
    truth, found = ([*map(SPELLINGS[name], tags)] for tags in (gold, guess))
    expected = pytest.approx(100 * f1_score([gold], [guess]))
    assert metrics.evaluate(tagged(truth), tagged(found))["f1"] == expected
    assert metrics.evaluate(tagged(truth), tagged(guess))["f1"] == expected
    assert metrics.span_f1([truth], [found]).f1 == expected
    spelling = spelling_of(truth)
    assert [spelling.own(spelling.standard(tag)) for tag in truth] == truth


@pytest.mark.parametrize(
    ("gold", "guess", "f1", "accuracy"),
    [
        ("PER PER O O LOC", "PER O O O LOC", 50, 80),
        ("PER PER O O LOC", "O O O O O", 0, 40),
        ("PER PER O O LOC", "PER PER PER PER PER", 0, 40),
        ("person person o o place", "person o o o place", 50, 80),
        ("PER PER O O LOC", "B-PER I-PER O O B-LOC", 100, 100),
        ("B-PER I-PER O O B-LOC", "PER PER O O LOC", 100, 100),
    ],
)
def test_labels_alone_mark_spans(gold, guess, f1, accuracy):
    scores = metrics.evaluate(tagged(gold.split()), tagged(guess.split()))
    assert (scores["f1"], scores["strict_f1"], scores["accuracy"]) == (f1, f1, accuracy)


@pytest.mark.parametrize("tags", ["O V O", "O V D N ,", "NOUN VERB O", "NN-S VB-S", "n v o", "S_m"])
def test_parts_of_speech_that_look_a_little_like_spans_are_not(tags):
    assert metrics.evaluate(tagged(tags.split()), tagged(tags.split())) == {"upos": 100}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Ada PER-B NNP / left O VBD", "Ada/PER-B left/O"),
        ("Ada b_per / left o", "Ada/b_per left/o"),
        ("Ada⇥B-NP⇥PER / left⇥B-VP⇥O", "Ada/PER left/O"),
        ("Ada B-PER / Lee I-PER / of I-PER / left 0", "Ada/B-PER Lee/I-PER of/I-PER left/0"),
    ],
)
def test_their_column_is_found(read, text, expected):
    assert shown(read(lines(text), task=TAGGER)) == expected


@pytest.mark.parametrize("task", [None, TAGGER, PREDICT])
@pytest.mark.parametrize(
    "text",
    [
        "Ada -X- _ B-First name / left -X- _ O",
        "-DOCSTART- -X- O / Ada -X- _ B-First name / May -X- _ B-Date of birth",
        "Ada -X- _ B-First name",
    ],
)
def test_label_studio_labels_keep_their_spaces(read, text, task):
    sentences = read(lines(text), task=task)
    assert (sentences[0].forms[0], sentences[0].tags[0]) == ("Ada", "B-First name")
    assert corpus.dumps(sentences) == lines(text) + "\n"


@pytest.mark.parametrize("task", [None, TAGGER, PREDICT])
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Ada B-First name / left O", 1),
        ("left O / Ada First name-B", 2),
        ("we O / Ada First name / left O / May Date of birth", 2),
        ("to O / New York B-LOC", 2),
        ("is VBZ / New York NNP / big JJ", 2),
    ],
)
def test_other_rows_with_spaces_in_a_cell_are_not_taken_for_prose(read, text, line, task):
    with pytest.raises(FileError, match=f"a:{line}: .*columns"):
        read(lines(text), task=task)


def test_naming_the_last_column_lets_its_labels_hold_spaces(read):
    text = lines("Ada B-First name / left O")
    with pytest.raises(FileError, match="if 'B-First name' is one tag, give --tag-column 2"):
        read(text)
    assert read(text, tag_column=2)[0].tags == ["B-First name", "O"]


NAMES = ["O", "B-PER", "I-PER"]


@pytest.mark.parametrize(
    "text",
    [
        '{"tokens": ["Ada", "##a", "left"], "ner_tags": [1, -100, 0]}',
        "Ada⇥1 / ##a⇥-100 / left⇥0 / ",
        "tokens⇥labels / ['Ada', '##a', 'left']⇥[1, -100, 0]",
    ],
)
def test_numbers_are_read_by_name_and_written_as_numbers(read, text):
    assert read(lines(text))[0].tags == ["1", None, "0"]
    (sentence,) = read(lines(text), tag_names=NAMES)
    assert sentence.tags == ["B-PER", None, "O"]
    assert corpus.dumps([sentence]) == lines(text)
    changed = sentence.annotated("tag", ["B-PER", None, "I-PER"])
    assert corpus.dumps([changed]) == re.sub(r"\b0", "2", lines(text))
    with pytest.raises(FileError, match="'B-LOC' is not among the tag names"):
        corpus.dumps([sentence.annotated("tag", ["B-LOC"] * 3)])
    with pytest.raises(FileError, match="the tag 1 has no name"):
        read(lines(text), tag_names=["O"])


def test_new_tags_are_numbers_too(read):
    (sentence,) = read('{"tokens": ["Ada"]}', tag_names=NAMES)
    assert json.loads(corpus.dumps([sentence.annotated("tag", ["B-PER"])]))["tags"] == [1]


@pytest.mark.parametrize("names", ["O,B-PER", {0: "O"}, ["O", "O"]])
def test_names_must_be_a_list_of_different_ones(read, names):
    with pytest.raises(ValueError, match="names"):
        read("a\t0", tag_names=names)


def test_a_sentence_pickled_with_fewer_fields_still_loads():
    (sentence,) = tagged(["X"])
    older = Sentence.__new__(Sentence)
    older.__setstate__(sentence.__getstate__()[:5])
    assert pickle.loads(pickle.dumps(older.annotated("tag", ["X"]))) == sentence

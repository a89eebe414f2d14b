import json
import re
from dataclasses import replace

import pytest

from semistruct import Tree, corpus
from semistruct.corpus import FileError
from tests.corpus.test_detection import PREDICT

RECORD = {"id": "7", "tokens": ["Zoë", "sings"], "pos_tags": [3, 9], "ner_tags": ["B-PER", "O"]}


def text(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize("name", ["a", "a.jsonl"])
def test_other_keys_are_written_back(read, name):
    (sentence,) = read(text(RECORD), name)
    assert (sentence.forms, sentence.tags) == (["Zoë", "sings"], ["B-PER", "O"])
    assert corpus.dumps([sentence]) == text(RECORD)
    written = json.loads(corpus.dumps([sentence.annotated("tag", ["O", "O"])]))
    assert list(written.items()) == list((RECORD | {"ner_tags": ["O", "O"]}).items())


def test_a_key_can_be_given_and_numbers_stay_numbers(read):
    (sentence,) = read(text(RECORD), tag_column="pos_tags")
    assert sentence.tags == ["3", "9"]
    written = json.loads(corpus.dumps([sentence.annotated("tag", ["4", "9"])]))
    assert written == RECORD | {"pos_tags": [4, 9]}


def test_new_annotation_overwrites_nothing(read):
    record = {"words": ["go"], "mask": [1], "tags": "a topic"}
    (sentence,) = read(text(record))
    assert sentence.tags == [None]
    words = (corpus.Word("go", "V", 0, "root"),)
    annotated = replace(sentence, words=words, tree=Tree.from_string("(S (V go))"))
    written = corpus.dumps([annotated])
    assert record.items() <= json.loads(written).items()
    assert read(written) == [annotated]


def test_an_object_with_no_words_keeps_its_place(read):
    records = text({"tokens": []}, RECORD)
    assert corpus.dumps(read(records)) == records


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (text(RECORD) + '{"tokens": [', {}, "a:2: expected a JSON object a line: Expecting"),
        (json.dumps([RECORD]), {}, "a:1: expected a JSON object a line"),
        (json.dumps(RECORD, indent=1), {}, "a:1: expected a JSON object a line"),
        (text({"text": "we go"}), {}, 'a:1: expected a list of words under "tokens"'),
        (text(RECORD, {"id": 8}), {}, "a:2: expected a list of words under 'tokens'"),
        (text(RECORD | {"ner_tags": ["O"]}), {}, "under 'ner_tags' for each of the 2 words"),
        (text({"tokens": ["\ud800"]}), {}, "half of a surrogate pair"),
        (text(RECORD | {"tree": "(S a)"}), {}, "the tree has 1 words, but the sentence has 2"),
        (text(RECORD | {"tags": ["N", "V"]}), {}, "--tag-column ner_tags or --tag-column tags"),
        (text(RECORD), {"tag_column": 2}, "JSON has keys and no column numbers"),
    ],
    ids=range(10),
)
def test_a_fault_is_reported_with_its_line(read, data, options, message):
    with pytest.raises(FileError, match=re.escape(message)):
        read(data, **options)


@pytest.mark.parametrize(("token", "fault"), [("", "an empty string"), (None, "null")])
def test_an_empty_word_is_named(read, token, fault):
    with pytest.raises(FileError, match=f"a:1: word 2 under 'tokens' is {fault}"):
        read(text({"tokens": ["Ada", token, "sang"], "tags": ["B-PER", "O", "O"]}))


@pytest.mark.parametrize(
    "others",
    [
        {"ner": [[0, 0, "PER"]]},
        {"ner": []},
        {"ner": [[0, 1, "could end either way"]]},
        {"labels": ["sports"]},
        {"heads": [7, 0]},
        {"tree": "(unclosed"},
        {"entities": [{"unheard": "of"}]},
    ],
)
def test_predicting_needs_no_key_but_the_words(read, others):
    records = [{"tokens": ["Ada", "sang"]} | more for more in (others, dict.fromkeys(others, ()))]
    tagged = [s.annotated("tag", ["N", "V"]) for s in read(text(*records), task=PREDICT)]
    assert corpus.dumps(tagged) == text(*(record | {"tags": ["N", "V"]} for record in records))


@pytest.mark.parametrize("tags", ["B-PER O O", ["B-PER", "O", "O"]])
def test_words_and_tags_may_be_strings_with_spaces(read, tags):
    (sentence,) = read(text({"text": "Ada left Oslo.", "labels": tags}))
    assert (sentence.forms, sentence.tags) == (["Ada", "left", "Oslo."], ["B-PER", "O", "O"])
    written = json.loads(corpus.dumps([sentence.annotated("tag", ["O"] * 3)]))
    assert written["labels"] == ("O O O" if isinstance(tags, str) else ["O"] * 3)


def test_lists_may_be_printed_in_strings(read):
    (sentence,) = read(text({"tokens": "['New York', 'won']", "tags": "['B-LOC', 'O']"}))
    assert (sentence.forms, sentence.tags) == (["New York", "won"], ["B-LOC", "O"])
    assert json.loads(corpus.dumps([sentence.annotated("tag", "OO")]))["tags"] == "['O', 'O']"

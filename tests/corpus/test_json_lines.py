import json
import re
from dataclasses import replace

import pytest

from semistruct import Tree, corpus
from semistruct.corpus import FileError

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

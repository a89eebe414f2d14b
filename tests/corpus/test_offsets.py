"""Entities that JSON Lines gives as spans of words or of characters."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from seqeval.metrics.sequence_labeling import get_entities

from semistruct import corpus
from semistruct.corpus import FileError
from tests.corpus.test_detection import PREDICT, shown
from tests.corpus.test_json_lines import text

TEXT, WORDS = "Ada Lovelace left Oslo.", ["Ada", "Lovelace", "left", "Oslo", "."]
TAGS = ["B-PER", "I-PER", "O", "B-LOC", "O"]


def objects(names, *spans):
    return [dict(zip(names.split(), span, strict=True)) for span in spans]


IN_CHARACTERS = (0, 12, "PER"), (18, 22, "LOC")
RECORDS = [
    {"tokens": WORDS, "ner": [[0, 1, "PER"], [3, 3, "LOC"]]},
    {"words": WORDS, "spans": [["PER", 0, 1], ["LOC", 3, 3]]},
    {"tokens": WORDS, "entities": objects("start end type", (0, 1, "PER"), (3, 3, "LOC"))},
    {
        "tokens": WORDS,
        "x": objects("start end label text", (0, 2, "PER", TEXT[:12]), (3, 4, "LOC", "Oslo")),
    },
    {"text": TEXT, "label": IN_CHARACTERS},
    {"sentence": TEXT, "entities": objects("start_offset end_offset label", *IN_CHARACTERS)},
    {"text": TEXT, "tokens": WORDS, "ents": objects("start end label", *IN_CHARACTERS)},
    {"text": TEXT, "label": objects("start end labels", (0, 12, ["PER"]), (18, 22, ["LOC"]))},
    {"text": TEXT, "entities": IN_CHARACTERS, "relations": [[0, 1, "left"]]},
    {
        "text": TEXT,
        "tokens": [{"text": word} for word in WORDS],
        "spans": objects(
            "start end token_start token_end label", (0, 12, 0, 1, "PER"), (18, 22, 3, 3, "LOC")
        ),
    },
]


@pytest.mark.parametrize("record", RECORDS, ids=range(len(RECORDS)))
def test_spans_become_tags_and_their_key_is_kept(read, record):
    empty = {
        key: [] if key not in ("tokens", "words", "text", "sentence") else v
        for key, v in record.items()
    }
    data = text(empty, record)
    sentences = read(data)
    assert [(s.forms, s.tags) for s in sentences] == [(WORDS, ["O"] * 5), (WORDS, TAGS)]
    assert corpus.dumps(sentences) == data
    for source in sentences, read(data, task=PREDICT):
        guesses = [sentence.annotated("tag", ["B-X", *"OOOO"]) for sentence in source]
        written = corpus.dumps(guesses)
        assert json.loads(text(record)).items() <= json.loads(written.splitlines()[1]).items()
        assert read(written) == guesses


def test_an_end_that_could_be_either_needs_a_flag(read):
    data = text({"tokens": WORDS, "ner": [[0, 2, "PER"]]})
    with pytest.raises(FileError, match="--span-ends inclusive or --span-ends exclusive"):
        read(data)
    assert read(data, span_ends="exclusive")[0].tags == ["B-PER", "I-PER", *"OOO"]
    assert read(data, span_ends="inclusive")[0].tags == ["B-PER", "I-PER", "I-PER", *"OO"]
    assert read(data + text({"tokens": ["Oslo"], "ner": [[0, 1, "LOC"]]}))[0].tags[2] == "O"
    with pytest.raises(ValueError, match="span_ends must be 'inclusive' or 'exclusive'"):
        read(data, span_ends="open")


def test_offsets_that_could_count_either_need_a_flag(read):
    data = text({"text": TEXT, "tokens": WORDS, "ner": [[0, 3, "PER"]]})
    with pytest.raises(FileError, match="--span-unit words or --span-unit characters"):
        read(data)
    assert read(data, span_unit="characters")[0].tags == ["B-PER", *"OOOO"]
    assert read(data, span_unit="words", span_ends="exclusive")[0].tags[2:4] == ["I-PER", "O"]


def test_spans_that_overlap_or_cut_a_word_are_counted(read):
    spans = [[0, 3, "FIRST"], [0, 12, "PER"], [18, 20, "LOC"]]
    with pytest.warns(UserWarning, match="1 of 3 spans") as caught:
        assert read(text({"text": TEXT, "entities": spans}))[0].tags == TAGS
    cut, overlapped = (str(warning.message) for warning in caught)
    assert "cut a word" in cut
    assert "overlap" in overlapped


def test_a_span_outside_its_text_is_a_fault(read):
    with pytest.raises(FileError, match=re.escape("a:2: under 'label', the span from 18 to 99")):
        read(text(RECORDS[4], {"text": TEXT, "label": [[18, 99, "LOC"]]}))


def test_text_with_no_spaces_is_split_by_character(read):
    assert (
        shown(read(text({"text": "我在北京", "label": [[2, 4, "LOC"]]})))
        == "我/O 在/O 北/B-LOC 京/I-LOC"
    )


def test_spans_beside_parts_of_speech_are_pointed_out(read):
    data = text(RECORDS[0] | {"pos": list("NNVNP")})
    with pytest.warns(UserWarning, match="for the spans, give --tag-column ner"):
        assert read(data)[0].tags == list("NNVNP")
    assert read(data, tag_column="ner")[0].tags == TAGS


@pytest.mark.parametrize("unit", ["words", "characters"])
@pytest.mark.parametrize("ends", ["inclusive", "exclusive"])
@given(st.lists(st.sampled_from(["O", "B-X", "I-X", "B-Y"]), min_size=1, max_size=8))
def test_any_spans_read_as_seqeval_found_them(tmp_path_factory, unit, ends, tags):
    entities, width = get_entities(tags), 3 if unit == "characters" else 1
    extra = (width > 1) + (ends == "exclusive")
    spans = [[first * width, last * width + extra, label] for label, first, last in entities]
    words = {"text": " ".join(["ab"] * len(tags))} if width > 1 else {"tokens": ["ab"] * len(tags)}
    path = tmp_path_factory.mktemp("spans") / "a"
    path.write_text(text(words | {"entities": spans}))
    assert get_entities(corpus.read(path, span_ends=ends)[0].tags) == entities

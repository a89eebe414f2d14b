"""Tables with a sentence a row, and cells that run over lines."""

import csv
import io
import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct import corpus
from semistruct.corpus import FileError
from tests.corpus.test_detection import PREDICT, TAGGER, lines, shown

ADA = "Ada/B-PER left/O Oslo/B-LOC"


def saved(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


ROWS = {
    "text,labels / Ada left Oslo,B-PER O B-LOC": ADA,
    "Ada left Oslo,B-PER O B-LOC": ADA,
    "Ada left Oslo⇥B-PER O B-LOC / Hi⇥O": f"{ADA} | Hi/O",
    "B-PER O B-LOC⇥Ada left Oslo": ADA,
    "id;sentence;tags / 7;Ada left Oslo;B-PER O B-LOC": ADA,
    "Satz|Etiketten / Ada left Oslo|B-PER O B-LOC": ADA,
    "utterance,slots,intent / Ada left Oslo,B-PER O B-LOC,travel": ADA,
    'sentence,word_labels / Ada left Oslo,"B-PER,O,B-LOC"': ADA,
    'text,tag / Ada left Oslo,"B-PER, O, B-LOC"': ADA,
    "words,pos,ner / Ada left Oslo,NNP VBD NNP,B-PER O B-LOC": ADA,
    """,tokens,ner_tags / 0,"['Ada', 'left', 'Oslo']","['B-PER', 'O', 'B-LOC']\"""": ADA,
    '["Ada", "left", "Oslo"]⇥["B-PER", "O", "B-LOC"]': ADA,
    "text⇥tokens⇥tags / Ada, go⇥['Ada', ',', 'go']⇥[1, 0, 0]": "Ada/1 ,/0 go/0",
    "tokens,ner_tags / ['Ada' 'left'],[1 0]": "Ada/1 left/0",
    "text⇥labels / \" Hi , Ada⇥`` UH , NNP / go \"⇥VB ''": "\"/`` Hi/UH ,/, Ada/NNP | go/VB \"/''",
    "text,tags / we like fish,pron verb noun": "we/pron like/verb fish/noun",
    "text,tags / Ada left Oslo,PER O LOC": "Ada/PER left/O Oslo/LOC",
    "query,tags / a,O / b,O / to Oslo,O B-LOC": "a/O | b/O | to/O Oslo/B-LOC",
    "text⇥labels / 在北京⇥O B-LOC I-LOC": "在/O 北/B-LOC 京/I-LOC",
    "My corpus, / made today / text,labels / Ada left Oslo,B-PER O B-LOC": ADA,
    "words,heads,tags / Fish swim,2 0,N V": "Fish/N/2 swim/V/0",
}


@pytest.mark.parametrize("task", [None, TAGGER, PREDICT])
@pytest.mark.parametrize("text", ROWS)
def test_a_row_is_a_sentence(read, text, task):
    sentences = read(lines(text), task=task)
    assert shown(sentences) == ROWS[text]
    assert corpus.dumps(sentences) == lines(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("word,tag / New York,B-LOC / San Jose,B-LOC", "New York/B-LOC San Jose/B-LOC"),
        ("Mary Ann⇥B-First name / left⇥O", "Mary Ann/B-First name left/O"),
        ("Ada|B-PER left|O Oslo|B-LOC", "Ada|B-PER left|O Oslo|B-LOC"),
        ("word,tag,note / May,B-First name,is unsure / go,O,x", "May/B-First name go/O"),
        ("word,tag / [1],CD / [2],CD", "[1]/CD [2]/CD"),
        ("1,000⇥Card,Sg / a⇥Det", "1,000/Card,Sg a/Det"),
        ("sentence,word,tag / Ada left,Ada,B-PER / Ada left,left,O", "Ada/B-PER left/O"),
        ("sentence,word / Ada left,Ada / Ada left,left", "Ada left"),
        (
            "Hello there, my friend / Good day, dear sir",
            "Hello there, my friend | Good day, dear sir",
        ),
    ],
)
def test_a_word_with_spaces_stays_a_word(read, text, expected):
    assert shown(read(lines(text))) == expected


def test_rows_that_could_be_either_are_refused(read):
    text = lines("word,tag / New York,proper noun")
    with pytest.raises(FileError, match="--format sentence-rows or --format columns"):
        read(text)
    assert read(text, format="columns")[0].tags == ["proper noun"]
    assert read(text, format="sentence-rows")[0].tags == ["proper", "noun"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "text,labels / Ada left Oslo.,B-PER O B-LOC O",
            "a:2: expected a value in column 2 (labels)",
        ),
        ("text⇥labels / Ada left Oslo⇥[[0,3,'PER']]", "for each of the 3 words, found no list"),
        ("a b⇥O O / c d e⇥O B-X", "for each of the 3 words, found 2"),
        ("tokens⇥tags / ['a', '']⇥['O', 'O']", "word 2 in column 1 (tokens) is an empty string"),
    ],
)
def test_a_faulty_row_is_named(read, text, message):
    with pytest.raises(FileError, match=re.escape(message)):
        read(lines(text))


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("id,text / 1,Ada left Oslo", "id,text,tags / 1,Ada left Oslo,X X X"),
        ("text,labels / Ada left,", "text,labels / Ada left,X X"),
        ("id⇥tokens / 1⇥['a', 'b']", "id⇥tokens⇥tags / 1⇥['a', 'b']⇥['X', 'X']"),
    ],
)
def test_bare_sentences_gain_their_tags(read, text, written):
    tagged = [s.annotated("tag", ["X"] * len(s)) for s in read(lines(text), task=PREDICT)]
    assert corpus.dumps(tagged) == lines(written)


FORMS = st.sampled_from(["Ada", "it's", ",", '"', "5", "[", "é", "a\\b", ";", "O"])
TAGS = st.sampled_from(["O", "B-PER", "I-PER"])


@pytest.mark.parametrize("cell", [" ".join, str, json.dumps, lambda values: str(np.array(values))])
@given(
    st.lists(st.lists(st.tuples(FORMS, TAGS), min_size=1, max_size=20), max_size=4),
    st.sampled_from(",;\t"),
)
def test_what_the_csv_module_saves_round_trips(tmp_path_factory, cell, sentences, delimiter):
    sentences = [[("Ada", "B-PER"), ("left", "O")], *sentences]
    rows = [[cell(list(values)) for values in zip(*s, strict=True)] for s in sentences]
    path = tmp_path_factory.mktemp("rows") / "a"
    path.write_text(saved([["tokens", "tags"], *rows], delimiter=delimiter), "utf-8", newline="")
    found = corpus.read(path)
    assert [list(zip(s.forms, s.tags, strict=True)) for s in found] == sentences
    changed = [s.annotated("tag", ["B-X"] * len(s)) for s in found]
    corpus.write(path, changed)
    assert corpus.read(path) == changed


@given(
    st.lists(st.lists(st.sampled_from(["note", "a, b", '"', "", "#"]), min_size=1), min_size=2),
    st.permutations(["word", "tag", "note"]),
    st.sampled_from(",;\t"),
)
def test_a_quoted_cell_may_hold_line_breaks(tmp_path_factory, notes, names, delimiter):
    cells = [{"word": "Ada", "tag": "B-PER", "note": "\n".join(["a", *note])} for note in notes]
    rows = [names, *([row[name] for name in names] for row in cells)]
    path = tmp_path_factory.mktemp("breaks") / "a"
    path.write_text(saved(rows, delimiter=delimiter), newline="")
    (sentence,) = corpus.read(path)
    assert sentence.tags == ["B-PER"] * len(notes)
    written = csv.reader(io.StringIO(corpus.dumps([sentence])), delimiter=delimiter)
    assert list(filter(None, written)) == rows


def test_a_list_over_two_lines_may_have_commas_for_words(read):
    text = "tokens,tags\n\"['a' ','\n 'b']\",[1 0 0]\n"
    assert read(text)[0].forms == ["a", ",", "b"]


def test_a_word_may_hold_a_line_break_and_later_lines_keep_their_numbers(read):
    (sentence,) = read(saved([["word", "tag"], ["a\nb", "O"], ["c", "B-X"]]))
    assert [(word.form, word.line) for word in sentence.words] == [("a\nb", 2), ("c", 4)]


def test_a_bare_quote_never_swallows_the_rows_up_to_the_next(read):
    text = lines('word⇥tag / "⇥O / Ada⇥B-PER / "⇥O')
    assert read(text)[0].forms == ['"', "Ada", '"']
    with pytest.raises(FileError, match=r"a:2: .* a quote is left open"):
        read(lines('word,tag / ",O / Ada,B-PER / ",O / a,O / b,O'))

"""What a file is taken to be, and which of its columns are used."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct import corpus
from semistruct.corpus import FileError, files
from semistruct.corpus.evidence import Flags, Task

PREDICT = Task(("tag",), needs_only_words=True)
TAGGER, PARSER = Task(("tag",)), Task(("head",))
ADA = "Ada/B-PER wrote/O"
TWO = "Ada/B-PER wrote/O | in/O Oslo/B-LOC"


def lines(text):
    """⇥ is a tab, and a slash between spaces ends a line."""
    return text.replace(" / ", "\n").replace("⇥", "\t") + "\n"


def shown(sentences):
    def word(w):
        return "/".join(
            str(part) for part in (w.form, w.tag, w.head, w.relation) if part is not None
        )

    return " | ".join(" ".join(map(word, sentence.words)) for sentence in sentences)


@pytest.mark.parametrize("task", [Task(), PREDICT])
@pytest.mark.parametrize(
    "text",
    [
        "We met at 5 PM",
        "I agree",
        "Thanks, BOB",
        "Blood type, O negative",
        "Send E-mail",
        "# 1 in town",
        "and/or",
        "10/12/2001 11/12/2001",
        "http://example.com/A",
        "(Photo credit) Fish swim .",
        "(Photo credit)",
        "(Photo credit) / Fish swim .",
        "(see (a) below) we go",
        "I agree / I disagree",
        "We met at 5 PM / They left at 6 AM",
        "Chapter 1 / Chapter 2",
        "Word order / Call BOB / We do not",
        "1 cup of flour , then 2 more or so",
    ],
)
def test_prose_is_words(read, text, task):
    expected = [line.split() for line in lines(text).splitlines()]
    sentences = read(lines(text), task=task)
    assert [sentence.forms for sentence in sentences] == expected
    assert not any(tag for sentence in sentences for tag in sentence.tags)


@pytest.mark.parametrize(
    ("text", "annotated"),
    [
        ("Ada 1 / wrote 0", "Ada/1 wrote/0"),
        ("Hund N / bellt V", "Hund/N bellt/V"),
        ("N fish / V swim", "fish/N swim/V"),
        ("go VB", "go/VB"),
        ("TCP/IP", "TCP/IP"),
        ("(AP Photo)", "Photo/AP"),
    ],
)
def test_a_short_text_that_could_be_either_is_words_for_predicting(read, text, annotated):
    assert shown(read(lines(text))) == annotated
    words = [sentence.forms for sentence in read(lines(text), task=PREDICT)]
    assert words == [line.split() for line in lines(text).splitlines()]


@pytest.mark.parametrize(
    ("text", "name", "task", "expected"),
    [
        ("Ada 1 / wrote 0", "a", PREDICT._replace(tags=frozenset("01")), "Ada/1 wrote/0"),
        ("Ada 1 / wrote 0", "a.conll", PREDICT, "Ada/1 wrote/0"),
        ("Ada,name / wrote,verb", "a.csv", PREDICT, "Ada/name wrote/verb"),
        ("Ada,name / wrote,verb", "a.CSV.xz", PREDICT, "Ada/name wrote/verb"),
        ("Ada name / wrote verb", "a", TAGGER, "Ada/name wrote/verb"),
        ("Ada name / wrote verb", "a", Task(), "Ada name | wrote verb"),
        ("We met at 5 PM", "a.csv", PREDICT, "We met at 5 PM"),
        ("We met at 5 PM", "a", TAGGER, "We met at 5 PM"),
        ("Fish⇥2 / swim⇥0", "a", TAGGER, "Fish/2 swim/0"),
        ("Fish⇥2 / swim⇥0", "a", PARSER, "Fish/2 swim/0"),
    ],
)
def test_the_extension_and_the_task_come_before_the_content(read, text, name, task, expected):
    sentences = read(lines(text), name, task)
    assert shown(sentences) == expected
    assert (sentences[0].heads[0] is not None) == (task == PARSER)


TABLES = {
    "0⇥Ada⇥B-PER / 1⇥wrote⇥O": ADA,
    "0 Ada B-PER / 1 wrote O / 0 in O / 1 Oslo B-LOC": TWO,
    "1⇥Ada⇥B-PER": "Ada/B-PER",
    "1⇥CD / 2⇥CD": "1/CD 2/CD",
    "0⇥Ada⇥B-PER / 1⇥wrote⇥O /  / 2⇥in⇥O / 3⇥Oslo⇥B-LOC": TWO,
    "word,pos,entity / Ada,NNP,B-PER": "Ada/B-PER",
    "Token;NER Tag;POS / Ada;B-PER;NNP / wrote;O;VBD": ADA,
    "word|tag / Ada|B-PER / wrote|O": ADA,
    "#⇥source / 1⇥Ada⇥B-PER⇥O": "Ada/B-PER",
    "#⇥a⇥b⇥c / 1⇥Oslo⇥B-ORG⇥B-LOC / 2⇥Bank⇥I-ORG⇥O": "Oslo/B-ORG Bank/I-ORG",
    "#⇥source⇥today / Ada⇥B-PER / wrote⇥O": ADA,
    "Ada NNP B-NP B-PER / wrote VBD B-VP O": ADA,
    "He PRP B-NP O / wrote VBD B-VP O": "He/O wrote/O",
    "Ada B-PER B-PER / in O O / Oslo B-LOC O": "Ada/B-PER in/O Oslo/O",
    "sentence_id,word,tag / 0,Ada,B-PER / 0,wrote,O / 1,in,O / 1,Oslo,B-LOC": TWO,
    "sentence_id,word,tag / 1,Ada,B-PER / 2,wrote,O": "Ada/B-PER | wrote/O",
    "word,tag,sent / Ada,B-PER,a / wrote,O,a / in,O,b / Oslo,B-LOC,b": TWO,
    "1,Ada,B-PER / 1,wrote,O / 2,in,O / 2,Oslo,B-LOC": TWO,
    "s1⇥1⇥Ada⇥B-PER / s1⇥2⇥wrote⇥O / s2⇥1⇥in⇥O / s2⇥2⇥Oslo⇥B-LOC": TWO,
    ",sent_id,word,tag / 0,7,Ada,B-PER / 1,7,wrote,O / 2,8,in,O / 3,8,Oslo,B-LOC": TWO,
    "doc_id,word,tag / 1,Ada,B-PER / 1,wrote,O /  / 1,in,O / 1,Oslo,B-LOC": TWO,
    "Sentence #,Word,POS,Tag / Sentence: 1,Ada,NNP,B-PER / ,wrote,VBD,O / "
    "Sentence: 2,in,IN,O / ,Oslo,NNP,B-LOC": TWO,
    "Sentence #⇥Word⇥Tag / 1⇥Ada⇥B-PER / ⇥wrote⇥O / 2⇥in⇥O / ⇥Oslo⇥B-LOC": TWO,
    "Word,POS / Ada,NNP / 's,POS": "Ada/NNP 's/POS",
    "Wort⇥Tag / Ada⇥B-PER / wrote⇥O": ADA,
    "text⇥LABEL / name⇥LABEL": "text/LABEL name/LABEL",
    "sep=, / word,tag / Ada,B-PER / wrote,O": ADA,
    "sep=; / Ada;name / 1,5;number": "Ada/name 1,5/number",
    "Ada⇥1 / wrote⇥0": "Ada/1 wrote/0",
    "Ada⇥NNP⇥0 / wrote⇥VBD⇥0": "Ada/0 wrote/0",
    "Fish⇥NNS⇥2 / swim⇥VBP⇥0": "Fish/NNS/2 swim/VBP/0",
    "Fish NNS 2 SBJ / swim VBP 0 ROOT": "Fish/NNS/2/SBJ swim/VBP/0/ROOT",
    "1⇥Fish⇥fish⇥N⇥2⇥subj / 2⇥swim⇥swim⇥V⇥0⇥root": "Fish/N/2/subj swim/V/0/root",
    "form,head,deprel,upos / Fish,2,subj,N / swim,0,root,V": "Fish/N/2/subj swim/V/0/root",
    "1⇥Fish⇥_⇥N⇥NNS⇥_⇥2⇥SBJ / 2⇥swim⇥_⇥V⇥VBP⇥_⇥0⇥ROOT": "Fish/N/2/SBJ swim/V/0/ROOT",
    "Oslo B-LOC / by M-LOC / sea E-LOC": "Oslo/B-LOC by/M-LOC sea/E-LOC",
    "a B / b M / c E / d S": "a/B b/M c/E d/S",
}


@pytest.mark.parametrize("task", [Task(), PREDICT])
@pytest.mark.parametrize("text", TABLES)
def test_tables(read, text, task):
    sentences = read(lines(text), task=task)
    assert shown(sentences) == TABLES[text]
    written = corpus.dumps(sentences)
    assert written.split() == lines(text).split()
    assert read(written, task=task) == sentences


RAGGED = {
    "1⇥Ada⇥ada⇥NNP⇥2⇥SBJ⇥_⇥A0 / 2⇥wrote⇥write⇥VBD⇥0⇥ROOT⇥Y⇥_ /  / 1⇥Hi⇥hi⇥UH⇥0⇥ROOT⇥_": (2, 4),
    "#begin document (a/b_1); part 000 / a/b_1  0  0  Ada  NNP  -  (ARG0*)  (1) / "
    "a/b_1  0  1  wrote  VBD  write  (V*)  - /  / a/b_1  0  0  Hi  UH  -  - /  / #end document": (
        4,
        5,
    ),
}


@pytest.mark.parametrize("text", RAGGED)
def test_a_width_that_varies_by_sentence_needs_the_columns_given(read, text):
    token, tag = RAGGED[text]
    first, second = read(lines(text), token_column=token, tag_column=tag)
    assert shown([first, second]) == "Ada/NNP wrote/VBD | Hi/UH"
    written = corpus.dumps([first, second.annotated("tag", ["X"])])
    assert written.split() == lines(text).replace("UH", "X").split()
    with pytest.raises(FileError, match=r"varies by sentence.*--token-column and --tag-column"):
        read(lines(text))


def test_every_column_can_be_given_by_place_or_name(read):
    text = lines("g,Word,Tag,b,c,d / x,Fish,N,2,subj,O / x,swim,V,0,root,O / y,Hi,U,0,root,B-X")
    arcs = {"head_column": "b", "relation_column": 5, "sentence_column": "G"}
    expected = "Fish/N/2/subj swim/V/0/root | Hi/U/0/root"
    assert shown(read(text, tag_column="tag", **arcs)) == expected


@pytest.mark.parametrize(
    ("text", "task", "expected"),
    [
        ("_⇥we / _⇥all / VERB⇥fish", TAGGER, "we all fish/VERB"),
        ("Ada⇥B-PER⇥x / then⇥_⇥y / wrote⇥_⇥z", TAGGER, "Ada/B-PER then wrote"),
        ("we⇥PRP⇥_⇥_ / fish⇥VBP⇥0⇥root", PARSER, "we/PRP fish/VBP/0/root"),
    ],
)
def test_a_column_with_gaps_is_judged_by_its_other_cells(read, text, task, expected):
    assert shown(read(lines(text), task=task)) == expected


def test_heads_are_written_in_their_column(read):
    (sentence,) = read(lines("Fish⇥NNS⇥2 / swim⇥VBP⇥0"))
    parsed = sentence.annotated("head", [0, 1]).annotated("relation", ["root", "obj"])
    assert corpus.dumps([parsed]) == "Fish\tNNS\t0\troot\nswim\tVBP\t1\tobj\n\n"


def test_eight_columns_become_ten_as_conllu(read):
    sentences = read("1\tGo\tgo\tV\tVB\t_\t0\tROOT\n", "a.conllx")
    assert corpus.dumps(sentences, "conllu") == "1\tGo\tgo\tV\tVB\t_\t0\tROOT\t_\t_\n\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("word,pos,mine / Ada,NNP,B-PER", {}, "--tag-column 2 (pos) or --tag-column 3 (mine)"),
        ("word,tag,ner / Ada,NNP,B-PER", {}, "--tag-column 2 (tag) or --tag-column 3 (ner)"),
        ("Oslo⇥B-ORG⇥B-ORG / Bank⇥I-ORG⇥O", {}, "--tag-column 2 or --tag-column 3"),
        ("one two⇥three / four five⇥six", {}, "--format columns or --format plain"),
        ("word,tag / Ada,B-PER", {"tag_column": "ner"}, "'ner': the names are word, tag"),
        ("Ada B-PER / wrote O", {"tag_column": "ner"}, "'ner': there is no header"),
        ("sentence_id,word,tag", {}, "a:1: no sentence found"),
        ("word,head / a,2 / b,3", {}, "a:3: HEAD is 3, but the sentence ends at word 2"),
    ],
)
def test_what_stays_unclear_is_refused(read, text, options, message):
    with pytest.raises(FileError, match=re.escape(message)):
        read(lines(text), **options)


def test_a_parser_need_not_know_which_column_has_the_tags(read):
    assert shown(read(lines("word,pos,mine,head / Ada,NNP,B-PER,0"), task=PARSER)) == "Ada/0"


@pytest.mark.parametrize(
    ("gold", "guess", "expected"),
    [
        ("Oslo⇥B-ORG⇥B-LOC / Bank⇥I-ORG⇥O", "Oslo⇥O⇥B-LOC / Bank⇥O⇥O", "Oslo/O Bank/O"),
        ("a⇥N⇥2 / b⇥V⇥0", "a⇥N⇥2 / b⇥V⇥1", "a/N/2 b/V/1"),
        ("a⇥N⇥1 / b⇥V⇥0", "a⇥N⇥2 / b⇥V⇥0", "a/2 b/0"),
    ],
)
def test_poor_predictions_are_read_as_the_gold_file_was(read, gold, guess, expected):
    task = Task(companion=read(lines(gold))[0]._format)
    assert shown(read(lines(guess), task=task)) == expected


WORDS = st.sampled_from(["Ada", "wrote", "I", "5", "1", "PM", "#", ",", '"', "word", "and/or"])
TAGS = st.sampled_from(["O", "B-PER", "I-PER"])


@given(
    st.lists(st.lists(st.tuples(WORDS, TAGS), min_size=1, max_size=4), min_size=1, max_size=4),
    st.permutations(["sentence_id", "word", "pos", "ner"]),
    st.sampled_from(",;\t"),
    st.integers(0, 1),
)
def test_a_header_settles_any_order(tmp_path_factory, sentences, names, delimiter, first):
    rows = [names]
    for number, sentence in enumerate(sentences, first):
        for form, tag in sentence:
            cell = '"' + form.replace('"', '""') + '"' if delimiter != "\t" else form
            cells = {"sentence_id": str(number), "word": cell, "pos": "NN", "ner": tag}
            rows.append([cells[name] for name in names])
    path = tmp_path_factory.mktemp("header") / "a"
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    assert [list(zip(s.forms, s.tags, strict=True)) for s in corpus.read(path)] == sentences


def test_each_sentence_of_a_treebank_is_words_on_a_line_of_its_own(corpora, tmp_path):
    for sentence in corpus.read(corpora / "ud_en_ewt" / "en_ewt-ud-test.conllu"):
        (tmp_path / "a").write_text(" ".join(sentence.forms) + "\n", "utf-8")
        (found,) = files.read_for(PREDICT, tmp_path / "a", Flags())
        assert found.forms == sentence.forms

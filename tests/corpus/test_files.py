import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct import corpus
from semistruct.corpus import FileError, Sentence, Word
from tests.corpus.strategies import TOKENS, trees

TAGGED = [[("Zoë", "B-PER"), ("#", "O"), ("sings", "O")], [("in", "O"), ("Oslo", "B-LOC")]]
CLEAN = "Zoë\tB-PER\n#\tO\nsings\tO\n\nin\tO\nOslo\tB-LOC\n\n"
PENN = "( (S (NP-SBJ-1 (-NONE- *)) (VP (VB go) (NN n\u200a))))\n(NP (NN Zoë))\n"


def pairs(sentences):
    return [list(zip(s.forms, s.tags, strict=True)) for s in sentences]


def laid_out(row, between="\n"):
    rows = ([row.format(i, *word) + "\n" for i, word in enumerate(s, 1)] for s in TAGGED)
    return between.join(map("".join, rows)) + "\n"


LAYOUTS = {
    "clean": CLEAN,
    "spaces": laid_out("{1} {2}"),
    "CoNLL-2003": "-DOCSTART- -X- -X- O\n\n" + laid_out("{1} NN I-NP {2}"),
    "numbered": laid_out("{0}\t{1}\t{2}"),
    "remarks": laid_out("{1}\t{2}\tchecked"),
    "tag first": laid_out("{2}\t{1}"),
    "header": "token\ttag\n" + CLEAN,
    "header in another order": "lemma\tLabel\tWord\n\n" + laid_out("x\t{2}\t{1}"),
    "comments": "# sent_id = 1\n" + laid_out("{1}\t{2}", "\n# a second one\n"),
    "commas": "word,tag\n" + laid_out("{1},{2}"),
    "word/TAG": "Zoë/B-PER #/O sings/O\nin/O Oslo/B-LOC\n",
}
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "aligned": laid_out("{1:10}{2} "),
    "some tabs lost": CLEAN.replace("\t", " ", 2),
    "doubled tabs": CLEAN.replace("\t", "\t\t"),
    "tab between sentences": laid_out("{1}\t{2}", "\t\n"),
    "extra blank lines": "\n" + laid_out("{1}\t{2}", "\n\n\n"),
    "no last line ending": CLEAN.rstrip(),
    "numbered without blank lines": laid_out("{0}\t{1}\t{2}", ""),
    "quoted": laid_out('"{1}"\t"{2}"'),
    "semicolons": laid_out('"{1}";{2}', ";\n"),
}


@pytest.mark.parametrize("name", LAYOUTS | SAVED)
def test_every_layout_gives_the_same_sentences(read, name):
    sentences = read((LAYOUTS | SAVED)[name])
    assert pairs(sentences) == pairs(read(corpus.dumps(sentences))) == TAGGED


@pytest.mark.parametrize("name", LAYOUTS)
def test_writing_changes_only_the_tags(read, name):
    first, second = read(LAYOUTS[name])
    text = corpus.dumps([first, second.annotated("tag", ["O", "B-ORG"])])
    assert text == LAYOUTS[name].replace("B-LOC", "B-ORG")


def test_an_encoding_can_be_given(read):
    assert pairs(read(CLEAN.encode("latin-1"), encoding="latin-1")) == TAGGED
    assert pairs(read(CLEAN.encode("utf-16"), encoding="latin-1")) == TAGGED


def test_columns_can_be_chosen(read):
    text = laid_out("x {2} {1} f{0}")
    sentences = read(text, token_column=3, tag_column=2, feature_columns=[4])
    assert pairs(sentences) == TAGGED
    assert [word.features for word in sentences[1].words] == [("f1",), ("f2",)]


@pytest.mark.parametrize(
    ("text", "options", "tagged"),
    [
        ("a b .\nc d .\n", {}, "a/X b/X ./X\nc/X d/X ./X\n"),
        ("( a ) 1/2 b\n", {}, "(/X a/X )/X 1/2/X b/X\n"),
        ("a\nb\n\nc\n", {}, "a\tX\nb\tX\n\nc\tX\n\n"),
        ("a 0\nb 1\n", {"feature_columns": [2]}, "a 0 X\nb 1 X\n\n"),
    ],
)
def test_bare_words_gain_room_for_tags(read, text, options, tagged):
    sentences = read(text, **options)
    assert corpus.dumps(s.annotated("tag", ["X"] * len(s)) for s in sentences) == tagged


def test_heads_move_a_sentence_to_conllu(read):
    text = corpus.dumps([read("go/V\n")[0].annotated("head", [0])])
    assert text == "1\tgo\t_\tV\t_\t_\t0\t_\t_\t_\n\n"


@pytest.mark.parametrize(
    "text", [PENN, PENN.replace(" (", "\n  ("), PENN.replace("\n", ""), PENN.replace("))", ") )")]
)
def test_brackets(read, text):
    sentences = read("*x* a banner\n" + text)
    assert pairs(sentences) == [[("go", "VB"), ("n\u200a", "NN")], [("Zoë", "NN")]]
    retagged = sentences[0].annotated("tag", ["X", "NN"])
    assert corpus.dumps([retagged, sentences[1]]) == "*x* a banner\n" + PENN.replace("VB", "X")


def test_a_folder_is_read_in_order(tmp_path):
    (tmp_path / "b").mkdir()
    for name, text in ("b/1", "(B b)"), ("a", "(A a)"), ("empty", ""), (".x", "?"), ("README", "?"):
        (tmp_path / name).write_text(text)
    assert [sentence.forms for sentence in corpus.read(tmp_path)] == [["a"], ["b"]]
    (tmp_path / "c").write_text("some notes")
    with pytest.raises(FileError, match=r"c:1: is in the plain format, but .*a is penn"):
        corpus.read(tmp_path)


WORDS = st.builds(Word, TOKENS, st.sampled_from(["NN", "B-X", ",", "PRP$"]))


@pytest.mark.parametrize("name", ["plain", "tagged", "columns", "conllu", "penn", "jsonl"])
@given(st.data())
def test_any_sentences_round_trip(tmp_path_factory, name, data):
    one = trees().map(Sentence.from_tree)
    if name != "penn":
        words = TOKENS.map(Word) if name == "plain" else WORDS
        one = st.lists(words, min_size=1, max_size=5).map(tuple).map(Sentence)
    sentences, path = data.draw(st.lists(one, min_size=1)), tmp_path_factory.mktemp(name) / "a"
    corpus.write(path, sentences, name)
    columns = {"token_column": 1, "tag_column": 2} if name == "columns" else {}
    assert corpus.read(path, name, **columns) == sentences


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLEAN.encode("cp850"), {"encoding": "utf-8"}, "a:1: byte 0x89 is not UTF-8 text"),
        (CLEAN, {"encoding": "klingon"}, "a: cannot be read as klingon"),
        (CLEAN.replace("in\tO", "in"), {}, "a:5: expected 2 columns, found 1"),
        (laid_out("{1} {2}").replace("Oslo", "New York"), {}, "a:6: expected 2 columns, found 3"),
        ("My data\n\n" + CLEAN, {}, "a:1: the tags mark spans, but 'data' does not"),
        (CLEAN, {"token_column": 3}, "a:1: there is no column 3"),
        (CLEAN.replace("\n", "\n\n") * 2, {}, "a:2: a blank line follows every row"),
        ("a\tO\n" * 10_001, {}, "a:1: this sentence has over 10,000 words; are the blank lines"),
        ("a " * 10_001, {}, "a:1: this sentence has over 10,000 words"),
        ("a" * 10_000_001, {}, "a:1: this line is over 10,000,000 characters"),
        ("a/X b/X\nc/X d\n", {}, "a:2: expected word/TAG, found 'd'"),
        ("one two\tthree\nfour five\tsix\n", {}, "a:1: has tabs, but fits no format"),
        (PENN[:-2], {}, "a:2: this tree is never closed"),
        (PENN.replace("))))", ")))") * 2, {}, "a:3: a bracket has no label; is a ) missing"),
        (PENN + ")", {}, "a:3: found ')' outside any tree"),
        ("(S (N a) (-RRB- )))", {}, "a:1: (-RRB-) is empty"),
        (PENN, {"format": "penn", "tag_column": 1}, "a: columns can be chosen in a column file"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_a_fault_is_reported_with_its_line(read, data, options, message):
    with pytest.raises(FileError, match=re.escape(message)):
        read(data, **options)


def test_what_would_not_read_back_is_not_written():
    for name, form in ("plain", "a b"), ("columns", "a\tb"), ("conllu", "a\n"):
        with pytest.raises(FileError, match="cannot hold"):
            corpus.dumps([Sentence.from_forms([form])], name)


@pytest.mark.parametrize("word", [Word("a", "proper noun"), Word("a", "X", 0, "the root")])
def test_conllu_allows_a_space_only_in_a_form(word):
    with pytest.raises(FileError, match="cannot hold"):
        corpus.dumps([Sentence((word,))], "conllu")


def test_real_corpora(corpora):
    assert len(corpus.read(corpora / "wnut17" / "wnut17train.conll")) == 3394
    path = corpora / "wnut17" / "emerging.dev.conll"
    assert corpus.dumps(corpus.read(path)) == path.read_text("utf-8")
    treebank = corpus.read(corpora / "craft" / "dev")
    text = "".join(p.read_text("utf-8") for p in sorted((corpora / "craft" / "dev").iterdir()))
    assert len(treebank) == 2780
    assert corpus.dumps(treebank) == text.replace(") )\n", "))\n")


@pytest.mark.parametrize(
    "text", [CLEAN + "# that is all\n", CLEAN + "#end document\n\n", PENN + "# x\n"]
)
def test_a_comment_after_the_last_sentence_stays_there(read, text):
    assert corpus.dumps(read(text)) == text

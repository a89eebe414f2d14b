import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from semistruct.corpus import files
from semistruct.corpus.evidence import Choice, Flags, Task
from semistruct.corpus.text import FileError


def row(*cells):
    return "\t".join([*cells, *"_" * (10 - len(cells))])


TEXT = "\n".join(
    [
        "# text = don't New York",
        row("1-2", "don't"),
        row("1", "do", "do", "AUX", "_", "_", "0", "root"),
        row("2", "n't", "_", "PART"),
        row("2.1", "gap"),
        "",
        row("1", "#café", "_", "X", "_", "_", "2", "nmod:poss"),
        row("2", "_", "_", "SYM", "_", "_", "0", "root", "_", "A=b"),
        "\n",
    ]
)


def read(folder, data):
    (folder / "a.conllu").write_bytes(data.encode() if isinstance(data, str) else data)
    return files.read(folder / "a.conllu")


def test_only_words_are_words(tmp_path):
    first, second = read(tmp_path, TEXT)
    assert [(w.form, w.tag, w.head, w.line) for w in first.words] == [
        ("do", "AUX", 0, 3),
        ("n't", "PART", None, 4),
    ]
    assert second.forms == ["#café", "_"]


@pytest.mark.parametrize(
    "data",
    [
        TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\t", "  "),
        TEXT.replace("\n\n", "\n \t\n\n"),
        TEXT.rstrip(),
        "\n" + TEXT,
        TEXT.replace("\n\n", "\n"),
        TEXT.replace("\n", "\n\n"),
        TEXT.replace("\n", "\r\r\n"),
    ],
    ids=range(13),
)
def test_however_it_was_saved_it_is_written_back_clean(tmp_path, data):
    assert files.dumps(read(tmp_path, data)) == TEXT


def test_writing_changes_only_the_tags(tmp_path):
    first, _ = read(tmp_path, TEXT)
    expected = TEXT.split("\n\n")[0].replace("AUX", "A").replace("PART", "B") + "\n\n"
    assert files.dumps([first.annotated("tag", ["A", "B"])]) == expected


def test_conll_x_keeps_its_other_columns(tmp_path):
    text = "1\tGo\tgo\tV\tVB\tmood=imp\t0\tROOT\t0\tROOT\n\n"
    (tmp_path / "a.txt").write_text(text)
    (sentence,) = files.read(tmp_path / "a.txt")
    assert (sentence.tags, sentence.heads) == (["V"], [0])
    relabelled = sentence.annotated("relation", ["top"])
    assert files.dumps([relabelled]) == text.replace("ROOT", "top", 1)


FORMS = st.text(st.characters(codec="utf-8", exclude_characters="\t\r\n\0"), min_size=1).filter(
    lambda form: form == form.strip(" ")
) | st.sampled_from(["New York", "a\u2028b", "\x85", "\xa0", "#"])


@given(st.lists(st.lists(FORMS, min_size=1, max_size=4), min_size=1, max_size=3))
def test_any_forms_round_trip(tmp_path_factory, sentences):
    text = "".join(
        "".join(row(str(i), form) + "\n" for i, form in enumerate(forms, 1)) + "\n"
        for forms in sentences
    )
    found = read(tmp_path_factory.mktemp("conllu"), text)
    assert [sentence.forms for sentence in found] == sentences
    assert files.dumps(found) == text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("", "1: no sentence found"),
        (TEXT.replace("café", "кафе").encode("cp1251"), "7: byte 0xea is not UTF-8 text"),
        (TEXT.encode("utf-16-le"), "1: byte 0x00 is not UTF-8 text; save the file as UTF-8, or"),
        (row("1", "a").encode("utf-16-le"), "1: byte 0x00 is not UTF-8 text"),
        ("\nword\tNOUN\n", "2: expected 10 tab-separated CoNLL-U columns, found 2"),
        (TEXT.replace("2\tn't", "3\tn't"), "4: expected word ID 2, found '3'"),
        (TEXT.replace("\t2\tnmod", "\t3\tnmod"), "7: HEAD is 3, but the sentence ends at word 2"),
        (
            TEXT.replace("\t2\tnmod", "\t-1\tnmod"),
            "7: HEAD must be a word's ID, 0 or _; found '-1'",
        ),
        (TEXT.replace("PART", ""), "4: column 4 is empty"),
        (row("1-2", "a"), "1: this sentence has no words"),
    ],
    ids=range(10),
)
def test_a_malformed_file_is_reported_with_its_line(tmp_path, data, message):
    with pytest.raises(FileError, match=re.escape(f"a.conllu:{message}")):
        read(tmp_path, data)


def test_a_real_treebank_round_trips(corpora):
    path = corpora / "ud_en_ewt" / "en_ewt-ud-dev.conllu"
    sentences = files.read(path)
    assert len(sentences) == 2001
    assert files.dumps(sentences) == path.read_text("utf-8")


@pytest.mark.parametrize("ending", ["# the end\n", "# one\n# two\n\n"])
def test_a_comment_after_the_last_sentence_stays_there(tmp_path, ending):
    written = files.dumps(read(tmp_path, TEXT + ending))
    assert written == TEXT + ending


def with_misc(*cells):
    rows = (row(str(i), "w", "_", "X", *"_____", cell) for i, cell in enumerate(cells, 1))
    return "\n".join(rows) + "\n\n"


@pytest.mark.parametrize(
    ("cells", "key", "tags", "written"),
    [
        ("SpaceAfter=No|name=B-PER name=O", "name", "B-PER O", "SpaceAfter=No|name=O name=B-X"),
        ("NE=B-PER|A=b _", "ne", "B-PER O", "A=b NE=B-X"),
        ("NER=PER A=b", "NER", "PER O", "_ A=b|NER=B-X"),
        ("Lang=en A=b", "Lang", "en _", "Lang=O A=b|Lang=B-X"),
    ],
)
def test_tags_under_a_key_of_misc(tmp_path, cells, key, tags, written):
    (tmp_path / "a").write_text(with_misc(*cells.split()))
    (sentence,) = files.read(tmp_path / "a", tag_column=key)
    assert [tag or "_" for tag in sentence.tags] == tags.split()
    assert files.dumps([sentence]) == with_misc(*cells.split())
    assert files.dumps([sentence.annotated("tag", ["O", "B-X"])]) == with_misc(*written.split())


def test_a_key_that_no_word_has_is_refused_unless_it_is_to_be_predicted(tmp_path):
    (tmp_path / "a").write_text(with_misc("A=b"))
    with pytest.raises(FileError, match="no word has the key 'ner' in MISC: its keys are A"):
        files.read(tmp_path / "a", tag_column="ner")
    task, flags = Task(("tag",), needs_only_words=True), Flags(columns=Choice(tag="ner"))
    (sentence,) = files.read_for(task, tmp_path / "a", flags)
    assert files.dumps([sentence.annotated("tag", ["O"])]) == with_misc("A=b|ner=O")
    assert files.read(tmp_path / "a", tag_column="UPOS")[0].tags == ["X"]

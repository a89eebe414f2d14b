"""How the commands read their files, and what they say about it."""

import gzip
import io
import json
import warnings
from pathlib import Path

import pytest

from semistruct import models
from semistruct.corpus import Sentence, Word
from tests.cli.test_commands import run


class Stub:
    """A tagger with nothing to compile. It finds no entities."""

    _adds = "tag"

    def __init__(self):
        self._settings = {"tags": ["O"]}

    def predict(self, sentences):
        return [sentence.annotated("tag", ["O"] * len(sentence)) for sentence in sentences]


@pytest.fixture(autouse=True)
def _stub_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(models, "load", lambda _: Stub())


@pytest.mark.parametrize(
    ("text", "predicted", "reading"),
    [
        ("We met at 5 PM\n", "We/O met/O at/O 5/O PM/O\n", "plain text, a sentence a line"),
        (
            "0\tAda\tB-PER\n1\twrote\tO\n",
            "0\tAda\tO\n1\twrote\tO\n\n",
            "tab-separated columns: words in column 2, tags in 3, word numbers in 1",
        ),
        (
            "sent_id,word\n1,Ada\n2,Hi\n",
            "sent_id,word,tag\n1,Ada,O\n2,Hi,O\n",
            "comma-separated columns with a header: words in column 2 (word), "
            "sentence IDs in 1 (sent_id)",
        ),
        (
            '{"id": 1, "tokens": ["Ada"], "ner_tags": ["B-PER"]}\n',
            '{"id": 1, "tokens": ["Ada"], "ner_tags": ["O"]}\n',
            "JSON Lines: words in tokens, tags in ner_tags",
        ),
    ],
)
def test_predict_says_what_it_read(monkeypatch, capsys, text, predicted, reading):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(text.encode()))))
    notice = f"semistruct: read <stdin> as {reading}\n"
    assert run(capsys, "predict", "model", "-") == (0, predicted, notice)


@pytest.mark.parametrize(
    "text",
    [
        "word,pos,entity\nAda,NNP,B-PER\n",
        "0\tAda\tB-PER\n1\twrote\tO\n",
        "#\tsource\n1\tOslo\tB-ORG\tB-LOC\n2\tBank\tI-ORG\tO\n",
        "Ada NNP B-NP B-PER\nwrote VBD B-VP O\n",
    ],
)
def test_missing_every_entity_scores_nothing(capsys, text):
    Path("gold").write_text(text)
    Path("guess").write_text(run(capsys, "predict", "model", "gold")[1])
    status, scores, notices = run(capsys, "evaluate", "gold", "guess", "--json")
    assert (status, json.loads(scores)["f1"]) == (0, 0)
    gold, guess, *_ = notices.splitlines()
    assert gold.replace("gold", "guess") == guess


def test_a_column_can_be_named(capsys):
    Path("a").write_text("word,pos,\x1b[2Jmine\nAda,NNP,B-PER\n")
    status, _, complaint = run(capsys, "evaluate", "a", "a")
    assert (status, complaint.count("\n")) == (1, 1)
    assert r"--tag-column 2 (pos) or --tag-column 3 (\x1b[2Jmine)" in complaint
    assert run(capsys, "evaluate", "a", "a", "--tag-column", "pos")[1] == "upos 100.00\n"
    assert "f1" in run(capsys, "evaluate", "a", "a", "--tag-column", 3)[1]


def test_a_folder_gets_one_line_and_a_code_page_another(capsys):
    Path("data").mkdir()
    Path("data/a").write_bytes("Málaga\tB-LOC\n".encode("latin-1"))
    Path("data/b").write_text("Oslo\tB-LOC\n")
    status, out, notices = run(capsys, "predict", "model", "data")
    assert (status, out) == (0, "Málaga\tO\n\nOslo\tO\n\n")
    code_page, reading = notices.splitlines()
    assert "read as Windows-1252" in code_page
    assert reading.startswith("semistruct: read data as tab-separated columns")


def test_a_fault_says_how_the_file_was_read(capsys):
    Path("a").write_text("We met at 5 PM\n")
    status, _, complaint = run(capsys, "train", "tagger", "--train", "a", "--out", "new")
    assert status == 1
    assert complaint.endswith("any other word (read a as plain text, a sentence a line)\n")


def test_training_gets_the_heads_of_a_table(monkeypatch, capsys):
    def train(task, sentences, dev, **_):
        seen.extend(sentences)

    seen = []
    monkeypatch.setattr(models, "train", train)
    Path("a").write_text("Fish 2\nswim 0\n")
    notice = run(capsys, "train", "dependency", "--train", "a", "--out", "new")[2]
    assert seen == [Sentence((Word("Fish", head=2), Word("swim", head=0)))]
    assert notice.splitlines() == [
        "semistruct: read a as space-separated columns: words in column 1, heads in 2",
        "semistruct: a: 1 sentence, 2 words, 2 arcs; first: Fish/2 swim/0",
    ]


@pytest.mark.parametrize(
    ("error", "line"),
    [
        (ValueError("k is\n  too large"), "k is too large"),
        (MemoryError(), "out of memory"),
        (RuntimeError("RESOURCE_EXHAUSTED: 61 GB"), "out of memory: RESOURCE_EXHAUSTED: 61 GB"),
    ],
)
def test_a_warning_or_a_refusal_is_one_line(monkeypatch, capsys, error, line):
    def analyse(self, sentences, k):
        warnings.warn("2 sentences\nhave no parse", stacklevel=2)
        raise error

    monkeypatch.setattr(Stub, "analyse", analyse, raising=False)
    Path("a").write_text("we go\n")
    lines = f"semistruct: 2 sentences have no parse\nsemistruct: {line}\n"
    assert run(capsys, "predict", "model", "a", "--k-best", 9) == (1, "", lines)


def test_hosts_asks_for_an_address_that_others_can_reach(capsys):
    with pytest.raises(SystemExit):
        run(capsys, "train", "tagger", "--train", "a", "--out", "b", "--hosts", "first")
    assert "an address of rank 0 that the other hosts can reach" in capsys.readouterr().err


def test_the_summary_and_its_warnings_come_before_training(monkeypatch, capsys):
    def train(*_, vectors_encoding, **__):
        before.extend([vectors_encoding, *capsys.readouterr().err.splitlines()[1:]])
        raise KeyboardInterrupt

    before = []
    monkeypatch.setattr(models, "train", train)
    Path("a").write_text(
        '{"tokens": ["\\u001b[2J", "b c", "d", "e", "f", "g"], "ner": [1, 0, 0, 0, 0, 1]}'
    )
    run(
        capsys,
        "train",
        "tagger",
        "--train",
        "a",
        "--dev",
        "a",
        "--out",
        "new",
        "--encoding",
        "ascii",
    )
    encoding, summary, numbers, seen = before
    assert encoding == "ascii"
    assert summary == (
        r"semistruct: a: 1 sentence, 6 words, 2 tags; first: \x1b[2J/1 'b c'/0 d/0 e/0 f/0 ..."
    )
    assert "the tags are numbers, so there is no F1" in numbers
    assert "are in the training data" in seen


def test_predict_warns_of_words_that_are_sentences(capsys):
    Path("a").write_text("text,label\nwe like it,good\n")
    assert "its words hold many spaces" in run(capsys, "predict", "model", "a")[2]

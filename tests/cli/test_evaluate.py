"""`evaluate` scores what was predicted, and says what it read."""

import json
from pathlib import Path

import pytest
from seqeval.metrics import f1_score

from tests.cli.test_commands import run
from tests.corpus.test_detection import lines

WORDS = ["Ada", "Lovelace", "left", "Oslo"]
GOLD, GUESS = ["B-PER", "I-PER", "O", "B-LOC"], ["B-PER", "O", "O", "B-LOC"]
NOTHING, POS, CHUNKS = ["O"] * 4, ["NNP", "NNP", "VBD", "NNP"], ["B-NP", "I-NP", "B-VP", "B-NP"]
NAMES = "O,B-PER,I-PER,B-ORG,I-ORG,B-LOC"


def table(header, *columns, delimiter="\t"):
    rows = [header.split()] * bool(header) + list(zip(WORDS, *columns, strict=True))
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def record(**lists):
    return json.dumps({"tokens": WORDS} | lists) + "\n"


def conllu(tags=POS, heads=(3, 1, 0, 3), misc="____"):
    rows = enumerate(zip(WORDS, tags, heads, misc, strict=True), 1)
    return "".join(f"{i}\t{w}\t_\t{t}\t_\t_\t{h}\tdep\t_\t{m}\n" for i, (w, t, h, m) in rows)


@pytest.fixture
def evaluate(tmp_path, monkeypatch, capsys):
    """The scores of files with these texts, or None; and what was said on standard error."""
    monkeypatch.chdir(tmp_path)

    def evaluate(*texts, flags=""):
        for name, text in zip("ab", texts, strict=False):
            Path(name).write_text(text)
        status, out, err = run(capsys, "evaluate", *"ab"[: len(texts)], "--json", *flags.split())
        assert status == 0 or err.count("\n") == 1
        return json.loads(out) if status == 0 else None, err

    return evaluate


BOTH = {
    "header": (table("word label prediction", GOLD, GUESS), GUESS),
    "other names": (table("token y_true y_pred", GOLD, GUESS, delimiter=","), GUESS),
    "unusual name": (table("word ner bert", GOLD, GUESS, delimiter=";"), GUESS),
    "no usual name": (table("Wort Richtig Vorhersage", GOLD, GUESS), GUESS),
    "predictions first": (table("word predictedTag goldTag", GUESS, GOLD), GUESS),
    "unusual name first": (table("word bert label", GUESS, GOLD), GUESS),
    "confidence": (table("word tag pred pred_prob", GOLD, GUESS, [0.5] * 4), GUESS),
    "no header": (table("", GOLD, GUESS, delimiter=" "), GUESS),
    "nothing found": (table("", GOLD, NOTHING), NOTHING),
    "conlleval": (table("", POS, CHUNKS, GOLD, GUESS, delimiter=" "), GUESS),
    "conlleval, nothing found": (table("", POS, CHUNKS, GOLD, NOTHING, delimiter=" "), NOTHING),
    "within the gold spans": (table("", GOLD, ["B-PER", *"OOO"]), ["B-PER", *"OOO"]),
    "other labels": (table("", GOLD, [*"OO", "B-ORG", "O"]), [*"OO", "B-ORG", "O"]),
    "keys": (record(ner_tags=GOLD, pred_tags=GUESS), GUESS),
    "other keys": (record(predicted_tags=GUESS, ner=GOLD, pos=POS), GUESS),
    "unusual key": (record(labels=GOLD, bert=NOTHING), NOTHING),
    "spans": (
        record(ner=[[0, 1, "PER"], [3, 3, "LOC"]], pred=[[0, 0, "PER"], [3, 3, "LOC"]]),
        GUESS,
    ),
    "spans and tags": (record(ner=[[0, 1, "PER"], [3, 3, "LOC"]], tags=GUESS), GUESS),
    "rows": ("text,labels,output\n" + ",".join(map(" ".join, (WORDS, GOLD, GUESS))), GUESS),
}


@pytest.mark.parametrize("name", BOTH)
def test_predictions_beside_the_gold_tags_are_the_ones_scored(evaluate, name):
    text, guess = BOTH[name]
    expected = pytest.approx(100 * f1_score([GOLD], [guess], zero_division=0))
    assert evaluate(table("", GOLD), text)[0]["f1"] == expected
    assert evaluate(text)[0]["f1"] == expected


def test_predictions_that_come_first_are_told_by_the_gold_file(evaluate):
    scores, said = evaluate(table("", GOLD), table("", GUESS, GOLD))
    assert (scores["f1"], scores["accuracy"]) == (50, 75)
    assert "predicted (b, tags in column 2)" in said


def test_one_file_can_be_given_twice_and_after_a_flag(evaluate, capsys):
    evaluate(BOTH["header"][0])
    assert json.loads(run(capsys, "evaluate", "a", "--json", "a")[1])["f1"] == 50


def test_a_flag_for_the_gold_column_does_not_score_it_against_itself(evaluate):
    gold, both = table("word mine", GOLD), table("word mine yours", GOLD, GUESS)
    assert evaluate(gold, both, flags="--tag-column mine")[0]["f1"] == 50


def test_parts_of_speech_and_heads_beside_their_predictions(evaluate):
    guess = ["NNP", "NN", "VBD", "NNP"]
    assert evaluate(table("", POS, guess))[0] == {"upos": 75}
    assert evaluate(table("", POS), table("", guess, POS))[0] == {"upos": 75}
    both = table("form head pred_head", [3, 1, 0, 3], [2, 3, 0, 3])
    assert evaluate(both)[0]["uas"] == 50
    assert evaluate(table("form head", [3, 1, 0, 3]), both)[0]["uas"] == 50


def test_a_tree_beside_its_prediction(evaluate):
    gold = {"tokens": ["a", "b"], "tree": "(S (NP (N a)) (V b))"}
    both = gold | {"pred_tree": "(S (N a) (VP (V b)))"}
    assert evaluate(json.dumps(gold), json.dumps(both))[0]["f1"] == 50


def test_two_columns_of_predictions_are_refused_until_one_is_named(evaluate):
    text = table("word label crf lstm", GOLD, GUESS, NOTHING)
    for texts in [table("", GOLD), text], [text]:
        scores, said = evaluate(*texts)
        assert scores is None
        assert "--predicted-column 3 (crf)" in said
        assert "--predicted-column 4 (lstm)" in said
        assert evaluate(*texts, flags="--predicted-column crf")[0]["f1"] == 50
        assert evaluate(*texts, flags="--predicted-column 4")[0]["f1"] == 0


@pytest.mark.parametrize("text", [table("", GOLD), table("", POS, CHUNKS, GOLD), conllu()])
def test_one_file_with_no_predictions_is_refused(evaluate, text):
    assert "no two columns that look like gold tags and predictions" in evaluate(text)[1]


def test_a_gold_file_with_unnamed_predictions_in_it_is_refused(evaluate):
    said = evaluate(table("", GOLD, GUESS), table("", GUESS))[1]
    assert "give --tag-column 2 or --tag-column 3" in said


def test_another_layer_of_the_gold_file_is_not_taken_for_predictions(evaluate):
    nested = table("", ["B-ORG", "I-ORG", "O", "O"], ["B-PER", *"OOO"])
    scores, said = evaluate(nested, nested + "\n")
    assert scores["f1"] == 100
    assert "the predictions equal the gold annotation at every word" in said


def test_what_was_copied_through_is_left_out(evaluate):
    scores, said = evaluate(conllu(), conllu(heads=(2, 3, 0, 3)))
    assert ("upos" in scores, scores["uas"]) == (False, 50)
    assert "the tags are the gold ones throughout" in said
    assert "the relations are the gold ones throughout" in said
    assert evaluate(conllu(), conllu(tags=["X", *POS[1:]]))[0] == {"upos": 75}
    assert evaluate("(S (NP (N a)) (V b))", "(S (NP (V a)) (V b))")[0] == {"upos": 50}
    assert "upos" not in evaluate("(S (NP (N a)) (V b))", "(S (N a) (VP (V b)))")[0]


def test_numbered_tags_get_an_f1_from_their_names(evaluate):
    gold, guess = record(ner_tags=[1, 2, 0, 5]), record(ner_tags=[1, 0, 0, 5])
    scores, said = evaluate(gold, guess)
    assert scores == {"accuracy": 75}
    assert "the tags are numbers, so there is no F1" in said
    assert "give --tag-names" in evaluate(gold, record(ner_tags=GUESS))[1]
    both = record(ner_tags=[1, 2, 0, 5], predictions=[1, 0, 0, 5])
    others = [record(ner_tags=GUESS), both, table("", ["1.0", "0.0", "0.0", "5.0"])]
    others.append(table("", ["LABEL_1", "LABEL_0", "LABEL_0", "LABEL_5"]))
    for texts in [both], *([gold, other] for other in (guess, *others)):
        assert evaluate(*texts, flags=f"--tag-names {NAMES}")[0]["f1"] == 50
    scores, said = evaluate(record(pos_tags=[7, 7, 3, 7]), record(pos_tags=[7, 7, 3, 3]))
    assert (scores, "no F1" in said) == ({"upos": 75}, False)


NUMBERED = list(enumerate(NAMES.split(",")))


@pytest.mark.parametrize(
    "text",
    [
        NAMES.replace(",", "\n"),
        NAMES,
        json.dumps(NAMES.split(",")),
        str(NAMES.split(",")),
        json.dumps({"hidden_size": 8, "id2label": dict(reversed(NUMBERED))}, indent=1),
        json.dumps({name: number for number, name in NUMBERED}),
        "".join(f"{name}\t{number}\n" for number, name in reversed(NUMBERED)),
    ],
    ids=range(7),
)
def test_the_names_can_be_in_a_file(evaluate, text):
    Path("names").write_text(text)
    gold, guess = table("", [1, 2, 0, 5]), table("", [1, 0, 0, 5])
    assert evaluate(gold, guess, flags="--tag-names names")[0]["f1"] == 50
    assert "is no file, and no list" in evaluate(gold, guess, flags="--tag-names missing")[1]


def test_a_word_marked_minus_100_is_not_scored(evaluate):
    gold, guess = record(labels=[1, -100, 2, -100]), record(labels=[1, 0, 2, 5])
    scores, _ = evaluate(gold, guess, flags=f"--tag-names {NAMES}")
    assert (scores["f1"], scores["accuracy"]) == (100, 100)


def test_entities_in_the_last_column_of_conllu(evaluate):
    gold = conllu(misc=["name=B-PER", "name=I-PER", "_", "SpaceAfter=No|name=B-LOC"])
    guess = conllu(misc=["name=B-PER", "_", "_", "SpaceAfter=No|name=B-LOC"])
    scores, _ = evaluate(gold, guess, flags="--tag-column name")
    assert (scores["f1"], "uas" in scores) == (50, False)
    assert evaluate(gold, conllu(), flags="--tag-column name")[0]["f1"] == 0
    assert "give --tag-column name" in evaluate(gold, guess)[1]
    assert "give --tag-column name" in evaluate(gold, guess, flags="--tag-column 10")[1]


def test_the_summary_follows_the_readings(evaluate):
    assert evaluate(table("", GOLD), table("", GUESS))[1].splitlines()[2:] == [
        "semistruct: gold (a): 1 sentence, 4 words, 4 tags, 2 entities; "
        "first: Ada/B-PER Lovelace/I-PER left/O Oslo/B-LOC",
        "semistruct: predicted (b): 1 sentence, 4 words, 3 tags, 2 entities; "
        "first: Ada/B-PER Lovelace/O left/O Oslo/B-LOC",
    ]


@pytest.mark.parametrize(
    ("text", "flags", "warning"),
    [
        ("a⇥N /  / b⇥V /  / c⇥N", "", "every sentence is one word"),
        ("text,label / we like it,good / it is poor,bad", "", "its words hold many spaces"),
        ("a⇥O / b⇥O", "", "every tag is 'O'"),
        ("a⇥N / b⇥V", "--tag-column 1 --token-column 1", "every tag is its own word"),
        ("a⇥N / b⇥V", "--feature-columns 2 --tag-column 2", "among its word's features"),
        (" / ".join(["a⇥N", "b⇥V"] * 150), "", "its 300 words are one sentence"),
        (" / ".join(f"n⇥w{i}" for i in range(40)), "", "swapped"),
        ('{"tokens": ["a", "b", "c"], "tags": ["B-X", "O", "[SEP]"]}', "", "'[SEP]' does not"),
        ("a⇥N|B-PER / b⇥V|O", "", "'N|B-PER' has more in it than a span's tag"),
    ],
    ids=range(9),
)
def test_a_reading_that_is_almost_surely_wrong_gets_a_warning(evaluate, text, flags, warning):
    assert warning in evaluate(lines(text), lines(text), flags=flags)[1]

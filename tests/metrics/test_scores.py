import io
import random

import pytest
import seqeval.metrics
import seqeval.scheme
from hypothesis import given
from hypothesis import strategies as st
from udtools import udeval

from semistruct import Tree, corpus, metrics
from semistruct.corpus import FileError, Sentence, Word, synthetic


@pytest.mark.filterwarnings("ignore:.*ill-defined")
@pytest.mark.parametrize(("scheme", "prefixes"), [("IOB2", "BI"), ("IOBES", "BIES")])
@pytest.mark.parametrize("strict", [False, True])
@given(st.integers(0, 10**6))
def test_span_f1_against_seqeval(scheme, prefixes, strict, seed):
    rng, tags = random.Random(seed), ["O", *(f"{p}-{label}" for p in prefixes for label in "XY")]
    gold = [rng.choices(tags, k=rng.randint(1, 12)) for _ in range(8)]
    guess = [[rng.choice([tag, tag, rng.choice(tags)]) for tag in row] for row in gold]
    mode = {"mode": "strict", "scheme": getattr(seqeval.scheme, scheme)} if strict else {}
    peers = (getattr(seqeval.metrics, f"{name}_score") for name in ("precision", "recall", "f1"))
    ours = metrics.span_f1(gold, guess, strict=strict, scheme=scheme)
    assert ours[:3] == pytest.approx([100 * peer(gold, guess, **mode) for peer in peers])
    accuracy = 100 * seqeval.metrics.accuracy_score(gold, guess)
    assert metrics.accuracy(gold, guess) == pytest.approx(accuracy)


def test_strict_mode_takes_its_scheme_from_the_gold_tags():
    for gold in ["I-X", "B-X", "O"], ["B-X", "E-X", "S-X"], ["B-X", "I-X", "B-Y"]:
        assert metrics.span_f1([gold], [gold], strict=True).f1 == 100


@pytest.mark.parametrize(
    "tags",
    ["I-X E-X E-X O", "I-X E-X I-X O", "B-LOC M-LOC E-LOC", "B M E S", "B E S", "B-X L-X U-X"],
)
def test_the_tags_of_any_scheme_are_scored_as_spans(tags):
    gold = [Sentence(tuple(Word("w", tag) for tag in tags.split()))]
    scores = metrics.evaluate(gold, gold)
    assert (scores["f1"], scores["strict_f1"]) == (100, 100)


def test_bare_prefixes_are_scored_by_span():
    gold, guess = ([Sentence(tuple(Word("w", tag) for tag in tags))] for tags in ("BMES", "BESS"))
    scores = metrics.evaluate(gold, guess)
    assert (scores["precision"], scores["recall"]) == pytest.approx((100 / 3, 50))


@pytest.mark.parametrize("tags", ["MO", "SM", "LMS"])
def test_letters_that_spell_no_span_are_plain_labels(tags):
    gold = [Sentence(tuple(Word("w", tag) for tag in tags))]
    assert metrics.evaluate(gold, gold) == {"upos": 100}


def test_a_failed_parse_is_never_an_exact_match():
    bare = Tree.from_string("(TOP (UH Hi))")
    assert metrics.bracket_f1([bare, bare], [None, bare]).exact_match == 50


@pytest.mark.parametrize(
    ("system", "f1"),
    [
        ("uh_ritual", 41.86),
        ("spinningbytes.txt", 40.78),
        ("sjtu_adapt.txt", 40.42),
        ("arcada", 39.98),
        ("flytxt", 38.35),
        ("mic-cis.txt", 37.06),
        ("drexel_cci", 26.30),
    ],
)
def test_the_wnut_17_results(corpora, system, f1):
    gold = corpus.read(corpora / "wnut17" / "emerging.test.annotated")
    guess = corpus.read(corpora / "wnut17" / "submissions" / system)
    # That system respelled words.
    scores = metrics.evaluate(gold, guess, check_forms=system != "mic-cis.txt")
    assert round(scores["f1"], 2) == f1


@given(st.integers(0, 10**6))
def test_attachment_against_the_ud_scorer(seed):
    rng = random.Random(seed)

    def analysed(sentence, is_chain):
        heads = list(range(len(sentence))) if is_chain else sentence.heads
        relations = rng.choices(["nmod", "nmod:poss", "punct"], k=len(sentence))
        tags = [rng.choice([tag, "X"]) for tag in sentence.tags]
        return (
            sentence.annotated("head", heads)
            .annotated("relation", relations)
            .annotated("tag", tags)
        )

    sentences = synthetic.draw(10, seed, 9)
    sides = [[analysed(s, rng.random() < share) for s in sentences] for share in (0, 0.4)]
    files = [udeval.load_conllu(io.StringIO(corpus.dumps(side)), "", {}) for side in sides]
    ours, theirs = metrics.evaluate(*sides), udeval.evaluate(*files)
    for name in "upos", "uas", "las":
        assert ours[name] == pytest.approx(100 * theirs[name.upper()].f1)


def sentence(path, *words):
    return Sentence(tuple(Word(*word, line=line) for line, word in enumerate(words, 1)), path=path)


GOLD = sentence("gold", ("a", "X", 2, "det"), ("b", "Y", 0, "root"), ("c", "X", 2, "obj"))


def test_label_accuracy_and_exact_match():
    guesses = [
        GOLD,
        GOLD.annotated("relation", ["det", "root", "obl"]),
        GOLD.annotated("head", [3, 0, 2]),
        GOLD.annotated("head", [3, 3, 0]),
    ]
    expected = {"uas": 800 / 12, "las": 700 / 12, "label_accuracy": 1100 / 12}
    expected |= {"exact_match": 25, "unlabelled_exact_match": 50}
    assert metrics.attachment_scores([GOLD] * 4, guesses) == pytest.approx(expected)


def test_only_scores_that_apply_are_given():
    tags_only = sentence("guess", ("a", "X"), ("b", "Y"), ("c", "X"))
    assert metrics.evaluate([GOLD], [tags_only]) == {"upos": 100}
    assert metrics.evaluate([tags_only], [GOLD]) == {"upos": 100}


TREE = "( (S (NP-SBJ (-NONE- *)) (VP (V go) (PRT (RP on)) (, ,) (NP=1 (NP (N it)))) (. .)))"


@pytest.mark.parametrize(
    ("guess", "right", "found"),
    [
        ("(TOP (S (VP (X go) (ADVP (X on) (X ,)) (NP (NP (X it)) (X .)))))", 5, 5),
        ("(S (VP (V go) (PRT (RP on)) (PRN (, ,)) (NP (N it))) (. .))", 4, 4),
        ("(S (VP (VP (V go) (RP on)) (, ,) (PP (NP (N it)))) (. .))", 3, 5),
        (None, 0, 0),
    ],
)
def test_brackets_count_as_in_evalb(guess, right, found):
    """The gold brackets are S, VP, ADVP, and NP twice."""
    scores = metrics.bracket_f1([Tree.from_string(TREE)], [guess and Tree.from_string(guess)])
    expected = right / max(found, 1), right / 5, 2 * right / (found + 5), right == found == 5
    assert scores == pytest.approx([100 * share for share in expected])


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["abx"], "guess:3: found 'x' where gold:3 has 'c'"),
        (["ab"], "guess:1: this sentence has 2 words, but the one at gold:1 has 3"),
        (["abc", "e"], "guess:1: gold ends before this sentence, number 2"),
    ],
)
def test_different_text_is_reported_where_it_differs(texts, message):
    with pytest.raises(FileError, match=message):
        metrics.evaluate([GOLD], [sentence("guess", *((form,) for form in t)) for t in texts])


def test_mismatched_lists_are_named():
    with pytest.raises(ValueError, match="sentence 2 has 1 gold words and 2 predicted"):
        metrics.span_f1([["O"], ["O"]], [["O"], ["O", "O"]])
    with pytest.raises(ValueError, match="expected a list for each sentence"):
        metrics.accuracy(["NN"], ["NN"])


def test_a_file_that_was_read_for_its_gold_column_is_scored_by_the_other(tmp_path):
    (tmp_path / "a").write_text("word,label,prediction\nAda,B-PER,B-PER\nOslo,B-LOC,B-PER\n")
    gold, both = corpus.read(tmp_path / "a"), corpus.read(tmp_path / "a")
    with pytest.warns(UserWarning, match=r"scored column 3 \(prediction\)"):
        assert metrics.evaluate(gold, both)["f1"] == 50
    perfect = [sentence.annotated("tag", sentence.tags) for sentence in both]
    assert metrics.evaluate(gold, perfect)["f1"] == 100


def test_what_a_model_did_not_set_is_left_out_even_if_it_is_perfect():
    with pytest.warns(UserWarning, match="the tags are the gold ones throughout"):
        scores = metrics.evaluate([GOLD], [GOLD.annotated("head", GOLD.heads)])
    assert ("upos" in scores, scores["uas"]) == (False, 100)
    with pytest.warns(UserWarning, match="the arcs are the gold ones throughout"):
        assert metrics.evaluate([GOLD], [GOLD.annotated("tag", GOLD.tags)]) == {"upos": 100}


def test_minus_100_is_no_label():
    assert metrics.accuracy([[1, -100, 2]], [[1, 0, 0]]) == 50

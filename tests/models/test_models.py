"""Each model, made tiny, on sentences that it can learn by heart."""

from dataclasses import replace

import pytest

import semistruct as ss
from semistruct import models
from semistruct.corpus import FileError, Sentence
from semistruct.models import tasks
from semistruct.models.dependency import CROSSING
from semistruct.models.encoder import EncoderConfig

pytestmark = pytest.mark.slow

# Of `log_prob`: about 1e-7 times log Z.
ROUNDING = 1e-5
PARSED = [
    Sentence.from_forms(text.split()).annotated("head", heads).annotated("relation", list(names))
    for text, heads, names in [
        ("a b c d", [3, 0, 2, 1], "xryz"),
        ("b c", [0, 1], "ry"),
        ("e b", [2, 0], "xr"),
    ]
] * 2
TREES = [
    Sentence.from_tree(ss.Tree.from_string(text))
    for text in [
        "( (S (NP-SBJ (D a) (A big) (N cat)) (VP (V sat)) (-RRB- -RRB-)))",
        "( (S (NP (-NONE- *)) (VP (V go) (NP (N home)))))",
    ]
] * 2
# Whether "Ann" is an argument depends on the marked predicate alone.
ROLES = [
    Sentence.from_forms(["Ann", "Lee", "ran", "fell"])
    .annotated("tag", tags.split())
    .annotated("features", [(mark,) for mark in marks])
    for tags, marks in [("B-A E-A S-V O", "0010"), ("O O O S-V", "0001")]
] * 2


@pytest.fixture
def trained(monkeypatch, tmp_path):
    def trained(task, model, sentences, epochs=80, **options):
        kind, _ = tasks._class_of(task, model)
        for name in "_recipe", "_span_recipe":
            if recipe := getattr(kind, name, None):
                recipe = recipe.small or recipe
                encoder = EncoderConfig(16, 16, min(recipe.encoder.layers, 1), 0, 0, 0, filters=4)
                tiny = replace(recipe, encoder=encoder, learning_rate=0.03, scarce=None, grafts=0)
                monkeypatch.setattr(kind, name, replace(tiny, members=min(recipe.members, 2)))
        models.train(task, sentences, model=model, epochs=epochs, out=tmp_path / "model", **options)
        return models.load(tmp_path / "model")

    return trained


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.exhaustive) for name in names]


@pytest.mark.parametrize("name", ["crf", *slow("memm", "independent")])
def test_taggers_learn_from_extra_features_and_keep_to_the_scheme(trained, name):
    model = trained("tagger", name, ROLES)
    assert model.predict(s.annotated("tag", ["O"] * 4) for s in ROLES) == ROLES
    (analyses,) = model.analyse(ROLES[:1], k=20)
    assert sum(analysis.probability for analysis in analyses) == pytest.approx(1, abs=1e-3)
    assert analyses[0].probability <= min(analyses[0].confidences) + ROUNDING
    for tags in (analysis.sentence.tags for analysis in analyses):
        assert ss.corpus.spans_to_tags(ss.corpus.tags_to_spans(tags), 4, "IOBES") == tags
    with pytest.raises(FileError, match="needs 1 extra features a word, but 'Ann' has 0"):
        model.predict([["Ann"]])


def test_the_hmm_counts_and_repairs_ill_formed_tags(trained):
    tagged = [(["in", "Oslo"], ["O", "B-X"])] * 3 + [(["in", "Rome"], ["O", "I-X"])]
    sentences = [Sentence.from_forms(forms).annotated("tag", tags) for forms, tags in tagged]
    with pytest.warns(UserWarning, match="1 of 4 training sentences have their tags rewritten"):
        model = trained("tagger", "hmm", sentences)
    assert [s.tags for s in model.predict([["in", "Bonn"], []])] == [["O", "B-X"], []]


@pytest.mark.parametrize(
    "name",
    [
        "non-projective",
        "arc-eager",
        *slow("projective", "second-order", "mean-field", "arc-standard", "easy-first"),
    ],
)
def test_dependency_parsers_count_and_handle_crossing_arcs(trained, name):
    with pytest.warns(UserWarning, match="2 of 6 training sentences are non-projective"):
        model = trained("dependency", name, PARSED)
    with pytest.warns(UserWarning, match=r"'a a a a a \.\.\.' has 3,000 words, over the limit"):
        long, *found = model.predict([["a"] * 3000, *(sentence.forms for sentence in PARSED[:3])])
    assert long.heads == [None] * 3000
    assert found[0].heads == ([3, 0, 2, 1] if name in CROSSING else [2, 0, 2, 2])
    assert found[1:] == PARSED[1:3]
    if name.startswith(("arc", "easy")):
        with pytest.raises(ValueError, match="a greedy parser has one analysis"):
            model.analyse(PARSED)
    else:
        ((best,),) = model.analyse(PARSED[1:2])
        assert best.sentence == PARSED[1]
        assert 0.9 < best.probability <= min(best.confidences) + ROUNDING


def halves(sentence, *fields):
    """Two copies, each of which lacks what the other has."""
    for parity in 0, 1:
        copy = sentence
        for shift, field in enumerate(fields):
            values = [getattr(word, field) for word in sentence.words]
            shown = [v if (i + shift) % 2 == parity else None for i, v in enumerate(values)]
            copy = copy.annotated(field, shown)
        yield copy


@pytest.mark.parametrize("name", ["hmm", *slow("crf", "memm")])
def test_taggers_sum_over_missing_tags(trained, name):
    gold = Sentence.from_forms(["to", "New", "York", "now"]).annotated(
        "tag", ["O", "B-X", "I-X", "O"]
    )
    with pytest.warns(
        UserWarning, match="4 of 4 training .* no tag, which is summed over: 8 of 16"
    ):
        model = trained("tagger", name, [*halves(gold, "tag")] * 2)
    ((best,),) = model.analyse([gold.forms])
    assert best.sentence == gold
    assert best.probability > 0.9


@pytest.mark.filterwarnings("ignore:.*(no relation|non-projective)")
@pytest.mark.parametrize("name", slow("non-projective", "projective"))
def test_graph_parsers_sum_over_missing_heads_and_relations(trained, name):
    partial = [half for sentence in PARSED for half in halves(sentence, "head", "relation")]
    with pytest.warns(UserWarning, match="no HEAD, which is summed over: 16 of 32 words"):
        model = trained("dependency", name, partial)
    assert model.predict(sentence.forms for sentence in PARSED[1:3]) == PARSED[1:3]


def test_words_that_were_never_seen_are_tagged_by_their_vectors(trained, tmp_path):
    """Each word is a sentence, and is seen once, so it has no feature of its own."""
    words = [chr(0x4E00 + number) for number in range(24)]
    rows = (f"{word} {number % 2} {number % 3}\n" for number, word in enumerate(words))
    (path := tmp_path / "words.vec").write_text("".join(rows), "utf-8")
    gold = [Sentence.from_forms([w]).annotated("tag", ["NV"[n % 2]]) for n, w in enumerate(words)]
    trained("tagger", "independent", gold[:16], vectors=path)
    path.unlink()
    assert models.load(tmp_path / "model").predict([word] for word in words) == gold


@pytest.mark.parametrize("name", ["span-crf", "pcfg"])
def test_constituency_parsers_give_trees_in_the_treebanks_shape(trained, name):
    model = trained("constituency", name, TREES)
    found = model.predict([["a", "big", "cat", "sat", ")"], ["go", "home"]])
    assert [str(sentence.tree) for sentence in found] == [
        "( (S (NP (D a) (A big) (N cat)) (VP (V sat)) (-RRB- -RRB-)))",
        "( (S (VP (V go) (NP (N home)))))",
    ]
    ((best,),) = model.analyse([["go", "home"]])
    assert {c[:3] for c in best.confidences} == {("S", 0, 1), ("VP", 0, 1), ("NP", 1, 1)}
    assert 0.9 < best.probability <= min(c[3] for c in best.confidences) + ROUNDING


@pytest.mark.exhaustive
def test_a_grammar_is_induced_from_words_alone(trained):
    sentences = [Sentence.from_forms(s.forms) for s in TREES] + [Sentence.from_forms(["go"])]
    with pytest.warns(UserWarning, match="1 of 5 training sentences are left out"):
        model = trained("constituency", "neural-pcfg", sentences)
    # Two equally likely sentences of seven words in all.
    assert model._score(sentences) == ("perplexity", pytest.approx(4 ** (1 / 7), abs=0.3))
    with pytest.warns(UserWarning, match="1 of 5 sentences have no parse"):
        found = model.predict(sentences)
    assert [s.tree.leaves() for s in found] == [s.forms for s in sentences]


@pytest.mark.parametrize(
    ("task", "sentences", "options", "message"),
    [
        ("parser", PARSED, {}, "task must be one of tagger, dependency, constituency"),
        ("tagger", ROLES, {"model": "pcfg"}, "the tagger models are crf, memm"),
        ("tagger", PARSED, {}, "'a' has no tag"),
        ("tagger", [["a"]], {}, "sentences must be Sentence objects"),
        ("tagger", [], {}, "at least one sentence"),
        ("dependency", [PARSED[1].annotated("head", [2, 1])], {}, "from 'b' never reach the root"),
        (
            "tagger",
            ROLES,
            {"model": "hmm", "vectors": "v"},
            "hmm model has no use for word vectors",
        ),
        (
            "dependency",
            [PARSED[1].annotated("head", [0, None])],
            {"model": "arc-eager"},
            "no sentence has all its heads",
        ),
        ("constituency", PARSED, {}, "needs trees in Penn brackets"),
    ],
)
def test_mistakes_are_named(task, sentences, options, message):
    with pytest.raises(ValueError, match=message):
        models.train(task, sentences, **options)

"""Models over a pretrained encoder."""

import json
import shutil
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from semistruct import Tree, models
from semistruct.cli.main import main
from semistruct.corpus import Sentence, synthetic, write
from semistruct.models import pretrained, training
from semistruct.models.buckets import Example
from semistruct.models.grafting import Grafts
from tests import tiny_encoders

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    tiny_encoders.save("bert", folder := tmp_path_factory.mktemp("encoder"))
    return folder


@pytest.fixture(scope="module")
def sentences():
    def with_tree(sentence):
        """A chain that branches to the right."""
        *others, tree = (Tree(word.tag, [word.form]) for word in sentence.words)
        for left in reversed(others):
            tree = Tree(f"{left.label}P", [left, tree])
        return replace(sentence, tree=Tree("ROOT", [tree]))

    return [*map(with_tree, synthetic.draw(40, seed=0, longest=6))]


def weights_of(model):
    return model._contexts.transformer.layer_widen_kernel[...]


@pytest.mark.parametrize(
    ("task", "name", "fine_tune"),
    [
        ("tagger", "crf", True),
        ("dependency", "arc-standard", False),
        *(
            pytest.param(*own, marks=pytest.mark.exhaustive)
            for own in [
                ("dependency", "non-projective", False),
                ("dependency", "non-projective", True),
                ("dependency", "easy-first", True),
                ("constituency", "span-crf", False),
                ("constituency", "span-crf", True),
            ]
        ),
    ],
)
def test_it_learns_and_opens_without_the_checkpoint(
    task, name, fine_tune, encoder, sentences, tmp_path
):
    copy = shutil.copytree(encoder, tmp_path / "copy")
    options = {"model": name, "encoder": copy, "fine_tune": fine_tune, "out": tmp_path / "model"}
    model = models.train(task, sentences, epochs=60, **options)
    shutil.rmtree(copy)
    loaded = models.load(tmp_path / "model")
    assert min(loaded.evaluate(sentences).values()) > 85
    assert loaded.predict(sentences) == model.predict(sentences)
    _, original = pretrained.fetched(encoder, fine_tune)
    assert np.array_equal(weights_of(loaded), original["layer_widen_kernel"]) != fine_tune
    description = (tmp_path / "model/model.json").read_text("utf-8")
    assert json.loads(description)["format_version"] == 3
    assert str(tmp_path) not in description


class KilledError(Exception):
    pass


@pytest.fixture
def run(encoder, sentences, tmp_path, monkeypatch):
    """Trains into a folder until the `last` stage and step, and gives those that it reported."""
    monkeypatch.setattr(training, "CHECKPOINT_SECONDS", 0)

    def run(out, task, last=None, **options):
        seen = []

        def report(progress):
            seen.append((progress.stage, progress.step))
            if seen[-1] == last:
                raise KilledError

        options |= {"encoder": encoder, "epochs": 4, "report": report, "out": tmp_path / out}
        with pytest.raises(KilledError) if last else nullcontext():
            models.train(task, sentences[:30], sentences[30:], **options)
        return seen

    return run


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_vectors_are_found_once_and_a_killed_run_goes_on(run, tmp_path, monkeypatch):
    monkeypatch.setattr(pretrained, "_BATCH_PIECES", 128)
    monkeypatch.setattr(pretrained, "_SAVED_TOGETHER", 2)
    calls, words_of = [], pretrained.words_of
    monkeypatch.setattr(pretrained, "words_of", lambda *own: calls.append(1) or words_of(*own))
    steps = run("whole", "dependency", model="arc-standard")
    count = len(calls)
    assert count == sum(stage == "encoding" for stage, _ in steps) > 3
    lasts = ("encoding", 3), ("training", 2), None
    parts = [run("resumed", "dependency", last, model="arc-standard") for last in lasts]
    # Only the batch that had not been saved is done again.
    assert [*chain(*parts)] == steps[:3] + steps[2:]
    assert len(calls) == 2 * count + 1
    assert files_in(tmp_path / "whole") == files_in(tmp_path / "resumed")


def test_killed_fine_tuning_goes_on(run, tmp_path):
    options = {"model": "independent", "fine_tune": True}
    steps = run("whole", "tagger", **options)
    parts = [run("resumed", "tagger", last, **options) for last in (("training", 2), None)]
    assert [*chain(*parts)] == steps
    assert files_in(tmp_path / "whole") == files_in(tmp_path / "resumed")


def test_vectors_go_with_the_words_of_a_swapped_subtree(sentences):
    def example(number, sentence):
        words = 100 * number + np.arange(len(sentence))[:, None]
        return Example(words, {"heads": np.array(sentence.heads)}, context=words / 2)

    examples = [example(*own) for own in enumerate(sentences)]
    grafts, rng = Grafts(examples, 1.0), np.random.default_rng(0)
    variants = [grafts(number, 20, rng) for number in range(len(examples))]
    assert any(np.ptp(own.features // 100) for own in variants)
    for own in variants:
        assert_array_equal(own.context, own.features / 2)


def test_the_tagger_reads_the_encoder(encoder):
    """With its own features hidden, only the vectors can tell these words apart."""
    gold = [Sentence.from_forms([word]).annotated("tag", [word.upper()]) for word in "abc"] * 8
    with pytest.MonkeyPatch.context() as patch:
        encode = models.features.Vocabulary.encode
        patch.setattr(models.features.Vocabulary, "encode", lambda *own: 0 * encode(*own))
        model = models.train("tagger", gold, model="independent", encoder=encoder, epochs=30)
        assert_array_equal([own.tags for own in model.predict([["c"], ["a"]])], [["C"], ["A"]])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fine-tune"], "there is nothing to fine-tune"),
        (["--encoder", "./no/such/folder"], "./no/such/folder: there is no such folder"),
        (["--model", "hmm", "--encoder", "any"], "the hmm model has no use for an encoder"),
    ],
)
def test_the_command_line_says_what_is_wrong(flags, message, tmp_path, capsys):
    write(path := tmp_path / "train.conllu", synthetic.draw(5, seed=0, longest=6))
    assert (
        main(["train", "tagger", "--train", str(path), "--out", str(tmp_path / "out"), *flags]) == 1
    )
    assert message in capsys.readouterr().err.splitlines()[-1]

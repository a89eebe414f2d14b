import json
import shutil
from pathlib import Path

import pytest
import safetensors.numpy

from semistruct.corpus import synthetic
from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.text import FileError
from semistruct.models import load, storage

# Written by format version 1 from synthetic sentences. It must never be regenerated.
VERSION_1 = Path(__file__).parent / "tagger_v1"


@pytest.fixture(scope="module")
def tagger():
    return load(VERSION_1)


def test_a_version_1_model_opens_and_tags_as_it_did(tagger):
    expected = json.loads((VERSION_1 / "expected.json").read_text("utf-8"))
    sentences = [Sentence(tuple(map(Word, text.split()))) for text in expected]
    found = [" ".join(word.tag for word in s.words) for s in tagger.predict(sentences)]
    assert found == list(expected.values())


@pytest.mark.parametrize("name", [".", "new/folder"])
def test_saving_round_trips(tagger, tmp_path, name):
    storage.check_free(tmp_path / name)
    tagger.save(tmp_path / name)
    assert sorted(path.name for path in (tmp_path / name).iterdir()) == [
        "model.json",
        "weights.safetensors",
    ]
    sentences = synthetic.draw(20, seed=1, longest=6)
    assert load(tmp_path / name).predict(sentences) == tagger.predict(sentences)


def test_nothing_is_overwritten_or_lost(tagger, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "model.json").write_text("mine")
    for taken in "out", "out/model.json", "out/model.json/below":
        with pytest.raises(FileError, match=r"already exists|cannot be made"):
            storage.check_free(tmp_path / taken)
    with pytest.raises(FileError, match="now in use, so the model was saved as") as error:
        tagger.save(tmp_path / "out")
    assert (tmp_path / "out" / "model.json").read_text() == "mine"
    assert load(Path(str(error.value).partition("saved as ")[2]))._settings == tagger._settings


def test_a_failed_save_leaves_nothing(tagger, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(safetensors.numpy, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        tagger.save(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("model.json", lambda data: data[:50], r"model\.json:1: damaged"),
        ("model.json", lambda data: b"[]", "damaged: TypeError"),
        (
            "model.json",
            lambda data: data.replace(b'"tags"', b'"gone"'),
            "damaged: KeyError: 'tags'",
        ),
        ("model.json", lambda data: data.replace(b'ion": 1', b'ion": 2'), "format 2, newer than 1"),
        ("model.json", lambda data: data.replace(b'"ADJ", ', b""), "does not match model.json"),
        ("weights.safetensors", lambda data: data[:-9], "weights.safetensors: missing or damaged"),
    ],
)
def test_damage_is_named(tmp_path, name, damage, message):
    folder = shutil.copytree(VERSION_1, tmp_path / "model")
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    with pytest.raises(FileError, match=message):
        load(folder)


def test_a_changed_weight_is_found(tagger, tmp_path):
    tagger.save(tmp_path)
    data = (tmp_path / "weights.safetensors").read_bytes()
    (tmp_path / "weights.safetensors").write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    with pytest.raises(FileError, match="damaged: its checksum"):
        load(tmp_path)


def test_a_run_that_died_while_saving_can_save_again(tagger, tmp_path):
    for name in storage.CHECKPOINT, "weights.safetensors":
        (tmp_path / name).write_bytes(b"unfinished")
    with pytest.raises(FileError, match="run its training again"):
        load(tmp_path)
    tagger.save(tmp_path)
    assert load(tmp_path)._settings == tagger._settings
    assert not (tmp_path / storage.CHECKPOINT).exists()

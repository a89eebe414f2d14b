import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors.numpy
from flax import nnx
from jax.experimental.layout import Format, Layout
from numpy.testing import assert_array_equal

from semistruct.corpus import synthetic
from semistruct.corpus.sentence import Sentence, Word
from semistruct.corpus.text import FileError
from semistruct.models import load, storage
from semistruct.models.checkpoints import Checkpoint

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
    def fail(*_):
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
        ("model.json", lambda data: data.replace(b'ion": 1', b'ion": 4'), "format 4, newer than 3"),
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


def column_major_on_device(array):
    sharding = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    return jax.device_put(array, Format(Layout(tuple(range(array.ndim))[::-1]), sharding))


LAYOUTS = {
    "column-major on its device": column_major_on_device,
    "column-major": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, -1)[..., ::2],
    "backwards": lambda array: np.flip(np.flip(array).copy()),
}


def weights_of(model):
    return jax.tree.leaves(nnx.state(model._network))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_model_is_saved_whole_in_any_layout(tagger, tmp_path, layout):
    model = load(VERSION_1)
    moved = jax.tree.map(lambda w: LAYOUTS[layout](np.asarray(w)), nnx.state(model._network))
    nnx.update(model._network, moved)
    assert not all(np.asarray(weight).flags.c_contiguous for weight in weights_of(model))
    model.save(tmp_path)
    for found, expected in zip(weights_of(load(tmp_path)), weights_of(tagger), strict=True):
        assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_checkpoint_is_saved_whole_in_any_layout(tmp_path, layout):
    cube, checkpoint = np.arange(24, dtype="f").reshape(2, 3, 4), Checkpoint(tmp_path, "run")
    checkpoint.save([LAYOUTS[layout](cube), np.broadcast_to(cube[0, 0], (2, 4)), 7])
    restored = checkpoint.restore([0, 0, 0])
    for found, expected in zip(restored, [cube, np.stack([cube[0, 0]] * 2), 7], strict=True):
        assert_array_equal(found, expected, strict=True)


@pytest.mark.skipif(os.name != "posix", reason="only POSIX syncs folders")
def test_a_folder_is_synced_once_it_has_its_new_name(tagger, tmp_path, monkeypatch):
    synced = []

    def record(descriptor):
        if os.path.isdir(descriptor):
            synced.append((os.fstat(descriptor).st_ino, set(os.listdir(descriptor))))

    def was_synced_with(path):
        return any(path.name in names for at, names in synced if at == path.parent.stat().st_ino)

    monkeypatch.setattr(os, "fsync", record)
    tagger.save(tmp_path / "new" / "model")
    Checkpoint(tmp_path / "run", "run").save([1])
    tagger.save(tmp_path / "run")
    for name in "new", "new/model", "new/model/model.json", "run", "run/model.json":
        assert was_synced_with(tmp_path / name), name
    assert was_synced_with(tmp_path / "run" / storage.CHECKPOINT)

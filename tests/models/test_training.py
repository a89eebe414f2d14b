import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

from semistruct.corpus import FileError, Sentence
from semistruct.models import encoder, lstm, storage
from semistruct.models.buckets import Batch
from semistruct.models.checkpoints import Checkpoint
from semistruct.models.features import Vocabulary, known_values
from tests.models.bias import Bias, train

pytestmark = pytest.mark.slow


def test_the_best_epoch_is_kept():
    network, seen = Bias(), []

    def dev_score():
        seen.append(network.bias[...].tolist())
        return [1, 5, 2][len(seen) - 1]

    assert train(network, dev_score=dev_score) == seen[1] != seen[2]


@pytest.fixture(scope="module")
def alone():
    losses = []
    return {"weights": train(Bias(), report=lambda at: losses.append(at.loss)), "losses": losses}


def test_the_seed_settles_the_result(alone):
    assert train(Bias()) == alone["weights"] != train(Bias(), seed=1)


def test_a_loss_that_is_not_finite_names_its_sentence():
    network = Bias()
    network.bias[...] = network.bias[...].at[2].set(np.nan)
    with pytest.raises(FloatingPointError, match=r"nan at step \d, on number [147]$"):
        train(network)


def start(module, *arguments, devices=1):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    return subprocess.Popen(
        [sys.executable, "-m", f"tests.models.{module}", *map(str, arguments)],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"XLA_FLAGS": flags.strip(), "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
    )


def results(*processes):
    try:
        return [json.loads(p.communicate(timeout=300)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()


def test_a_killed_run_goes_on_to_the_same_result(tmp_path, alone):
    with start("bias", tmp_path, 5) as killed:
        assert killed.wait() == -signal.SIGKILL
    # As if it had died while it wrote the next one.
    (tmp_path / f"{storage.CHECKPOINT}.part").write_bytes(b"half")
    storage.check_free(tmp_path)
    with pytest.raises(FileError, match="is from other data, settings or version"):
        train(Bias(), checkpoint=Checkpoint(tmp_path, "another run"))
    losses, checkpoint = [], Checkpoint(tmp_path, "run")
    weights = train(Bias(), report=lambda at: losses.append(at.loss), checkpoint=checkpoint)
    assert (losses, weights) == (alone["losses"][5:], alone["weights"])
    (tmp_path / storage.CHECKPOINT).write_bytes(b"junk")
    with pytest.raises(FileError, match="damaged; delete it"):
        train(Bias(), checkpoint=checkpoint)


def test_two_processes_of_two_devices_match_one_device(tmp_path, alone):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for found in results(*(start("bias", tmp_path, 0, rank, port, devices=2) for rank in (0, 1))):
        assert found["devices"] == 4
        for name in alone:
            assert_allclose(found[name], alone[name], atol=1e-5)


def test_sharded_dynamic_programs_gather_nothing():
    (found,) = results(start("sharded", devices=4))
    assert found == {name: [] for name in found} | {"control": ["all-gather"]}


def test_the_encoder_sees_both_sides_and_no_padding_or_spare_rows():
    vocabulary = Vocabulary(known_values([Sentence.from_forms(list("aabbcc"))]), "abc")
    config = encoder.EncoderConfig(4, 3, recurrent_dropout=0.3, filters=2)
    network = encoder.Encoder(vocabulary, config, nnx.Rngs(0))
    texts = ["abca", "abcb", "bbca", "abaa"]
    features = np.array([vocabulary.encode(Sentence.from_forms(list(text))) for text in texts])
    vectors = network(Batch(features, {}, np.full(4, 3)), None)
    assert_allclose(vectors[0, :3], vectors[1, :3], atol=1e-7)
    assert not np.allclose(vectors[0, 1], vectors[2, 1])
    assert not np.allclose(vectors[0, 1], vectors[3, 1])
    noisy = [network(Batch(features[:n], {}, np.full(n, 3)), nnx.Rngs(1))[:3] for n in (3, 4)]
    assert_allclose(*noisy, atol=1e-7)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_lstms_own_gradient_is_that_of_its_loop(reverse):
    rng, is_word = np.random.default_rng(0), (np.arange(5)[:, None] < [5, 3])[..., None]
    shapes = (5, 2, 12), (3, 12), (5, 2, 3), (2, 3)
    gates, recur, slope, kept = (rng.normal(size=shape).astype("f") for shape in shapes)
    (value, pull), (plain, plain_pull) = (
        jax.vjp(lambda g, r, run=run: run(reverse, g, r, is_word, kept), gates, recur)
        for run in (lstm.lstm, lambda *given: lstm.scan(*given)[0])
    )
    assert_array_equal(value, plain)
    for ours, theirs in zip(pull(slope), plain_pull(slope), strict=True):
        assert_allclose(ours, theirs, atol=1e-5)

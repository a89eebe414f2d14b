"""Pretrained encoders against the `transformers` library."""

import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jax
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import semistruct as ss
from semistruct.corpus.text import FileError
from tests import tiny_encoders

pytestmark = pytest.mark.slow

SENTENCES = [["the", "Naïve", "dog", "sees", "12"], ["foxes,"], []]


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bert")
    return folder, tiny_encoders.save("bert", folder)


def states_of(model, ids):
    import torch

    with torch.no_grad():
        found = model(torch.tensor([ids]), output_hidden_states=True).hidden_states
    return torch.cat(found).numpy()


def by_word(model, ids, words, layers):
    states = states_of(model, ids)[[*layers]].mean(0)
    return [states[[own == word for own in words]].mean(0) for word in sorted({*words} - {None})]


@pytest.mark.parametrize("kind", ["bert", "roberta", "xlm-roberta", "distilbert"])
def test_each_architecture(kind, tmp_path):
    from tokenizers import Tokenizer

    model = tiny_encoders.save(kind, tmp_path, with_head=kind != "xlm-roberta")
    tokenizer = Tokenizer.from_file(str(tmp_path / "tokenizer.json"))
    for layers in (-1,), (0, 2):
        vectors = ss.nn.PretrainedEncoder(tmp_path, layers=layers)(SENTENCES)
        for row, words in zip(vectors[:2], SENTENCES, strict=False):
            own = tokenizer.encode(
                [" " * (kind == "roberta") + word for word in words], is_pretokenized=True
            )
            assert_allclose(
                row[: len(words)], by_word(model, own.ids, own.word_ids, layers), atol=1e-4
            )
        assert not vectors[1, 1:].any()
        assert not vectors[2].any()
    if kind != "xlm-roberta":
        (tmp_path / "tokenizer.json").unlink()
        (tmp_path / "tokenizer_config.json").write_text(
            json.dumps({"do_lower_case": kind != "bert"})
        )
        assert_array_equal(ss.nn.PretrainedEncoder(tmp_path, layers=layers)(SENTENCES), vectors)


@pytest.mark.parametrize(
    "name",
    [
        "sentence-transformers/all-MiniLM-L6-v2",
        *(
            pytest.param(name, marks=pytest.mark.exhaustive)
            for name in (
                "google-bert/bert-base-cased",
                "google-bert/bert-base-multilingual-cased",
                "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
                "FacebookAI/roberta-base",
                "FacebookAI/xlm-roberta-base",
                "distilbert/distilbert-base-uncased",
            )
        ),
    ],
)
def test_published_checkpoints(name):
    from transformers import AutoModel, AutoTokenizer

    try:
        encoder = ss.nn.PretrainedEncoder(name)
    except FileError as error:
        if "hub" not in str(error):
            raise
        pytest.skip(str(error))
    words = ["Antidisestablishmentarianism", "isn't", "naïve", "in", "Αθήνα", "(", "2024", ")"]
    options = {"add_prefix_space": True} if "/roberta" in name else {}
    own = AutoTokenizer.from_pretrained(name, **options)(words, is_split_into_words=True)
    expected = by_word(AutoModel.from_pretrained(name), own["input_ids"], own.word_ids(), [-1])
    assert_allclose(encoder([words])[0], expected, atol=1e-4)


def test_a_long_sentence_is_read_in_windows(bert):
    encoder, room = ss.nn.PretrainedEncoder(bert[0]), tiny_encoders.WINDOW - 2
    words = [*"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMN"]
    vectors, pieces = encoder([words, words[:5], words[:25]]), encoder.tokenise([words])
    assert_array_equal(pieces.counts, 1)
    first, last = encoder.architecture.first, encoder.architecture.last
    for start, kept in (0, range(16)), (11, range(16, 27)), (22, range(27, 40)):
        ids = [first, *pieces.ids[0, :40][start : start + room].tolist(), last]
        assert_allclose(
            vectors[0, np.array(kept)],
            states_of(bert[1], ids)[-1, np.array(kept) - start + 1],
            atol=1e-4,
        )
    for row, count in (1, 5), (2, 25):
        assert_allclose(vectors[row, :count], encoder([words[:count]])[0], atol=1e-5)


def test_odd_words_get_a_vector_each(bert):
    encoder = pickle.loads(pickle.dumps(ss.nn.PretrainedEncoder(bert[0])))
    pieces = encoder.tokenise([["", "\u200b", " ", "\ud800", "[SEP]", "a b", "," * 500]])
    assert pieces.counts[0, [0, 1, 2, 5, 6]].tolist() == [1, 1, 1, 2, 64]
    assert encoder.architecture.last not in pieces.ids[0, : pieces.counts.sum()]
    assert np.abs(encoder(pieces)).sum(-1).min() > 0
    with pytest.raises(TypeError, match="a sentence must be a list of words"):
        encoder(["the dog"])


def test_it_trains_under_a_layer(bert):
    encoder = ss.nn.PretrainedEncoder(bert[0])
    model = nnx.List([encoder, ss.nn.ChainCRF(encoder.size, 3, rngs=nnx.Rngs(0))])
    pieces, tags = encoder.tokenise(SENTENCES, words=6), np.ones((3, 6), int)

    @nnx.jit
    @nnx.value_and_grad
    def loss(model, pieces, rngs):
        return -model[1](model[0](pieces, rngs=rngs), lengths=pieces.lengths).log_prob(tags).sum()

    before, gradient = loss(model, pieces, None)
    assert all(np.isfinite(own).all() and own.any() for own in jax.tree.leaves(gradient[0]))
    nnx.update(model[0], jax.tree.map(lambda w, g: w - 0.003 * g, nnx.state(model[0]), gradient[0]))
    assert loss(model, pieces, None)[0] < before
    assert not np.allclose(encoder(pieces, rngs=nnx.Rngs(0)), encoder(pieces))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("config.json", None, "no Hugging Face model, since it has no config.json"),
        ("config.json", lambda b: b[:9], "its config.json is damaged"),
        (
            "config.json",
            lambda b: b.replace(b'"bert"', b'"gpt2"'),
            "architecture 'gpt2' is not supported",
        ),
        (
            "config.json",
            lambda b: b.replace(b'_layers": 3', b'_layers": 4'),
            "its weights lack 'layer.3",
        ),
        ("config.json", lambda b: b.replace(b'_size": 20', b'_size": 21'), "do not have the sizes"),
        ("model.safetensors", None, "it has no model.safetensors"),
        ("model.safetensors", lambda b: b[:-9], "its weights are damaged"),
        ("tokenizer.json", lambda b: b[:-9], "its tokenizer is damaged"),
    ],
)
def test_a_bad_folder_is_refused(file, change, message, bert, tmp_path):
    path = shutil.copytree(bert[0], tmp_path / "copy") / file
    path.write_bytes(change(path.read_bytes())) if change else path.unlink()
    with pytest.raises(FileError, match=message):
        ss.nn.PretrainedEncoder(path.parent)


def test_weights_in_bfloat16(bert, tmp_path):
    import copy

    copy.deepcopy(bert[1]).bfloat16().save_pretrained(shutil.copytree(bert[0], tmp_path / "copy"))
    assert_allclose(
        *(ss.nn.PretrainedEncoder(own)(SENTENCES) for own in (bert[0], tmp_path / "copy")), atol=0.1
    )


class _NoModels(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(404)
        self.send_header("X-Error-Code", "RepoNotFound")
        self.end_headers()

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.mark.parametrize(
    ("offline", "cause"), [("0", "gives no model of that name"), ("1", "cannot be reached")]
)
def test_a_wrong_name_or_no_network_is_one_line_and_needs_no_torch(offline, cause, tmp_path):
    program = (
        "import sys; sys.modules['torch'] = None\nimport semistruct as ss\n"
        "try: ss.nn.PretrainedEncoder('nobody/nothing')\nexcept ValueError as e: sys.exit(e)"
    )
    with ThreadingHTTPServer(("127.0.0.1", 0), _NoModels) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        own = {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        own |= {"HF_HOME": str(tmp_path), "HF_HUB_OFFLINE": offline}
        done = subprocess.run(
            [sys.executable, "-c", program], env=os.environ | own, capture_output=True, text=True
        )
        server.shutdown()
    (line,) = done.stderr.splitlines()
    assert line.startswith("nobody/nothing: there is no such folder")
    assert cause in line

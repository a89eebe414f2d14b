"""Reading a checkpoint as the `transformers` library saves it."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open

from semistruct.corpus.text import FileError, FilePath
from semistruct.nn.pretrained.hub import folder_with
from semistruct.nn.pretrained.pieces import Tokeniser, optional
from semistruct.nn.pretrained.transformer import ACTIVATIONS, Architecture

_KINDS = "bert", "roberta", "xlm-roberta", "camembert", "distilbert"
# These count their positions from past the padding's number.
_OFFSET_KINDS = "roberta", "xlm-roberta", "camembert"
_CONFIG = "config.json"
_FILES = (
    _CONFIG,
    "tokenizer.json",
    "tokenizer_config.json",
    "vocab.*",
    "merges.txt",
    "model*.safetensors",
)
# By our name: its key in the configuration of BERT, and in that of DistilBERT.
_SIZES = {
    "size": ("hidden_size", "dim"),
    "inner_size": ("intermediate_size", "hidden_dim"),
    "heads": ("num_attention_heads", "n_heads"),
    "depth": ("num_hidden_layers", "n_layers"),
    "activation": ("hidden_act", "activation"),
}
# The same for the parts of a layer.
_PARTS = {
    "query": ("attention.self.query", "attention.q_lin"),
    "key": ("attention.self.key", "attention.k_lin"),
    "value": ("attention.self.value", "attention.v_lin"),
    "merge": ("attention.output.dense", "attention.out_lin"),
    "merge_norm": ("attention.output.LayerNorm", "sa_layer_norm"),
    "widen": ("intermediate.dense", "ffn.lin1"),
    "narrow": ("output.dense", "ffn.lin2"),
    "narrow_norm": ("output.LayerNorm", "output_layer_norm"),
}


class Pretrained(NamedTuple):
    """A checkpoint, without any layers above those that are used. A folder has no `revision`."""

    architecture: Architecture
    layers: tuple[int, ...]
    tokeniser: Tokeniser
    weights: dict[str, np.ndarray]
    revision: str | None


def read(
    name: FilePath, revision: str | None, layers_of: Callable[[int], Sequence[int]]
) -> Pretrained:
    """`layers_of` gives the layers to use, from the number that there are."""
    # What cannot be used is refused before its weights are fetched.
    folder, commit = folder_with(name, revision, [_CONFIG], shows_progress=False)
    architecture, offset, is_distilled = _architecture(name, _json(name, folder / _CONFIG))
    depth, layers = architecture.depth, [*layers_of(architecture.depth)]
    if not layers or not all(-depth - 1 <= own <= depth for own in layers):
        raise ValueError(f"layers must be from 0, the embeddings, to {depth}; got {layers}")
    layers = [own % (depth + 1) for own in layers]
    folder, _ = folder_with(name, commit, _FILES, shows_progress=True)
    tokeniser = _tokeniser(name, folder)
    if len(marks := tokeniser.marks) != 2 or tokeniser.size > architecture.vocabulary:
        raise FileError(name, None, f"its tokenizer does not suit its {_CONFIG}")
    architecture = replace(architecture, depth=max(layers), first=marks[0], last=marks[1])
    weights = _weights(name, folder, architecture, offset, is_distilled)
    return Pretrained(architecture, tuple(layers), tokeniser, weights, commit)


def _json(name: FilePath, path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileError(name, None, f"this is no Hugging Face model, since it has no {path.name}")
    try:
        return {**json.loads(path.read_bytes())}
    except (ValueError, TypeError) as error:
        raise FileError(name, None, f"its {path.name} is damaged: {error}") from None


def _architecture(name: FilePath, config: dict[str, Any]) -> tuple[Architecture, int, bool]:
    """With the number of its first position, and whether it has DistilBERT's names."""
    kind, positions = config.get("model_type"), config.get("position_embedding_type", "absolute")
    if kind not in _KINDS:
        cause = f"the architecture {kind!r} is not supported; use one of {', '.join(_KINDS)}"
        raise FileError(name, None, cause)
    if positions != "absolute" or config.get("is_decoder"):
        raise FileError(name, None, "decoders and relative positions are not supported")
    is_distilled = kind == "distilbert"
    offset = config.get("pad_token_id", 1) + 1 if kind in _OFFSET_KINDS else 0
    try:
        found = Architecture(
            **{field: config[keys[is_distilled]] for field, keys in _SIZES.items()},
            vocabulary=config["vocab_size"],
            positions=config["max_position_embeddings"] - offset,
            epsilon=config.get("layer_norm_eps", 1e-12),
            dropout=config.get("dropout" if is_distilled else "hidden_dropout_prob", 0.1),
            first=0,
            last=0,
        )
    except KeyError as error:
        raise FileError(name, None, f"its {_CONFIG} has no {error}") from None
    if found.activation not in ACTIVATIONS:
        raise FileError(name, None, f"the activation {found.activation!r} is not supported")
    return found, offset, is_distilled


def _tokeniser(name: FilePath, folder: Path) -> Tokeniser:
    """Older checkpoints have only a vocabulary."""
    library, present = optional("tokenizers"), {path.name for path in folder.iterdir()}
    options = (
        _json(name, folder / "tokenizer_config.json") if "tokenizer_config.json" in present else {}
    )
    try:
        if "tokenizer.json" in present:
            return Tokeniser(library.Tokenizer.from_file(str(folder / "tokenizer.json")).to_str())
        if "vocab.txt" in present:
            cases = {
                "lowercase": options.get("do_lower_case", True),
                "strip_accents": options.get("strip_accents"),
            }
            return Tokeniser(
                library.BertWordPieceTokenizer(str(folder / "vocab.txt"), **cases).to_str()
            )
        if {"vocab.json", "merges.txt"} <= present:
            pairs = library.ByteLevelBPETokenizer(
                str(folder / "vocab.json"), str(folder / "merges.txt")
            )
            marks = [(mark, pairs.token_to_id(mark)) for mark in ("</s>", "<s>")]
            pairs.post_processor = library.processors.RobertaProcessing(*marks)
            return Tokeniser(pairs.to_str())
    # The library raises no class of its own.
    except Exception as error:
        raise FileError(name, None, f"its tokenizer is damaged: {error}") from None
    raise FileError(name, None, "it has no tokenizer.json; save its tokenizer beside its weights")


def _weights(
    name: FilePath, folder: Path, architecture: Architecture, offset: int, is_distilled: bool
) -> dict[str, np.ndarray]:
    if not (paths := sorted(folder.glob("model*.safetensors"))):
        advice = "other formats are not read, so save it again with `save_pretrained`"
        raise FileError(name, None, f"it has no model.safetensors; {advice}")
    try:
        with ExitStack() as stack:
            files = [stack.enter_context(safe_open(path, "numpy")) for path in paths]
            places = {_plain(key): (file, key) for file in files for key in file.keys()}  # noqa: SIM118

            def tensor(key: str) -> np.ndarray:
                return places[key][0].get_tensor(places[key][1]).astype(np.float32)

            found = _embeddings(tensor, offset, is_distilled)
            found |= _layers(tensor, architecture, is_distilled)
    except SafetensorError as error:
        raise FileError(name, None, f"its weights are damaged: {error}") from None
    except KeyError as error:
        raise FileError(name, None, f"its weights lack {error}") from None
    if any(found[key].shape != shape for key, shape in architecture.shapes().items()):
        raise FileError(name, None, f"its weights do not have the sizes in its {_CONFIG}")
    return found


def _plain(key: str) -> str:
    """A weight's name, without that of a model around the encoder, and as it is spelt now."""
    key = re.sub(r"^(\w+\.)?(?=embeddings\.)|^(\w+\.)?(encoder|transformer)\.", "", key)
    return key.replace("LayerNorm.gamma", "LayerNorm.weight").replace(
        "LayerNorm.beta", "LayerNorm.bias"
    )


def _embeddings(tensor: Callable, offset: int, is_distilled: bool) -> dict[str, np.ndarray]:
    # Every piece is of the first segment, so that embedding is part of each position's.
    segment = 0 if is_distilled else tensor("embeddings.token_type_embeddings.weight")[0]
    return {
        "pieces": tensor("embeddings.word_embeddings.weight"),
        "positions": tensor("embeddings.position_embeddings.weight")[offset:] + segment,
        "norm_scale": tensor("embeddings.LayerNorm.weight"),
        "norm_bias": tensor("embeddings.LayerNorm.bias"),
    }


def _layers(
    tensor: Callable, architecture: Architecture, is_distilled: bool
) -> dict[str, np.ndarray]:
    def of_layer(number: int, name: str) -> np.ndarray:
        part, _, kind = name.removeprefix("layer_").rpartition("_")
        parts = ("query", "key", "value") if part == "attend" else (part,)
        keys = (f"layer.{number}.{_PARTS[own][is_distilled]}." for own in parts)
        return np.concatenate(
            [tensor(key + ("bias" if kind == "bias" else "weight")) for key in keys]
        ).T

    return {
        name: np.array([of_layer(n, name) for n in range(shape[0])] or np.zeros(shape), np.float32)
        for name, shape in architecture.shapes().items()
        if name.startswith("layer_")
    }

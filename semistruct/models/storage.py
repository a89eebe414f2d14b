"""A model as a folder: `model.json` describes it and `weights.safetensors` holds its numbers."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import nnx
from jaxtyping import ArrayLike
from safetensors import SafetensorError

from semistruct.corpus.text import FileError
from semistruct.models import durable

# Each format adds settings and weights to the one before. Without them, a model is built as it was.
# Only a model with a pretrained encoder needs format 3, so earlier releases can open the others.
FORMAT_VERSION = 3
_DESCRIPTION, _WEIGHTS = "model.json", "weights.safetensors"
# While it trains, a folder holds this, and perhaps a draft of the next one.
CHECKPOINT = "checkpoint.safetensors"


class Fixed(nnx.Variable):
    """Weights that are saved with a model, but not trained."""


def _foreign(folder: Path) -> list[Path]:
    """What is in a folder, apart from what an unfinished training run left there."""
    was_saving = (folder / CHECKPOINT).exists()
    return [
        path
        for path in folder.iterdir()
        if not path.name.startswith(CHECKPOINT)
        and not (was_saving and (path.name == _WEIGHTS or path.suffix == ".draft"))
    ]


def check_free(folder: Path) -> None:
    """Raise `FileError` unless a model can be saved as `folder` without replacing anything."""
    if folder.exists() and (not folder.is_dir() or _foreign(folder)):
        raise FileError(folder, None, "already exists and is not an empty folder; choose another")
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise FileError(folder, None, f"cannot be made, since {nearest} is not a writable folder")


def save(folder: Path, description: dict[str, Any], network: nnx.Module) -> None:
    """Write a model, so that `folder` holds either all of it or no description at all."""
    data = serialise({name: weight[...] for name, weight in _named_weights(network).items()})
    version = FORMAT_VERSION if "pretrained" in description else 2
    header = {"format_version": version, "weights_sha256": hashlib.sha256(data).hexdigest()}
    text = json.dumps(header | description, ensure_ascii=False)
    # An existing folder may be a mount point or the working directory, so it is not replaced.
    existed = folder.is_dir()
    draft = (folder if existed else folder.parent) / f"{folder.name}.{secrets.token_hex(4)}.draft"
    durable.make_folder(draft.parent)
    draft.mkdir()
    try:
        durable.write(draft / _WEIGHTS, data)
        durable.write(draft / _DESCRIPTION, f"{text}\n".encode())
        durable.sync_folder(draft)
    except BaseException:
        shutil.rmtree(draft)
        raise
    if not folder.exists():
        durable.rename(draft, folder)
    elif existed and set(_foreign(folder)) <= {draft}:
        for name in _WEIGHTS, _DESCRIPTION:
            durable.rename(draft / name, folder / name)
        draft.rmdir()
        for leftover in folder.glob(f"{CHECKPOINT}*"):
            leftover.unlink()
    else:
        raise FileError(folder, None, f"is now in use, so the model was saved as {draft}")


def serialise(arrays: Mapping[str, ArrayLike], metadata: dict[str, str] | None = None) -> bytes:
    """Named arrays, of any layout on any devices, as the bytes of a safetensors file."""
    # Safetensors copies an array's memory as it lies, and reads it back as rows.
    in_rows = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    return safetensors.numpy.save(in_rows, metadata)


@contextmanager
def described(folder: Path) -> Iterator[dict[str, Any]]:
    """A model's description. A failure to make sense of it in the block becomes a `FileError`."""
    path = folder / _DESCRIPTION
    if not path.is_file():
        hint = "; run its training again to finish it" * any(folder.glob(f"{CHECKPOINT}*"))
        raise FileError(folder, None, f"not a saved model: there is no {path}{hint}")
    try:
        description = json.loads(path.read_text(encoding="utf-8-sig"))
        if (version := description["format_version"]) > FORMAT_VERSION:
            cause = f"has format {version}, newer than {FORMAT_VERSION}; upgrade semistruct"
            raise FileError(path, None, cause)
        yield description
    except FileError:
        raise
    except json.JSONDecodeError as error:
        raise FileError(path, error.lineno, f"damaged: {error.msg}") from None
    except (LookupError, TypeError, ValueError) as error:
        raise FileError(path, None, f"damaged: {type(error).__name__}: {error}") from None


def load_weights(folder: Path, network: nnx.Module, sha256: str | None) -> None:
    """Set the weights of `network`, which may be abstract, from a saved model."""
    path = folder / _WEIGHTS
    try:
        saved = safetensors.numpy.load(data := path.read_bytes())
    except (OSError, SafetensorError) as error:
        raise FileError(path, None, f"missing or damaged: {error}") from None
    if sha256 not in (None, hashlib.sha256(data).hexdigest()):
        raise FileError(path, None, f"damaged: its checksum is not the one in {_DESCRIPTION}")
    weights = _named_weights(network)
    for name in sorted(weights.keys() | saved.keys()):
        if name not in weights or name not in saved or weights[name].shape != saved[name].shape:
            raise FileError(path, None, f"does not match {_DESCRIPTION} at {name!r}")
        weights[name].set_value(jnp.asarray(saved[name]))


def _named_weights(network: nnx.Module) -> dict[str, nnx.Variable]:
    """The weights of a network's `layer` are named as its own."""
    return {
        ".".join(map(str, path)).removeprefix("layer."): node
        for path, node in nnx.iter_graph(network)
        if isinstance(node, nnx.Param | Fixed)
    }

"""A pretrained transformer under a model: frozen, with its vectors found once, or fine-tuned."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from semistruct.corpus.text import FilePath
from semistruct.distributions.shared.padding import rounded_up
from semistruct.models.buckets import Batch
from semistruct.models.checkpoints import Checkpoint
from semistruct.models.storage import Fixed
from semistruct.models.training import Progress
from semistruct.nn.pretrained import checkpoints
from semistruct.nn.pretrained.encoder import words_of
from semistruct.nn.pretrained.pieces import Pieces, Tokeniser
from semistruct.nn.pretrained.transformer import EMBEDDINGS, Architecture, Transformer

Words: TypeAlias = tuple[str, ...]
Vectors: TypeAlias = Float[np.ndarray, "n size"]

# A frozen transformer's vectors are projected to so many numbers, with some of them dropped first.
_PROJECTED, _DROPOUT = 256, 0.2
# The pieces in one batch, and the batches between two saves.
_BATCH_PIECES, _SAVED_TOGETHER = 1024, 16
# The learning rate of a transformer, times its size: 5e-5 for a base model.
_TUNING_RATE = 0.0384


def fetched(name: FilePath, is_tuned: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The settings that describe a checkpoint, and its weights."""

    def layers_of(depth: int) -> Sequence[int]:
        # The top layers serve the task of pretraining, and the middle ones know the most syntax.
        return [depth] if is_tuned else range(depth // 3 + 1, depth - depth // 6 + 1)

    found = checkpoints.read(name, None, layers_of)
    digest = hashlib.sha256()
    for array in found.weights.values():
        digest.update(np.ascontiguousarray(array).data)
    return {
        "name": str(name) if found.revision else Path(name).resolve().name,
        "revision": found.revision,
        "sha256": digest.hexdigest(),
        "is_tuned": is_tuned,
        "architecture": asdict(found.architecture),
        "layers": [*found.layers],
        "tokeniser": found.tokeniser.text,
    }, found.weights


class Contexts(nnx.Module):
    """A transformer's part of each word's input, which has `size` numbers."""

    def __init__(self, settings: Mapping[str, Any], rngs: nnx.Rngs) -> None:
        architecture, self.is_tuned = Architecture(**settings["architecture"]), settings["is_tuned"]
        # Embeddings are most of a multilingual model, and a corpus meets few of them.
        kinds = dict.fromkeys(EMBEDDINGS if self.is_tuned else architecture.shapes(), Fixed)
        self.transformer = Transformer(architecture, settings["layers"], kinds)
        self.size = architecture.size if self.is_tuned else _PROJECTED
        if not self.is_tuned:
            self.mean, self.spread = (Fixed(jnp.full(architecture.size, n)) for n in (0.0, 1.0))
            self.project = nnx.Linear(architecture.size, _PROJECTED, rngs=rngs)

    def standardise(self, sentences: Sequence[Vectors]) -> None:
        """A few of a transformer's dimensions dwarf the rest."""
        sample = np.concatenate(sentences[:: len(sentences) // 2000 + 1]).astype(np.float32)
        self.mean[...] = jnp.asarray(sample.mean(0))
        self.spread[...] = jnp.asarray(sample.std(0) + 0.1 * sample.std() + 1e-6)

    def __call__(self, batch: Batch, noise: nnx.Rngs | None) -> Float[Array, "batch n size"]:
        """With dropout if `noise` is given."""
        if self.is_tuned:
            return self.transformer._words(batch.context, None if noise is None else noise())
        vectors = (batch.context - self.mean[...]) / self.spread[...]
        if noise is not None:
            vectors *= noise.bernoulli(1 - _DROPOUT, (len(vectors), 1, vectors.shape[2])) / (
                1 - _DROPOUT
            )
        return 0.5 * self.project(vectors)


class Reader:
    """What a batch needs of each sentence: its pieces, or else the frozen transformer's vectors."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._settings, self._tokeniser = settings, Tokeniser(settings["tokeniser"])
        self.known = dict[Words, Vectors]()

    def __call__(
        self,
        contexts: Contexts,
        sentences: Sequence[Words],
        report: Callable[[Progress], None] = lambda _: None,
        folder: Path | None = None,
    ) -> list[Any]:
        """Vectors are saved in any `folder` as they are found, and read from there if they were."""
        if contexts.is_tuned:
            return [*map(self._tokeniser, sentences)]
        new = {words: self._tokeniser(words) for words in sentences if words not in self.known}
        found, batches = dict[Words, Vectors](), _batches(new)
        transformer = nnx.split(contexts.transformer)

        def encoded(step: int) -> Vectors:
            members, pieces = batches[step]
            rows = np.asarray(words_of(*transformer, pieces, None), np.float16)
            report(Progress(step + 1, len(batches), 0, 0, 0.0, None, "encoding"))
            return rows[: len(members)][pieces.counts[: len(members)] > 0]

        for first in range(0, len(batches), _SAVED_TOGETHER):
            steps = range(len(batches))[first : first + _SAVED_TOGETHER]
            members = [words for step in steps for words in batches[step][0]]
            saved = folder and self._checkpoint(folder, {words: new[words] for words in members})
            flat = saved.restore(np.zeros(0)) if saved else np.zeros(0)
            if not len(flat):
                flat = np.concatenate([*map(encoded, steps)])
                if saved:
                    saved.save(flat)
            found |= zip(members, np.split(flat, np.cumsum([*map(len, members)])), strict=False)
        return [found[words] if words in found else self.known[words] for words in sentences]

    def _checkpoint(self, folder: Path, sentences: Mapping[Words, Pieces]) -> Checkpoint:
        """Named for the encoder and the sentences, so that no other run's vectors are read."""
        ids = [pieces.ids.tolist() for pieces in sentences.values()]
        described = json.dumps([self._settings["sha256"], ids, [*sentences]])
        run = hashlib.sha256(described.encode()).hexdigest()
        return Checkpoint(folder, run, f".{run[:16]}")


def _batches(sentences: Mapping[Words, Pieces]) -> list[tuple[list[Words], Pieces]]:
    """In a few shapes, which are the same for any sentences."""
    by_size = dict[int, list[Words]]()
    for words, pieces in sentences.items():
        by_size.setdefault(rounded_up(len(pieces.ids) + 2, 2, 8), []).append(words)
    found = []
    for size, members in sorted(by_size.items()):
        most = max(_BATCH_PIECES // size, 1)
        for first in range(0, len(members), most):
            own = members[first : first + most]
            # A lone sentence should not cost as much as a whole batch.
            rows = 1 if len(own) == 1 else most
            found.append(
                (own, Pieces.padded([sentences[w] for w in own], rows, size - 2, size - 2))
            )
    return found


def rates(settings: Mapping[str, Any], rate: float, weights: Any) -> Any:
    """For each weight, the share of the learning rate at which it moves. Wide ones need less."""
    own = _TUNING_RATE / settings["architecture"]["size"] / rate
    return jax.tree.map_with_path(
        lambda path, _: own if "transformer" in jax.tree_util.keystr(path) else 1.0, weights
    )

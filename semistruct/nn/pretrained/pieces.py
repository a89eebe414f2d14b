"""From words to the pieces that a pretrained transformer reads."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

# The rest of a longer word, such as an address, is not read.
MOST_PIECES = 64


def optional(name: str) -> ModuleType:
    """A module of the extra that pretrained encoders need."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        advice = "run pip install '.[encoders]' in semistruct's folder"
        raise ModuleNotFoundError(f"a pretrained encoder needs {name}; {advice}") from None


class Pieces(NamedTuple):
    """A padded batch of sentences: their pieces' numbers, and how many pieces each word has."""

    ids: Int[Any, "batch T"]
    counts: Int[Any, "batch n"]

    @property
    def lengths(self) -> Int[Any, " batch"]:
        """The number of words in each sentence."""
        return (self.counts > 0).sum(-1)

    @classmethod
    def padded(cls, sentences: Sequence["Pieces"], rows: int, size: int, words: int) -> "Pieces":
        """A batch of single sentences."""
        batch = cls(np.zeros((rows, size), np.int32), np.zeros((rows, words), np.int32))
        for row, (ids, counts) in enumerate(sentences):
            batch.ids[row, : len(ids)], batch.counts[row, : len(counts)] = ids, counts
        return batch


@dataclass(frozen=True)
class Tokeniser:
    """`text` is the JSON of the `tokenizers` library."""

    text: str = field(repr=False)

    @cached_property
    def _loaded(self) -> Any:
        loaded = optional("tokenizers").Tokenizer.from_str(self.text)
        loaded.no_padding()
        loaded.no_truncation()
        # A word such as [SEP] is text.
        loaded.encode_special_tokens = True
        return loaded

    def __getstate__(self) -> dict[str, str]:
        return {"text": self.text}

    @property
    def marks(self) -> list[int]:
        """The pieces that it puts around a sentence."""
        return self._loaded.encode("").ids

    @property
    def size(self) -> int:
        """The number of pieces."""
        return self._loaded.get_vocab_size()

    def __call__(self, words: Sequence[str]) -> Pieces:
        """One sentence, with no batch axis. A word that has no pieces is the unknown one."""
        if isinstance(words, str) or not all(isinstance(word, str) for word in words):
            raise TypeError(f"a sentence must be a list of words; got {words!r:.60}")
        unknown = self._loaded.token_to_id("[UNK]") or self._loaded.token_to_id("<unk>") or 0
        # The space makes a byte-level piece the start of a word. A lone surrogate is not text.
        texts = (f" {word}".encode(errors="replace").decode() for word in words)
        found = (self._loaded.encode(text, add_special_tokens=False).ids for text in texts)
        by_word = [own[:MOST_PIECES] or [unknown] for own in found]
        ids = np.array([piece for own in by_word for piece in own], np.int32)
        return Pieces(ids, np.array([*map(len, by_word)], np.int32))

"""The recurrent neural network transducer, RNN-T (Graves, 2012)."""

from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import layouts, queries
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import agrees, at_least, chosen, forbid, is_filled
from semistruct.distributions.shared.paths import claims_by_antidiagonal
from semistruct.distributions.shared.transcripts import Transcript
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.transducer import TRANSDUCER


class Transducer(Transcript):
    """A distribution over the ways in which frames emit the labels, as `symbols[..., T, U + 1]`.

    Cell `[t, u]` is at frame `t` with `u` labels emitted. On the path it holds the next label, or
    the blank that moves on to the next frame; elsewhere it is -1. A path ends with a blank at the
    last frame. `-log_partition()` is the RNN-T loss.

    Args:
        logits: The joint network's score for each symbol in each cell.
        labels: The symbols to emit, none of them the blank.
        lengths: The number of frames. Later ones are padding.
        label_lengths: The number of labels. Later ones are padding.
        blank: The symbol that emits nothing.
        normalise: Whether to take the log-softmax of each cell, or use `logits` as given.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> dist = ss.Transducer(jnp.zeros((2, 2, 3)).at[1, 0, 2].set(5), [2])
    >>> dist.argmax().tolist(), dist.forced_alignment().tolist()
    ([[0, -1], [2, 0]], [1])
    """

    _score_axes: ClassVar = {"logits": "T U+1 V"}
    _structure_axes = "T U+1"
    _part_axes = "T U+1 V"
    _shape_hint = "The logits have a column for each number of labels emitted, from none to all"

    def forced_alignment(self, y: Int[ArrayLike, "... T U+1"] | None = None) -> Int[Array, "... U"]:
        """The frame at which `y`, by default the best path, emits each label.

        It is -1 for padding, and throughout if `y` is not a path for these labels.
        """
        return _label_frames(self, self.argmax() if y is None else self._checked(y))

    def _sizes(self) -> dict[str, int]:
        labels = self.labels.shape[-1]
        return {"T": self.logits.shape[-3], "U": labels, "U+1": labels + 1, "V": self._choices()}

    def _slots(self) -> Bool[Array, "*batch T U+1"]:
        is_column = jnp.arange(self._sizes()["U+1"]) <= self._length("label_lengths")[..., None]
        return self._is_frame()[..., None] & is_column[..., None, :]

    def _next_labels(self) -> Int[Array, " U+1"]:
        """The label that each column emits, or the blank if there is none."""
        return jnp.append(self._real_labels(), self.blank)

    def _potentials(self) -> dict[str, Array]:
        symbols = jnp.stack(jnp.broadcast_arrays(self.blank, self._next_labels()), 1)
        scores = self._scores_from(jnp.take_along_axis(self.logits, symbols[None], 2, mode="clip"))
        labels = forbid(scores[:, :-1, 1], self._is_frame()[:, None])
        return {"blanks": scores[..., 0], "labels": labels}

    def _rules(self, given: Collection[str]) -> Rules:
        return TRANSDUCER

    def _structure(self, derivation: Derivation) -> Int[Array, "T U+1"]:
        blanks, labels = map(derivation.uses, ("blanks", "labels"))
        shape, emitted = self.logits.shape[:2], at_least(self.labels, 1)[labels.indices[1]]
        return jnp.maximum(
            blanks.place(shape, blanks.indices, self.blank),
            labels.place(shape, labels.indices, emitted),
        )

    def _is_path(self, symbols: Int[Array, "T U+1"]) -> Bool[Array, ""]:
        present, is_blank = symbols >= 0, symbols == self.blank
        end = self._length(), self._length("label_lengths")
        visited = jnp.pad(present, (0, 1)).at[end].set(True)
        goes_on = jnp.where(is_blank, visited[1:, :-1], visited[:-1, 1:])
        is_sound = goes_on & (is_blank | (symbols == self._next_labels()))
        # The path from the first cell has a symbol for each frame and label, so that is all.
        return visited[0, 0] & jnp.all(~present | is_sound) & (present.sum() == sum(end))

    def _score(self, structure: Int[Array, "T U+1"]) -> Float[Array, ""]:
        picked = jnp.take_along_axis(self.logits, jnp.maximum(structure, 0)[..., None], 2)
        score = chosen(self._scores_from(picked), jnp.minimum(structure, 0))
        return forbid(score, self._is_path(structure))

    def _allowed(self, partial: Int[Array, "T U+1"]) -> Bool[Array, "T U+1 V"]:
        """A path has one cell on each antidiagonal, so it visits a cell if it avoids the rest."""
        required, diagonal = is_filled(partial), jnp.add(*jnp.indices(partial.shape, sparse=True))
        is_free = claims_by_antidiagonal(required)[diagonal] == required
        return agrees(partial, self._choices()) & is_free[..., None]


@compiled(layouts.structure, gives="U")
def _label_frames(dist: Transducer, y: Int[Array, "... T U+1"]) -> Int[Array, "... U"]:
    def of_one(example: Transducer, symbols: Array) -> Array:
        # A label's frame is the number of blanks before it.
        frames = (symbols == example.blank).sum(0, jnp.int32).cumsum()[:-1]
        return jnp.where(example._is_path(symbols) & example._is_label(), frames, -1)

    return queries.each_structure(dist, of_one, y)

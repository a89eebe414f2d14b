"""Connectionist temporal classification (Graves et al., 2006)."""

from collections.abc import Collection
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import layouts, queries
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import at_least, chosen, forbid
from semistruct.distributions.shared.transcripts import Transcript
from semistruct.engines.common.lookup import Lookup
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.ctc import CTC_RULES
from semistruct.semirings import numerics, values


class CTC(Transcript):
    """A distribution over the `symbols[..., T]` that spell the labels.

    Frames spell what is left after merging repeated symbols and then dropping blanks.
    `-log_partition()` is the CTC loss, which is infinite if there are too few frames.

    Args:
        logits: The score of each symbol at each frame.
        labels: The symbols to spell, none of them the blank.
        lengths: The number of frames. Later ones are padding.
        label_lengths: The number of labels. Later ones are padding.
        blank: The symbol that spells nothing.
        normalise: Whether to take the log-softmax of each frame, or use `logits` as given.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> dist = ss.CTC(9 * jnp.eye(3)[jnp.array([0, 2, 2, 0, 1])], [2, 1])
    >>> dist.argmax().tolist(), dist.forced_alignment().tolist()
    ([0, 2, 2, 0, 1], [[1, 2], [4, 4]])
    """

    _score_axes: ClassVar = {"logits": "T V"}
    _structure_axes = "T"
    _part_axes = "T V"

    def forced_alignment(self, y: Int[ArrayLike, "... T"] | None = None) -> Int[Array, "... U 2"]:
        """The first and last frame of each label in `y`, which is by default the best alignment.

        It is -1 for padding, and throughout if `y` does not spell the labels.
        """
        return _label_frames(self, self.argmax() if y is None else self._checked(y))

    def _sizes(self) -> dict[str, int]:
        frames, symbols = self.logits.shape[-2:]
        return {"T": frames, "V": symbols, "U": self.labels.shape[-1]}

    def _slots(self) -> Bool[Array, "*batch T"]:
        return self._is_frame()

    def _potentials(self) -> dict[str, Array]:
        labels = self._real_labels()
        scores = self._scores_from(
            self.logits.at[:, jnp.append(labels, self.blank)].get(mode="clip")
        )
        differs = labels != jnp.roll(labels, 1)
        return {"blanks": scores[:, -1], "labels": scores[:, :-1], "differs": differs}

    def _log_scores(self) -> dict[str, Array | Lookup]:
        scores, sizes = super()._log_scores(), self._sizes()
        if sizes["V"] < sizes["U"]:
            frames, labels = self._all_scores(), jnp.clip(self._real_labels(), 0, sizes["V"] - 1)
            scores |= {"blanks": frames[:, self.blank], "labels": Lookup(frames, labels)}
        return scores

    def _rules(self, given: Collection[str]) -> Rules:
        return CTC_RULES

    def _structure(self, derivation: Derivation) -> Int[Array, " T"]:
        spelt = derivation.uses("labels")
        frame, label = spelt.indices
        symbols = spelt.place(
            self.logits.shape[:1], [frame], at_least(self._real_labels(), 1)[label]
        )
        return jnp.where(symbols < 0, self.blank, symbols)

    def _spelling(self, symbols: Int[Array, " T"]) -> tuple[Int[Array, " T"], Bool[Array, ""]]:
        """The label that each frame belongs to, or -1, and whether they spell the labels."""
        is_label = self._slots() & (symbols != self.blank)
        starts = is_label & (symbols != jnp.pad(symbols, (1, 0), constant_values=-1)[:-1])
        positions = jnp.where(is_label, starts.cumsum() - 1, -1)
        matches = jnp.all(~is_label | (symbols == at_least(self.labels, 1)[positions]))
        return positions, matches & (starts.sum() == self._length("label_lengths"))

    def _score(self, structure: Int[Array, " T"]) -> Float[Array, ""]:
        return forbid(chosen(self._all_scores(), structure), self._spelling(structure)[1])

    def _marginals(self) -> Float[Array, "T V"]:
        return numerics.renormalise(super()._marginals(), 1)


@compiled(layouts.structure, gives="U 2")
def _label_frames(dist: CTC, y: Int[Array, "... T"]) -> Int[Array, "... U 2"]:
    def of_one(example: CTC, symbols: Array) -> Array:
        positions, spells = example._spelling(symbols)
        frames, count = jnp.arange(len(symbols), dtype=jnp.int32), len(example.labels)
        ends = [
            ends(frames, positions, count) for ends in (jax.ops.segment_min, jax.ops.segment_max)
        ]
        return values.select(spells & example._is_label(), jnp.stack(ends, 1), -1)

    return queries.each_structure(dist, of_one, y)

"""The semi-Markov CRF, over labelled segmentations."""

from collections.abc import Collection
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.hmm import HMM
from semistruct.distributions.shared import checks, layouts, queries
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import (
    agrees,
    at_least,
    chosen,
    forbid,
    is_filled,
    tilt,
)
from semistruct.distributions.shared.tag_chain import links_score
from semistruct.engines.common import settings
from semistruct.engines.decoding.proofs import Proof
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.semi_markov import SEMI_MARKOV


class SemiMarkovCRF(ByRules):
    """A distribution over segmentations, as `labels[..., n, D]` with -1 where no segment is.

    Index `[i, d]` is the segment over words `i` to `i + d` inclusive, so the longest has D words.

    Args:
        segments: The score of each segment with each label. One that runs past the last word is
            never read.
        transitions: The score of each pair of labels `[from, to]` on neighbouring segments.
        start: The score of the first segment's label.
        end: The score of the last segment's label.
        lengths: The number of words. Later positions are padding.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> dist = ss.SemiMarkovCRF(jnp.zeros((3, 2, 2)).at[1, 1, 1].set(1.0))
    >>> dist.argmax().tolist(), dist.word_labels(dist.argmax()).tolist()
    ([[0, -1], [-1, 1], [-1, -1]], [0, 1, 1])
    """

    _score_axes: ClassVar = {"segments": "n D K", "transitions": "K K", "start": "K", "end": "K"}
    _structure_name = "labels"
    _structure_axes = "n D"
    _part_axes = "n D K"

    segments: Float[Array, "*batch n D K"]
    transitions: Float[Array, "*batch K K"] | None
    start: Float[Array, "*batch K"] | None
    end: Float[Array, "*batch K"] | None

    def __init__(
        self,
        segments: Float[ArrayLike, "*#batch n D K"],
        transitions: Float[ArrayLike, "*#batch K K"] | None = None,
        *,
        start: Float[ArrayLike, "*#batch K"] | None = None,
        end: Float[ArrayLike, "*#batch K"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        optional = {"transitions": transitions, "start": start, "end": end, "lengths": lengths}
        self._store({"segments": segments}, **optional)

    @classmethod
    def hidden(
        cls,
        initial: Float[ArrayLike, "*#batch K"],
        transitions: Float[ArrayLike, "*#batch K K"],
        emissions: Float[ArrayLike, "*#batch n K"],
        durations: Float[ArrayLike, "*#batch K D"],
        *,
        end: Float[ArrayLike, "*#batch K"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> Self:
        """A hidden semi-Markov model: an `HMM` that stays in a state for a drawn duration.

        `durations[state, d]` is the log-probability of staying for `d + 1` observations. The
        last segment ends with the last observation.
        """
        hmm = HMM(initial, transitions, emissions, end=end)
        stays = checks.as_scores("durations", durations)
        sizes = hmm._sizes() | {"D": stays.shape[-1] if stays.ndim else 1}
        checks.check_shape("durations", stays.shape, ["K", "D"], sizes)
        checks.broadcast_batches({"the model": hmm.batch_shape, "durations": stays.shape[:-2]})
        numpy = checks.numpy_for(hmm.emissions, stays)
        words = np.arange(sizes["n"])[:, None] + np.arange(sizes["D"])
        observed = numpy.take(numpy.asarray(hmm.emissions), words, -2, mode="clip").cumsum(-2)
        with settings.standard():
            segments = observed + numpy.asarray(stays).mT[..., None, :, :]
        return cls(segments, hmm.transitions, start=hmm.initial, end=hmm.end, lengths=lengths)

    def word_labels(self, y: Int[ArrayLike, "... n D"]) -> Int[Array, "... n"]:
        """The label of the segment that each word of `y` is in, with -1 at padding."""
        return _word_labels(self, self._checked(y))

    def _sizes(self) -> dict[str, int]:
        words, longest, labels = self.segments.shape[-3:]
        checks.check_not_empty("segments", "duration", longest)
        checks.check_not_empty("segments", "label", labels)
        return {"n": words, "D": longest, "K": labels}

    def _choices(self) -> int:
        return self._sizes()["K"]

    def _slots(self) -> Bool[Array, "n D"]:
        first, width = jnp.ogrid[: len(self.segments), : self._sizes()["D"]]
        return first + width < self._length()

    def _potentials(self) -> dict[str, Array]:
        return self._scores() | {"segments": forbid(self.segments, self._slots()[..., None])}

    def _rules(self, given: Collection[str]) -> Rules:
        return SEMI_MARKOV

    def _structure(self, derivation: Proof) -> Int[Array, "n D"]:
        used = derivation.uses("segments")
        return used.place(self.segments.shape[:2], used.indices[:2], used.indices[2])

    def _score(self, structure: Int[Array, "n D"]) -> Float[Array, ""]:
        length = self._length()
        is_word = jnp.arange(len(structure)) < length
        labels = at_least(_labels_of_words(structure), 1)
        links = links_score(
            self.transitions, self.start, self.end, labels, length, (structure[1:] >= 0).any(1)
        )
        is_partition = jnp.all(_coverage(structure >= 0) == is_word)
        return forbid(chosen(self.segments, structure) + links, is_partition)

    def _tilted(self, bonus: Float[Array, "n D K"]) -> dict[str, Array]:
        return {"segments": tilt(self.segments, bonus)}

    def _allowed(self, partial: Int[Array, "n D"]) -> Bool[Array, "n D K"]:
        """A segmentation has a segment just when none of its others shares a word with it."""
        required, (size, longest) = is_filled(partial), partial.shape
        words = jnp.arange(size)[:, None] + jnp.arange(longest)
        claims = jnp.take(_coverage(required), words, mode="fill", fill_value=0).cumsum(1)
        is_free = claims == required * jnp.arange(1, longest + 1)
        return agrees(partial, self._choices()) & is_free[..., None]


def _by_last_word(by_first: Array, fill: float) -> Array:
    """`by_first[first, width]` as `out[first + width, width]`, by cutting it into shorter lines."""
    size, longest, *own = by_first.shape
    padding = [(0, 0), (0, longest)] + [(0, 0)] * len(own)
    flat = lax.collapse(jnp.pad(by_first.swapaxes(0, 1), padding, constant_values=fill), 0, 2)
    return flat[:-longest].reshape(longest, size + longest - 1, *own)[:, :size].swapaxes(0, 1)


def _coverage(present: Bool[Array, "n D"]) -> Int[Array, " n"]:
    """How many of the segments each word is in."""
    reaching = lax.cumsum(present.astype(jnp.int32), 1, reverse=True)
    return _by_last_word(reaching, 0).sum(1)


def _labels_of_words(structure: Int[Array, "n D"]) -> Int[Array, " n"]:
    return _by_last_word(lax.cummax(structure, 1, reverse=True), -1).max(1)


@compiled(layouts.structure, gives="n")
def _word_labels(dist: SemiMarkovCRF, y: Int[Array, "... n D"]) -> Int[Array, "... n"]:
    return queries.each_structure(dist, lambda _, y: _labels_of_words(y), y)

"""What CTC and the transducer share: known labels, which frames emit between blanks."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import checks, layouts
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import tilt
from semistruct.engines.common import settings
from semistruct.semirings import numerics, values


class Transcript(ByRules):
    """A distribution over the symbol in each slot, where `logits[..., *slots, V]` score them.

    `_slots` must work on any batch.
    """

    _layout_axes: ClassVar = {"labels": "U", "lengths": "", "label_lengths": ""}
    _counted_axes: ClassVar = {"lengths": "T", "label_lengths": "U"}
    _options = ("blank", "normalise")
    _structure_name = "symbols"

    logits: Float[Array, "*batch_and_slots V"]
    labels: Int[Array, "*batch U"]
    label_lengths: Int[Array, "*batch"] | None
    blank: int
    normalise: bool

    def __init__(
        self,
        logits: Float[ArrayLike, "*batch_and_slots V"],
        labels: Int[ArrayLike, "*#batch U"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        label_lengths: Int[ArrayLike, "*#batch"] | None = None,
        blank: int = 0,
        normalise: bool = True,
    ) -> None:
        self._store(
            {"logits": logits, "labels": jnp.asarray(checks.as_integers("labels", labels))},
            lengths=lengths,
            label_lengths=label_lengths,
            blank=blank,
            normalise=bool(normalise),
        )
        last = self._choices() - 1
        checks.check_not_empty("logits", "symbol", self._choices())
        if not isinstance(blank, int | np.integer) or not 0 <= blank <= last:
            raise ValueError(f"blank must be an integer from 0 to {last}; got {blank!r}")
        with settings.standard():
            bad = self._bad_labels()
        if checks.is_concrete(bad) and np.any(bad):
            position = np.argwhere(bad)[0].tolist()
            raise ValueError(
                f"labels must be from 0 to {last} and not the blank, {blank}, within "
                f"label_lengths; got {np.broadcast_to(self.labels, bad.shape)[*position]} "
                f"at {position}"
            )

    def log_partition(self) -> Float[Array, "*batch"]:
        """The log-probability of the labels: minus the loss."""
        return numerics.clamp(super().log_partition(), None, 0 if self.normalise else None)

    def _choices(self) -> int:
        return self.logits.shape[-1]

    def _is_frame(self) -> Bool[Array, "*batch T"]:
        return jnp.arange(self._sizes()["T"]) < self._length()[..., None]

    def _is_label(self) -> Bool[Array, "*batch U"]:
        return jnp.arange(self._sizes()["U"]) < self._length("label_lengths")[..., None]

    def _bad_labels(self) -> Bool[Array, "*batch U"]:
        count = self._sizes()["U"]
        given = self.labels, np.int32(count) if self.label_lengths is None else self.label_lengths
        numpy = checks.numpy_for(*given)
        labels, lengths = map(numpy.asarray, given)
        is_bad = (labels < 0) | (labels >= self._choices()) | (labels == self.blank)
        return is_bad & (numpy.arange(count) < lengths[..., None])

    def _is_valid(self) -> Bool[Array, "*batch"]:
        return super()._is_valid() & ~self._bad_labels().any(-1)

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        ours, theirs = (jnp.where(side._is_label(), side.labels, -1) for side in (self, other))
        return super()._is_disjoint(other) | jnp.any(ours != theirs)

    def _check_comparable(self, other: Self) -> None:
        if other.blank != self.blank:
            raise ValueError(f"q must have the same blank, {self.blank}; got {other.blank}")

    def _as_given(self) -> Self:
        return self._replace(logits=_log_probs(self), normalise=False) if self.normalise else self

    def _is_empty(self) -> Bool[Array, ""]:
        # No frames are a case like any other, and cannot emit a label.
        return jnp.array(False)

    def _real_labels(self) -> Int[Array, " U"]:
        """The labels, with blanks for padding."""
        return jnp.where(self._is_label(), self.labels, self.blank)

    def _all_scores(self) -> Float[Array, "*slots V"]:
        """The score of every symbol, and 0 in padding."""
        return values.select(self._slots(), self._as_given().logits, 0)

    def _scores_from(self, some_logits: Float[Array, "*slots some"]) -> Float[Array, "*slots some"]:
        """Those of a few symbols. The vocabulary may be large, so the rest are only summed."""
        is_slot, axis = self._slots(), some_logits.ndim - 1
        scores = values.select(is_slot, some_logits, 0)
        if not self.normalise:
            return scores
        top = jnp.where(is_slot, numerics.peak(self.logits, axis), 0)
        weights = jnp.exp(values.select(is_slot, numerics.shifted(self.logits, top, axis), 0))
        total = jnp.where(is_slot & (top != -jnp.inf), weights.sum(axis), 1)
        return numerics.shifted(scores, top, axis) - jnp.log(total)[..., None]

    def _tilted(self, bonus: Float[Array, "*slots V"]) -> dict[str, Array]:
        return {"logits": tilt(self.logits, bonus)}


@compiled(gives=layouts.parts)
def _log_probs(dist: Transcript) -> Float[Array, "... V"]:
    logits = jnp.where(dist._slots()[..., None], dist.logits, 0)
    return numerics.log_normalise(logits, logits.ndim - 1)[2]

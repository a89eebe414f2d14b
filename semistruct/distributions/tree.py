"""The CRF over binary trees with labelled spans."""

from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import brackets, checks
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.model import chosen, forbid, tilt
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.cky import CKY


class TreeCRF(ByRules):
    """A distribution over binary trees, as `labels[..., n, n]` with -1 where no span is.

    A tree's score adds those of its `2n - 1` labelled spans, one-word spans included.

    Args:
        spans: At `[i, j, label]`, the score of a constituent over words `i` to `j` inclusive.
            Entries with `i > j` are never read.
        lengths: The number of words. Later positions are padding.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> ss.TreeCRF(jnp.zeros((3, 3, 1)).at[1, 2].set(1.0)).argmax().tolist()
    [[0, -1, 0], [-1, 0, 0], [-1, -1, 0]]
    """

    _score_axes: ClassVar = {"spans": "n n L"}
    _structure_name = "labels"
    _structure_axes = "n n"
    _part_axes = "n n L"
    _shape_hint = "Spans with no labels need a last axis of size 1"

    spans: Float[Array, "*batch n n L"]

    def __init__(
        self,
        spans: Float[ArrayLike, "*#batch n n L"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        self._store({"spans": spans}, lengths=lengths)

    def _sizes(self) -> dict[str, int]:
        words, _, labels = self.spans.shape[-3:]
        checks.check_not_empty("spans", "label", labels)
        return {"n": words, "L": labels}

    def _choices(self) -> int:
        return self._sizes()["L"]

    def _slots(self) -> Bool[Array, "n n"]:
        return brackets.within(len(self.spans), self._length())

    def _potentials(self) -> dict[str, Array]:
        # A mask that is broadcast along the labels would keep their sum from vectorising.
        size, _, labels = self.spans.shape
        first, entry = jnp.ogrid[:size, : size * labels]
        is_span = (first * labels <= entry) & (entry < self._length() * labels)
        spans = forbid(self.spans.reshape(is_span.shape), is_span).reshape(self.spans.shape)
        return {"spans": spans}

    def _rules(self, given: Collection[str]) -> Rules:
        return CKY

    def _structure(self, derivation: Derivation) -> Int[Array, "n n"]:
        spans = derivation.uses("spans")
        return spans.place(self.spans.shape[:2], spans.indices[:2], spans.indices[2])

    def _score(self, structure: Int[Array, "n n"]) -> Float[Array, ""]:
        is_tree = brackets.is_binary_tree(structure >= 0, self._length())
        return forbid(chosen(self.spans, structure), is_tree)

    def _tilted(self, bonus: Float[Array, "n n L"]) -> dict[str, Array]:
        return {"spans": tilt(self.spans, bonus)}

    def _allowed(self, partial: Int[Array, "n n"]) -> Bool[Array, "n n L"]:
        return brackets.compatible(partial, self._choices())

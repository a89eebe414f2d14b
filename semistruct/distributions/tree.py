"""The CRF over binary trees with labelled spans."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.algorithms import cky, span_paths
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.distributions import brackets, checks
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import Decoder, at_least, chosen, forbid, tilt
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class TreeCRF(Distribution):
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
        return {"spans": at_least(spans, 1, axes=2)}

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        summed = cky.weigh(semiring, weights["spans"])
        return span_paths.total(semiring, cky.CKY, summed, self._length())

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        spans, size, length = weights["spans"], len(self.spans), self._length()
        summed = cky.weigh(chooser.semiring, spans)
        items = span_paths.items(chooser.semiring, cky.CKY, summed, length)

        def decode(token: Token) -> Array:
            return cky.backtrace(chooser, spans, summed, items, length, token)[:size, :size]

        return values.index(items["tree"], (0, length - 1)), decode

    def _score(self, structure: Int[Array, "n n"]) -> Float[Array, ""]:
        is_tree = brackets.is_binary_tree(structure >= 0, self._length())
        return forbid(chosen(self.spans, structure), is_tree)

    def _tilted(self, bonus: Float[Array, "n n L"]) -> dict[str, Array]:
        return {"spans": tilt(self.spans, bonus)}

    def _allowed(self, partial: Int[Array, "n n"]) -> Bool[Array, "n n L"]:
        return brackets.compatible(partial, self._choices())

"""The CRF over binary trees whose constituents have head words."""

from collections.abc import Collection, Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import brackets, checks, layouts, queries
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import at_least, chosen, forbid, tilt
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.lexicalised_cky import LEXICALISED_CKY


class LexicalisedTreeCRF(ByRules):
    """A distribution over headed binary trees, as `nodes[..., n, n, 2]` with -1 where no span is.

    A span has a label and then a head: the position, from 0, of the head of one of its children.
    The other child's head depends on it, so a tree is also a projective dependency tree with one
    root. A span's parts are its label and its head, so `marginals()` is `[..., n, n, L + n]`.

    Args:
        spans: At `[i, j, label]`, the score of a constituent over words `i` to `j` inclusive.
        arcs: At `[head, dependent]`, the score of that dependency. As for `DependencyCRF`,
            node 0 is the root and the words are 1 to `n`.
        heads: At `[i, j, h]` with `i <= h <= j`, a score for word `h` heading that span.
        lengths: The number of words. Later positions are padding.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> dist = ss.LexicalisedTreeCRF(jnp.zeros((2, 2, 1)), jnp.zeros((3, 3)).at[2, 1].set(1.0))
    >>> dist.argmax()[..., 1].tolist(), dist.dependencies(dist.argmax()).tolist()
    ([[0, 1], [-1, 1]], [2, 0])
    """

    _score_axes: ClassVar = {"spans": "n n L", "arcs": "n+1 n+1", "heads": "n n n"}
    _structure_name = "nodes"
    _structure_axes = "n n 2"
    _part_axes = "n n L+n"

    spans: Float[Array, "*batch n n L"]
    arcs: Float[Array, "*batch n+1 n+1"]
    heads: Float[Array, "*batch n n n"] | None

    def __init__(
        self,
        spans: Float[ArrayLike, "*#batch n n L"],
        arcs: Float[ArrayLike, "*#batch n+1 n+1"],
        *,
        heads: Float[ArrayLike, "*#batch n n n"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        self._store({"spans": spans, "arcs": arcs}, heads=heads, lengths=lengths)

    def dependencies(self, y: Int[ArrayLike, "... n n 2"]) -> Int[Array, "... n"]:
        """The dependency tree within `y`, as CoNLL-U's HEAD column with -1 at padding."""
        return _dependencies(self, self._checked(y))

    def _sizes(self) -> dict[str, int]:
        words, _, labels = self.spans.shape[-3:]
        checks.check_not_empty("spans", "label", labels)
        return {"n": words, "n+1": words + 1, "H": words, "L": labels, "L+n": labels + words}

    def _sizes_at(self, counts: Mapping[str, int]) -> dict[str, int]:
        return super()._sizes_at(counts) | {"H": counts["n"]}

    def _choices(self) -> Int[np.ndarray, " 2"]:
        return np.array([self._sizes()["L"], self._sizes()["n"]])

    def _slots(self) -> Bool[Array, "n n 2"]:
        return jnp.stack([brackets.within(len(self.spans), self._length())] * 2, 2)

    def _potentials(self) -> dict[str, Array]:
        size, is_span = len(self.spans), self._slots()[..., :1]
        is_word = jnp.arange(size) < self._length()
        is_arc = is_word[:, None] & is_word & ~jnp.eye(size, dtype=bool)
        first, last, head = jnp.ogrid[:size, :size, :size]
        is_inside = (first <= head) & (head <= last)
        heads = jnp.zeros((), self._dtype()) if self.heads is None else self.heads
        return {
            "spans": forbid(self.spans, is_span),
            "arcs": forbid(self.arcs[1:, 1:], is_arc),
            "root": forbid(self.arcs[0, 1:], is_word),
            "heads": forbid(heads, is_span & is_inside),
            "outside": ~is_inside,
        }

    def _rules(self, given: Collection[str]) -> Rules:
        return LEXICALISED_CKY

    def _structure(self, derivation: Derivation) -> Int[Array, "n n 2"]:
        uses, shape = map(derivation.uses, ("spans", "heads")), self.spans.shape[:2]
        return jnp.stack([used.place(shape, used.indices[:2], used.indices[2]) for used in uses], 2)

    def _score(self, structure: Int[Array, "n n 2"]) -> Float[Array, ""]:
        scores = {name: at_least(a, 1, a.ndim) for name, a in self._potentials().items()}
        labels, heads = jnp.moveaxis(at_least(structure, 1, axes=2, fill=-1), 2, 0)
        present, (left, right) = heads >= 0, _heads_of_children(heads)
        first, last = jnp.ogrid[: len(heads), : len(heads)]
        is_inherited = jnp.where(first == last, heads == first, (heads == left) | (heads == right))
        is_tree = brackets.is_binary_tree(present, self._length())
        is_tree &= jnp.all(present == (labels >= 0)) & jnp.all(is_inherited | ~present)
        arcs = scores["arcs"][heads, left + right - heads].sum(where=present & (first < last))
        root = scores["root"][heads[0, self._length() - 1]]
        score = chosen(scores["spans"], labels) + chosen(scores["heads"], heads) + arcs + root
        return forbid(score, is_tree)

    def _parts(self, structure: Int[Array, "n n 2"]) -> Bool[Array, "n n L+n"]:
        kinds = enumerate(self._choices())
        return jnp.concatenate([structure[..., [i]] == jnp.arange(count) for i, count in kinds], 2)

    def _tilted(self, bonus: Float[Array, "n n L+n"]) -> dict[str, Array]:
        on_labels, on_heads = jnp.split(bonus, [self._sizes()["L"]], 2)
        return {"spans": tilt(self.spans, on_labels), "heads": tilt(self.heads, on_heads)}

    def _allowed(self, partial: Int[Array, "n n 2"]) -> Bool[Array, "n n L+n"]:
        kinds = enumerate(self._choices())
        return jnp.concatenate(
            [brackets.compatible(partial[..., i], count) for i, count in kinds], 2
        )


def _heads_of_children(heads: Int[Array, "n n"]) -> tuple[Int[Array, "n n"], Int[Array, "n n"]]:
    first, last = jnp.ogrid[: len(heads), : len(heads)]
    split = brackets.splits(heads >= 0)
    return heads[first, split], heads[split + 1, last]


@compiled(layouts.structure, gives="n")
def _dependencies(dist: LexicalisedTreeCRF, y: Int[Array, "... n n 2"]) -> Int[Array, "... n"]:
    def of_one(_: LexicalisedTreeCRF, nodes: Array) -> Array:
        heads = at_least(nodes[..., 1], 1, axes=2)
        dependents = jnp.add(*_heads_of_children(heads)) - heads
        dependents = jnp.where(jnp.triu(heads >= 0, 1), dependents, len(heads))
        unattached = jnp.minimum(jnp.diagonal(heads), 0)
        return unattached.at[dependents].set(heads + 1, mode="drop")[: len(nodes)]

    return queries.each_structure(dist, of_one, y)

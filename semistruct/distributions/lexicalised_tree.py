"""The CRF over binary trees whose constituents have head words."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.algorithms import lexicalised_cky
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.lexicalised_cky import HeadedSpans
from semistruct.distributions import brackets, checks, queries
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import Decoder, at_least, chosen, forbid, tilt
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class LexicalisedTreeCRF(Distribution):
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
        return {"n": words, "n+1": words + 1, "L": labels, "L+n": labels + words}

    def _choices(self) -> Int[np.ndarray, " 2"]:
        return np.array([self._sizes()["L"], self._sizes()["n"]])

    def _slots(self) -> Bool[Array, "n n 2"]:
        return jnp.stack([brackets.within(len(self.spans), self._length())] * 2, 2)

    def _potentials(self) -> dict[str, Array]:
        size, is_span = len(self.spans), self._slots()[..., :1]
        is_word = jnp.arange(size) < self._length()
        is_arc = is_word[:, None] & is_word & ~jnp.eye(size, dtype=bool)
        potentials = {
            "spans": at_least(forbid(self.spans, is_span), 1, axes=2),
            "arcs": at_least(forbid(self.arcs[1:, 1:], is_arc), 1, axes=2),
            "root": at_least(forbid(self.arcs[0, 1:], is_word), 1),
        }
        if self.heads is not None:
            first, last, head = jnp.ogrid[:size, :size, :size]
            is_read = is_span & (first <= head) & (head <= last)
            potentials["heads"] = at_least(forbid(self.heads, is_read), 1, axes=3)
        return potentials

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        lifted = HeadedSpans(**weights)
        chart = lexicalised_cky.inside(semiring, lifted)
        return lexicalised_cky.total(semiring, lifted, chart, self._length())

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        lifted, size, length = HeadedSpans(**weights), len(self.spans), self._length()
        chart = lexicalised_cky.inside(chooser.semiring, lifted)

        def decode(token: Token) -> Array:
            return lexicalised_cky.backtrace(chooser, lifted, chart, length, token)[:size, :size]

        return lexicalised_cky.total(chooser.semiring, lifted, chart, length), decode

    def _score(self, structure: Int[Array, "n n 2"]) -> Float[Array, ""]:
        scores = HeadedSpans(**self._potentials())
        labels, heads = jnp.moveaxis(at_least(structure, 1, axes=2, fill=-1), 2, 0)
        present, (left, right) = heads >= 0, _heads_of_children(heads)
        first, last = jnp.ogrid[: len(heads), : len(heads)]
        is_inherited = jnp.where(first == last, heads == first, (heads == left) | (heads == right))
        is_tree = brackets.is_binary_tree(present, self._length())
        is_tree &= jnp.all(present == (labels >= 0)) & jnp.all(is_inherited | ~present)
        arcs = scores.arcs[heads, left + right - heads].sum(where=present & (first < last))
        score = chosen(scores.spans, labels) + arcs + scores.root[heads[0, self._length() - 1]]
        return forbid(score + (0 if scores.heads is None else chosen(scores.heads, heads)), is_tree)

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


@jax.jit
def _dependencies(dist: LexicalisedTreeCRF, y: Int[Array, "... n n 2"]) -> Int[Array, "... n"]:
    def of_one(_: LexicalisedTreeCRF, nodes: Array) -> Array:
        heads = at_least(nodes[..., 1], 1, axes=2)
        dependents = jnp.add(*_heads_of_children(heads)) - heads
        dependents = jnp.where(jnp.triu(heads >= 0, 1), dependents, len(heads))
        unattached = jnp.minimum(jnp.diagonal(heads), 0)
        return unattached.at[dependents].set(heads + 1, mode="drop")[: len(nodes)]

    return queries.each_structure(dist, of_one, y)

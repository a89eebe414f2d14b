"""The CRF over dependency trees."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.algorithms import eisner, reachability, span_paths, spanning
from semistruct.algorithms.choosers import Best, Chooser, Ranked, Token
from semistruct.algorithms.spanning import Graph
from semistruct.distributions import checks, heads
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import UNKNOWN, Decoder, agrees, at_least, forbid, tilt
from semistruct.semirings import numerics, values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value


class DependencyCRF(Distribution):
    """A distribution over dependency trees, as `heads[..., n]`, like CoNLL-U's HEAD column.

    Args:
        arcs: At `[head, dependent]`, the score of that arc. Node 0 is the root and the words
            are 1 to `n`. The diagonal and column 0 are never read.
        lengths: The number of words, without the root. Later nodes are padding.
        projective: Whether arcs may not cross.
        single_root: Whether the root has exactly one dependent.
        siblings: At `[head, dependent, sibling]`, a score for `sibling` being the head's next
            dependent on the way from `dependent` to the head. It is read only where `sibling`
            lies between the two, and needs projective trees.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> ss.DependencyCRF(jnp.zeros((4, 4)).at[2, 1].set(1.0).at[2, 3].set(1.0)).argmax().tolist()
    [2, 0, 2]
    """

    _score_axes: ClassVar = {"arcs": "n+1 n+1", "siblings": "n+1 n+1 n+1"}
    _options = ("projective", "single_root")
    _structure_name = "heads"
    _structure_axes = "n"
    _part_axes = "n+1 n+1"
    _shape_hint = (
        "Arcs have a row and a column for the root, node 0, but heads and lengths cover the words "
        "alone. Arcs with labels need LabelledDependencyCRF"
    )

    arcs: Float[Array, "*batch n+1 n+1"]
    siblings: Float[Array, "*batch n+1 n+1 n+1"] | None
    projective: bool
    single_root: bool

    def __init__(
        self,
        arcs: Float[ArrayLike, "*#batch n+1 n+1"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        projective: bool = True,
        single_root: bool = True,
        siblings: Float[ArrayLike, "*#batch n+1 n+1 n+1"] | None = None,
    ) -> None:
        if siblings is not None and not projective:
            raise IntractableError(
                "siblings needs projective=True: second order with crossing arcs is NP-hard"
            )
        options = {"projective": bool(projective), "single_root": bool(single_root)}
        self._store({"arcs": arcs}, siblings=siblings, lengths=lengths, **options)

    def _sizes(self) -> dict[str, int]:
        nodes = self.arcs.shape[-len(self._axes()["arcs"])]
        checks.check_not_empty("arcs", "node, the root", nodes)
        return {"n": nodes - 1, "n+1": nodes}

    def _choices(self) -> Any:
        return self._sizes()["n+1"]

    def _slots(self) -> Bool[Array, "n ..."]:
        return jnp.arange(len(self.arcs) - 1) < self._length()

    def _check_comparable(self, other: Self) -> None:
        """Only in Eisner's algorithm is the root rule a weight, so that it may differ."""
        for option in ["projective"] if self.projective else self._options:
            if (ours := vars(self)[option]) != vars(other)[option]:
                raise ValueError(f"q must have {option}={ours} too")

    def _is_arc(self, size: int) -> Bool[Array, "size size"]:
        head, dependent = jnp.ogrid[:size, :size]
        is_real = jnp.maximum(head, dependent) <= self._length()
        return (head != dependent) & (dependent > 0) & is_real

    def _graph(self) -> Graph:
        """The arcs that some tree has. A huge score on any other would cost the rest precision."""
        arcs = at_least(self.arcs, 2, axes=2)
        complete = Graph(self._is_arc(len(arcs)), self._length(), self.single_root)
        allowed = complete.usable & jnp.any(arcs != -jnp.inf, tuple(range(2, arcs.ndim)))
        usable = lax.cond(
            numerics.anywhere(allowed != complete.usable),
            lambda: reachability.usable_arcs(allowed, complete.is_word, self.single_root),
            lambda: allowed,
        )
        return complete._replace(usable=usable)

    def _potentials(self) -> dict[str, Array]:
        if not self.projective:
            arcs = at_least(self.arcs, 2, axes=2)
            return {"arcs": values.select(self._graph().usable, arcs, -jnp.inf)}
        size = len(self.arcs)
        potentials = {"arcs": values.select(self._is_arc(size), self.arcs, -jnp.inf)}
        if self.single_root:
            potentials["right"] = eisner.single_root(size, self._length())
        if self.siblings is not None:
            head, dependent, sibling = jnp.ogrid[:size, :size, :size]
            is_read = self._is_arc(size)[..., None] & heads.is_between(sibling, head, dependent)
            is_read &= (head > 0) | (not self.single_root)
            potentials["siblings"] = jnp.where(is_read, self.siblings, 0)
        return potentials

    def _labelled_arcs(self) -> Float[Array, "nodes nodes labels"]:
        """The potentials of non-projective trees, with one label if they have none."""
        return jnp.atleast_3d(self._potentials()["arcs"])

    def _evaluate(self, semiring: Semiring) -> Any:
        if self.projective or type(semiring) is not Log:
            return super()._evaluate(semiring)
        # `lower` would take a log Z that has overflowed for an empty set, and drop its marginals.
        return self._or_empty(semiring, self._total(semiring, self._weights(semiring)))

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        if not self.projective:
            return spanning.total(semiring, weights["arcs"], self._labelled_arcs(), self._graph())
        return span_paths.total(semiring, *eisner.weigh(semiring, **weights), self._length() + 1)

    def _arc_decoder(
        self, chooser: Chooser, weights: dict[str, Value]
    ) -> tuple[Value, Callable[[Token], tuple[Int[Array, " n"], Token]]]:
        """For projective trees: `_decoder`, with the token that is left for each head's arc."""
        (recurrence, tables), length = eisner.weigh(chooser.semiring, **weights), self._length()
        items = span_paths.items(chooser.semiring, recurrence, tables, length + 1)
        decode = partial(eisner.backtrace, chooser, recurrence, tables, items, length)
        return values.index(items[recurrence.goal], (0, length)), decode

    def _spanning_decoder(self, chooser: Chooser) -> tuple[Value, Decoder]:
        """For non-projective trees: `_decoder`, with each word's head and then its label."""
        arcs, graph, n = self._labelled_arcs(), self._graph(), len(self.arcs) - 1
        if isinstance(chooser, Ranked):
            tree, labels, scores = spanning.k_best(arcs, graph, chooser.semiring.k)
            return scores, lambda rank: jnp.stack([tree[rank], labels[rank]], 1)[:n]
        summed, words = chooser.semiring.sum(arcs, 2), jnp.arange(1, len(arcs))

        def decode(key: Token) -> Array:
            if isinstance(chooser, Best):
                tree = spanning.best(summed, graph)[0]
                labels = arcs[tree, words].argmax(1)
            else:
                for_heads, for_labels = jax.random.split(key)
                tree = spanning.sample(summed, graph, for_heads)
                options = jax.nn.log_softmax(arcs[tree, words])
                labels = jax.random.categorical(for_labels, options)
            return jnp.stack([tree, jnp.where(tree < 0, -1, labels).astype(tree.dtype)], 1)[:n]

        # The trees are -1 already where there are none, so any finite total will do.
        return jnp.zeros((), arcs.dtype), decode

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        if not self.projective:
            total, labelled = self._spanning_decoder(chooser)
            return total, lambda token: labelled(token)[:, 0]
        total, decode = self._arc_decoder(chooser, weights)
        return total, lambda token: decode(token)[0][: len(self.arcs) - 1]

    def _tree_score(self, tree: Int[Array, " n"]) -> Float[Array, ""]:
        """What `tree` scores apart from its arcs: `-inf` unless it is a tree of this kind."""
        words = jnp.arange(1, len(tree) + 1)
        is_word = words <= self._length()
        is_tree = heads.all_reach_root(tree) & jnp.all((tree >= 0) == is_word)
        is_tree &= jnp.all(tree <= self._length())
        if self.projective:
            is_tree &= heads.is_projective(tree)
        if self.single_root:
            is_tree &= jnp.sum(tree == 0) == 1
        if self.siblings is None:
            return forbid(jnp.zeros((), self._dtype()), is_tree)
        inner = heads.inner_siblings(tree)
        return forbid(self.siblings[tree, words, inner].sum(where=is_word & (inner > 0)), is_tree)

    def _score(self, structure: Int[Array, "n ..."]) -> Float[Array, ""]:
        rest = self._tree_score(structure)
        return forbid(self.arcs.sum(where=self._parts(structure)) + rest, rest != -jnp.inf)

    def _parts(self, structure: Int[Array, "n ..."]) -> Bool[Array, "n+1 n+1 ..."]:
        return heads.to_arcs(structure)

    def _tilted(self, bonus: Float[Array, "n+1 n+1 ..."]) -> dict[str, Array]:
        return {"arcs": tilt(self.arcs, bonus)}

    def _allowed(self, partial: Int[Array, "n ..."]) -> Bool[Array, "n+1 n+1 ..."]:
        return agrees(jnp.pad(partial, (1, 0), constant_values=UNKNOWN), len(self.arcs)).T

    def _max_marginals(self) -> Float[Array, "n+1 n+1 ..."]:
        if self.projective:
            return super()._max_marginals()
        size = len(self.arcs)
        return spanning.max_marginals(self._potentials()["arcs"], self._graph())[:size, :size]

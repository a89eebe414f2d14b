"""The CRF over dependency trees."""

from collections.abc import Collection
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import checks, heads, layouts, queries
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import UNKNOWN, agrees, at_least, forbid, tilt
from semistruct.engines import spanning_trees as spanning
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.decoding.requests import Request
from semistruct.engines.portable.tensors import Tensor, summed
from semistruct.engines.rules.program import Rules
from semistruct.engines.spanning import mean_field, reachability
from semistruct.engines.spanning_trees import Graph
from semistruct.recurrences.eisner import FIRST_ORDER, SECOND_ORDER
from semistruct.semirings import numerics, values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value

_CUBE = "n+1 n+1 n+1"


class DependencyCRF(ByRules):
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

    _score_axes: ClassVar = {"arcs": "n+1 n+1", "siblings": _CUBE}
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
                "siblings needs projective=True: second order with crossing arcs is NP-hard. "
                "For an approximation, see DependencyCRF.mean_field"
            )
        options = {"projective": bool(projective), "single_root": bool(single_root)}
        self._store({"arcs": arcs}, siblings=siblings, lengths=lengths, **options)

    def mean_field(
        self,
        *,
        siblings: Float[ArrayLike, "*#batch n+1 n+1 n+1"] | None = None,
        grandparents: Float[ArrayLike, "*#batch n+1 n+1 n+1"] | None = None,
        iterations: int = 3,
    ) -> Self:
        """A first-order approximation to this distribution with scores on pairs of arcs added.

        It is by mean-field inference (Wang and Tu, 2020), and is differentiable. The result's
        methods are exact for its own arcs, so its log Z is not that of the second-order model.
        Arcs alone cannot forbid a pair: for a score of `-inf`, the less likely of the two arcs is
        forbidden altogether, which may leave no tree.

        Args:
            siblings: At `[head, dependent, sibling]`, a score for two words having that head.
                Unlike the constructor's, it counts for all such pairs, adjacent or not, and in
                both orders.
            grandparents: At `[head, dependent, grandparent]`, a score for the path from
                `grandparent` through `head` to `dependent`.
            iterations: How often the beliefs about each word's head are updated.

        >>> import jax.numpy as jnp
        >>> import semistruct as ss
        >>> dist = ss.DependencyCRF(jnp.zeros((4, 4)), projective=False)
        >>> dist.mean_field(siblings=jnp.zeros((4, 4, 4)).at[3, 1, 2].set(2.0)).argmax().tolist()
        [3, 3, 0]
        """
        given = {"siblings": siblings, "grandparents": grandparents}
        cubes = {n: self._as_extra(n, c, _CUBE) for n, c in given.items() if c is not None}
        if not cubes:
            raise ValueError("mean_field needs scores on pairs of arcs: siblings= or grandparents=")
        if self.siblings is not None:
            raise ValueError("mean_field needs a distribution that has no siblings of its own")
        batches = {name: cube.shape[:-3] for name, cube in cubes.items()}
        checks.broadcast_batches({"the distribution": self.batch_shape} | batches)
        return self._replace(
            **_mean_field(self, cubes, checks.as_iterations("iterations", iterations))
        )

    def _sizes(self) -> dict[str, int]:
        nodes = self.arcs.shape[-len(self._axes()["arcs"])]
        checks.check_not_empty("arcs", "node, the root", nodes)
        return {"n": nodes - 1, "n+1": nodes, "L": 1}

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

    def _usable(self, graph: Graph) -> Float[Array, "nodes nodes labels"]:
        return jnp.atleast_3d(values.select(graph.usable, at_least(self.arcs, 2, axes=2), -jnp.inf))

    def _unlabelled(self) -> Float[Array, "nodes nodes"]:
        """The log-weight of each arc that some tree has, with any label."""
        return Log().sum(self._usable(self._graph()), 2)

    def _potentials(self) -> dict[str, Array]:
        if not self.projective:
            return {"arcs": self._usable(self._graph())}
        size = len(self.arcs)
        potentials = {
            "arcs": jnp.atleast_3d(values.select(self._is_arc(size), self.arcs, -jnp.inf))
        }
        if self.single_root:
            first, last = jnp.ogrid[:size, :size]
            potentials["reach"] = (first > 0) | (last == self._length())
            potentials["several"] = jnp.arange(size) > 0
        if self.siblings is not None:
            head, dependent, sibling = jnp.ogrid[:size, :size, :size]
            is_read = self._is_arc(size)[..., None] & heads.is_between(sibling, head, dependent)
            is_read &= (head > 0) | (not self.single_root)
            potentials["siblings"] = jnp.where(is_read, self.siblings, 0)
        return potentials

    def _rules(self, given: Collection[str]) -> Rules:
        return SECOND_ORDER if "siblings" in given else FIRST_ORDER

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        if self.projective:
            return super()._total(semiring, weights)
        arcs = summed(
            semiring, Tensor(weights["arcs"], ("head", "word", "label")), ["head", "word"]
        )
        graph = self._graph()
        return spanning.total(semiring, arcs.value, self._usable(graph), graph)

    def _engine(self, semiring: Semiring) -> str:
        return super()._engine(semiring) if self.projective else "spanning trees"

    def _evaluate(self, semiring: Semiring) -> Any:
        if self.projective:
            return super()._evaluate(semiring)
        total = self._or_empty(semiring, self._total(semiring, self._weights(semiring)))
        return spanning.lowered(semiring, total)

    def _decode(self, request: Request) -> tuple[Int[Array, "size n ..."], Float[Array, " size"]]:
        if self.projective:
            return super()._decode(request)
        graph = self._graph()
        *tree, scores = spanning.decode(self._usable(graph), graph, request)
        return self._tree(*tree)[:, : len(self.arcs) - 1], scores

    def _structure(self, derivation: Derivation) -> Int[Array, "n ..."]:
        arcs = derivation.uses("arcs")
        head, word, label = arcs.indices
        return self._tree(*(arcs.place([len(self.arcs) - 1], [word - 1], x) for x in (head, label)))

    def _tree(self, heads: Int[Array, "... n"], labels: Int[Array, "... n"]) -> Int[Array, "... n"]:
        """The structure with these heads, and these labels if it has any."""
        return heads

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
        graph, size = self._graph(), len(self.arcs)
        return spanning.max_marginals(self._usable(graph)[..., 0], graph)[:size, :size]


@compiled(_CUBE, gives=layouts.scores, static=2)
def _mean_field(dist: DependencyCRF, cubes: dict[str, Array], iterations: int) -> dict[str, Array]:
    def of_one(example: DependencyCRF, cubes: dict[str, Array]) -> dict[str, Array]:
        wide, size = {name: at_least(c, 2, axes=3) for name, c in cubes.items()}, len(example.arcs)
        pairs = wide.get("siblings"), wide.get("grandparents")
        gains = mean_field.from_cubes(
            example._unlabelled(), example.single_root, *pairs, iterations
        )[:size, :size]
        return example._tilted(jnp.expand_dims(gains, [*range(2, example.arcs.ndim)]))

    return queries.each(dist, of_one, queries.batched(cubes, dict.fromkeys(cubes, _CUBE)))

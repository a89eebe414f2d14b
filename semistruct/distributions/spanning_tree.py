"""The CRF over the spanning trees of an undirected graph."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.base import Distribution
from semistruct.distributions.dependency import DependencyCRF
from semistruct.distributions.shared.model import agrees, at_least, forbid, tilt
from semistruct.engines.decoding.requests import Request
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class SpanningTreeCRF(Distribution):
    """A distribution over undirected trees that join all the nodes, as `parents[..., n]`.

    A node's parent is its neighbour on the way to node 0, whose own slot is -1. The parts are
    the edges `[i, j]` with `i < j`.

    Args:
        edges: At `[i, j]` with `i < j`, the score of that edge. The other entries are never read.
        arcs: At `[parent, child]`, an extra score for the edge when it points that way.
        lengths: The number of nodes. Later ones are padding.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> ss.SpanningTreeCRF(jnp.zeros((3, 3)).at[0, 1].set(-1.0)).argmax().tolist()
    [-1, 2, 0]
    """

    _score_axes: ClassVar = {"edges": "n n", "arcs": "n n"}
    _structure_name = "parents"
    _structure_axes = "n"
    _part_axes = "n n"

    edges: Float[Array, "*batch n n"]
    arcs: Float[Array, "*batch n n"] | None

    def __init__(
        self,
        edges: Float[ArrayLike, "*#batch n n"],
        *,
        arcs: Float[ArrayLike, "*#batch n n"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        self._store({"edges": edges}, arcs=arcs, lengths=lengths)

    def _sizes(self) -> dict[str, int]:
        return {"n": self.edges.shape[-2]}

    def _choices(self) -> int:
        return self._sizes()["n"]

    def _slots(self) -> Bool[Array, " n"]:
        nodes = jnp.arange(len(self.edges))
        return (nodes > 0) & (nodes < self._length())

    def _is_empty(self) -> Bool[Array, ""]:
        return self._length() <= 1

    def _may_pad(self) -> bool:
        return True

    def _engine(self, semiring: Semiring) -> str:
        return "spanning trees"

    def _directed(self) -> DependencyCRF:
        """Each undirected tree hangs from node 0 in just one way."""
        arcs = tilt(self.arcs, jnp.where(_is_edge(len(self.edges)), self.edges, self.edges.T))
        words = jnp.maximum(self._length() - 1, 0)
        return DependencyCRF(
            at_least(arcs, 1, 2), lengths=words, projective=False, single_root=False
        )

    def _potentials(self) -> dict[str, Array]:
        return self._directed()._potentials()

    def _evaluate(self, semiring: Semiring) -> Any:
        return self._directed()._evaluate(semiring)

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        return self._directed()._total(semiring, weights)

    def _decode(self, request: Request) -> tuple[Int[Array, "size n"], Float[Array, " size"]]:
        heads, scores = self._directed()._decode(request)
        return jnp.pad(heads, [(0, 0), (1, 0)])[:, : len(self.edges)], scores

    def _score(self, structure: Int[Array, " n"]) -> Float[Array, ""]:
        return self._directed()._score(structure[1:])

    def _parts(self, structure: Int[Array, " n"]) -> Bool[Array, "n n"]:
        arcs = super()._parts(structure)
        return (arcs | arcs.T) & _is_edge(len(arcs))

    def _tilted(self, bonus: Float[Array, "n n"]) -> dict[str, Array]:
        return {"edges": tilt(self.edges, bonus)}

    def _conditioned(self, partial: Int[Array, " n"], is_possible: Array) -> dict[str, Array]:
        allowed = agrees(partial, self._choices()).T & is_possible
        return {"arcs": tilt(self.arcs, forbid(self._no_bonus(), allowed))}

    def _max_marginals(self) -> Float[Array, "n n"]:
        size = len(self.edges)
        directed = self._directed()._max_marginals()[:size, :size]
        return forbid(jnp.maximum(directed, directed.T), _is_edge(size))


def _is_edge(size: int) -> Bool[Array, "size size"]:
    return jnp.triu(jnp.ones((size, size), bool), 1)

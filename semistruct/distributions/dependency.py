"""The CRF over dependency trees."""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.algorithms import eisner, span_gradient, span_rules
from semistruct.algorithms.choosers import Chooser
from semistruct.distributions import brackets, checks
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import UNKNOWN, Decoder, agrees, forbid
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class DependencyCRF(Distribution):
    """A distribution over dependency trees, as `heads[..., n]`, like CoNLL-U's HEAD column.

    Args:
        arcs: At `[head, dependent]`, the score of that arc. Node 0 is the root and the words
            are 1 to `n`. The diagonal and column 0 are never read.
        lengths: The number of words, without the root. Later nodes are padding.
        projective: Whether arcs may not cross. It must be true.
        single_root: Whether the root has exactly one dependent.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> ss.DependencyCRF(jnp.zeros((4, 4)).at[2, 1].set(1.0).at[2, 3].set(1.0)).argmax().tolist()
    [2, 0, 2]
    """

    _score_axes: ClassVar = {"arcs": "n+1 n+1"}
    _options = ("projective", "single_root")
    _structure_name = "heads"
    _structure_axes = "n"

    arcs: Float[Array, "*batch n+1 n+1"]
    projective: bool
    single_root: bool

    def __init__(
        self,
        arcs: Float[ArrayLike, "*#batch n+1 n+1"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        projective: bool = True,
        single_root: bool = True,
    ) -> None:
        if not projective:
            raise NotImplementedError("DependencyCRF has projective trees only")
        self._store({"arcs": arcs}, lengths=lengths, projective=True, single_root=bool(single_root))

    def _sizes(self) -> dict[str, int]:
        nodes = self.arcs.shape[-2]
        checks.check_not_empty("arcs", "node, the root", nodes)
        return {"n": nodes - 1, "n+1": nodes}

    def _choices(self) -> int:
        return self._sizes()["n+1"]

    def _slots(self) -> Bool[Array, " n"]:
        return jnp.arange(len(self.arcs) - 1) < self._length()

    def _potentials(self) -> dict[str, Array]:
        size, length = len(self.arcs), self._length()
        head, dependent = jnp.ogrid[:size, :size]
        is_arc = (head != dependent) & (dependent > 0) & (jnp.maximum(head, dependent) <= length)
        root_rule = {"right": eisner.single_root(size, length)} if self.single_root else {}
        return {"arcs": forbid(self.arcs, is_arc)} | root_rule

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        tables = eisner.weigh(**weights)
        return span_gradient.evaluate(semiring, eisner.EISNER, tables, self._length() + 1)

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        tables, length = eisner.weigh(**weights), self._length()
        charts = span_rules.inside(chooser.semiring, eisner.EISNER, tables)
        decode = partial(eisner.backtrace, chooser, tables, charts, length)
        return span_rules.total(eisner.EISNER, charts, length + 1), decode

    def _score(self, structure: Int[Array, " n"]) -> Float[Array, ""]:
        arcs = self._parts(structure)
        is_tree = _all_reach_root(structure) & jnp.all((structure >= 0) == self._slots())
        # Arcs cross just when the stretches of gaps between words that they cover do.
        gaps = jnp.triu(arcs | arcs.T, 1)[:-1, 1:]
        is_tree &= ~jnp.any(gaps & brackets.crossing(gaps))
        if self.single_root:
            is_tree &= arcs[0].sum() == 1
        return forbid(self._potentials()["arcs"].sum(where=arcs), is_tree)

    def _parts(self, structure: Int[Array, " n"]) -> Bool[Array, "n+1 n+1"]:
        return super()._parts(jnp.pad(structure, (1, 0), constant_values=-1)).T

    def _marginals(self) -> Float[Array, "n+1 n+1"]:
        return self._gradient(arcs=self.arcs)["arcs"]

    def _conditioned(self, partial: Int[Array, " n"]) -> dict[str, Array]:
        heads = jnp.pad(partial, (1, 0), constant_values=UNKNOWN)
        return {"arcs": forbid(self.arcs, agrees(heads, self._choices()).T)}


def _all_reach_root(heads: Int[Array, " n"]) -> Bool[Array, ""]:
    """Whether there is no cycle. Each round doubles the distance to every node's ancestor."""
    ancestors = jnp.pad(jnp.maximum(heads, 0), (1, 0))
    for _ in range(len(heads).bit_length()):
        ancestors = ancestors[ancestors]
    return jnp.all(ancestors == 0)

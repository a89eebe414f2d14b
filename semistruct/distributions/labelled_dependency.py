"""The CRF over dependency trees with labelled arcs."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semistruct.distributions.dependency import DependencyCRF
from semistruct.distributions.shared import checks
from semistruct.distributions.shared.model import UNKNOWN, agrees, forbid
from semistruct.semirings import numerics, values


class LabelledDependencyCRF(DependencyCRF):
    """A distribution over labelled trees, as `tree[..., n, 2]`: each word's head, then its label.

    It takes the arguments of `DependencyCRF`, with `arcs[..., head, dependent, label]`. The labels
    are summed out once, before the recurrence runs.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> ss.LabelledDependencyCRF(jnp.zeros((3, 3, 5)).at[2, 1, 4].set(1.0)).argmax().tolist()
    [[2, 4], [0, 0]]
    """

    _score_axes: ClassVar = DependencyCRF._score_axes | {"arcs": "n+1 n+1 L"}
    _structure_name = "tree"
    _structure_axes = "n 2"
    _part_axes = "n+1 n+1 L"
    _shape_hint = DependencyCRF._shape_hint.partition(". ")[0]

    def _sizes(self) -> dict[str, int]:
        checks.check_not_empty("arcs", "label", self.arcs.shape[-1])
        return super()._sizes() | {"L": self.arcs.shape[-1]}

    def _choices(self) -> Int[np.ndarray, " 2"]:
        return np.array(self.arcs.shape[-2:])

    def _slots(self) -> Bool[Array, "n 2"]:
        return jnp.stack([super()._slots()] * 2, 1)

    def _tree(
        self, heads: Int[Array, "... n"], labels: Int[Array, "... n"]
    ) -> Int[Array, "... n 2"]:
        return jnp.stack([heads, labels], -1)

    def _tree_score(self, tree: Int[Array, "n 2"]) -> Float[Array, ""]:
        return forbid(super()._tree_score(tree[:, 0]), jnp.all((tree >= 0) == self._slots()))

    def _parts(self, structure: Int[Array, "n 2"]) -> Bool[Array, "n+1 n+1 L"]:
        labels = jnp.pad(structure[:, 1], (1, 0))[:, None] == jnp.arange(self.arcs.shape[2])
        return super()._parts(structure[:, 0])[..., None] & labels

    def _allowed(self, partial: Int[Array, "n 2"]) -> Bool[Array, "n+1 n+1 L"]:
        labels = jnp.pad(partial[:, 1], (1, 0), constant_values=UNKNOWN)
        return super()._allowed(partial[:, 0])[..., None] & agrees(labels, self.arcs.shape[2])

    def _max_marginals(self) -> Float[Array, "n+1 n+1 L"]:
        arcs = values.select(self._is_arc(len(self.arcs)), self.arcs, -jnp.inf)
        best = numerics.maximum(arcs, 2)
        unlabelled = DependencyCRF._unflatten(
            (self.projective, self.single_root), [best, self.siblings, self.lengths]
        )
        return unlabelled._max_marginals()[..., None] + numerics.shifted(arcs, best, 2)

"""The distribution over an automaton's paths."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from semistruct.distributions.shared.arcs import ARC_WORK, Arcs, spelt
from semistruct.distributions.shared.model import ANY, UNKNOWN, forbid, tilt
from semistruct.engines.decoding.proofs import Proof
from semistruct.engines.decoding.requests import Request
from semistruct.engines.graphs.order import longest_paths
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.automata import PATHS
from semistruct.semirings import values


class AutomatonPaths(Arcs):
    """What `Automaton.paths` gives: a `Distribution` over paths from the start to a final state.

    A structure is `counts[..., E]`, how often the path takes each arc, and -1 throughout where
    there is no path. `marginals()` has the same form.
    """

    _structure_name = "counts"
    _structure_axes = _part_axes = "E"
    _cycle_name, _part_weight = "the cycle", "step"

    def labels_of(self, y: Int[ArrayLike, "... E"]) -> Any:
        """The labels that a path reads, as a list, or None if `y` is no path. It cannot be traced.

        With leading axes, it is a nested list of those.
        """
        return self._along(y, self.labels)

    def outputs_of(self, y: Int[ArrayLike, "... E"]) -> Any:
        """As `labels_of`, for what the path writes. An acceptor writes what it reads."""
        return self._along(y, self._written)

    def _along(self, y: Any, labels: Int[Array, "*batch E"]) -> Any:
        def of_one(counts: np.ndarray, source: Any, target: Any, start: Any, own: Any) -> Any:
            arcs = _in_order(counts, source, target, int(start[0]))
            return None if arcs is None else own[arcs]

        return spelt(
            of_one, self._checked(y), self.source, self.target, self.start[..., None], labels
        )

    def max_marginals(self) -> Float[Array, "*batch E"]:
        """For each arc, the best score of a path that takes it, or `-inf` if none does."""
        self._check_acyclic("max-marginals")
        return super().max_marginals()

    def mbr(self) -> Int[Array, "*batch E"]:
        """The possible path of minimum Bayes risk: the fewest wrong arcs, on average."""
        self._check_acyclic("the path of least risk")
        return super().mbr()

    def sample(self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact, independent samples, with `sample_shape` in front of the batch axes."""
        self._check_acyclic("samples")
        return super().sample(key, sample_shape)

    def _checked(self, y: Any, is_partial: bool = False) -> Int[Array, "... E"]:
        if is_partial:
            self._check_acyclic("the paths that agree with some counts")
        return super()._checked(y, is_partial)

    @property
    def _most_uses(self) -> int | None:  # type: ignore[override]
        return None if self._block_sizes else 1

    def _choices(self) -> int:
        return np.iinfo(np.int32).max if self._block_sizes else 2

    def _work(self, sizes: Mapping[str, int]) -> int:
        return ARC_WORK * (sizes["E"] + sizes["S"])

    def _rules(self, given: Collection[str]) -> Rules:
        return PATHS

    def _is_step(self) -> Bool[Array, " E"]:
        return np.ones(self.scores.shape[-1], bool)  # type: ignore[return-value]

    def _slots(self) -> Bool[Array, " E"]:
        return self._is_real("_arc_count")

    def _parts(self, structure: Int[Array, " E"]) -> Int[Array, " E"]:
        return jnp.maximum(structure, 0)

    def _tilted(self, bonus: Float[Array, " E"]) -> dict[str, Array]:
        return {"scores": tilt(self.scores, bonus)}

    def _structure(self, derivation: Proof) -> Int[Array, " E"]:
        return derivation.uses("step").counts(self.scores.shape)

    def _decode(self, request: Request) -> tuple[Int[Array, "count E"], Float[Array, " count"]]:
        if not self._block_sizes:
            return super()._decode(request)
        # A step of a closure stands for many arcs, so the derivation does not show them.
        uses, best = self._best_uses()
        return values.index((uses["arc"], best), None)

    def _score(self, structure: Int[Array, " E"]) -> Float[Array, ""]:
        """A path leaves each state as often as it arrives, but for the one where it stops."""
        counts, weights = self._parts(structure), self._potentials()
        is_start, is_used = jnp.arange(len(self.final)) == self.start, counts > 0
        stops = is_start.astype(jnp.int32).at[self.target].add(counts).at[self.source].add(-counts)
        is_path = jnp.all(stops >= 0) & jnp.all((structure >= 0) | ~self._slots())
        # A cycle that is apart from the path would pass that test too.
        if self._block_sizes:
            is_met = longest_paths(self.source, self.target, is_used, is_start)[0] >= 0
        else:
            is_met = self._order[:, 0] >= 0
        arcs = jnp.where(is_used, weights["arc"], 0) * counts.astype(self._dtype())
        score = arcs.sum() + jnp.where(stops > 0, weights["final"], 0).sum()
        return forbid(score, is_path & jnp.all(is_met[self.source] | ~is_used))

    def _conditioned(self, partial: Int[Array, " E"], is_possible: Bool[Array, ""]) -> dict:
        """To require an arc, forbid any other that passes over its source in the states' order."""
        is_required, nodes = partial == 1, self._order[:, 0]
        source, target = nodes[self.source], nodes[self.target]
        marks = (
            jnp.zeros(len(nodes) + 1, jnp.int32).at[source + 1].add(is_required.astype(jnp.int32))
        )
        passed = marks.cumsum()
        is_open = (partial == UNKNOWN) | (partial == ANY)
        is_allowed = (is_open | is_required) & (passed[target] - passed[source] == is_required)
        is_possible &= (passed[nodes[self.start]] == 0) & jnp.all(partial != -1)
        final = forbid(self.final, (passed[nodes] == passed[-1]) & is_possible)
        return {"scores": forbid(self.scores, is_allowed), "final": final}


def _in_order(counts: np.ndarray, source: np.ndarray, target: np.ndarray, start: int) -> Any:
    """The arcs of a path that has these counts, by Hierholzer's walk, or None if none has."""
    if np.any(counts < 0):
        return None
    waiting, used = defaultdict(list), np.repeat(np.arange(len(counts)), counts)
    for arc in used[::-1].tolist():
        waiting[source[arc]].append(arc)
    trail, found = list[int](), list[int]()
    while (onward := waiting[target[trail[-1]] if trail else start]) or trail:
        if onward:
            trail.append(onward.pop())
        else:
            found.append(trail.pop())
    arcs = np.array(found[::-1], int)
    is_joined = np.array_equal(source[arcs], np.append(start, target[arcs])[:-1])
    return arcs if is_joined and len(arcs) == len(used) else None

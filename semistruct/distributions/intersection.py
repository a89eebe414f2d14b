"""The distribution over the paths of an automaton that read some frames."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semistruct.distributions.shared import checks, queries
from semistruct.distributions.shared.arcs import ARC_WORK, EPSILON, Arcs, spelt
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.layouts import OPAQUE
from semistruct.distributions.shared.model import forbid, tilt
from semistruct.engines.decode import decode
from semistruct.engines.decoding.proofs import Proof
from semistruct.engines.decoding.requests import Argmax
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.automata import READING, READING_WITH_EPSILONS
from semistruct.semirings import values
from semistruct.semirings.log import Log, Max


class Intersection(Arcs):
    """What `Automaton.intersect` gives: a `Distribution` over the paths that read n labels.

    A structure is `labels[..., n]`, and the parts are `[..., n, V]`. If several paths read the same
    labels, `score`, `log_prob`, `marginals` and `sample` add them up, but `argmax`, `top_k`,
    `entropy` and the divergences tell them apart.
    """

    _score_axes: ClassVar = {"emissions": "n V"} | Arcs._score_axes
    _layout_axes: ClassVar = {"lengths": ""} | Arcs._layout_axes
    _counted_axes: ClassVar = {"lengths": "n"} | Arcs._counted_axes
    _options = (*Arcs._options, "_epsilon_run")
    _structure_name, _structure_axes, _part_axes = "labels", "n", "n V"
    _cycle_name, _part_weight = "the epsilon cycle", "emit"

    emissions: Float[Array, "*batch n V"]
    # At least as many epsilon arcs as a path can take in a row, or None if that is not known.
    _epsilon_run: int | None

    def _reading(self, emissions: Any, lengths: Any, epsilon_run: int | None) -> Self:
        """This new distribution, with its frames."""
        vars(self)["_epsilon_run"] = epsilon_run
        scores = {"emissions": emissions, "scores": self.scores, "final": self.final}
        self._store(scores, lengths=lengths)
        checks.check_not_empty("emissions", "label", self._choices())
        if (
            checks.is_concrete(self.labels)
            and (most := np.max(self.labels, initial=0)) >= self._choices()
        ):
            raise ValueError(
                f"the automaton has the label {most}, so emissions [..., n, V] must have V of at "
                f"least {most + 1}; got {list(self.emissions.shape)}"
            )
        return self

    def best_outputs(self) -> Any:
        """What the best path writes, as a list, or None if there is none. It cannot be traced.

        A batch gives a list of those. An acceptor writes what it reads.
        """

        def of_one(arcs: np.ndarray, exists: np.ndarray, outputs: np.ndarray) -> Any:
            return outputs[arcs[arcs >= 0][::-1]] if exists[0] else None

        self._check_acyclic("the outputs of the best path")
        return spelt(of_one, *_best_arcs(self), self._written)

    def _sizes(self) -> dict[str, int]:
        return dict(zip("nV", self.emissions.shape[-2:], strict=True)) | super()._sizes()

    def _work(self, sizes: Mapping[str, int]) -> int:
        return ARC_WORK // 4 * (sizes["n"] + 1) * (sizes["E"] + sizes["S"])

    def _most_nodes(self) -> int | None:
        if self._epsilon_run is None:
            return None
        # For each frame and for the start, one node and a run of epsilons; then the goal.
        return (self._sizes()["n"] + 1) * (self._epsilon_run + 1) + 1

    def _rules(self, given: Collection[str]) -> Rules:
        return READING if self._epsilon_run == 0 else READING_WITH_EPSILONS

    def _is_step(self) -> Bool[Array, " E"]:
        return self.labels == EPSILON

    def _is_valid(self) -> Bool[Array, "*batch"]:
        is_known = (self.labels >= EPSILON) & (self.labels < self._choices())
        return super()._is_valid() & is_known.all(-1)

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        return super()._is_disjoint(other) | (self._length() != other._length())

    def _choices(self) -> int:
        return self.emissions.shape[-1]

    def _slots(self) -> Bool[Array, " n"]:
        return self._is_real("lengths")

    def _potentials(self) -> dict[str, Array]:
        return super()._potentials() | {"emit": forbid(self.emissions, self._slots()[:, None])}

    def _tables(self) -> dict[str, Int[Array, "..."]]:
        order, reads = self._closure().order, ~self._is_step() & self._is_real("_arc_count")
        target = jnp.where(reads, order.enter[self.target], -1)
        return super()._tables() | {
            "source": order.leave[self.source],
            "target": target,
            "label": self.labels,
        }

    def _structure(self, derivation: Proof) -> Int[Array, " n"]:
        read = derivation.uses("emit")
        return read.place(self.emissions.shape[:1], read.indices[:1], read.indices[1])

    def _tilted(self, bonus: Float[Array, "n V"]) -> dict[str, Array]:
        return {"emissions": tilt(self.emissions, bonus)}

    def _score(self, structure: Int[Array, " n"]) -> Float[Array, ""]:
        only = forbid(self.emissions, self._parts(structure))
        return self._replace(emissions=only)._evaluate(Log())


@compiled(gives=OPAQUE)
def _best_arcs(dist: Intersection) -> tuple[Int[Array, "*batch nodes"], Bool[Array, "*batch 1"]]:
    """From the last to the first, among some -1; and whether there is a path."""

    def of_one(example: Intersection) -> tuple[Array, Array]:
        proofs, scores = decode(example._closed(Max(), example._weights(Max())), Argmax())
        proof = values.index(proofs, 0)
        arcs = jnp.full_like(proof.terms, -1)
        for name in {"arc", "step"} & proof.program.plan.weights.keys():
            (own,), is_used = proof.uses(name)
            arcs = jnp.where(is_used, own, arcs)
        return arcs, jnp.isfinite(scores)

    return queries.each(dist, of_one)

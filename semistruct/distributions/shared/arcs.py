"""What the distributions over an automaton's paths share: arcs, their order and their closure."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import partial, wraps
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from semistruct.distributions.base import Distribution
from semistruct.distributions.shared import checks, queries
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.layouts import OPAQUE
from semistruct.distributions.shared.model import Structure, forbid
from semistruct.engines import charts, dispatch
from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.common.topology import Topology
from semistruct.engines.decode import decode
from semistruct.engines.decoding.requests import Request, Samples
from semistruct.engines.graphs import order as orders
from semistruct.engines.graphs.closure import Closure
from semistruct.engines.graphs.order import Blocks, Order
from semistruct.engines.schedule.plans import plan_of
from semistruct.engines.schedule.sized import Sized, sized
from semistruct.semirings import numerics, values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.entropy import Divergence
from semistruct.semirings.expectation import Averages
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max
from semistruct.semirings.prob import Count, Prob
from semistruct.semirings.values import Value

EPSILON = -1
# An arc takes about as long as so many products of a dense recurrence.
ARC_WORK = 64
_MOST_SHOWN = 12

F = TypeVar("F", bound=Callable[..., Any])


def _converging(method: F, semiring: Semiring) -> F:
    """A method that first checks that the closure in a semiring exists."""

    @wraps(method)
    def checked(self: "Arcs", *arguments: Any, **keywords: Any) -> Any:
        self._check_converges(semiring)
        return method(self, *arguments, **keywords)

    return checked  # type: ignore[return-value]


class Arcs(ByRules):
    """The arcs that read no frame are steps, which the rules take in the order of the states."""

    _score_axes: ClassVar = {"scores": "E", "final": "S"}
    _layout_axes: ClassVar = {
        **dict.fromkeys(["source", "target", "labels", "outputs"], "E"),
        **{"start": "", "_order": "S 4", "_arc_count": "", "_state_count": ""},
    }
    # Outside `jit` the arrays are padded, so that graphs of about one size share a program.
    _counted_axes: ClassVar = {"_arc_count": "E", "_state_count": "S"}
    _options: ClassVar[tuple[str, ...]] = ("_block_sizes", "_block_counts")
    # In messages: what the steps' cycles are called. In the rules: the weight of the parts.
    _cycle_name: ClassVar[str]
    _part_weight: ClassVar[str]

    scores: Float[Array, "*batch E"]
    final: Float[Array, "*batch S"]
    source: Int[Array, "*batch E"]
    target: Int[Array, "*batch E"]
    labels: Int[Array, "*batch E"]
    outputs: Int[Array, "*batch E"] | None
    start: Int[Array, "*batch"]
    # The fields of an `Order`.
    _order: Int[Array, "*batch S 4"]
    _block_sizes: tuple[int, ...]
    _block_counts: tuple[int, ...]

    @classmethod
    def _of(cls, fields: Mapping[str, Any], order: Any, blocks: Blocks) -> Self:
        dist = object.__new__(cls)
        own = dict.fromkeys(cls._axes()) | {"_order": order, **fields}
        vars(dist).update(own, _block_sizes=blocks.sizes, _block_counts=blocks.counts)
        return dist

    @property
    def _written(self) -> Int[Array, "*batch E"]:
        return self.labels if self.outputs is None else self.outputs

    @abstractmethod
    def _is_step(self) -> Bool[Array, " E"]:
        """The arcs that read no frame."""

    # Methods that a cycle can stop.

    def evaluate(self, semiring: Semiring) -> Any:
        """The recurrence's value in `semiring`, with the batch axes in front of its own."""
        if isinstance(semiring, KBest | Count):
            self._check_acyclic(f"a value in the {type(semiring).__name__} semiring")
        elif isinstance(semiring, Log | Max | Prob | Averages):
            self._check_converges(Max() if isinstance(semiring, Max) else Log())
        return super().evaluate(semiring)

    argmax = _converging(Distribution.argmax, Max())
    max_marginals = _converging(Distribution.max_marginals, Max())
    log_prob = _converging(Distribution.log_prob, Log())
    log_marginal = _converging(Distribution.log_marginal, Log())
    marginals = _converging(Distribution.marginals, Log())
    expected_counts = _converging(Distribution.expected_counts, Log())
    expectation = _converging(Distribution.expectation, Log())
    mbr = _converging(Distribution.mbr, Log())
    sample = _converging(Distribution.sample, Log())

    def log_count(self) -> Float[Array, "*batch"]:
        """The log of the number of paths that are not forbidden."""
        self._check_acyclic("the number of paths")
        return super().log_count()

    def top_k(self, k: int) -> tuple[Int[Array, "k ..."], Float[Array, "k *batch"]]:
        """The `k` best paths and their scores, best first, padded with -1 and `-inf`."""
        self._check_acyclic("the k best paths")
        return super().top_k(k)

    def sample_without_replacement(self, key: PRNGKeyArray, k: int) -> Int[Array, "k ..."]:
        """`k` distinct paths, each an exact sample from those that the earlier ones left."""
        self._check_acyclic("distinct samples")
        return super().sample_without_replacement(key, k)

    def _comparable(self, q: Self) -> Self:
        for side in self, super()._comparable(q):
            side._check_converges(Log())
        return q

    def _check_comparable(self, other: Self) -> None:
        for name in "source", "target", "labels":
            pair = vars(self)[name], vars(other)[name]
            if all(map(checks.is_concrete, pair)) and np.any(np.not_equal(*pair)):
                raise ValueError(f"q must have the same arcs, but differs in its {name}")

    def _check_acyclic(self, question: str) -> None:
        if self._block_sizes:
            raise IntractableError(f"cannot give {question}: the automaton has {self._cycle()}")

    def _check_closable(self) -> None:
        if max(self._block_sizes, default=0) > orders.LARGEST_COMPONENT:
            order = np.asarray(self._order) if checks.is_concrete(self._order) else None
            members = None if order is None else order[..., 1] - order[..., 0]
            cycle = self._cycle(None if members is None else members == members.max())
            raise IntractableError(
                f"over {orders.LARGEST_COMPONENT:,} states lead to each other, which is too many "
                f"for a closure. They have {cycle}"
            )

    def _check_converges(self, semiring: Semiring) -> None:
        """Under `jit` nothing can be raised, and results are NaN or -1."""
        if not self._block_sizes:
            return
        diverges = _diverges(jax.tree.map(checks.under_grad, self), semiring)
        if checks.is_concrete(diverges) and diverges.any():
            cycle = self._cycle(np.asarray(diverges), with_score=True)
            if isinstance(semiring, Max):
                raise IntractableError(f"no path is the best: each turn gains on {cycle}")
            raise IntractableError(
                f"the sum over paths diverges at {cycle}. The ways back to a state must weigh less "
                "than 1 in all"
            )

    def _cycle(
        self, states: Bool[np.ndarray, "*batch S"] | None = None, with_score: bool = False
    ) -> str:
        """A cycle in words: one in the component of the first of some states, or of any."""
        arrays = [self.source, self.target, checks.under_grad(self.scores)]
        if not all(map(checks.is_concrete, [*arrays[:2], self._order, self.labels])):
            return f"{self._cycle_name.replace('the', 'a', 1)}; outside `jit`, this error names it"
        arrays[2] = arrays[2] if checks.is_concrete(arrays[2]) else np.zeros(self.source.shape[-1])
        batch, order = self.batch_shape, np.asarray(self._order)
        states = order[..., 3] >= 0 if states is None else states
        *row, state = np.argwhere(np.broadcast_to(states, (*batch, states.shape[-1])))[0].tolist()
        source, target, scores, is_step, first = (
            np.broadcast_to(own, (*batch, own.shape[-1]))[*row]
            for own in (*arrays, self._is_step(), order[..., 0] - order[..., 3].clip(0))
        )
        graph = Topology(source, target, len(first))
        arcs = np.flatnonzero(is_step & graph.among(first == first[state]))
        cycle = arcs[graph.only(arcs).heavy_cycle(scores[arcs].astype(float))]
        states_met = [*map(str, source[cycle][:_MOST_SHOWN]), *["..."] * (len(cycle) > _MOST_SHOWN)]
        text = f"{self._cycle_name} {' -> '.join([*states_met, states_met[0]])}"
        text += f" in example {row}" * bool(row)
        return text + f", whose score is {scores[cycle].sum():.4g}" * with_score

    # One example.

    def _sizes(self) -> dict[str, int]:
        return {"E": self.scores.shape[-1], "S": self.final.shape[-1]}

    def _is_real(self, count: str) -> Bool[Array, " size"]:
        return jnp.arange(self._sizes()[self._counted_axes[count]]) < self._length(count)

    def _is_empty(self) -> Bool[Array, ""]:
        return jnp.array(False)

    def _is_valid(self) -> Bool[Array, "*batch"]:
        is_left_out = (self._order[..., 0] == orders.DEAD_END) & (self.final > -jnp.inf)
        return super()._is_valid() & ~is_left_out.any(-1)

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        names = "source", "target", "labels", "start"
        return jnp.array([jnp.any(vars(self)[name] != vars(other)[name]) for name in names]).any()

    def _closure(self) -> Closure:
        is_step = self._is_step() & self._is_real("_arc_count")
        order = Order(*jnp.where(self._is_real("_state_count")[:, None], self._order, -1).T)
        blocks = Blocks(self._block_sizes, self._block_counts)
        return Closure(self.source, self.target, is_step, order, blocks)

    def _potentials(self) -> dict[str, Array]:
        final = forbid(self.final, self._is_real("_state_count"))
        return {"arc": forbid(self.scores, self._is_real("_arc_count")), "final": final}

    def _tables(self) -> dict[str, Int[Array, "..."]]:
        closure = self._closure()
        earlier, later = closure.ends()
        return {"earlier": earlier, "later": later, "last": closure.order.leave}

    def _most_nodes(self) -> int | None:
        """How many nodes a derivation can have, if that is fewer than the rules alone show."""
        return None

    def _schedule(self, given: Collection[str], sizes: Mapping[str, int]) -> Sized:
        blocks = Blocks(self._block_sizes, self._block_counts)
        own = {"N": sizes["S"] * (1 + bool(blocks.sizes)), "K": sizes["E"] + blocks.entries}
        return sized(plan_of(self._rules(given).clauses), {**sizes, **own}, self._most_nodes())

    def _closed(self, semiring: Semiring, weights: dict[str, Value]) -> NestedProblem:
        """The problem whose weights have the start and the steps too."""
        rules, tables, closure = self._rules(weights), self._tables(), self._closure()
        program = self._schedule(weights, self._sizes())
        is_start = jnp.arange(program.sizes["N"]) == closure.order.enter[self.start]
        ones = values.full_like(weights["final"], semiring.one(), len(is_start))
        weights = weights | {"start": values.select(is_start, ones, semiring.zero())}
        if "step" in rules.weights:
            weights["step"] = closure.steps(semiring, weights["arc"])
        return NestedProblem(
            program,
            {name: weights[name] for name in rules.weights},
            {name: tables[name] for name in rules.tables},
            {name: self._lengths()[name] for name in rules.lengths},
        )

    def _problem(self, weights: dict[str, Value]) -> NestedProblem:
        return self._closed(Log(), weights)

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        total = dispatch.total(semiring, self._closed(semiring, weights))
        if not (self._block_sizes and isinstance(semiring, Prob | Averages | Divergence)):
            return total
        # Their closures give numbers even where there is no sum.
        spoilt = partial(numerics.nan_where, self._diverges(Log()).any())
        return values.with_floats(total, map(spoilt, values.floats(total)))

    def _diverges(self, semiring: Semiring) -> Bool[Array, " S"]:
        """The states whose loops have no sum, though their arcs' scores are numbers."""
        closure, arcs = self._closure(), lax.stop_gradient(self._potentials()["arc"])
        steps, loops = (
            closure.steps(semiring, jnp.where(arcs < jnp.inf, arcs, -jnp.inf)),
            closure.loops(),
        )
        return (loops >= 0) & jnp.isnan(steps[loops])

    def _max_marginals(self) -> Float[Array, "*parts"]:
        best, through = charts.max_marginals(self._closed(Max(), self._weights(Max())))
        return numerics.nan_where(jnp.isnan(best), through[self._part_weight])

    def _decode(self, request: Request) -> tuple[Structure, Float[Array, " count"]]:
        semiring = Log() if isinstance(request, Samples) else Max()
        proofs, scores = decode(self._closed(semiring, self._weights(Log())), request)
        return jax.vmap(self._structure, axis_size=len(scores))(proofs), scores


def spelt(labels_of: Callable[..., np.ndarray | None], *arrays: Any) -> Any:
    """Nested lists of the labels that a function gives for each row of some arrays, if it does."""
    if not all(map(checks.is_concrete, arrays)):
        raise TypeError("lists of labels are Python objects, so ask for them outside `jit`")
    batch = np.broadcast_shapes(*(own.shape[:-1] for own in arrays))
    rows = [np.broadcast_to(own, (*batch, own.shape[-1])) for own in arrays]
    found = np.empty(batch, object)
    for index in np.ndindex(batch):
        if (labels := labels_of(*(own[index] for own in rows))) is not None:
            found[index] = labels[labels != EPSILON].tolist()
    return found.tolist()


@compiled(OPAQUE, gives="S")
def _diverges(dist: Arcs, semiring: Semiring) -> Bool[Array, "*batch S"]:
    return queries.each(dist, lambda example: example._diverges(semiring))

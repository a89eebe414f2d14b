"""What the distributions over tag sequences share: holes, padding and the chain recurrence."""

from abc import abstractmethod
from collections.abc import Collection
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared import checks, queries
from semistruct.distributions.shared.batching import Batched
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.model import at_least, forbid, tilt
from semistruct.engines import dispatch
from semistruct.engines.common.problem import Problem
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.decoding.requests import Argmax, Request
from semistruct.engines.products import filtering
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.chain import CHAIN
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value


class TagChain(ByRules):
    """A distribution over `tags[..., n]` whose scores span two neighbouring tags at most."""

    _layout_axes: ClassVar = {"lengths": "", "mask": "n"}
    _options = ("parallel",)
    _structure_name = "tags"
    _structure_axes = "n"
    _part_axes = "n K"

    emissions: Float[Array, "*batch n K"]
    mask: Bool[Array, "*batch n"] | None
    parallel: bool

    @abstractmethod
    def _links(self) -> dict[str, Array | None]:
        """The score arrays but the emissions, as they were given, under the rules' names."""

    @jax.jit
    def edge_marginals(self) -> Float[Array, "*batch n-1 K K"]:
        """The probability of each move `[t, from, to]` into position `t + 1`."""

        def edges(example: TagChain) -> Array:
            def log_partition(bonus: Array) -> Array:
                potentials, moves = example._potentials(), example._packed(bonus, first=1)
                potentials["steps"] = tilt(potentials.get("steps"), moves)
                return Log().lower(example._total(Log(), potentials))

            sizes = example._sizes()
            zeros = jnp.zeros((sizes["n-1"], sizes["K"], sizes["K"]), example._dtype())
            return numerics.clamp(
                numerics.renormalise(jax.grad(log_partition)(zeros), (1, 2)), 0, 1
            )

        return queries.each(self, edges)

    def filter(self) -> Float[Array, "*batch n K"]:
        """Each position's probabilities given the scores up to it, which leave out `end`.

        They are 0 at padding and holes, and from where no sequence is possible.

        >>> import semistruct as ss
        >>> dist = ss.LinearChainCRF([[0.0, 0.0], [0.0, 99.0]], [[0.0, -999.0], [-999.0, 0.0]])
        >>> dist.filter().round(3).tolist(), dist.marginals().round(3).tolist()
        ([[0.5, 0.5], [0.0, 1.0]], [[0.0, 1.0], [0.0, 1.0]])
        """
        return _filter(self, False)

    def log_filter(self) -> Float[Array, "*batch n K"]:
        """The log of `filter()`, which is exact where that underflows."""
        return _filter(self, True)

    def next_start(
        self, step: Float[ArrayLike, "*#batch K K"] | None = None
    ) -> Float[Array, "*batch K"]:
        """The scores to start the next chunk of a stream with, as its `start` or `initial`.

        They are the last row of `log_filter()`, moved on by one transition. The chunks' filters
        are then those of the whole chain, and their log Z add up to its own if only the last chunk
        has `end`. An empty chunk hands on the scores that it started with.

        Args:
            step: The `step_transitions` of the move into the next position that is kept.

        >>> import semistruct as ss
        >>> stay = [[0.0, -float("inf")], [-float("inf"), 0.0]]
        >>> start = ss.LinearChainCRF([[0.0, -120.0]], stay).next_start()
        >>> ss.LinearChainCRF([[-300.0, 0.0]], stay, start=start).filter().tolist()
        [[0.0, 1.0]]
        """
        if step is not None:
            return _next_start(self, self._as_extra("step", step, "K K"))
        if self._links().get("steps") is not None:
            raise ValueError(
                "a chain with step_transitions needs step=, the scores [from, to] of the move "
                "from this chunk into the next"
            )
        return _next_start(self, None)

    def _sizes(self) -> dict[str, int]:
        words, tags = self.emissions.shape[-2:]
        checks.check_not_empty("emissions", "tag", tags)
        return {"n": words, "n-1": max(words - 1, 0), "K": tags}

    def _choices(self) -> int:
        return self._sizes()["K"]

    def _slots(self) -> Bool[Array, " n"]:
        before_end = jnp.arange(len(self.emissions)) < super()._length()
        return before_end if self.mask is None else before_end & self.mask

    def _length(self, name: str = "lengths") -> Int[Array, ""]:
        return super()._length() if self.mask is None else self._slots().sum(dtype=jnp.int32)

    def _packed(self, array: Array, first: int = 0) -> Array:
        """`array`, whose rows are the positions from `first` on, with holes closed up."""
        if self.mask is not None and len(array):
            array = array[jnp.argsort(~self._slots(), stable=True)[first:] - first]
        is_real = jnp.arange(first, first + len(array)) < self._length()
        return values.select(is_real, array, 0)

    def _unpacked(self, array: Array) -> Array:
        """The inverse of `_packed`, with junk in the holes."""
        if self.mask is None:
            return array[: len(self.emissions)]
        return array[jnp.cumsum(self._slots()) - 1]

    def _potentials(self) -> dict[str, Array]:
        links = {name: scores for name, scores in self._links().items() if scores is not None}
        if "steps" in links:
            links["steps"] = self._packed(links["steps"], first=1)
        return {"emissions": self._packed(self.emissions)} | links

    def _rules(self, given: Collection[str]) -> Rules:
        return CHAIN

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        return dispatch.total(semiring, self._problem(weights), in_log_depth=self.parallel)

    def _decode(self, request: Request) -> tuple[Int[Array, "size n"], Float[Array, " size"]]:
        if not (self.parallel and isinstance(request, Argmax)):
            return super()._decode(request)
        # The gradient of the best score marks one best path, with no walk along it.
        best, used = jax.value_and_grad(self._total, 1)(Max(), self._potentials())
        return self._unpacked(used["emissions"].argmax(1).astype(jnp.int32))[None], best[None]

    def _structure(self, derivation: Derivation) -> Int[Array, " n"]:
        # After the goal's, the nodes run from the last word to the first.
        nodes = self._length() - jnp.arange(len(self.emissions))
        return self._unpacked(derivation.uses("emissions").indices[1].at[nodes].get(mode="clip"))

    def _score(self, structure: Int[Array, " n"]) -> Float[Array, ""]:
        scores, length = self._potentials(), self._length()
        tags = at_least(self._packed(structure), 1)
        positions = jnp.arange(len(tags))
        is_move = positions[1:] < length
        transitions, start, end = map(scores.get, ("transitions", "start", "end"))
        score = at_least(scores["emissions"], 1)[positions, tags].sum()
        score += links_score(transitions, start, end, tags, length, is_move)
        if "steps" in scores:
            score += scores["steps"][positions[:-1], tags[:-1], tags[1:]].sum(where=is_move)
        return forbid(score, jnp.all(tags >= 0))

    def _marginals(self) -> Float[Array, "n K"]:
        marginals = super()._marginals()
        if marginals.shape[1] > numerics.UNROLLED:
            return numerics.renormalise(marginals, 1)
        # A reduction over so few tags is slow to start, and there is one for each word.
        total = sum(marginals.T)
        return marginals * (1 / jnp.where(total > 0.5, total, 1))[:, None]

    def _tilted(self, bonus: Float[Array, "n K"]) -> dict[str, Array]:
        return {"emissions": tilt(self.emissions, bonus)}

    def _packed_filter(self, in_logs: bool) -> Float[Array, "steps K"]:
        weights = {name: scores for name, scores in self._potentials().items() if name != "end"}
        return filtering.filtered(cast(Problem, self._problem(weights)), in_logs)

    def _next_start(self, step: Float[Array, "K K"] | None) -> Float[Array, " K"]:
        links, tags = self._links(), self._choices()
        last = values.take(self._packed_filter(in_logs=True), jnp.maximum(self._length() - 1, 0))
        moves = jnp.broadcast_to(last[:, None], (tags, tags))
        moves += sum(scores for scores in (links["transitions"], step) if scores is not None)
        start = 0 if links["start"] is None else links["start"]
        return Log().lower(jnp.where(self._is_empty(), start, Log().sum(moves, 0)))


@compiled(gives="n K", static=1)
def _filter(chain: TagChain, in_logs: bool) -> Float[Array, "*batch n K"]:
    def of_one(example: TagChain) -> Array:
        rows = example._unpacked(example._packed_filter(in_logs))
        return values.select(example._slots(), rows, -jnp.inf if in_logs else 0)

    return queries.each(chain, of_one)


@compiled("K K", gives="K")
def _next_start(chain: TagChain, step: Float[Array, "*batch K K"] | None) -> Array:
    steps = Batched(step, [] if step is None else [step.shape[:-2]])
    return queries.each(chain, TagChain._next_start, steps)


def links_score(
    transitions: Float[Array, "K K"] | None,
    start: Float[Array, " K"] | None,
    end: Float[Array, " K"] | None,
    tags: Int[Array, " n"],
    length: Int[Array, ""],
    is_move: Bool[Array, " n-1"],
) -> Float[Array, ""] | int:
    """What the first `length` tags score at their ends, and for the moves that count."""
    score = sum(a[tag] for a, tag in ((start, tags[0]), (end, tags[length - 1])) if a is not None)
    if transitions is None:
        return score
    if len(tags) <= transitions.size:
        return score + transitions[tags[:-1], tags[1:]].sum(where=is_move)
    # Whole counts give an exact gradient, where adding it up move by move would drift.
    counts = jnp.zeros(transitions.shape, jnp.int32).at[tags[:-1], tags[1:]].add(1 * is_move)
    return score + (jnp.where(counts > 0, transitions, 0) * counts).sum()

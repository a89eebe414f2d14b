"""What the distributions over tag sequences share: holes, padding and the chain recurrence."""

from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semistruct.algorithms import chain, chain_gradient
from semistruct.algorithms.chain import Chain
from semistruct.algorithms.choosers import Best, Chooser, Token
from semistruct.distributions import checks, queries
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import Decoder, at_least, forbid, tilt
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value


class TagChain(Distribution):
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
    def _links(self) -> Chain:
        """The score arrays, as they were given."""

    @jax.jit
    def edge_marginals(self) -> Float[Array, "*batch n-1 K K"]:
        """The probability of each move `[t, from, to]` into position `t + 1`."""

        def edges(example: TagChain) -> Array:
            def log_partition(bonus: Array) -> Array:
                potentials, moves = example._potentials(), example._packed(bonus, first=1)
                potentials["step_transitions"] = tilt(potentials.get("step_transitions"), moves)
                return Log().lower(example._total(Log(), potentials))

            sizes = example._sizes()
            zeros = jnp.zeros((sizes["n-1"], sizes["K"], sizes["K"]), example._dtype())
            return numerics.clamp(
                numerics.renormalise(jax.grad(log_partition)(zeros), (1, 2)), 0, 1
            )

        return queries.each(self, edges)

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
        links = self._links()._replace(emissions=at_least(self._packed(self.emissions), 1))
        if links.step_transitions is not None:
            links = links._replace(step_transitions=self._packed(links.step_transitions, first=1))
        return {name: scores for name, scores in links._asdict().items() if scores is not None}

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        links, length = Chain(**weights), self._length()
        if self.parallel:
            return chain.total_in_parallel(semiring, links, length)
        if type(semiring) is Log and "transitions" in weights and "step_transitions" not in weights:
            return chain_gradient.log_partition(links, length)
        return chain.total(semiring, links, chain.forward(semiring, links, length))

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        links = Chain(**weights)
        if self.parallel and isinstance(chooser, Best):
            # The gradient of the best score marks one best path, with no walk along it.
            best, used = jax.value_and_grad(chain.total_in_parallel, 1)(
                Max(), links, self._length()
            )
            return best, lambda _: self._unpacked(used.emissions.argmax(1).astype(jnp.int32))
        trace = chain.forward(chooser.semiring, links, self._length())

        def decode(token: Token) -> Array:
            return self._unpacked(chain.backtrace(chooser, links, trace, token))

        return chain.total(chooser.semiring, links, trace), decode

    def _score(self, structure: Int[Array, " n"]) -> Float[Array, ""]:
        scores, length = Chain(**self._potentials()), self._length()
        tags = at_least(self._packed(structure), 1)
        positions = jnp.arange(len(tags))
        moves = jnp.zeros(len(tags) - 1, self._dtype())
        if scores.transitions is not None:
            moves += scores.transitions[tags[:-1], tags[1:]]
        if scores.step_transitions is not None:
            moves += scores.step_transitions[positions[:-1], tags[:-1], tags[1:]]
        score = scores.emissions[positions, tags].sum() + moves.sum(where=positions[1:] < length)
        for boundary, tag in (scores.start, tags[0]), (scores.end, tags[length - 1]):
            score += 0 if boundary is None else boundary[tag]
        return forbid(score, jnp.all(tags >= 0))

    def _marginals(self) -> Float[Array, "n K"]:
        return numerics.renormalise(super()._marginals(), 1)

    def _tilted(self, bonus: Float[Array, "n K"]) -> dict[str, Array]:
        return {"emissions": tilt(self.emissions, bonus)}

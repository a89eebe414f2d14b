"""The linear-chain CRF (Lafferty et al., 2001)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from semistruct.algorithms import chain, chain_gradient
from semistruct.algorithms.chain import Chain
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.distributions import checks
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import Decoder, agrees, at_least, forbid
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value


class LinearChainCRF(Distribution):
    """A distribution over tag sequences `tags[..., n]`, whose score adds all the terms given.

    Args:
        emissions: The score of each tag at each position.
        transitions: The score of each move `[from, to]`, the same at every step.
        step_transitions: The score of each move from position `t` to `t + 1`.
        start: The score of the first tag.
        end: The score of the last tag.
        lengths: The number of words. Later positions are padding.
        mask: Positions to keep. The chain runs over those alone, and a move across a hole has
            the `step_transitions` of the step into the position where it lands.

    >>> import semistruct as ss
    >>> dist = ss.LinearChainCRF([[2.0, 0.0], [0.0, 1.0]], [[0.0, -5.0], [-5.0, 0.0]])
    >>> dist.argmax().tolist()
    [0, 0]
    """

    _score_axes: ClassVar = {
        "emissions": "n K",
        "transitions": "K K",
        "step_transitions": "n-1 K K",
        "start": "K",
        "end": "K",
    }
    _layout_axes: ClassVar = {"lengths": "", "mask": "n"}
    _structure_name = "tags"
    _structure_axes = "n"

    emissions: Float[Array, "*batch n K"]
    transitions: Float[Array, "*batch K K"] | None
    step_transitions: Float[Array, "*batch n-1 K K"] | None
    start: Float[Array, "*batch K"] | None
    end: Float[Array, "*batch K"] | None
    mask: Bool[Array, "*batch n"] | None

    def __init__(
        self,
        emissions: Float[ArrayLike, "*#batch n K"],
        transitions: Float[ArrayLike, "*#batch K K"] | None = None,
        *,
        step_transitions: Float[ArrayLike, "*#batch n-1 K K"] | None = None,
        start: Float[ArrayLike, "*#batch K"] | None = None,
        end: Float[ArrayLike, "*#batch K"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        mask: Shaped[ArrayLike, "*#batch n"] | None = None,
    ) -> None:
        self._store(
            {"emissions": emissions},
            transitions=transitions,
            step_transitions=step_transitions,
            start=start,
            end=end,
            lengths=lengths,
            mask=None if mask is None else checks.as_mask("mask", mask),
        )

    @jax.jit
    def edge_marginals(self) -> Float[Array, "*batch n-1 K K"]:
        """The probability of each move `[t, from, to]` into position `t + 1`."""

        def edges(example: LinearChainCRF) -> Array:
            sizes, steps = example._sizes(), example.step_transitions
            if steps is None:
                steps = jnp.zeros((sizes["n-1"], sizes["K"], sizes["K"]), example._dtype())
            edges = example._gradient(step_transitions=steps)["step_transitions"]
            return numerics.clamp(numerics.renormalise(edges, (1, 2)), 0, 1)

        return self._each(edges)

    def _sizes(self) -> dict[str, int]:
        words, tags = self.emissions.shape[-2:]
        checks.check_not_empty("emissions", "tag", tags)
        return {"n": words, "n-1": max(words - 1, 0), "K": tags}

    def _choices(self) -> int:
        return self._sizes()["K"]

    def _slots(self) -> Bool[Array, " n"]:
        before_end = jnp.arange(len(self.emissions)) < super()._length()
        return before_end if self.mask is None else before_end & self.mask

    def _length(self) -> Int[Array, ""]:
        return super()._length() if self.mask is None else self._slots().sum(dtype=jnp.int32)

    def _packed(self, array: Array, first: int = 0) -> Array:
        """`array`, whose rows are the positions from `first` on, with holes closed up."""
        if self.mask is not None and len(array):
            array = array[jnp.argsort(~self._slots(), stable=True)[first:] - first]
        is_real = jnp.arange(first, first + len(array)) < self._length()
        return values.select(is_real, array, 0)

    def _potentials(self) -> dict[str, Array]:
        potentials = self._scores() | {"emissions": at_least(self._packed(self.emissions), 1)}
        if self.step_transitions is not None:
            potentials["step_transitions"] = self._packed(self.step_transitions, first=1)
        return potentials

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        links, length = Chain(**weights), self._length()
        if type(semiring) is Log and "transitions" in weights and "step_transitions" not in weights:
            return chain_gradient.log_partition(links, length)
        return chain.total(semiring, links, chain.forward(semiring, links, length), length)

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        links, length = Chain(**weights), self._length()
        trace = chain.forward(chooser.semiring, links, length)

        def decode(token: Token) -> Array:
            tags = chain.backtrace(chooser, links, trace, length, token)
            if self.mask is None:
                return tags[: len(self.emissions)]
            return tags[jnp.cumsum(self._slots()) - 1]

        return chain.total(chooser.semiring, links, trace, length), decode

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
        return numerics.renormalise(self._gradient(emissions=self.emissions)["emissions"], 1)

    def _conditioned(self, partial: Int[Array, " n"]) -> dict[str, Array]:
        return {"emissions": forbid(self.emissions, agrees(partial, self._choices()))}

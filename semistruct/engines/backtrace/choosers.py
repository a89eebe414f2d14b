"""How to pick one alternative at each step of a walk back through finished charts.

One walk then serves the best derivation, samples and the k best. Each of its choices gets a cue,
such as a random number, and gives back a note.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.semirings import numerics


@dataclass(frozen=True)
class Chooser(ABC):
    """A way to choose. In a kernel, a short loop costs no more than a vector operation."""

    in_kernel: bool = False

    @abstractmethod
    def choose(self, scores: Float[Array, " options"], cue: Any) -> tuple[Int[Array, ""], Any]:
        """One of the options, given the log of each one's inside weight, and a note."""


class Best(Chooser):
    """The first of the best options. It needs no cue."""

    def choose(self, scores: Float[Array, " options"], cue: None) -> tuple[Int[Array, ""], None]:
        """See `Chooser.choose`."""
        return numerics.first_best(scores), None


class Sampler(Chooser):
    """An option in proportion to its weight. The cue is uniform between 0 and 1."""

    def choose(self, scores: Float[Array, " options"], cue: Array) -> tuple[Int[Array, ""], None]:
        """See `Chooser.choose`."""
        weights, _ = numerics.exp_shifted(scores, 0)
        if self.in_kernel:
            running = lax.scan(lambda t, w: (t + w, t + w), jnp.zeros_like(weights[0]), weights)[1]
        else:
            running = jnp.cumsum(weights)
        # If rounding leaves no option past the draw, the heaviest one wins.
        is_past = (running > running[-1] * cue) & (weights > 0)
        return numerics.first_best(jnp.where(is_past, 2, weights)), None


class Choice(NamedTuple):
    """An option that was taken, the best one after it, and how much worse that is."""

    taken: Int[Array, "*choices"]
    runner_up: Int[Array, "*choices"]
    loss: Float[Array, "*choices"]


class Guided(Chooser):
    """The option that the cue names, or the best one if the cue is -1."""

    def choose(self, scores: Float[Array, " options"], cue: Array) -> tuple[Int[Array, ""], Choice]:
        """See `Chooser.choose`."""
        options = jnp.arange(len(scores), dtype=jnp.int32)
        taken = jnp.where(cue < 0, numerics.first_best(scores), cue)
        own = lax.dynamic_index_in_dim(scores, taken, keepdims=False, allow_negative_indices=False)
        worse = jnp.where((scores < own) | ((scores == own) & (options > taken)), scores, -jnp.inf)
        best = numerics.largest(worse)
        loss = jnp.where(best > -jnp.inf, own - best, jnp.inf)
        return taken, Choice(taken, numerics.first_best(worse), loss)

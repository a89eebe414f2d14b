"""How to pick one alternative at each step of a walk back through finished charts.

One walk then serves the best derivation, the k best, and samples with or without replacement. Each
of its choices gets a cue, such as a random number, and gives back a note.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.semirings import numerics, values

# The log of each option's inside weight. Options are numbered on through all the arrays, which
# stay apart because joining them would cost more than the choice.
Options: TypeAlias = Sequence[Float[Array, " _options"]]


class Chooser(ABC):
    """A way to choose."""

    @abstractmethod
    def choose(self, options: Options, cue: Any) -> tuple[Int[Array, ""], Any]:
        """The number of one option, and a note."""


class Best(Chooser):
    """The first of the best options. It needs no cue."""

    def choose(self, options: Options, cue: None) -> tuple[Int[Array, ""], None]:
        """See `Chooser.choose`."""
        return _best(options)[0], None


class Sampler(Chooser):
    """An option in proportion to its weight. The cue is uniform between 0 and 1."""

    def choose(self, options: Options, cue: Float[Array, ""]) -> tuple[Int[Array, ""], None]:
        """See `Chooser.choose`."""
        heaviest, top = _best(options)
        weights = [jnp.exp(scores - numerics.finite_or_zero(top)) for scores in options]
        total, running = jnp.zeros_like(top), []
        for own in weights:
            running.append(total + jnp.cumsum(own))
            total = running[-1][-1]
        pairs = zip(running, weights, strict=True)
        drawn = _first([(sums > total * cue) & (own > 0) for sums, own in pairs])
        # If rounding leaves no option past the draw, the heaviest one wins.
        return jnp.where(drawn < sum(map(len, options)), drawn, heaviest), None


class Interval(NamedTuple):
    """The options from `low` up to but not `high`, and a number that is uniform between 0 and 1."""

    low: Int[Array, "*choices"]
    high: Int[Array, "*choices"]
    uniform: Float[Array, "*choices"]


class Shares(NamedTuple):
    """An option, and the log-shares of an interval that it has, and those before and after it."""

    taken: Int[Array, "*choices"]
    own: Float[Array, "*choices"]
    beside: Float[Array, "*choices 2"]


class Confined(Chooser):
    """As `Sampler`, among the options in an interval. With none there, it is no choice."""

    def choose(self, options: Options, cue: Interval) -> tuple[Int[Array, ""], Shares]:
        """See `Chooser.choose`."""

        def between(options: Options, low: Array, high: Array) -> Options:
            pairs = zip(options, _numbers(options), strict=True)
            return [jnp.where((n >= low) & (n < high), scores, -jnp.inf) for scores, n in pairs]

        options = between(options, cue.low, cue.high)
        top = numerics.finite_or_zero(_largest(options))
        options = numerics.computed_once([scores - top for scores in options])
        taken, _ = Sampler().choose(options, cue.uniform)
        own = numerics.finite_or_zero(_largest(between(options, taken, taken + 1)))
        sides = (cue.low, taken), (taken + 1, cue.high)
        before, after = (log_total(between(options, *side)) for side in sides)
        whole = jnp.log(jnp.exp(before) + jnp.exp(own) + jnp.exp(after))
        return taken, Shares(taken, own - whole, jnp.stack([before, after]) - whole)


class Choice(NamedTuple):
    """An option that was taken, the best one after it, and how much worse that is."""

    taken: Int[Array, "*choices"]
    runner_up: Int[Array, "*choices"]
    loss: Float[Array, "*choices"]


class Guided(Chooser):
    """The option that the cue names, or the best one if the cue is -1."""

    def choose(self, options: Options, cue: Int[Array, ""]) -> tuple[Int[Array, ""], Choice]:
        """See `Chooser.choose`."""
        taken, own = jnp.where(cue < 0, _best(options)[0], cue), jnp.zeros_like(options[0][0])
        numbered = list(zip(options, _numbers(options), strict=True))
        for scores, numbers in numbered:
            entry = values.take(scores, jnp.clip(taken - numbers[0], 0, len(scores) - 1))
            own = jnp.where(taken >= numbers[0], entry, own)
        runner_up, score = _best(
            [jnp.where((s < own) | ((s == own) & (n > taken)), s, -jnp.inf) for s, n in numbered]
        )
        return taken, Choice(
            taken,
            runner_up,
            jnp.where(score > -jnp.inf, own - numerics.finite_or_zero(score), jnp.inf),
        )


def log_total(options: Options) -> Float[Array, ""]:
    """The log of their total weight."""
    top = numerics.finite_or_zero(_largest(options))
    return top + jnp.log(sum(numerics.fused_sum(jnp.exp(scores - top), 0) for scores in options))


def _largest(options: Options) -> Float[Array, ""]:
    return reduce(jnp.maximum, map(numerics.largest, options))


def _numbers(arrays: Sequence[Array]) -> list[Int[Array, " _options"]]:
    firsts = accumulate(map(len, arrays), initial=0)
    return [first + lax.iota(jnp.int32, len(a)) for first, a in zip(firsts, arrays, strict=False)]


def _first(masks: Sequence[Bool[Array, " _options"]]) -> Int[Array, ""]:
    """The first option that is marked, or with none, the number of options."""
    pairs, count = zip(masks, _numbers(masks), strict=True), sum(map(len, masks))
    return reduce(jnp.minimum, (jnp.where(mask, numbers, count).min() for mask, numbers in pairs))


def _best(options: Options) -> tuple[Int[Array, ""], Float[Array, ""]]:
    top = _largest(options)
    return jnp.minimum(_first([s == top for s in options]), sum(map(len, options)) - 1), top

"""The k best derivations, from the charts of the best one alone (Lawler, 1972).

A derivation is a list of choices. Each one after the best copies an earlier derivation up to some
choice, takes the runner-up there, and the best option from then on. What that gives up is known at
that choice, so every derivation costs one walk, and memory is linear in k.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.decoding.choosers import Choice
from semistruct.engines.decoding.tournament import Tournament
from semistruct.semirings import numerics, values


def k_best(
    walk: Callable[[Int[Array, " choices"]], tuple[Any, Choice]], choices: int, k: int, dtype: Any
) -> tuple[Any, Bool[Array, " k"]]:
    """What `walk(cues)` gives for the k best derivations, best first, and which of them exist.

    A walk takes the options that its cues name, and must list its choices in an order in which
    none depends on a later one. A choice that it does not make has an infinite loss.
    """
    numbers = jnp.arange(choices, dtype=jnp.int32)

    def find(state: tuple, rank: Array) -> tuple[tuple, tuple[Any, Array]]:
        (cues, departure, regret), (parent, remaining), found, queue = state
        derivation, (taken, runner_up, loss) = walk(cues)
        # By choice, how far below the best is the derivation that departs from this one there.
        regrets = jnp.where(numbers >= departure, regret + loss, jnp.inf)
        # XLA copies a whole table unless a step writes it before reading it. So the parent's row
        # loses this derivation only now.
        taken, runner_up = values.overwrite(found[:2], rank, (taken[None], runner_up[None]))
        waiting = found.loss
        for row, own in (parent, remaining), (rank, regrets):
            waiting = values.overwrite(waiting, row, own[None])
            queue = queue.with_score(row, numerics.largest(-own))
        found = Choice(taken, runner_up, waiting)

        parent = queue.winner()
        taken, runner_up, regrets = values.take(found, parent)
        departure = numerics.first_best(-regrets)
        cues = jnp.where(numbers < departure, taken, jnp.where(numbers == departure, runner_up, -1))
        following = cues, departure, values.take(regrets, departure)
        remaining = jnp.where(numbers == departure, jnp.inf, regrets)
        return (following, (parent, remaining), found, queue), (derivation, regret < jnp.inf)

    best = jnp.full(choices, -1, jnp.int32), jnp.int32(0), jnp.zeros((), dtype)
    nothing = Choice(*(jnp.zeros((k, choices), kind) for kind in (jnp.int32, jnp.int32, dtype)))
    start = best, (jnp.int32(0), nothing.loss[0]), nothing, Tournament.empty(k, dtype)
    return lax.scan(find, start, jnp.arange(k, dtype=jnp.int32))[1]

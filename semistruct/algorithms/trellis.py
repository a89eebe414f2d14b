"""The loop of a hand-written recurrence: it extends a vector of prefixes a position at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax
from jaxtyping import Array, Bool

from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class Trace(NamedTuple):
    """A forward pass. A prefix is the sum over the beginnings of structures, by their state."""

    prefixes: Value  # [steps, states]: what each step starts from, once its factor is out.
    factors: Value  # [steps], or None if the semiring takes none out.
    kept: Any  # [steps, ...]: whatever else each step returned.
    last: Value  # [states]: the prefix after the last real step.
    is_real: Bool[Array, " steps"]


def forward(
    semiring: Semiring,
    extend: Callable[[Value, Any], tuple[Value, Any]],
    first: Value,
    inputs: Any,
    is_real: Bool[Array, " steps"],
) -> Trace:
    """Apply `extend(prefix, inputs[step])` at each real step. It must be linear in the prefix."""

    # Recomputing a step for its derivative keeps the terms of its sums out of memory.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(prefix: Value, here: tuple[Array, Any]) -> tuple[Value, Any]:
        scaled, factor = semiring._factor_out(prefix)
        extended, kept = extend(scaled, here[1])
        return values.select(here[0], extended, prefix), (scaled, factor, kept)

    last, (prefixes, factors, kept) = lax.scan(step, first, (is_real, inputs))
    return Trace(prefixes, factors, kept, last, is_real)


def total(semiring: Semiring, trace: Trace, endings: Value) -> Value:
    """The sum of `endings`, which come from the last prefix, with the factors put back."""
    rest = semiring.sum(endings, 0)
    if trace.factors is None:
        return rest
    factors = values.select(trace.is_real, trace.factors, semiring.one())
    return semiring._product(values.concatenate([values.index(rest, None), factors]))

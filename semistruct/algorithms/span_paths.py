"""Sending each question about span rules to the fastest driver that can answer it."""

from functools import partial

import jax
from jaxtyping import Array, Int

from semistruct.algorithms import platforms, span_rules, span_tiles, tuned
from semistruct.algorithms.span_rules import Recurrence, Weights
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value


def _has_tiles(semiring: Semiring) -> bool:
    """A subclass with arrays of its own would be closed over, which `choose` does not allow."""
    return semiring._elementwise() is not None and not jax.tree.leaves(semiring)


def total(
    semiring: Semiring, recurrence: Recurrence, weights: Weights, length: Int[Array, ""]
) -> Value:
    """The goal over the first `length` positions."""
    if not _has_tiles(semiring):
        return span_rules.total(semiring, recurrence, weights, length)

    def one_value(weights: Weights, _: Array) -> Value:
        return values.index(recurrence.any_weight(weights), (0, 0))

    plain, tiled = (partial(m.total, semiring, recurrence) for m in (span_rules, span_tiles))
    value = partial(platforms.choose, plain, tiled, one_value)
    if type(semiring) is not Log:
        return value(weights, length)

    def log_partition(scores: Weights, length: Array) -> Array:
        return Log().lower(plain(scores, length))

    value_and_gradient = partial(
        platforms.choose,
        jax.value_and_grad(log_partition),
        partial(span_tiles.log_partition_and_gradient, recurrence),
        lambda scores, length: (one_value(scores, length), scores),
    )
    paths = tuned.Paths(log_partition, value, value_and_gradient)
    return tuned.log_partition(paths, weights, length)


def items(
    semiring: Semiring, recurrence: Recurrence, weights: Weights, length: Int[Array, ""]
) -> dict[str, Value]:
    """The value of each item as `[first, last]`. It may be zero past `length` positions."""
    if not _has_tiles(semiring):
        return span_rules.items(semiring, recurrence, weights)
    return platforms.choose(
        lambda weights, _: span_rules.items(semiring, recurrence, weights),
        partial(span_tiles.items, semiring, recurrence),
        lambda weights, _: dict.fromkeys(recurrence.items, recurrence.any_weight(weights)),
        weights,
        length,
    )

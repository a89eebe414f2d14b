"""The expectation semiring (Eisner, 2002), kept normalised so that it holds at any scale."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from semistruct.semirings import numerics
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.log import Log, centre
from semistruct.semirings.scaled_map import GuardedMap, ScaledMap


class Average(NamedTuple):
    """The log of a set's total weight, and the weighted mean of a quantity over that set."""

    log_weight: Float[Array, "*shape"]
    mean: Float[Array, "*shape"]


class Averages(Semiring):
    """What the semirings share whose quantity adds up over independent choices."""

    def zero(self) -> Average:
        """The empty set."""
        return Average(jnp.array(-jnp.inf), jnp.array(0.0))

    def one(self) -> Average:
        """One structure, of score 0."""
        return Average(jnp.array(0.0), jnp.array(0.0))

    def times(self, left: Average, right: Average) -> Average:
        """Both fields add."""
        return jax.tree.map(jnp.add, left, right)

    def divide(self, left: Average, right: Average) -> Average:
        """Both fields subtract."""
        return Average(Log().divide(left.log_weight, right.log_weight), left.mean - right.mean)

    def lower(self, value: Average) -> Float[Array, "*shape"]:
        """The mean, which is 0 for the empty set."""
        return jnp.where(value.log_weight == -jnp.inf, 0, value.mean)


class Expectation(Averages):
    """`evaluate` gives the expected score. `Distribution.expectation` runs it on any feature."""

    _log_weights = ("log_weight",)

    def sum(self, value: Average, axis: int) -> Average:
        """The mean of the alternatives' means."""
        log_weight, shares, _ = numerics.log_normalise(value.log_weight, axis)
        return Average(log_weight, weighted_sum(shares, value.mean, axis))

    def lift(self, scores: Float[Array, "*shape"]) -> Average:
        """Parts whose feature is their score."""
        return self._lift_pair(scores, scores)

    def _lift_pair(self, scores: Float[Array, "*shape"], features: Array) -> Average:
        return Average(scores, jnp.where(scores == -jnp.inf, 0, features))

    def _linear_map(self, matrix: Average) -> LinearMap:
        return _TangentMap(self, matrix)

    def _factor_out(self, vector: Average) -> tuple[Average, Average]:
        return centre_average(vector)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _TangentMap(GuardedMap):
    """A mean is the derivative of its log-weight, so `Log`'s matrix products serve here too."""

    def __call__(self, vector: Average) -> Average:
        return self._through(lambda log_map, vector: (log_map(vector), None), vector)[0]

    def on_pairs(self, left: Average, right: Average) -> Average:
        return self._through(lambda log_map, *pair: (log_map.on_pairs(*pair), None), left, right)[0]

    def attempt(self, *operands: Average, skips: bool) -> tuple[Average, Bool[Array, ""]]:
        return self._through(partial(ScaledMap.attempt, skips=skips), *operands)

    def _through(self, apply: Callable[..., tuple], *operands: Average) -> tuple[Average, Any]:
        """What `apply` gives with `Log`'s map, where the first result gains its means."""

        def in_log_space(matrix: Array, *operands: Array) -> tuple[Array, Any]:
            return apply(Log()._linear_map(matrix), *operands)

        log_weights, means = zip(self.matrix, *operands, strict=True)
        # A weight of 0 must silence any mean, so none may overflow on the way.
        limit, room = jnp.finfo(means[0].dtype).max, 2.0**16
        small = tuple(jnp.clip(mean, -limit, limit) / room for mean in means)
        log_weight, mean, flag = jax.jvp(in_log_space, log_weights, small, has_aux=True)
        return Average(log_weight, mean * room), flag


def weighted_sum(shares: Float[Array, "..."], terms: Float[Array, "..."], axis: int) -> Array:
    """The sum of `shares * terms` along `axis`, in which a share of 0 silences any term."""
    return (shares * jnp.where(shares == 0, 0, terms)).sum(axis)


def centre_average(vector: Average) -> tuple[Average, Average]:
    """`vector` with both fields moved toward 0, and what was taken off them."""
    log_weight, top = centre(vector.log_weight)
    # The mean nearest 0 is the one that takes no precision from any other.
    sizes = jnp.where(log_weight > -jnp.inf, -jnp.abs(vector.mean), -jnp.inf)
    is_nearest = (sizes == numerics.largest(sizes)) & (sizes > -jnp.inf)
    common = numerics.finite_or_zero(numerics.largest(jnp.where(is_nearest, vector.mean, -jnp.inf)))
    return Average(log_weight, vector.mean - common), Average(top, common)

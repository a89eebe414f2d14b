"""The few operations in which NumPy and JAX differ, so that work on weights alone is written once.

Known weights are worked on in NumPy, which has double precision and compiles nothing.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.engines.common.star import star
from semistruct.semirings.log import Log

T = TypeVar("T")
Vector: TypeAlias = Float[Array | np.ndarray, " _"]
Matrix: TypeAlias = Float[Array | np.ndarray, "_ _"]
Indices: TypeAlias = Int[np.ndarray, " _"]

# Two log-weights up to this size multiply in double precision with no underflow or overflow.
_MODERATE = 300


class InJax:
    """For weights that may be traced."""

    xp: Any = jnp
    constant: Callable = staticmethod(lax.stop_gradient)
    while_loop: Callable = staticmethod(lax.while_loop)

    def sum_by(self, terms: Vector, groups: Indices, count: int) -> Vector:
        """The sum of the terms in each of `count` groups."""
        return jax.ops.segment_sum(terms, groups, count)

    def max_by(self, terms: Vector, groups: Indices, count: int) -> Vector:
        """The largest term in each of `count` groups, or `-inf`."""
        return jax.ops.segment_max(terms, groups, count)

    def put(self, vector: Vector, places: Indices, entries: Vector) -> Vector:
        """`vector` with new entries. The old vector must not be used again."""
        return jnp.asarray(vector).at[places].set(entries)

    def repeat(self, times: int, step: Callable[[T], T], state: T) -> T:
        """`state` after so many steps."""
        return lax.scan(lambda state, _: (step(state), None), state, length=times)[0]

    def solve(self, entries: Vector, rows: Indices, columns: Indices, sides: Matrix) -> Matrix:
        """`x = M @ x + sides`, where `M` is the sum of the entries. Not finite if singular."""
        identity = jnp.eye(len(sides), dtype=sides.dtype)
        return jnp.linalg.solve(identity.at[rows, columns].add(-entries), sides)

    def closure(self, scores: Matrix) -> Matrix:
        """The sum of all the powers of a matrix, in log space."""
        return star(Log(), scores)

    def finite_or_zero(self, scores: Vector) -> Vector:
        """`scores` with 0 for `-inf`."""
        return self.xp.where(scores == -np.inf, 0, scores)

    def log_sum_by(self, terms: Vector, groups: Indices, count: int) -> tuple[Vector, Vector]:
        """The log-sum-exp of each group, and each term's share of its group."""
        tops = self.max_by(self.constant(terms), groups, count)
        weights = self.xp.exp(terms - self.finite_or_zero(tops)[groups])
        totals = self.xp.where(tops == -np.inf, 1, self.sum_by(weights, groups, count))
        return tops + self.xp.log(totals), weights / totals[groups]


class InNumPy(InJax):
    """For known weights. Callers silence its warnings of infinities and NaN."""

    xp = np
    constant = staticmethod(np.asarray)

    def while_loop(self, goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        """As `lax.while_loop`."""
        while goes_on(state):
            state = step(state)
        return state

    def sum_by(self, terms: Vector, groups: Indices, count: int) -> Vector:
        """See `InJax`."""
        return np.bincount(groups, terms, count).astype(float)

    def max_by(self, terms: Vector, groups: Indices, count: int) -> Vector:
        """See `InJax`."""
        np.maximum.at(tops := np.full(count, -np.inf), groups, terms)
        return tops

    def put(self, vector: Vector, places: Indices, entries: Vector) -> Vector:
        """See `InJax`."""
        vector[places] = entries
        return vector

    def repeat(self, times: int, step: Callable[[T], T], state: T) -> T:
        """See `InJax`."""
        for _ in range(times):
            state = step(state)
        return state

    def solve(self, entries: Vector, rows: Indices, columns: Indices, sides: Matrix) -> Matrix:
        """See `InJax`. The matrix stays sparse."""
        from scipy.sparse import csc_array, identity, linalg  # It is slow to import.

        matrix = csc_array((entries, (rows, columns)), (len(sides),) * 2)
        try:
            return linalg.splu(identity(len(sides), format="csc") - matrix).solve(sides)
        except RuntimeError:
            return np.full(sides.shape, np.nan)

    def closure(self, scores: Matrix) -> Matrix:
        """See `InJax`. It works by halves, so that nearly all its time is in matrix products."""
        if len(scores) < 2:
            return -np.log(-np.expm1(scores))
        first, second = np.s_[: len(scores) // 2, len(scores) // 2 :]
        within = self.closure(scores[first, first])
        leaving = _log_product(within, scores[first, second])
        entering = _log_product(scores[second, first], within)
        detours = _log_product(entering, scores[first, second])
        rest = self.closure(np.logaddexp(scores[second, second], detours))
        across = _log_product(leaving, rest)
        within = np.logaddexp(within, _log_product(across, entering))
        return np.block([[within, across], [_log_product(rest, entering), rest]])


def backend_for(weights: Vector) -> InJax:
    """The operations for an array of this kind."""
    return InNumPy() if isinstance(weights, np.ndarray) else InJax()


def _log_product(left: Matrix, right: Matrix) -> Matrix:
    if all(np.abs(side).max(where=side > -np.inf, initial=0) < _MODERATE for side in (left, right)):
        return np.log(np.exp(left) @ np.exp(right))
    # An entry that would underflow may be the only way to some word.
    used = [np.flatnonzero(row > -np.inf) for row in left]
    terms = (row[own, None] + right[own] for row, own in zip(left, used, strict=True))
    return np.array([np.logaddexp.reduce(own, 0, initial=-np.inf) for own in terms])

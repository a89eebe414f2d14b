"""The closure of a dense matrix in any semiring, by Lehmann's (1977) elimination."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# Reverse mode keeps a matrix for each run of so many pivots, and finds the others again.
_RUN = 32


def star(semiring: Semiring, matrix: Value) -> Value:
    """The sum of all the powers of a square matrix. In a tie, `Max` takes no cycle."""

    def through(paths: Value, pivot: Array) -> tuple[Value, None]:
        row, column = values.take(paths, pivot), values.take(paths, pivot, axis=1)
        loops = semiring._star(values.take(row, pivot))
        onward = values.index(semiring.times(values.index(loops, None), row), None)
        return semiring._plus(
            paths, semiring.times(values.index(column, np.s_[:, None]), onward)
        ), None

    size = values.length(matrix)
    step, pivots = through, jnp.arange(size)
    if size > _RUN:
        step = jax.checkpoint(lambda paths, run: lax.scan(through, paths, run))
        pivots = pivots.reshape(-1, math.gcd(size, _RUN))
    paths, _ = lax.scan(step, matrix, pivots)
    ones = values.full_like(paths, semiring.one())
    return semiring._plus(values.select(jnp.eye(size, dtype=bool), ones, semiring.zero()), paths)

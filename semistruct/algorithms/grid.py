"""Monotone paths through a grid (Needleman and Wunsch, 1970), an antidiagonal at a time.

A prefix is two vectors by row: the cells of the latest antidiagonal, and of the one before.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from semistruct.algorithms import trellis
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.algorithms.trellis import Trace
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

RIGHT, DIAGONAL, DOWN = range(3)

# The row and the column at which paths end.
Corner = tuple[Int[Array, ""], Int[Array, ""]]


def by_antidiagonal(semiring: Semiring, moves: Value) -> list[Value]:
    """`moves[row, column, move]` as one `[row + column - 1, row]` for each move."""
    rows, columns, _ = jax.tree.leaves(moves)[0].shape[:3]

    def skew(cells: Array) -> Array:
        # Lines one cell shorter than a padded row move each row one step to the right.
        lines = lax.collapse(cells, 0, 2)[:-rows].reshape(rows, -1, *cells.shape[2:])
        return lines[:, 1:].swapaxes(0, 1)

    grids = (values.index(moves, np.s_[:, :, move]) for move in (RIGHT, DIAGONAL, DOWN))
    padded = (values.resize(grid, semiring.zero(), rows, rows + columns) for grid in grids)
    return [jax.tree.map(skew, grid) for grid in padded]


def _sources(semiring: Semiring, prefix: list[Value]) -> list[Value]:
    """For each move and row, the cell that it comes from."""
    latest, earlier = prefix
    return [latest, values.shift(earlier, semiring.zero()), values.shift(latest, semiring.zero())]


def forward(semiring: Semiring, moves: list[Value], corner: Corner) -> Trace:
    """Prefixes up to the corner's antidiagonal, for `moves` laid out by `by_antidiagonal`."""
    steps, rows = jax.tree.leaves(moves)[0].shape[:2]

    def extend(prefix: list[Value], moves: list[Value]) -> list[Value]:
        ways = map(semiring.times, _sources(semiring, prefix), moves)
        return [reduce(semiring._plus, ways), prefix[0]]

    like = values.merge_axes(moves[0])
    one, zero = (values.full_like(like, c, rows) for c in (semiring.one(), semiring.zero()))
    first = [values.select(jnp.arange(rows) == 0, one, zero), zero]
    is_real = jnp.arange(steps) < sum(corner)
    return trellis.forward_elementwise(semiring, extend, first, moves, is_real)


def total(semiring: Semiring, trace: Trace, corner: Corner) -> Value:
    """The sum over all paths."""
    return trellis.total(semiring, trace, values.index(trace.last[0], corner[0][None]))


def backtrace(
    chooser: Chooser, moves: list[Value], trace: Trace, corner: Corner, token: Token
) -> tuple[Int[Array, " steps"], Int[Array, " steps"]]:
    """On each antidiagonal, the row of the path that `token` asks for and its move, or -1."""

    def step(later: tuple[Array, Array, Token], inputs: Value) -> tuple[Value, Value]:
        (row, later_move, token), (is_real, prefix, moves) = later, inputs
        options = values.index([_sources(chooser.semiring, prefix), moves], row)
        move, (token, _) = chooser.choose([values.stack(factor) for factor in options], token)
        is_visited = is_real & (later_move != DIAGONAL)
        passing = row, jnp.int32(-1), later[2]
        earlier = values.select(is_visited, (row - (move != RIGHT), move, token), passing)
        return earlier, (row, earlier[1])

    last = corner[0], jnp.int32(-1), token
    return lax.scan(step, last, (trace.is_real, trace.prefixes, moves), reverse=True)[1]

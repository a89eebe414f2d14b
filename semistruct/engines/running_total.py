"""A goal that sums over a grid's cells, as rules whose goal is the last cell, for a wavefront.

A running total takes the goal's term from each cell, and passes to the last cell by just one route:
along its row and down the last column, or in a band, toward the diagonal.
"""

from functools import lru_cache

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from semistruct.engines.band import Band
from semistruct.engines.rules.program import Rules
from semistruct.engines.rules.signature import GOAL

_CARRY = """
Total[i, j+1] += Total[i, j] * across[i, j]
Total[i+1, j] += Total[i, j] * down[i, j] * last[j]
"""


@lru_cache(maxsize=16)
def with_running_total(rules: Rules) -> Rules:
    """The same derivations, given the `route`. The lengths must be `n` and `m`."""
    lines = [rules.text]
    for goal in sorted(
        (s for s in rules.statements if s.head.name == GOAL), key=lambda s: len(s.body)
    ):
        cell = next((own.variables for own in goal.body if own.variables), ("0", "0"))
        lines.append(f"Total[{', '.join(cell)}] += {' * '.join(map(str, goal.body))}")
    masks = {"last": "m+1", "across": "n+1 m+1", "down": "n+1 m+1"}
    return Rules("\n".join([*lines, _CARRY]), goal="Total[n, m]", **rules.declared, **masks)


def route(
    shape: tuple[int, int], corner: tuple[Int[Array, ""], Int[Array, ""]], in_band: bool
) -> dict[str, Bool[Array, "..."]]:
    """The masks for a grid of this shape, whose last real cell is the `corner`."""
    row, column = jnp.indices(shape, sparse=True)
    if not in_band:
        return {"last": column[0] == corner[1]}
    antidiagonals = jnp.arange(sum(shape) - 1, dtype=jnp.int32)
    down = row < Band(1, *corner).rows(antidiagonals + 1)[1][row + column]
    return {"down": down, "across": ~down}

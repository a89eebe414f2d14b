"""Paths that keep near a grid's diagonal, as rules over a long, narrow grid for the usual engines.

Its row `s` is the antidiagonal `i + j = s`, and its column `k` counts from that antidiagonal's
first cell in the band. From one antidiagonal to the next, that cell moves down a row or does not.
So each rule becomes one for each distance that the band may have moved, masked to where it did.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.common.lookup import Lookup
from semistruct.engines.portable import tensors
from semistruct.engines.rules.program import Rules
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import FIRST, SECOND, Term
from semistruct.engines.rules.wavefront import Wavefront

_ANTIDIAGONALS = Wavefront(FIRST, SECOND, 1)


class Band(NamedTuple):
    """The cells within `width / 2` rows of where their antidiagonal meets the line to `[n, m]`."""

    width: int
    n: Int[Array, ""]
    m: Int[Array, ""]
    # Whether it also has the cell next to row or column 0, where it would have only a cell of that.
    # Paths that take no item alone need those, in a band of 1 on a grid that is far from square.
    leaves_edges: bool = False

    def rows(self, antidiagonal: Int[Array, "*shape"]) -> tuple[Array, Array]:
        """The first and the last row that the band has there."""
        return (self._off_the_edges if self.leaves_edges else self._near_the_line)(antidiagonal)

    def top(self, antidiagonal: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """The row in column 0 of the narrow grid, which bands of one width agree on."""
        return self._off_the_edges(antidiagonal)[0]

    def _off_the_edges(self, antidiagonal: Int[Array, "*shape"]) -> tuple[Array, Array]:
        first, last = self._near_the_line(antidiagonal)
        if self.width > 1:
            return first, last
        has_pair = (antidiagonal >= 2) & (self.n > 0) & (self.m > 0)
        return first - (has_pair & (first == antidiagonal)), last + (has_pair & (last == 0))

    def _near_the_line(self, antidiagonal: Int[Array, "*shape"]) -> tuple[Array, Array]:
        # The product may overflow, but what is left after a close guess is exact even so.
        total = jnp.maximum(self.n + self.m, 1)
        guess = (antidiagonal * (2 * self.n / total)).astype(jnp.int32)
        rest = 2 * self.n * antidiagonal - guess * total
        below, above = guess + rest // total, guess - (-rest // total)
        return (above - self.width + 1) // 2, (below + self.width) // 2

    def holds(self, row: Int[Array, "..."], column: Int[Array, "..."]) -> Bool[Array, "..."]:
        """Whether cells are in the band."""
        first, last = self.rows(row + column)
        return (first <= row) & (row <= last)

    def cell(self, s: Int[Array, "..."], k: Int[Array, "..."]) -> tuple[Array, Array]:
        """The row and the column that a cell of the narrow grid stands for."""
        row = self.top(s) + k
        return row, s - row

    @property
    def lengths(self) -> dict[str, Int[Array, ""]]:
        """Those of the narrow grid."""
        return {"S": self.n + self.m, "K": jnp.int32(self.width)}

    @property
    def inset(self) -> int:
        """How many columns before the last of the narrow grid the diagonal ends."""
        return self.width - self.width // 2


class Narrowed(NamedTuple):
    """Rules for the narrow grid, and by name, what each of their tables stands for."""

    rules: Rules
    weights: dict[str, Factor]
    # Where a term's guards hold.
    guards: dict[str, Term]
    # Where the band has moved down so many rows in so many antidiagonals.
    moves: dict[str, tuple[int, int]]
    # For each term that could leave the band, the weights that have a position.
    fences: list[set[str]]

    def potentials(
        self, given: Mapping[str, Array | Lookup], band: Band, antidiagonals: int
    ) -> dict[str, Array]:
        """The narrow grid's log-scores and masks, from those of the whole grid."""
        s, k = jnp.indices((antidiagonals, band.width + 1), jnp.int32, sparse=True)
        (first, last), (row, column) = band.rows(s), band.cell(s, k)
        is_inside = (first <= row) & (row <= last)
        known = {FIRST: row, SECOND: column, "": jnp.zeros_like(row)}

        def table(weight: Factor) -> Array:
            at = [known[variable] + offset for variable, offset in weight.indices]
            if isinstance(whole := given[weight.name], Lookup):
                columns = jnp.append(whole.columns, -1)[jnp.clip(at[1], -1, len(whole.columns))]
                return _entries(whole.table, [at[0], columns], is_inside)
            return _entries(whole, at, is_inside) if at else whole

        found = {name: table(w) for name, w in self.weights.items() if w.name in given}
        for name, term in self.guards.items():
            applies, only = is_inside & tensors.holds(term.guards, known), _only_step(term)
            found[name] = applies if only is None else applies[only : only + 1].any(0)
        for name, (rows, lag) in self.moves.items():
            found[name] = (band.top(s) - band.top(s - lag) == rows)[:, 0]
        is_fenced = all(names & given.keys() for names in self.fences)
        return found if is_fenced else found | {"inside": is_inside}


def _entries(array: Array, at: list[Int[Array, "S K"]], is_wanted: Bool[Array, "S K"]) -> Array:
    """`array[*at]`, and `-inf` or false where that is out of bounds or not wanted."""
    nothing = jnp.array(False if array.dtype == bool else -jnp.inf, array.dtype)
    if not array.size:
        return jnp.full(is_wanted.shape, nothing)
    for index, size in zip(at, array.shape, strict=True):
        is_wanted &= (index >= 0) & (index < size)
    # XLA would write stacked indices out. These it fuses, as it does whatever makes the array.
    indices = jnp.where(jnp.arange(len(at)) == 0, at[0][..., None], at[-1][..., None])
    axes = lax.GatherDimensionNumbers((), *[tuple(range(len(at)))] * 2)
    return jnp.where(
        is_wanted, lax.gather(array, indices, axes, [1] * len(at), mode="clip"), nothing
    )


def _only_step(term: Term) -> int | None:
    """The antidiagonal of a base case, if it has just one."""
    first, last = _ANTIDIAGONALS.steps(term)
    return int(first) if first == last else None


@lru_cache(maxsize=64)
def narrowed(rules: Rules) -> Narrowed:
    """The same paths in a band. The rules must have no labels, and never move up or left."""
    program, lines = rules.program(), list[str]()
    weights, guards, moves = dict[str, Factor](), dict[str, Term](), dict[str, tuple[int, int]]()
    items = {item: "Goal" if item == GOAL else item for item in program.items}
    read = [*dict.fromkeys(weight for term in program.terms for weight in term.weights)]
    for number, term in enumerate(program.terms):
        s = "s" if (only := _only_step(term)) is None else only
        factors = [f"inside[{s}, k]"]
        for weight in term.weights:
            weights[name := f"{weight.name}{read.index(weight)}"] = weight
            factors.append(f"{name}[{s}, k]" if weight.indices else name)
        if term.guards:
            guards[name := f"applies{number}"] = term
            factors.append(f"{name}[s, k]" if only is None else f"{name}[k]")
        sources = [f"{items[antecedent.name]}[s, k]" for antecedent in term.antecedents] or ["1"]
        if term.antecedents and (lag := _ANTIDIAGONALS.lag(antecedent := term.antecedents[0])):
            sources = []
            for rows in range(lag + 1):
                moves[name := f"moved{rows}in{lag}"] = rows, lag
                column = f"k{rows + antecedent.indices[0].offset:+}"
                sources.append(f"{items[antecedent.name]}[s-{lag}, {column}] * {name}[s]")
        body = " * ".join([f"({' + '.join(sources)})", *factors])
        lines.append(f"{items[term.head]}[{s}, k] += {body}")
    axes = {name: "S+1 K+1" if weight.indices else "" for name, weight in weights.items()}
    axes |= {name: "S+1 K+1" if _only_step(t) is None else "K+1" for name, t in guards.items()}
    axes |= dict.fromkeys(moves, "S+1") | {"inside": "S+1 K+1"}
    text = Rules("\n".join(lines), goal=f"{items[program.goal]}[S, K]", **axes)
    fences = [
        {weight.name for weight in term.weights if weight.indices}
        for term in program.terms
        if not term.guards and all(map(_ANTIDIAGONALS.lag, term.antecedents))
    ]
    return Narrowed(text, weights, guards, moves, fences)

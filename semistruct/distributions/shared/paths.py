"""What the distributions over alignments share: paths through a grid, perhaps within a band."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.model import agrees, is_filled
from semistruct.engines.band import Band, narrowed
from semistruct.engines.common.nested import AnyProblem
from semistruct.engines.common.problem import Problem
from semistruct.engines.decoding.derivation import Derivation, Uses
from semistruct.engines.rules.program import Rules
from semistruct.semirings.values import Value

# By move, the source items and the target items that it takes.
TAKEN = np.array([[0, 1], [1, 1], [1, 0]], np.int32)


class Paths(ByRules):
    """A distribution over `path[..., n + 1, m + 1]`: the move that arrives at each cell, or -1."""

    INSERT: ClassVar[int] = 0
    MATCH: ClassVar[int] = 1
    DELETE: ClassVar[int] = 2

    _layout_axes: ClassVar = {"lengths": "", "target_lengths": ""}
    _counted_axes: ClassVar = {"lengths": "n", "target_lengths": "m"}
    _options: ClassVar[tuple[str, ...]] = ("band",)
    _structure_name = "path"
    _structure_axes = "n+1 m+1"
    _part_axes = "n+1 m+1 3"

    target_lengths: Int[Array, "*batch"] | None
    band: int | None = None

    @abstractmethod
    def _grid_rules(self) -> Rules:
        """The rules for the whole grid."""

    @abstractmethod
    def _grid_potentials(self) -> dict[str, Any]:
        """Their potentials. A `Lookup` may stand for one in a band, or to decode."""

    def _store_band(self, band: Any) -> None:
        """Check and keep the width of the band, unless it rules nothing out."""
        if band is None:
            return
        if isinstance(band, bool) or not isinstance(band, int | np.integer) or band < 1:
            raise ValueError(f"band must be an integer of at least 1, or None; got {band!r}")
        n, m = self._sizes()["n"], self._sizes()["m"]
        vars(self)["band"] = int(band) if int(band) * (n + m) < 2 * n * m else None

    def _check_comparable(self, other: Self) -> None:
        if other.band != self.band:
            raise ValueError(f"q must have the same band, {self.band}; got {other.band}")

    # The band.

    def _band(self) -> Band | None:
        return None if self.band is None else Band(self.band, *self._corner())

    def _rules(self, given: Collection[str]) -> Rules:
        return self._grid_rules() if self.band is None else narrowed(self._grid_rules()).rules

    def _potentials(self) -> dict[str, Array]:
        potentials, sizes = self._grid_potentials(), self._sizes()
        if (band := self._band()) is None:
            return potentials
        narrow = narrowed(self._grid_rules())
        return narrow.potentials(potentials, band, sizes["n"] + sizes["m"] + 1)

    def _work(self, sizes: Mapping[str, int]) -> int:
        return super()._work(self._with_band(sizes))

    def _with_band(self, sizes: Mapping[str, int]) -> Mapping[str, int]:
        return sizes if self.band is None else {"S": sizes["n"] + sizes["m"], "K": self.band}

    def _problem(self, weights: dict[str, Value]) -> AnyProblem:
        if (band := self._band()) is None:
            return super()._problem(weights)
        program = self._rules(weights).program(weights)
        sized = program.at(self._with_band(self._sizes()))
        return Problem(sized, weights, band.lengths, band.inset)

    def _visits(self, derivation: Derivation, item: str) -> Uses:
        """The cells of the whole grid at which a derivation has an item."""
        uses, band = derivation.uses(item), self._band()
        return uses if band is None else uses._replace(indices=band.cell(*uses.indices))

    # The grid.

    def _choices(self) -> int:
        return len(TAKEN)

    def _cells(self) -> tuple[Int[Array, "n+1 1"], Int[Array, "1 m+1"]]:
        sizes = self._sizes()
        return jnp.arange(sizes["n+1"])[:, None], jnp.arange(sizes["m+1"])[None]

    def _corner(self) -> tuple[Int[Array, ""], Int[Array, ""]]:
        return self._length(), self._length("target_lengths")

    def _slots(self) -> Bool[Array, "n+1 m+1"]:
        (row, column), (last_row, last_column) = self._cells(), self._corner()
        return (row <= last_row) & (column <= last_column) & (row + column > 0)

    def _is_move(self) -> Bool[Array, "n+1 m+1 3"]:
        row, column = self._cells()
        from_inside = (row[..., None] >= TAKEN[:, 0]) & (column[..., None] >= TAKEN[:, 1])
        return self._slots()[..., None] & from_inside

    def _is_empty(self) -> Bool[Array, ""]:
        return jnp.add(*self._corner()) == 0

    def _origins(self, path: Int[Array, "n+1 m+1"]) -> tuple[Int[Array, "n+1 m+1"], ...]:
        """The row and the column from which each cell's move comes."""
        (row, column), taken = self._cells(), jnp.asarray(TAKEN)[path]
        return row - taken[..., 0], column - taken[..., 1]

    def _is_path(
        self, path: Int[Array, "n+1 m+1"], start: tuple[Any, ...], end: tuple[Any, ...]
    ) -> Bool[Array, ""]:
        """Whether the moves lead from one cell to another within the band, with none to spare."""
        present, (row, column) = path >= 0, self._origins(path)
        visited = present.at[start].set(True)
        is_sound = (row >= 0) & (column >= 0) & visited[row, column]
        if (band := self._band()) is not None:
            is_sound &= band.holds(*self._cells())
        # The moves that lead to the end take every item on the way, so there can be no others.
        taken = jnp.asarray(TAKEN.sum(1, np.int32))[path].sum(where=present)
        return jnp.all(~present | is_sound) & visited[end] & (taken == sum(end) - sum(start))

    def _allowed(self, partial: Int[Array, "n+1 m+1"]) -> Bool[Array, "n+1 m+1 3"]:
        """A path visits a cell if it neither visits nor jumps the rest of its antidiagonal."""
        required, diagonal = is_filled(partial), jnp.add(*self._cells())
        claims = claims_by_antidiagonal(required)
        jumps = (claims[diagonal - 1] > 0)[..., None] & (jnp.arange(3) == self.MATCH)
        return agrees(partial, 3) & (claims[diagonal] == required)[..., None] & ~jumps


def claims_by_antidiagonal(required: Bool[Array, "rows columns"]) -> Int[Array, " rows+columns"]:
    """How many of the required cells lie on each antidiagonal. The last entry is 0."""
    diagonal = jnp.add(*jnp.indices(required.shape, sparse=True))
    return jnp.zeros(sum(required.shape), jnp.int32).at[diagonal].add(required.astype(jnp.int32))

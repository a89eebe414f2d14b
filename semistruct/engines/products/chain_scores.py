"""A chain with shared transitions as two arrays, in JAX and inside a kernel."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from semistruct.engines.native import tables
from semistruct.engines.native.code import INT32, INT64, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import Fields
from semistruct.engines.native.tables import ExampleKernel, Lanes, Table
from semistruct.engines.products.chain_form import Chain

# A product with the transitions takes so many of their rows at a time.
ROWS = 4


class Scores(NamedTuple):
    """Log-scores, or any other number for each of them. The padding's scores are `-inf`."""

    emissions: Float[Array, "steps K"]
    transitions: Float[Array, "K K"]

    @classmethod
    def of(cls, chain: Chain, length: Int[Array, ""], padding: float = -jnp.inf) -> "Scores":
        """Those of a chain, with its first and its end scores among the steps'."""
        assert chain.transitions is not None
        positions = jnp.arange(len(chain.emissions))[:, None]
        steps = jnp.where(positions == 0, chain.first, chain.emissions)
        steps += jnp.where(positions == length - 1, chain.end, 0)
        return cls(jnp.where(positions < length, steps, padding), chain.transitions)

    def dot(self, other: "Scores") -> Float[Array, ""]:
        """The sum of all the products."""
        on_steps, on_moves = (jnp.sum(a * b) for a, b in zip(self, other, strict=True))
        return on_steps + on_moves

    def as_chain(self) -> Chain:
        """A chain with the same paths."""
        first = self.emissions[0]
        return Chain(first, self.emissions, self.transitions, None, jnp.zeros_like(first))


class ChainKernel(ExampleKernel):
    """A kernel on `Scores`, whose vectors run along the tags, in numbers of `dtype`."""

    def __init__(self, frame: Frame, dtype: np.dtype, fits_a_vector: bool) -> None:
        super().__init__(frame)
        self.dtype, self._fits_a_vector = dtype, fits_a_vector
        self.emissions, self.transitions = (self.array(name, 2, _all) for name in Scores._fields)
        steps, self.tags = self.emissions.shape
        self.last = (self.array("length", 0)[()].to(INT64) - 1).max(0).min(steps - 1)
        # With a constant here, LLVM removes the loops over tags.
        self.pitch = self.width if fits_a_vector else "pitch"
        # For each vector of a matrix's columns, the first and the last rows that are not zero.
        self._bands = self.table([INT32] * 2, 2, self.pitch, kind=_all)

    @classmethod
    def run(
        cls,
        dtype: np.dtype,
        given: list[Scores],
        lengths: Int[Array, " #batch"],
        results: Mapping[Any, PyTree],
        *options: Any,
    ) -> dict[Any, PyTree]:
        """The kernel's results on a batch of scores, and of any directions for them."""
        steps, tags = given[0].emissions.shape[1:]
        width = tables.width_for(dtype, tags)
        pitch = tables.whole_vectors(tags, width)
        arguments: dict[Any, Any] = dict(zip(Scores._fields, zip(*given, strict=True), strict=True))
        arguments["length"] = lengths.astype(jnp.int32)
        work = steps * (tags * pitch // width + 64) // 8
        sizes: dict[Any, int] = {"steps": steps, "pitch": pitch}
        return tables.run(
            cls, (dtype, pitch == width, *options), width, arguments, results, sizes, work
        )

    @contextmanager
    def over_tags(self) -> Iterator[Lanes]:
        """A loop over the vectors of a row."""
        if self._fits_a_vector:
            yield Lanes(self.constant(0), self.tags, self.width)
        else:
            with self.vectors(self.tags) as lanes:
                yield lanes

    @property
    def all_rows(self) -> tuple[Value, Value]:
        """The rows of a matrix to loop over."""
        is_one_turn = self.width == ROWS == self.pitch
        return self.constant(0), self.constant(ROWS) if is_one_turn else self.tags

    def scores(self, table: Table, row: Value, lanes: Lanes) -> Fields:
        """Some of the emissions or transitions, and any direction. The padding is `-inf`."""
        score, *direction = (
            own.to(self.dtype) for own in table[row.min(table.shape[0] - 1), lanes]
        )
        return (lanes.is_real & (row < table.shape[0])).where(score, -np.inf), *direction

    def find_band(
        self, side: Value | int, lanes: Lanes, is_allowed: Callable[[Value], Value]
    ) -> None:
        """Note the rows of a matrix that have an allowed move in some columns.

        A left-to-right model then takes time linear in its number of states.
        """
        first, stop = self.register(0), self.register(0)
        with self.loop(0, self.tags) as row, self.when(is_allowed(row).reduced("or")):
            first.now, stop.now = (stop.now > 0).where(first.now, row & -ROWS), row + 1
        self._bands[side, lanes.start] = first.now, stop.now

    def band(self, side: int, lanes: Lanes) -> tuple[Value, Value]:
        """The rows that `find_band` noted."""
        if self.width == ROWS == self.pitch:
            return self.all_rows
        first, stop = self._bands[side, lanes.start]
        return first.to(INT64), stop.to(INT64)


def _all(*fields: Value) -> Fields:
    return fields

"""What an engine is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from semistruct.engines.common.lookup import Lookup
from semistruct.engines.rules.program import Program
from semistruct.semirings import values
from semistruct.semirings.anchored import anchored
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A program on one example. Weights must be zero in any padding that the rules can read."""

    program: Program = field(metadata={"static": True})
    weights: dict[str, Value]
    lengths: dict[str, Int[Array, ""]]
    # How far short of its second length a grid's goal lies.
    inset: int = field(default=0, metadata={"static": True})

    def with_weights(self, weights: Mapping[str, Value]) -> "Problem":
        """The same problem on other weights."""
        return replace(self, weights=dict(weights))

    def one(self, semiring: Semiring, batch_axes: int = 0) -> Value:
        """The semiring's one, with the types that the weights have."""
        name, weight = next(iter(self.weights.items()))
        weight = weight.table if isinstance(weight, Lookup) else weight
        rank = batch_axes + len(self.program.signature.weights.get(name, ()))
        return one_like(semiring, weight, rank)

    @property
    def ranks(self) -> dict[str, int]:
        """How many axes each weight has that the rules read."""
        read = {weight.name for term in self.program.terms for weight in term.weights}
        return {name: len(self.program.signature.weights[name]) for name in sorted(read)}

    @property
    def steps(self) -> int:
        """How many the wavefront takes."""
        return self.program.steps

    def compensated(self, semiring: Semiring) -> Semiring:
        """The semiring in a form that does not drift. A tree's sums are too shallow to need it."""
        return (
            semiring if self.program.signature.form == "spans" else anchored(semiring, self.steps)
        )

    def length(self, position: str | None) -> Int[Array, ""]:
        """The length that one of the head's positions runs to."""
        return self.lengths[self.program.length_name(position)] if position else jnp.int32(0)

    @property
    def corner(self) -> tuple[Int[Array, ""], ...]:
        """The positions of the goal."""
        ends = [self.length(position) for position in self.program.positions]
        if self.program.signature.form == "spans":
            return jnp.int32(0), ends[1]
        return *ends[:-1], ends[-1] - self.inset

    @property
    def goal_cell(self) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """The step at which the goal is filled, which is the last, and its lane."""
        front, at = self.program.front, dict(zip(self.program.positions, self.corner, strict=True))
        lane = at[front.lane] if front.lane else jnp.int32(0)
        return at[front.other] + front.slope * lane, lane


def one_like(semiring: Semiring, weight: Value, rank: int) -> Value:
    """The semiring's one as an item, with the types of a weight that has so many axes."""
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[rank:], leaf.dtype), weight)
    return semiring._as_item(values.full_like(like, semiring._of_weights.one()))


def rounded(semiring: Semiring, value: Value) -> Value:
    """A value of a `compensated` semiring as one of the semiring that it came from."""
    return value if semiring is semiring._of_weights else semiring.lower(value)


class Inside(NamedTuple):
    """The goal's value, and by item, the value of every entry as `[*positions, *labels]`."""

    total: Value
    charts: dict[str, Value]

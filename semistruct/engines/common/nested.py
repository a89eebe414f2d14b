"""What an engine is given for rules that run as loop nests."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from semistruct.engines.common.problem import Problem, one_like
from semistruct.engines.schedule.sized import Sized
from semistruct.semirings.anchored import anchored
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NestedProblem:
    """A plan on one example. Its tables and its lengths may hold anything."""

    program: Sized = field(metadata={"static": True})
    weights: dict[str, Value]
    tables: dict[str, Int[Array, "..."]]
    lengths: dict[str, Int[Array, ""]]

    def with_weights(self, weights: Mapping[str, Value]) -> "NestedProblem":
        """The same problem on other weights."""
        return replace(self, weights=dict(weights))

    def one(self, semiring: Semiring, batch_axes: int = 0) -> Value:
        """The semiring's one, with the types that the weights have."""
        name, weight = next(iter(self.weights.items()))
        rank = len(self.program.plan.rules.vocabulary.weights.get(name, ()))
        return one_like(semiring, weight, batch_axes + rank)

    @property
    def ranks(self) -> dict[str, int]:
        """How many axes each weight has that the rules read."""
        return self.program.plan.weights

    @property
    def steps(self) -> int:
        """How many an item is filled in, at the most."""
        return max(self.program.steps.values(), default=1)

    def compensated(self, semiring: Semiring) -> Semiring:
        """The semiring in a form that does not drift."""
        return anchored(semiring, self.steps)

    @property
    def symbols(self) -> dict[str, Int[Array, ""] | int]:
        """The value of each length and size in a constraint."""
        sizes = self.program.sizes
        lengths = {name: jnp.clip(own, 0, sizes[name]) for name, own in self.lengths.items()}
        return {**self.program.symbols, **{n: own.astype(jnp.int32) for n, own in lengths.items()}}


AnyProblem: TypeAlias = Problem | NestedProblem

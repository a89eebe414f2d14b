"""What a kind of structure must define, for one example, to have every method of a distribution."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semistruct.algorithms.choosers import Chooser, Token
from semistruct.distributions.fields import Fields
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value

UNKNOWN = -100
"""In a partial structure, a slot that is left open."""

Structure: TypeAlias = Int[Array, "*structure"]
Decoder: TypeAlias = Callable[[Token], Structure]


class Model(Fields):
    """One example's view of a distribution: every method here runs without batch axes."""

    # What a structure is called in messages, and its axes.
    _structure_name: ClassVar[str]
    _structure_axes: ClassVar[str]

    @abstractmethod
    def _potentials(self) -> dict[str, Array]:
        """The recurrence's log-scores, clear of padding. A boolean array only allows or forbids."""

    @abstractmethod
    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        """The recurrence's value on lifted potentials. It may be junk for length 0."""

    @abstractmethod
    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        """The same value, and a function from a token to its structure."""

    @abstractmethod
    def _slots(self) -> Bool[Array, "*structure"]:
        """The slots of a structure that are not padding."""

    @abstractmethod
    def _choices(self) -> int:
        """How many values, counted from 0, a slot can hold."""

    @abstractmethod
    def _score(self, structure: Structure) -> Float[Array, ""]:
        """The score of a structure, or `-inf`. Slots are in range or -1, and padding is -1."""

    @abstractmethod
    def _marginals(self) -> Float[Array, "*parts"]:
        """The probability of each part."""

    @abstractmethod
    def _conditioned(self, partial: Structure) -> dict[str, Array]:
        """The score arrays that change when disagreeing with `partial` is forbidden."""

    def _parts(self, structure: Structure) -> Bool[Array, "*parts"]:
        """The parts that a structure uses. Padding is -1."""
        return structure[..., None] == jnp.arange(self._choices())

    def _length(self) -> Int[Array, ""]:
        """The number of words."""
        most = self._sizes()["n"]
        return jnp.int32(most) if self.lengths is None else jnp.clip(self.lengths, 0, most)

    def _is_valid(self) -> Bool[Array, "*batch"]:
        """Whether the length is possible: under `jit`, the constructor could not check."""
        if self.lengths is None:
            return jnp.array(True)
        return (self.lengths >= 0) & (self.lengths <= self._sizes()["n"])

    def _dtype(self) -> jnp.dtype:
        return next(iter(self._scores().values())).dtype

    def _log_potentials(self) -> dict[str, Float[Array, "..."]]:
        """The potentials, with boolean ones as 0 and `-inf`."""
        return self._weights(Log())

    def _weights(self, semiring: Semiring) -> dict[str, Value]:
        """The potentials as values of `semiring`."""

        def lift(potential: Array) -> Value:
            if potential.dtype != bool:
                return semiring.lift(potential)
            like = semiring.lift(jnp.zeros(potential.shape, self._dtype()))
            return values.select(potential, values.full_like(like, semiring.one()), semiring.zero())

        return {name: lift(potential) for name, potential in self._potentials().items()}

    def _or_empty(self, semiring: Semiring, total: Value) -> Value:
        """`total`, except that no words make one structure."""
        return values.select(self._length() > 0, total, semiring.one())

    def _result(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        return semiring.lower(self._or_empty(semiring, self._total(semiring, weights)))

    def _gradient(self, **scores: Array) -> dict[str, Array]:
        """The gradient of log Z with respect to score arrays, which replace this example's."""

        def log_partition(scores: dict[str, Array]) -> Array:
            example = self._replace(**scores)
            return example._result(Log(), example._log_potentials())

        return jax.grad(log_partition)(scores)


def forbid(scores: Float[Array, "*shape"], allowed: Bool[Array, "*#shape"]) -> Array:
    """`scores` where `allowed`, and `-inf` elsewhere, whatever stood there."""
    return jnp.where(allowed, scores, -jnp.inf)


def agrees(partial: Structure, choices: int) -> Bool[Array, "*structure choices"]:
    """For each slot, the values that `partial` leaves possible."""
    return (partial[..., None] == UNKNOWN) | (partial[..., None] == jnp.arange(choices))


def at_least(array: Array, size: int, axes: int = 1) -> Array:
    """`array` with its first axes padded to `size`, for recurrences that need that much room."""
    padding = [(0, max(size - n, 0) if axis < axes else 0) for axis, n in enumerate(array.shape)]
    return jnp.pad(array, padding)

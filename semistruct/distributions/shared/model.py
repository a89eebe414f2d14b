"""What a kind of structure must define, for one example, to have every method of a distribution."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from semistruct.algorithms import choosers
from semistruct.distributions.shared import checks, max_marginals
from semistruct.distributions.shared.fields import Fields
from semistruct.engines.decoding.requests import Distinct, Request
from semistruct.semirings import values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value

UNKNOWN = -100
"""In a partial structure, a slot that is left open."""

ANY = -101
"""In a partial structure, a slot that must be filled, such as a bracket of unknown label."""

# Each is one array, or for a `Recurrence`, a dict of arrays by the name of a weight.
Structure: TypeAlias = PyTree[Int[Array, "..."]]
Parts: TypeAlias = PyTree[Float[Array, "..."]]
# Names of axes, with spaces between, in the same form.
Axes: TypeAlias = PyTree[str]


class Model(Fields):
    """One example's view of a distribution: unless it says so, a method runs without batch axes."""

    # What a structure is called in messages, its axes, and those of its parts.
    _structure_name: ClassVar[str]
    _structure_axes: ClassVar[Axes]
    _part_axes: ClassVar[Axes]
    # How often a structure can use one part, if there is a limit.
    _most_uses: ClassVar[int | None] = 1
    # If the recurrence derives a structure in several ways: why, and what to do instead.
    _ambiguity: ClassVar[str | None] = None

    @abstractmethod
    def _potentials(self) -> dict[str, Array]:
        """The recurrence's log-scores, clear of padding. A boolean array only allows or forbids."""

    @abstractmethod
    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        """The recurrence's value on lifted potentials. It may be junk if `_is_empty`."""

    def _decode(self, request: Request) -> tuple[Structure, Float[Array, " size"]]:
        """The structures that are asked for, each with a score that is finite just if it exists.

        This default serves a hand-written `_decoder`, as the first release's manual has one.
        """
        if isinstance(request, Distinct):
            raise IntractableError(
                f"{type(self).__name__} cannot give distinct samples: a hand-written `_decoder` "
                "does not tell the probabilities of its choices. State it as a Recurrence"
            )
        chooser, tokens = choosers.for_request(request)
        total, decode = self._decoder(chooser, self._weights(chooser.semiring))  # type: ignore[attr-defined]
        total = chooser.semiring.lower(total)
        return jax.vmap(lambda t: (decode(t), chooser.score(total, t)), axis_size=request.size)(
            tokens
        )

    @abstractmethod
    def _slots(self) -> Bool[Array, "*structure"]:
        """The slots of a structure that are not padding."""

    @abstractmethod
    def _choices(self) -> Any:
        """How many values, counted from 0, a slot can hold: a number, or one per last index."""

    @abstractmethod
    def _score(self, structure: Structure) -> Float[Array, ""]:
        """The score of a structure, or `-inf`. Slots are in range or -1, and padding is -1."""

    @abstractmethod
    def _tilted(self, bonus: Parts) -> dict[str, Array]:
        """The score arrays that change when `bonus` is added to the score of each part."""

    # The defaults from here on suit most structures.

    def _parts(self, structure: Structure) -> Bool[Array, "*parts"]:
        """The parts that a structure uses. Padding is -1."""
        return structure[..., None] == jnp.arange(self._choices())

    def _without_padding(self, structure: Structure) -> Structure:
        """A structure as it is handed out, whatever stood in its padding."""
        return jnp.where(self._slots(), structure, -1)

    def _allowed(self, partial: Structure) -> Bool[Array, "*parts"]:
        """Parts, such that a structure agrees with `partial` just when it uses no other."""
        return agrees(partial, self._choices())

    def _conditioned(self, partial: Structure, is_possible: Bool[Array, ""]) -> dict[str, Array]:
        """The score arrays that change when disagreeing with `partial` is forbidden."""
        return self._tilted(forbid(self._no_bonus(), self._allowed(partial) & is_possible))

    def _engine(self, semiring: Semiring) -> str:
        """What `_total` runs on."""
        return f"{type(self).__name__}'s own"

    def _marginals(self) -> Parts:
        """The probability of each part."""
        return self._part_gradient(Log())

    def _max_marginals(self) -> Parts:
        """The best score of a structure with each part."""

        def total(semiring: Semiring, weights: dict[str, Value]) -> Value:
            return self._or_empty(semiring, self._with_bonus(zeros)._total(semiring, weights))

        zeros = self._no_bonus()
        return max_marginals.part_by_part(total, *self._numbered_weights(), zeros)

    def _may_pad(self) -> bool:
        """On any batch: whether its counted axes may grow, with no change to any result."""
        return False

    def _work(self, sizes: Mapping[str, int]) -> int:
        """On any batch: about how many products one example takes at these sizes."""
        return max(sizes.values()) ** 3

    def _as_given(self) -> Self:
        """On any batch: the same distribution, with arrays whose entries add up to its scores."""
        return self

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        """Whether two examples are over different words, and so have no structure in common."""
        return jnp.any(self._slots() != other._slots())

    def _paired_with(self, other: Self) -> Self:
        """The same distribution, in a form whose potentials mean what the other's do."""
        return self

    def _check_comparable(self, other: Self) -> None:
        """On any batch: raise unless one recurrence can run on both distributions at once."""

    def _is_empty(self) -> Bool[Array, ""]:
        """Whether there are no words, which make one structure whatever the recurrence says."""
        return self._length() == 0

    def _length(self, name: str = "lengths") -> Int[Array, ""]:
        """The number of words, or of whatever else the argument `name` counts."""
        most, given = self._sizes()[self._counted_axes[name]], self._field(name)
        return jnp.int32(most) if given is None else jnp.clip(given, 0, most)

    def _is_valid(self) -> Bool[Array, "*batch"]:
        """On any batch: whether the lengths are possible, which under `jit` was not checked."""
        is_valid = jnp.array(True)
        for name, axis in self._counted_axes.items():
            if (given := self._field(name)) is not None:
                is_valid &= (given >= 0) & (given <= self._sizes()[axis])
        return is_valid

    # What follows from the above.

    def _dtype(self) -> jnp.dtype:
        return next(iter(self._scores().values())).dtype

    def _no_bonus(self) -> Parts:
        sizes = self._sizes()
        return jax.tree.map(
            lambda axes: jnp.zeros(checks.shape_of(axes.split(), sizes), self._dtype()),
            self._part_axes,
        )

    def _with_bonus(self, bonus: Parts) -> Self:
        example = self._as_given()
        return example._replace(**example._tilted(bonus))

    def _weights(self, semiring: Semiring) -> dict[str, Value]:
        """The potentials as values of `semiring`."""
        return self._lifted(semiring, self._potentials())

    def _lifted(self, semiring: Semiring, potentials: dict[str, Array]) -> dict[str, Value]:
        def lift(potential: Array) -> Value:
            if potential.dtype != bool:
                return semiring.lift(potential)
            like = semiring.lift(jnp.zeros(potential.shape, self._dtype()))
            return values.select(potential, values.full_like(like, semiring.one()), semiring.zero())

        return {name: lift(potential) for name, potential in potentials.items()}

    def _numbered_weights(self) -> tuple[dict[str, Array], dict[str, Int[Array, "..."]]]:
        """The log-scores of the recurrence, and the number of the part that each entry scores."""
        return max_marginals.numbered(
            lambda b: self._with_bonus(b)._weights(Log()), self._no_bonus()
        )

    def _or_empty(self, semiring: Semiring, total: Value) -> Value:
        return values.select(~self._is_empty(), total, semiring.one())

    def _evaluate(self, semiring: Semiring) -> Any:
        total = self._total(semiring, self._weights(semiring))
        return semiring.lower(self._or_empty(semiring, total))

    def _evaluate_tilted(self, semiring: Semiring, bonus: Parts) -> Any:
        return self._with_bonus(bonus)._evaluate(semiring)

    def _part_gradient(self, semiring: Semiring) -> Parts:
        return jax.grad(self._evaluate_tilted, 1)(semiring, self._no_bonus())

    def _structures(self, request: Request) -> tuple[Structure, Float[Array, " size"]]:
        """`_decode`, with -1 for a structure that does not exist."""
        structures, scores = self._decode(request)
        # No words make one structure.
        only_first = forbid(jnp.zeros_like(scores), jnp.arange(request.size) == 0)
        scores = jnp.where(self._is_empty(), only_first, scores)
        tidy = jax.vmap(self._without_padding, axis_size=request.size)(structures)
        return values.select(scores > -jnp.inf, tidy, jax.tree.map(lambda _: -1, tidy)), scores


def forbid(scores: Float[Array, "*shape"], allowed: Bool[Array, "*#shape"]) -> Array:
    """`scores` where `allowed`, and `-inf` elsewhere, whatever stood there."""
    return jnp.where(allowed, scores, -jnp.inf)


def tilt(scores: Float[Array, "*shape"] | None, bonus: Float[Array, "*shape"]) -> Array:
    """`scores + bonus`, where no scores are zeros and `-inf` on either side wins."""
    if scores is None:
        return bonus
    return forbid(scores + bonus, (scores != -jnp.inf) & (bonus != -jnp.inf))


def is_filled(partial: Structure) -> Bool[Array, "*structure"]:
    """The slots that `partial` requires to hold a value."""
    return (partial >= 0) | (partial == ANY)


def agrees(partial: Structure, choices: int) -> Bool[Array, "*structure choices"]:
    """For each slot, the values that `partial` leaves possible."""
    is_open = (partial == UNKNOWN) | (partial == ANY)
    return is_open[..., None] | (partial[..., None] == jnp.arange(choices))


def chosen(scores: Float[Array, "*structure choices"], structure: Structure) -> Float[Array, ""]:
    """The sum of the scores of the value in each slot that has one."""
    picked = jnp.take_along_axis(scores, jnp.maximum(structure, 0)[..., None], -1)[..., 0]
    return picked.sum(where=structure >= 0)


def at_least(array: Array, size: int, axes: int = 1, fill: float = 0) -> Array:
    """`array` with its first axes padded to `size`, for recurrences that need that much room."""
    padding = [(0, max(size - n, 0) if axis < axes else 0) for axis, n in enumerate(array.shape)]
    return jnp.pad(array, padding, constant_values=fill)

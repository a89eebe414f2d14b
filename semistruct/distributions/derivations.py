"""The distribution over the derivations of a user's `Recurrence`."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache, reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from semistruct.distributions.shared import checks, rule_arguments
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.model import Parts, Structure, forbid, tilt
from semistruct.distributions.shared.rule_arguments import length_key
from semistruct.engines import dispatch
from semistruct.engines.decoding.derivation import Derivation, most_nodes
from semistruct.engines.portable import tensors
from semistruct.engines.rules import cost
from semistruct.engines.rules.bounds import bounds_of
from semistruct.engines.rules.program import Program, Rules
from semistruct.engines.rules.syntax import Index
from semistruct.engines.rules.terms import places, slot
from semistruct.semirings.base import IntractableError
from semistruct.semirings.log import Log, Max


class Derivations(ByRules):
    """What calling a `Recurrence` gives: a `Distribution` over the derivations of its goal.

    A structure is a dict, by weight name, of how often the derivation uses each entry. It is 0 at
    padding, and -1 throughout where there is no derivation. `marginals()` has the same form, as do
    the arguments of `tilt` and `allowed=`, which may leave weights out.

    Attributes:
        weights: The log-scores, by name.
    """

    _structure_name = "counts"
    _most_uses: ClassVar = None

    _text: Rules
    _named_sizes: tuple[tuple[str, int], ...]
    # The weights, and under `length_key` any lengths. A weight may be named like a method.
    _given: dict[str, Array]

    def __init__(self, rules: Rules, weights: Mapping[str, Any], lengths: Any) -> None:
        arrays, sizes = rule_arguments.checked(rules, weights, lengths)
        vars(self).update(_text=rules, _named_sizes=tuple(sizes.items()), _given=arrays)
        checks.broadcast_batches(self._batches())
        checks.warn_of_new_axes(self._batches(), self._counted_axes)
        checks.warn_of_probabilities({name: a for name, a in self._scores().items() if a.ndim})

    @property
    def weights(self) -> dict[str, Float[Array, "..."]]:
        """The log-scores, by name."""
        return self._scores()

    def expectation(self, /, parts: Parts = None, **by_argument: ArrayLike) -> Float[Array, "..."]:
        """The mean of a feature that adds up over the entries that a derivation uses.

        Give it by weight name, as keywords or as a dict. Extra leading axes give several at once.
        """
        given = dict(by_argument)
        for name, feature in self._by_weight("parts", {} if parts is None else parts).items():
            given[name] = checks.as_reals(name, feature) + checks.as_reals(name, given.get(name, 0))
        return super().expectation(**given)

    def __repr__(self) -> str:
        way = f"{cost.summary(self._program())}, log Z by: {dispatch.path(Log(), self._program())}"
        return f"{super().__repr__()}  # {way}"

    # How the arrays are kept. Other distributions have theirs as attributes.

    @property
    def _score_axes(self) -> dict[str, str]:  # type: ignore[override]
        declared = self._text.signature.weights
        return {name: " ".join(map(str, declared[name])) for name in sorted(declared)}

    _structure_axes = _part_axes = _score_axes  # type: ignore[assignment]

    @property
    def _counted_axes(self) -> dict[str, str]:  # type: ignore[override]
        return {length_key(self._text, name): name for name in self._text.signature.lengths}

    def _axes(self) -> dict[str, list[str]]:  # type: ignore[override]
        axes = self._score_axes | dict.fromkeys(self._counted_axes, "")
        return {name: own.split() for name, own in axes.items()}

    def _field(self, name: str) -> Array | None:
        return self._given.get(name)

    def _replace(self, /, **arrays: Any) -> Self:
        options = self._text, self._named_sizes
        return self._unflatten(
            options, [arrays.get(name, self._field(name)) for name in self._axes()]
        )

    def _resized(self, sizes: Mapping[str, int]) -> Self:
        return self._unflatten((self._text, tuple(sizes.items())), map(self._field, self._axes()))

    def _may_pad(self) -> bool:
        return _has_small_derivations(self._text)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        arrays = [(jax.tree_util.DictKey(name), self._field(name)) for name in self._axes()]
        return arrays, (self._text, self._named_sizes)

    @classmethod
    def _unflatten(cls, options: tuple[Any, ...], arrays: Any) -> Self:
        dist = object.__new__(cls)
        vars(dist).update(_text=options[0], _named_sizes=options[1])
        vars(dist).update(_given=dict(zip(dist._axes(), arrays, strict=True)))
        return dist

    @classmethod
    def _options_from(cls, listed: list[Any]) -> tuple[Any, ...]:
        (text, goal, weights), sizes = listed
        return Rules(text, goal, **weights), tuple(map(tuple, sizes))

    def _sizes(self) -> dict[str, int]:
        return dict(self._named_sizes)

    def _program(self) -> Program:
        return self._text.program().at(self._sizes())

    def _dtype(self) -> jnp.dtype:
        return super()._dtype() if self._score_axes else jnp.dtype(jnp.float32)

    # Arguments that are shaped like the marginals.

    def _by_weight(self, name: str, given: Any) -> Mapping[str, Any]:
        names = ", ".join(self._score_axes)
        if not isinstance(given, Mapping):
            raise ValueError(
                f"{name} must be a dict by weight ({names}); got {type(given).__name__}"
            )
        if unknown := [key for key in given if key not in self._score_axes]:
            raise ValueError(f"{name} has {unknown[0]!r}, which is not one of the weights: {names}")
        return given

    def _as_parts(self, name: str, given: Any, convert: Callable[[str, Any], Array]) -> Parts:
        program = self._program()
        parts: Parts = {
            w: np.zeros(program.weight_shape(w), self._dtype()) for w in self._score_axes
        }
        for weight, array in self._by_weight(name, given).items():
            entry = f"{name}[{weight!r}]"
            parts[weight] = self._stretched(entry, convert(entry, array), self._score_axes[weight])
        return parts

    def _checked(self, y: Any, is_partial: bool = False) -> Structure:
        if is_partial:
            raise IntractableError(
                "a Recurrence has no partial structures, since a weight can forbid an entry but "
                "not require one. Pass masks of the entries that may be used, as allowed={...}"
            )
        if missing := self._score_axes.keys() - self._by_weight("counts", y).keys():
            raise ValueError(f"counts must have every weight, but has no {min(missing)!r}")

        def as_counts(name: str, array: Any) -> Array:
            is_mask = getattr(array, "dtype", None) == np.bool_
            return jnp.asarray(
                checks.as_integers(name, array.astype(np.int32) if is_mask else array)
            )

        counts = {name: as_counts(f"counts[{name!r}]", y[name]) for name in self._score_axes}
        for name, array in counts.items():
            checks.check_shape(f"counts[{name!r}]", array.shape, self._axes()[name], self._sizes())
        own = {
            f"counts[{n!r}]": a.shape[: a.ndim - len(self._axes()[n])] for n, a in counts.items()
        }
        checks.broadcast_batches({"the distribution": self.batch_shape} | own)
        return counts

    def _check_comparable(self, other: Self) -> None:
        if other._text != self._text:
            raise ValueError("q must come from the same rules, goal and weights")

    # One example.

    def _rules(self, given: Collection[str]) -> Rules:
        return self._text

    def _is_empty(self) -> Bool[Array, ""]:
        # The rules say what an empty input derives.
        return jnp.array(False)

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        return jnp.any(
            jnp.array([*self._lengths().values()]) != jnp.array([*other._lengths().values()])
        )

    def _potentials(self) -> dict[str, Array]:
        """An entry that no derivation can use is never read, even if it is NaN."""
        program, potentials = self._program(), {}
        for name, scores in self._scores().items():
            # A mask that is broadcast along the last axis keeps a sum over it from vectorising.
            merged = scores.reshape(*scores.shape[:-2], math.prod(scores.shape[-2:]))
            *entries, last_two = jnp.indices(merged.shape, jnp.int32, sparse=True)
            columns = jnp.int32(max([1, *scores.shape[-1:]]))
            entries += [lax.div(last_two, columns), lax.rem(last_two, columns)]
            axes = [slot(axis) for axis in range(scores.ndim)]
            known = dict(zip(axes[::-1], entries[::-1], strict=False)) | self._lengths()
            own = places(program.signature, map(Index, axes))
            uses = (tensors.holds([*bounds_of(r, own)], known) for r in program.readable[name])
            is_read = reduce(jnp.logical_or, uses, jnp.array(False))
            potentials[name] = forbid(merged, is_read).reshape(scores.shape)
        # Rules with no weights still need one value, which shows the engines its types.
        return potentials or {"": jnp.array(True)}

    def _slots(self) -> dict[str, Bool[Array, "..."]]:  # type: ignore[override]
        program, lengths, slots = self._program(), self._lengths(), {}
        for name in self._score_axes:
            shape, axes = program.weight_shape(name), program.signature.weights[name]
            slots[name] = jnp.ones(shape, bool)
            for index, (size, offset) in zip(jnp.indices(shape, sparse=True), axes, strict=True):
                slots[name] &= index < lengths[size] + offset if size in lengths else True
        return slots

    def _without_padding(self, structure: Structure) -> Structure:
        return jax.tree.map(
            lambda real, counts: jnp.where(real, counts, 0), self._slots(), structure
        )

    def _choices(self) -> int:
        return np.iinfo(np.int32).max

    def _structure(self, derivation: Derivation) -> Structure:
        return {name: derivation.uses(name).counts(a.shape) for name, a in self._scores().items()}

    def _parts(self, structure: Structure) -> Parts:
        return jax.tree.map(lambda counts: jnp.maximum(counts, 0), structure)

    def _tilted(self, bonus: Parts) -> dict[str, Array]:
        return jax.tree.map(tilt, self._scores(), bonus)

    def _score(self, structure: Structure) -> Float[Array, ""]:
        potentials = self._potentials()
        terms = (jnp.where(c > 0, potentials[name], 0) * c for name, c in structure.items())
        score = sum((term.sum() for term in terms), jnp.zeros((), self._dtype()))
        return forbid(score, self._has_derivation(structure))

    def _has_derivation(self, counts: Structure) -> Bool[Array, ""]:
        """Whether some derivation may have these counts. To be sure is NP-hard.

        Give each entry an arbitrary price. The price of the counts must then lie between those of
        the cheapest and the dearest derivation that keep to the same entries. Where the entries
        settle the derivation, as they do if each has a position, those two are one.
        """
        prices, first = {}, 0
        for name, array in counts.items():
            numbers = jnp.arange(first, first + array.size, dtype=jnp.uint32).reshape(array.shape)
            mixed = (numbers + 1) * np.uint32(0x9E3779B1)
            mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
            prices[name], first = (1024 + (mixed >> 22)).astype(self._dtype()), first + array.size

        def dearest(sign: Array) -> Array:
            signed = {name: forbid(sign * prices[name], counts[name] > 0) for name in counts}
            return self._total(Max(), signed or self._weights(Max()))

        signs = jnp.array([1, -1], self._dtype())
        price = sum((jnp.sum(prices[name] * counts[name]) for name in counts), signs[0] * 0)
        is_whole = jnp.array([jnp.all(array >= 0) for array in counts.values()], bool).all()
        return is_whole & jnp.all(jax.vmap(dearest)(signs) - signs * price > -0.5 - 1e-6 * price)


@lru_cache(maxsize=256)
def _has_small_derivations(rules: Rules) -> bool:
    """Rules that use an item twice over can double a derivation with each step of padding."""
    program = rules.program()
    sizes = {name: 8 for axes in program.signature.weights.values() for name, _ in axes if name}
    sizes |= dict.fromkeys(program.signature.lengths, 8)
    try:
        return most_nodes(program.at(sizes)) <= 20 * len(program.items)
    except ValueError:
        return False

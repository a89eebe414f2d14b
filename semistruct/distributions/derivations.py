"""The distribution over the derivations of a user's `Recurrence`."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from semistruct.distributions.derivation_tree import tree_of
from semistruct.distributions.shared import checks, layouts, queries, rule_arguments
from semistruct.distributions.shared import counts as by_counts
from semistruct.distributions.shared.by_rules import ByRules
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.layouts import OPAQUE
from semistruct.distributions.shared.model import Parts, Structure, forbid, tilt
from semistruct.distributions.shared.rule_arguments import length_key
from semistruct.engines import charts, dispatch
from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.decode import decode
from semistruct.engines.decoding.derivation import Derivation, most_nodes
from semistruct.engines.decoding.proofs import Proof
from semistruct.engines.decoding.requests import Argmax, Request
from semistruct.engines.portable import tensors
from semistruct.engines.rules import cost
from semistruct.engines.rules.bounds import bounds_of
from semistruct.engines.rules.program import Program, Rules
from semistruct.engines.rules.syntax import Index
from semistruct.engines.rules.terms import places, slot
from semistruct.engines.schedule import explanation
from semistruct.engines.schedule.plans import plan_of
from semistruct.engines.schedule.sized import Sized, sized
from semistruct.semirings import numerics, values
from semistruct.semirings.base import IntractableError, Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value


class Derivations(ByRules):
    """What calling a `Recurrence` gives: a `Distribution` over the derivations of its goal.

    A structure is a dict, by weight name, of how often the derivation uses each entry. It is 0 at
    padding, and -1 throughout where there is no derivation. `marginals()` has the same form, as do
    the arguments of `tilt` and `allowed=`, which may leave weights out. So may a structure to
    score, if the rest settle the derivation.

    Attributes:
        weights: The log-scores, by name.
    """

    _structure_name = "counts"
    _most_uses: ClassVar = None

    _text: Rules
    _named_sizes: tuple[tuple[str, int], ...]
    # The weights, the tables, and under `length_key` any lengths. One may be named like a method.
    _given: dict[str, Array]

    def __init__(self, rules: Rules, weights: Mapping[str, Any], lengths: Any) -> None:
        arrays, sizes = rule_arguments.checked(rules, weights, lengths)
        vars(self).update(_text=rules, _named_sizes=tuple(sizes.items()), _given=arrays)
        checks.broadcast_batches(self._batches())
        checks.warn_of_new_axes(self._batches(), self._counted_axes)
        checks.warn_of_probabilities({name: a for name, a in self._scores().items() if a.ndim})
        if not rules.is_regular:
            self._plan()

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

    def inside(self, semiring: Semiring | None = None) -> dict[str, Any]:
        """By item, the log-weight of each entry's derivations, or their value in `semiring`.

        An array has the batch axes and then the item's own. A position's runs from 0 to the length,
        both included. An entry with no derivation is `-inf`, or the semiring's zero.
        """
        checks.check_semiring(semiring := Log() if semiring is None else semiring)
        return _chart(self, semiring, "inside")

    def outside(self, semiring: Semiring | None = None) -> dict[str, Any]:
        """As `inside`, for all that a derivation of the goal has around each entry.

        So `exp(inside + outside - log Z)` is how often the entry is expected to be used.
        """
        checks.check_semiring(semiring := Log() if semiring is None else semiring)
        return _chart(self, semiring, "outside")

    def derivation(self) -> Any:
        """The best derivation as a tree, or None if there is none. It cannot be traced.

        A batch gives a list of them. Each node has an `item`, its `indices`, the `rule` that built
        it, the `weights` that this used, and its `children`.
        """
        proofs, scores = _best_proof(self)
        if not checks.is_concrete(scores):
            raise TypeError("derivation() builds Python objects, so call it outside `jit`")
        self._check_room(np.isnan(scores))
        trees, (terms, rows) = np.empty(scores.shape, object), jax.device_get(proofs)
        for index in np.ndindex(scores.shape):
            if np.isfinite(scores[index]):
                trees[index] = tree_of(
                    self._plan().plan, terms[index].tolist(), rows[index].tolist()
                )
        return trees.tolist()

    def score(self, y: Any) -> Float[Array, "..."]:
        """The score of some counts, or `-inf` if no derivation has them.

        Weights may be left out if the rest settle their counts. If they do not, the error names
        them, and under `jit` the score is NaN.
        """
        given = self._as_counts(y, self._by_weight("counts", y).keys())
        if given.keys() == self._score_axes.keys():
            return queries.score(self, given)
        others, are_unsettled = _completed(self, given)
        if checks.is_concrete(flags := jnp.stack([*are_unsettled.values()])) and flags.any():
            missing = " and ".join(repr(name) for name, own in are_unsettled.items() if own.any())
            raise ValueError(
                f"these counts do not settle the derivation. Give those of {missing} too"
            )
        return numerics.nan_where(flags.any(0), queries.score(self, given | others))

    def top_k(self, k: int) -> tuple[Any, Float[Array, "k *batch"]]:
        """The `k` best structures and their scores, best first, padded with -1 and `-inf`."""
        structures, scores = super().top_k(k)
        if not self._has_room():
            self._check_room(jnp.isnan(scores))
        return structures, scores

    def sample(self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()) -> Any:
        """Exact, independent samples, with `sample_shape` in front of the batch axes."""
        samples: Any = super().sample(key, sample_shape)
        for name, own in [] if self._has_room() else samples.items():
            self._check_room((own < 0).any(range(-len(self._axes()[name]), 0)))
        return samples

    def _has_room(self) -> bool:
        return self._text.is_regular or self._plan().most_nodes[1]

    def _check_room(self, are_missing: Bool[ArrayLike, "..."]) -> None:
        """Raise if a walk gave no derivation though there is one."""
        if checks.is_concrete(are_missing) and np.any(are_missing):
            total = self.log_partition()
            if checks.is_concrete(total) and np.any(are_missing & np.isfinite(total)):
                raise IntractableError(
                    f"a derivation has over {self._plan().most_nodes[0]:,} nodes, since it uses "
                    "items again and again. argmax() and marginals() count those uses"
                )

    def __repr__(self) -> str:
        program = self._program() if self._text.is_regular else self._plan()
        costs = (
            cost.summary(program)
            if isinstance(program, Program)
            else explanation.summary(program.plan)
        )
        return f"{super().__repr__()}  # {costs}, log Z by: {dispatch.path(Log(), program)}"

    # How the arrays are kept. Other distributions have theirs as attributes.

    @property
    def _score_axes(self) -> dict[str, str]:  # type: ignore[override]
        declared = self._text.weights
        return {name: " ".join(map(str, declared[name])) for name in sorted(declared)}

    _structure_axes = _part_axes = _score_axes  # type: ignore[assignment]

    @property
    def _counted_axes(self) -> dict[str, str]:  # type: ignore[override]
        return {length_key(self._text, name): name for name in self._text.lengths}

    def _axes(self) -> dict[str, list[str]]:  # type: ignore[override]
        axes = self._score_axes | dict.fromkeys(self._counted_axes, "")
        axes |= {n: " ".join(map(str, own.axes)) for n, own in sorted(self._text.tables.items())}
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
        return self._text.is_regular and _has_small_derivations(self._text)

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
        (text, goal, declared, *lengths), sizes = listed
        return Rules(text, goal, *map(tuple, lengths), **declared), tuple(map(tuple, sizes))

    def _sizes(self) -> dict[str, int]:
        return dict(self._named_sizes)

    def _program(self) -> Program:
        return self._text.program().at(self._sizes())

    def _plan(self) -> Sized:
        return sized(plan_of(self._text.clauses), self._sizes())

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
        parts: Parts = {w: np.zeros(self._shape(w), self._dtype()) for w in self._score_axes}
        for weight, array in self._by_weight(name, given).items():
            entry = f"{name}[{weight!r}]"
            parts[weight] = self._stretched(entry, convert(entry, array), self._score_axes[weight])
        return parts

    def _shape(self, name: str) -> tuple[int, ...]:
        return checks.shape_of(self._axes()[name], self._sizes())

    def _checked(self, y: Any, is_partial: bool = False) -> Structure:
        if is_partial:
            raise IntractableError(
                "a Recurrence has no partial structures, since a weight can forbid an entry but "
                "not require one. Pass masks of the entries that may be used, as allowed={...}"
            )
        if missing := self._score_axes.keys() - self._by_weight("counts", y).keys():
            raise ValueError(f"counts must have every weight, but has no {min(missing)!r}")
        return self._as_counts(y, self._score_axes)

    def _as_counts(self, y: Any, names: Collection[str]) -> dict[str, Array]:
        def as_counts(name: str, array: Any) -> Array:
            is_mask = getattr(array, "dtype", None) == np.bool_
            return jnp.asarray(
                checks.as_integers(name, array.astype(np.int32) if is_mask else array)
            )

        counts = {name: as_counts(f"counts[{name!r}]", y[name]) for name in names}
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

    def _tables(self) -> dict[str, Int[Array, "..."]]:
        return {name: self._given[name] for name in self._text.tables}

    def _nested(self, weights: dict[str, Value]) -> NestedProblem:
        """Any rules can run as loop nests, whose charts are laid out by item."""
        return NestedProblem(self._plan(), weights, self._tables(), self._lengths())

    def _decode(self, request: Request) -> tuple[Structure, Float[Array, " count"]]:
        if self._has_room() or not isinstance(request, Argmax):
            return super()._decode(request)
        # An item that is used again has the same best derivation, so its uses can be counted.
        uses, best = self._best_uses()
        return values.index(({name: uses[name] for name in self._score_axes}, best), None)

    def _is_empty(self) -> Bool[Array, ""]:
        # The rules say what an empty input derives.
        return jnp.array(False)

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        differ = [own != other._lengths()[name] for name, own in self._lengths().items()]
        for name in self._text.tables:
            differ.append(jnp.any((self._given[name] != other._given[name]) & self._is_real(name)))
        return jnp.array(differ, bool).any()

    def _potentials(self) -> dict[str, Array]:
        """An entry that no derivation can use is never read, even if it is NaN."""
        potentials = {}
        for name, scores in self._scores().items():
            if not self._text.is_regular:
                potentials[name] = forbid(scores, self._is_real(name))
                continue
            program = self._program()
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
        return {name: self._is_real(name) for name in self._score_axes}

    def _is_real(self, name: str) -> Bool[Array, "..."]:
        """The entries of a weight or a table that are not padding."""
        shape, axes = self._shape(name), rule_arguments.axes_of(self._text)[name]
        found, lengths = jnp.ones(shape, bool), self._lengths()
        for index, (size, offset) in zip(jnp.indices(shape, sparse=True), axes, strict=True):
            found &= index < lengths[size] + offset if size in lengths else True
        return found

    def _without_padding(self, structure: Structure) -> Structure:
        return {name: jnp.where(self._is_real(name), own, 0) for name, own in structure.items()}

    def _choices(self) -> int:
        return np.iinfo(np.int32).max

    def _structure(self, derivation: Derivation | Proof) -> Structure:
        return {name: derivation.uses(name).counts(a.shape) for name, a in self._scores().items()}

    def _parts(self, structure: Structure) -> Parts:
        return jax.tree.map(lambda counts: jnp.maximum(counts, 0), structure)

    def _tilted(self, bonus: Parts) -> dict[str, Array]:
        return jax.tree.map(tilt, self._scores(), bonus)

    def _score(self, structure: Structure) -> Float[Array, ""]:
        potentials = self._potentials()
        terms = (jnp.where(c > 0, potentials[name], 0) * c for name, c in structure.items())
        score = sum((term.sum() for term in terms), jnp.zeros((), self._dtype()))
        return forbid(score, by_counts.have_derivation(self._total, structure, self._dtype()))


def _never(*_: Any) -> bool:
    return False


@compiled(OPAQUE, gives=OPAQUE, static=2, pads_if=_never)
def _chart(dist: Derivations, semiring: Semiring, side: str) -> dict[str, Any]:
    def of_one(example: Derivations) -> dict[str, Any]:
        problem, found = example._nested(example._weights(semiring)), {}
        for name, entries in charts.items(semiring, problem, side).items():
            lower = semiring.lower
            for _ in dist._text.clauses.items[name]:
                lower = jax.vmap(lower)
            found[name] = lower(entries)
        return found

    return queries.each(dist, of_one)


@compiled(gives=OPAQUE, pads_if=_never)
def _best_proof(dist: Derivations) -> tuple[tuple[Array, Array], Float[Array, "*batch"]]:
    def of_one(example: Derivations) -> tuple[tuple[Array, Array], Array]:
        weights = example._weights(Log())
        if dist._text.is_regular:
            # In a tie, it should be the derivation that `argmax` gives.
            best = example._structures(Argmax())[0]
            weights |= {name: forbid(weights[name], own[0] > 0) for name, own in best.items()}
        proof, score = values.index(decode(example._nested(weights), Argmax()), 0)
        return (proof.terms, proof.values), score

    return queries.each(dist, of_one)


@compiled(layouts.structure, gives=(layouts.structure, ""))
def _completed(dist: Derivations, given: Structure) -> tuple[Structure, dict[str, Array]]:
    def of_one(example: Derivations, own: Structure) -> tuple[Structure, dict[str, Array]]:
        scores = lax.stop_gradient(example._potentials())
        return by_counts.completed(example._total, example._without_padding(own), scores)

    return queries.each(
        dist, of_one, queries.batched(given, {n: dist._score_axes[n] for n in given})
    )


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

"""Any elementwise semiring as code, from the jaxprs of its own `times` and `sum`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from semistruct.engines.common import settings
from semistruct.engines.native import jaxprs
from semistruct.engines.native.arithmetic import Arithmetic, Fields, Operand, Products, Types
from semistruct.engines.native.code import Module
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# Each number in a value, or in a semiring's attributes, has code of its own to compile.
MOST_NUMBERS = 16

# For each factor of each product, whether it is an item.
_Pattern: TypeAlias = tuple[tuple[bool, ...], ...]


class Like(NamedTuple):
    """The structure, shapes and types of a pytree."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree, batch_axes: int = 0) -> "Like":
        """Those of `tree`, without some first axes."""
        leaves, structure = jax.tree.flatten(tree)
        own = (jax.ShapeDtypeStruct(leaf.shape[batch_axes:], leaf.dtype) for leaf in leaves)
        return cls(structure, tuple(own))

    @property
    def tree(self) -> PyTree:
        """The pytree, with a description for each array."""
        return self.structure.unflatten(self.leaves)


def _types(leaves: Sequence[Any]) -> Types:
    return tuple(leaf.dtype for leaf in leaves for _ in range(math.prod(leaf.shape)))


@dataclass(frozen=True)
class Translated(Arithmetic):
    """A semiring, which may have anchors, and the types of its weights."""

    semiring: Like
    weight: Like

    @cached_property
    def _item(self) -> Like:
        return _item_like(self.semiring, self.weight)

    def _like(self, is_item: bool) -> PyTree:
        return (self._item if is_item else self.weight).tree

    def types(self, is_item: bool) -> Types:
        """See `Arithmetic.types`."""
        return _types(jax.tree.leaves(self._like(is_item)))

    def cotangent_types(self, is_item: bool) -> Types:
        """Anchors have no derivatives, so an item has the same cotangents as a weight."""
        return _types(values.floats(self.weight.tree))

    def _run(self, function: Callable[..., Any], static: Any, like: Any, *fields: Fields) -> Fields:
        """`function(semiring, weight, static, *like)`, where the weight is only for its types."""
        program = _traced(function, self.semiring, self.weight, static, Like.of(like))
        entries = [entry for own in (self.parameters, *fields) for entry in own]
        return tuple(jaxprs.translate(self.function, program, entries))

    def zero(self, is_item: bool) -> Fields:
        """See `Arithmetic.zero`."""
        return self._run(_zero, is_item, [])

    def one(self) -> Fields:
        """See `Arithmetic.one`."""
        return self._run(_one, None, [])

    def lift(self, stored: Fields) -> Fields:
        """The caller has lifted it."""
        return stored

    def sum(self, products: Products, is_partial: bool = False) -> Fields:
        """See `Arithmetic.sum`."""
        pattern, like, fields = self._flattened(products)
        return self._run(_sum, pattern, [like], *fields)

    def lower(self, item: Fields) -> Fields:
        """See `Arithmetic.lower`."""
        return self._run(_without_anchors, None, [self._item.tree], item)

    def charted(self, item: Fields) -> Fields:
        """See `Arithmetic.charted`."""
        return item

    def seed(self, total: Fields, given: Fields) -> Fields:
        """See `Arithmetic.seed`."""
        return given

    def pull_back(self, products: Products, cotangent: Fields) -> tuple[list[list[Fields]], Fields]:
        """See `Arithmetic.pull_back`."""
        pattern, like, fields = self._flattened(products)
        like = [like, values.floats(self.weight.tree)]
        found = iter(self._run(_pull_back, pattern, like, *fields, cotangent))
        count = len(self.cotangent_types(True))
        return [[tuple(islice(found, count)) for _ in own] for own in products], tuple(found)

    def _flattened(self, products: Products) -> tuple[_Pattern, Any, list[Fields]]:
        pattern = tuple(tuple(factor.is_item for factor in own) for own in products)
        like = [[*map(self._like, own)] for own in pattern]
        return pattern, like, [factor.fields for own in products for factor in own]


@lru_cache(maxsize=256)
def _item_like(semiring: Like, weight: Like) -> Like:
    def as_item(arrays: list[Array], weight: Value) -> Value:
        return semiring.structure.unflatten(arrays)._as_item(weight)

    return Like.of(jax.eval_shape(as_item, semiring.leaves, weight.tree))


def _traced(
    function: Callable[..., Any], semiring: Like, weight: Like, static: Any, like: Like
) -> core.ClosedJaxpr:
    return _jaxpr(function, semiring, weight, static, like, jax.dtypes.canonicalize_dtype(float))


@lru_cache(maxsize=1024)
def _jaxpr(
    function: Callable[..., Any], semiring: Like, weight: Like, static: Any, like: Like, _: Any
) -> core.ClosedJaxpr:
    """The default float is a part of the key, since the semiring's code may make one."""

    # A semiring would take the description of an array for a static attribute.
    def of_arrays(arrays: list[Array], *rest: Any) -> Any:
        return function(semiring.structure.unflatten(arrays), weight.tree, static, *rest)

    with settings.standard():
        return jax.make_jaxpr(of_arrays)(semiring.leaves, *like.tree)


def _zero(semiring: Semiring, weight: Value, is_item: bool) -> Value:
    zero = values.full_like(weight, semiring._of_weights.zero())
    return semiring._as_item(zero) if is_item else zero


def _one(semiring: Semiring, weight: Value, _: None) -> Value:
    return semiring._as_item(values.full_like(weight, semiring._of_weights.one()))


def _identities(semiring: Semiring, _: Value, __: None) -> tuple[Value, Value]:
    return semiring.zero(), semiring.one()


def _without_anchors(semiring: Semiring, _: Value, __: None, item: Value) -> Value:
    return item if semiring is semiring._of_weights else semiring.lower(item)


def _sum(
    semiring: Semiring, weight: Value, pattern: _Pattern, products: list[list[Value]]
) -> Value:
    def product(kinds: tuple[bool, ...], factors: list[Value]) -> Value:
        pairs = [*zip(kinds, values.index(factors, None), strict=True)]
        items, weights = ([f for kind, f in pairs if kind == is_item] for is_item in (True, False))
        if weights:
            wrap = semiring._as_factor if items else semiring._as_item
            items.append(wrap(reduce(semiring._of_weights.times, weights)))
        return reduce(semiring.times, items)

    terms = [*map(product, pattern, products)]
    total = semiring.sum(values.stack(terms), 0) if len(terms) > 1 else terms[0]
    like = _one(semiring, weight, None)
    return jax.tree.map(lambda new, old: new[0].astype(old.dtype), total, like)


def _pull_back(
    semiring: Semiring,
    weight: Value,
    pattern: _Pattern,
    products: list[list[Value]],
    cotangents: list[Array],
) -> list[Array]:
    """The derivative is taken before translating, which drops any custom rules."""

    def moving(value: Value) -> list[Array]:
        # Anchors come first in a value.
        floats = values.floats(value)
        return floats[len(floats) - len(cotangents) :]

    def moved(value: Value, new: list[Array]) -> Value:
        floats = values.floats(value)
        return values.with_floats(value, [*floats[: len(floats) - len(new)], *new])

    def near(factors: list[list[list[Array]]], parameters: list[Array]) -> list[Array]:
        own = [[*map(moved, *pair)] for pair in zip(products, factors, strict=True)]
        return moving(_sum(values.with_floats(semiring, parameters), weight, pattern, own))

    point = [[*map(moving, own)] for own in products], values.floats(semiring)
    # A sum of zeros may have a derivative of 0 / 0, which must not spread from an unused cell.
    is_used = reduce(jnp.logical_or, [(c != 0).any() for c in cotangents], jnp.array(False))
    found = jax.tree.leaves(jax.vjp(near, *point)[1](cotangents))
    return [jnp.where(is_used, cotangent, 0) for cotangent in found]


def obstacle(semiring: Semiring) -> str | None:
    """Why `semiring` cannot be translated, or None if it can."""
    name = type(semiring).__name__
    if not semiring._may_unroll:
        return f"{name} asks for the plain engine"
    if any(jnp.issubdtype(a.dtype, jax.dtypes.prng_key) for a in jax.tree.leaves(semiring)):
        return f"{name} holds a random key"
    weight = jax.eval_shape(lambda: semiring.lift(jnp.zeros(1)))
    return _obstacle(Translated(Like.of(semiring), Like.of(weight, 1)), name)


@lru_cache(maxsize=256)
def _obstacle(unbound: Translated, name: str) -> str | None:
    own, weight = _types(unbound.semiring.leaves), unbound.types(False)
    is_empty = not all(leaf.size for leaf in (*unbound.weight.leaves, *unbound.semiring.leaves))
    if max(len(own), len(weight)) > MOST_NUMBERS or is_empty:
        return f"{name} has over {MOST_NUMBERS} numbers in a value or in its attributes"
    constants = _traced(_identities, unbound.semiring, unbound.weight, None, Like.of([])).jaxpr
    read = [*constants.outvars, *(atom for step in constants.eqns for atom in step.invars)]
    if any(atom is attribute for atom in read for attribute in constants.invars):
        return f"the zero or the one of {name} depends on its arrays"
    try:
        function = Module().function("trial", None, *map(jaxprs.checked_type, own + weight))
        arithmetic = unbound.bound(function, tuple(function.parameters[: len(own)]))
        factor = Operand(tuple(function.parameters[len(own) :]), True)
        products, floats = [[factor, factor]] * 3, [f for f in factor.fields if f.dtype.kind == "f"]
        arithmetic.sum([*products, [Operand(arithmetic.one(), True)]])
        arithmetic.pull_back(products, tuple(floats))
    except jaxprs.UntranslatableError as error:
        return f"{name} uses {error}"
    return None

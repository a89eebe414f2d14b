"""Log-space values as a large anchor and a small rest, so that long sums of scores do not drift.

Along a sequence, a forward variable grows until a float can no longer hold the small scores that
are added to it. Here each entry keeps its own anchor, and all the arithmetic is on differences
from it. A factor common to all entries would not do: the state that wins in the end may trail the
others by thousands of nats on the way.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from semistruct.semirings import numerics, values
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.scaled_map import ChunkedMap, GuardedMap
from semistruct.semirings.values import Value

# Over this many steps, entries cannot fall far enough behind the best one to drift.
_FEW_STEPS = 256
# An entry that is within this many nats of an anchor loses about 4e-6 a step by sharing it.
_NEAR = 64.0


class Sum(NamedTuple):
    """The value `anchor + rest`, field by field. Derivatives go through the rest alone."""

    anchor: Value  # Always finite. A weight has None, which is 0.
    rest: Value


def anchored(semiring: Semiring, steps: int) -> Semiring:
    """`semiring` with anchors, if its `times` adds each field; otherwise, itself."""
    is_additive = type(semiring)._factor_out is not Semiring._factor_out
    return Anchored(semiring, steps > _FEW_STEPS) if is_additive else semiring


def _fieldwise(combine: Callable[..., Array], first: Value, *others: Value) -> Value:
    """`combine` on the float fields. Flags are those of `first`."""

    def of_leaves(leaf: Array, *rest: Array) -> Array:
        return leaf if jnp.result_type(leaf) == np.bool_ else combine(leaf, *rest)

    return jax.tree.map(of_leaves, first, *others)


def _finite(value: Value) -> Value:
    return _fieldwise(lambda x: jnp.where(jnp.isfinite(x), x, 0), lax.stop_gradient(value))


def rounded(value: Sum) -> Value:
    """The value as one float a field."""
    return value.rest if value.anchor is None else _fieldwise(jnp.add, value.rest, value.anchor)


def relative(value: Sum, anchor: Value) -> Value:
    """The rest that `value` has from another anchor. Anchors that are near subtract exactly."""
    if value.anchor is None:
        return _fieldwise(jnp.subtract, value.rest, anchor)
    return _fieldwise(lambda rest, old, new: (old - new) + rest, value.rest, value.anchor, anchor)


class Anchored(Semiring):
    """`base`, on values that are each a `Sum`."""

    def __init__(self, base: Semiring, is_long: bool) -> None:
        self.base, self.is_long = base, is_long

    def zero(self) -> Sum:
        """The zero of `base`."""
        return Sum(self.base.one(), self.base.zero())

    def one(self) -> Sum:
        """The one of `base`."""
        return Sum(self.base.one(), self.base.one())

    def lift(self, scores: Array) -> Value:
        """Weights stay in `base`."""
        return self.base.lift(scores)

    def lower(self, value: Sum) -> Value:
        """The value in `base`."""
        return rounded(value)

    def times(self, left: Sum, right: Sum) -> Sum:
        """The rests multiply. What rounding takes from a sum of anchors goes to the rest too."""
        rest = self.base.times(left.rest, right.rest)
        if left.anchor is None or right.anchor is None:
            anchor = right.anchor if left.anchor is None else left.anchor
            return Sum(anchor if anchor is None else values.full_like(rest, anchor), rest)
        anchor = _finite(_fieldwise(jnp.add, left.anchor, right.anchor))
        return Sum(
            anchor, _fieldwise(_with_rounding_error, rest, left.anchor, right.anchor, anchor)
        )

    def sum(self, value: Sum, axis: int) -> Sum:
        """The sum in `base`, from a new anchor that is close to it."""
        anchor = _finite(self.base._anchor(lax.stop_gradient(rounded(value)), axis))
        stretched = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, axis), anchor)
        return Sum(anchor, self.base.sum(relative(value, stretched), axis))

    def _plus(self, left: Sum, right: Sum) -> Sum:
        pair = lax.stop_gradient([rounded(left), rounded(right)])
        is_scores = isinstance(pair[0], jax.Array)
        anchor = _finite(jnp.maximum(*pair) if is_scores else self.base._plus(*pair))
        return Sum(anchor, self.base._plus(relative(left, anchor), relative(right, anchor)))

    def _linear_map(self, matrix: Sum) -> LinearMap:
        of_rests = self.base._linear_map(matrix.rest)
        if isinstance(of_rests, GuardedMap):
            return _GuardedAnchoredMap(self, matrix, of_rests, self.is_long)
        return _AnchoredMap(self, matrix, of_rests, self.is_long)

    @property
    def _of_weights(self) -> Semiring:
        return self.base

    def _as_factor(self, weight: Value) -> Sum:
        return Sum(None, weight)

    def _as_item(self, weight: Value) -> Sum:
        return Sum(values.full_like(weight, self.base.one()), weight)


def _with_rounding_error(rest: Array, left: Array, right: Array, total: Array) -> Array:
    """`rest + (left + right - total)`, by Knuth's two-sum."""
    of_right = total - left
    return rest + ((left - (total - of_right)) + (right - of_right))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AnchoredMap(ChunkedMap):
    """The base's own matrix product serves where all the entries can share one anchor."""

    of_rests: LinearMap
    is_long: bool = field(metadata={"static": True})

    def __call__(self, vector: Sum) -> Sum:
        if not self.is_long:
            return self._branching(vector)
        # The base's product is term by term too, so on an accelerator it is not worth a branch.
        apart = partial(LinearMap.__call__, self)
        return lax.platform_dependent(vector, cpu=self._branching, default=apart)

    def _branching(self, vector: Sum) -> Sum:
        common, rests = self._from_one_anchor(vector)

        def with_one_anchor() -> Sum:
            rest = self.of_rests(rests)
            return Sum(values.full_like(rest, common), rest)

        if not self.is_long:
            return with_one_anchor()
        apart = jax.checkpoint(lambda: ChunkedMap.__call__(self, vector))
        return lax.cond(self._is_far(rests), apart, with_one_anchor)

    def _from_one_anchor(self, vector: Sum) -> tuple[Value, Value]:
        common = _finite(self.of_rests.semiring._factor_out(lax.stop_gradient(rounded(vector)))[1])
        return common, numerics.computed_once(relative(vector, values.index(common, np.s_[None])))

    def _is_far(self, rests: Value) -> Bool[Array, ""]:
        in_nats = self.of_rests.semiring._in_nats(lax.stop_gradient(rests))
        fields = [leaf for leaf in jax.tree.leaves(in_nats) if leaf.dtype != bool]
        return numerics.anywhere(
            jnp.stack([(jnp.abs(x) > _NEAR) & (x != -jnp.inf) for x in fields])
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _GuardedAnchoredMap(_AnchoredMap, GuardedMap):
    """For a base whose product has a guard, to which the test of the anchors is added."""

    of_rests: GuardedMap

    def __call__(self, vector: Sum) -> Sum:
        return self._branching(vector)

    def attempt(self, *operands: Sum, skips: bool) -> tuple[Sum, Bool[Array, ""]]:
        common, rests = self._from_one_anchor(*operands)
        rest, flag = self.of_rests.attempt(rests, skips=skips)
        flag |= self.is_long and self._is_far(rests)
        return Sum(values.full_like(rest, common), rest), flag

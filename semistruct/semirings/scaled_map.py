"""Log-space products as ordinary matrix products, with an exact fallback on underflow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.semirings import numerics, values
from semistruct.semirings.base import LinearMap, Semiring
from semistruct.semirings.values import Value

# The most entries of a matrix that the exact form works on at once.
_CHUNK = 2**15


def matmul(left: Float[Array, "..."], right: Float[Array, "..."]) -> Float[Array, "..."]:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.einsum`, at full precision likewise."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChunkedMap(LinearMap):
    """The map as defined, a few columns at a time: XLA reserves its memory even if unused."""

    def __call__(self, vector: Value) -> Value:
        """As `LinearMap.__call__`."""
        rows, columns = values.shape(self.matrix)[:2]
        chunks = min(-(-rows * columns // _CHUNK), columns)
        if chunks <= 1:
            return LinearMap.__call__(self, vector)

        def in_blocks(leaf: Array) -> Array:
            padded = jnp.pad(leaf, [(0, 0), (0, -columns % chunks)])
            return padded.reshape(rows, chunks, -1).swapaxes(0, 1)

        apply = jax.checkpoint(lambda block: LinearMap(self.semiring, block)(vector))
        blocks = lax.map(apply, jax.tree.map(in_blocks, self.matrix))
        return values.index(values.merge_axes(blocks), slice(columns))

    def on_pairs(self, left: Float[Array, "k B"], right: Float[Array, "k C"]) -> Float[Array, " M"]:
        """As `LinearMap.on_pairs`."""
        return ChunkedMap.__call__(self, self._pairs(left, right))


class GuardedMap(LinearMap, ABC):
    """A map that branches between a fast form and an exact one."""

    @abstractmethod
    def attempt(self, *operands: Value, skips: bool) -> tuple[Value, Bool[Array, ""]]:
        """The fast form on a vector or on pairs, and whether it is inexact `anywhere`.

        It has no branch, unless it `skips` work that it does not need.
        """


class _Vector(NamedTuple):
    """A vector as `log(weights) + top`. `support()` is positive where that is not `-inf`."""

    weights: Float[Array, " K"]
    top: Float[Array, ""]
    support: Callable[[], Float[Array, " K"]]

    @classmethod
    def of(cls, vector: Float[Array, " K"]) -> _Vector:
        return cls(*numerics.exp_shifted(vector, 0), lambda: _allowed(vector))

    @classmethod
    def of_pairs(cls, left: Float[Array, "k B"], right: Float[Array, "k C"]) -> _Vector:
        # Where one side is large the other tends to be small, so only their products can share
        # a shift. Each row of `right` hands its own over to `left`.
        right_weights, right_top = numerics.exp_shifted(right, 1)
        left_weights, top = numerics.exp_shifted((left + right_top[:, None]).ravel(), 0)
        return cls(
            matmul(left_weights.reshape(left.shape).T, right_weights).ravel(),
            top,
            lambda: matmul(_allowed(left).T, _allowed(right)).ravel(),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaledMap(ChunkedMap, GuardedMap):
    """A log-space matrix held as `log(scaled) + shift`, each column of `scaled` peaking at 1."""

    scaled: Float[Array, "K M"]
    shift: Float[Array, " M"]

    @classmethod
    def of(cls, semiring: Semiring, matrix: Float[Array, "K M"]) -> ScaledMap:
        """Exponentiate `matrix` once."""
        return cls(semiring, matrix, *numerics.exp_shifted(matrix, 0))

    def __call__(self, vector: Float[Array, " K"]) -> Float[Array, " M"]:
        """As `LinearMap.__call__`."""
        return self._guarded(lambda: ChunkedMap.__call__(self, vector), vector)

    def on_pairs(self, left: Float[Array, "k B"], right: Float[Array, "k C"]) -> Float[Array, " M"]:
        """As `LinearMap.on_pairs`."""
        return self._guarded(lambda: ChunkedMap.on_pairs(self, left, right), left, right)

    def _guarded(self, exact: Callable[[], Array], *operands: Array) -> Float[Array, " M"]:
        fast, lost = self.attempt(*operands, skips=True)
        # Without the checkpoint, differentiation fills the slow branch's residuals on every call.
        return lax.cond(lost, jax.checkpoint(exact), lambda: fast)

    def attempt(self, *operands: Any, skips: bool) -> tuple[Float[Array, " M"], Bool[Array, ""]]:
        """As `GuardedMap.attempt`."""
        weights, top, support = (_Vector.of if len(operands) == 1 else _Vector.of_pairs)(*operands)
        sums = matmul(weights, self.scaled)
        # Below this, terms that were flushed to zero could matter.
        small = sums < float(jnp.finfo(sums.dtype).tiny) ** 0.75
        shift = top + self.shift
        fast = jnp.where(small, -jnp.inf, numerics.log_of_tiny(jnp.where(small, 1, sums)) + shift)
        is_inexact = small & (shift > -jnp.inf)

        # Forbidden parts make true zeros, which are no reason to leave the fast path.
        def is_lost() -> Bool[Array, ""]:
            return numerics.anywhere(is_inexact & (matmul(support(), _allowed(self.matrix)) > 0))

        if not skips:
            return fast, is_lost()
        return fast, lax.cond(numerics.anywhere(is_inexact), is_lost, lambda: False)


def _allowed(scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (scores > -jnp.inf).astype(scores.dtype)

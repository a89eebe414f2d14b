"""Log-space products as ordinary matrix products, with an exact fallback on underflow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaledMap(ChunkedMap):
    """A log-space matrix held as `log(scaled) + shift`, each column of `scaled` peaking at 1."""

    scaled: Float[Array, "K M"]
    shift: Float[Array, " M"]

    @classmethod
    def of(cls, semiring: Semiring, matrix: Float[Array, "K M"]) -> ScaledMap:
        """Exponentiate `matrix` once."""
        return cls(semiring, matrix, *numerics.exp_shifted(matrix, 0))

    def __call__(self, vector: Float[Array, " K"]) -> Float[Array, " M"]:
        """As `LinearMap.__call__`."""
        return self._guarded(
            *numerics.exp_shifted(vector, 0),
            support=lambda: _allowed(vector),
            exact=lambda: ChunkedMap.__call__(self, vector),
        )

    def on_pairs(self, left: Float[Array, "k B"], right: Float[Array, "k C"]) -> Float[Array, " M"]:
        """As `LinearMap.on_pairs`."""
        # Where one side is large the other tends to be small, so only their products can share
        # a shift. Each row of `right` hands its own over to `left`.
        right_weights, right_top = numerics.exp_shifted(right, 1)
        left_weights, top = numerics.exp_shifted((left + right_top[:, None]).ravel(), 0)
        return self._guarded(
            matmul(left_weights.reshape(left.shape).T, right_weights).ravel(),
            top,
            support=lambda: matmul(_allowed(left).T, _allowed(right)).ravel(),
            exact=lambda: ChunkedMap.on_pairs(self, left, right),
        )

    def _guarded(
        self,
        weights: Float[Array, " K"],
        top: Float[Array, ""],
        support: Callable[[], Float[Array, " K"]],
        exact: Callable[[], Float[Array, " M"]],
    ) -> Float[Array, " M"]:
        """The map of `log(weights) + top`; `support()` is positive where that is not `-inf`."""
        sums = matmul(weights, self.scaled)
        # Below this, terms that were flushed to zero could matter.
        small = sums < float(jnp.finfo(sums.dtype).tiny) ** 0.75
        shift = top + self.shift
        fast = jnp.where(small, -jnp.inf, numerics.log_of_tiny(jnp.where(small, 1, sums)) + shift)
        doubtful = small & (shift > -jnp.inf)

        # Forbidden parts make true zeros, which are no reason to leave the fast path.
        lost = lax.cond(
            numerics.anywhere(doubtful),
            lambda: numerics.anywhere(doubtful & (matmul(support(), _allowed(self.matrix)) > 0)),
            lambda: False,
        )
        # Without the checkpoint, differentiation fills the slow branch's residuals on every call.
        return lax.cond(lost, jax.checkpoint(exact), lambda: fast)


def _allowed(scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (scores > -jnp.inf).astype(scores.dtype)

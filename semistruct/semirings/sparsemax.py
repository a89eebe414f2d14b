"""The maximum smoothed by a squared norm (Mensch and Blondel, 2018)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from semistruct.semirings import numerics
from semistruct.semirings.log import LogScores


class Sparsemax(LogScores):
    """`evaluate` gives a smoothed best score, whose gradient is marginals with exact zeros.

    Its sum is not associative, so the value depends on how a recurrence groups its choices.
    """

    def sum(self, value: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
        """The maximum of `q . value + (1 - q . q) / 2` over probability vectors `q`."""
        top = numerics.peak(value, axis)
        # Nothing that is a whole unit below the best gets a share.
        scores = jnp.maximum(jnp.moveaxis(numerics.shifted(value, top, axis), axis, -1), -2)
        descending = -jnp.sort(-lax.stop_gradient(scores))
        counts = jnp.arange(1, scores.shape[-1] + 1, dtype=scores.dtype)
        cut = ((descending.cumsum(-1) - 1) / counts).max(-1, keepdims=True)
        shared = scores > cut
        # The same number as `cut`, but with a derivative.
        threshold = (scores.sum(-1, where=shared) - 1) / shared.sum(-1, dtype=scores.dtype)
        shares = jnp.where(shared, scores - threshold[..., None], 0)
        return jnp.where(top == -jnp.inf, top, top + (threshold + (1 + jnp.sum(shares**2, -1)) / 2))

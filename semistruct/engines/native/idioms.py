"""Recognising a built-in semiring in a class of the user's own, which then gets its fast paths."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from semistruct.engines.common import settings
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log, Max

_LOG_SUMS = jax.nn.logsumexp, jnp.logaddexp.reduce, Log().sum
_LIKE = (3, 5), np.dtype(np.float32)
_SCORES = jax.ShapeDtypeStruct(*_LIKE)


def simplest(semiring: Semiring) -> Semiring:
    """A built-in semiring that has the same sums and products, or else this one."""
    own, names = type(semiring), ("sum", "times", "zero", "one")
    if own in (Log, Max) or not semiring._may_unroll:
        return semiring
    for kind in Log, Max:
        if issubclass(own, kind) and all(getattr(own, n) is getattr(kind, n) for n in names):
            return kind()
    has_arrays = bool(jax.tree.leaves(semiring))
    return Log() if not has_arrays and _is_log(jax.tree.structure(semiring)) else semiring


@lru_cache(maxsize=256)
@settings.standard()
def _is_log(structure: Any) -> bool:
    """Whether it traces to the very program of a usual way to write the log semiring."""
    own = structure.unflatten([])

    def as_written(x: Float[Array, "3 5"], y: Float[Array, "3 5"]) -> tuple:
        return own.times(x, y), own.sum(x, 0), own.sum(x, 1), x + own.zero(), x + own.one()

    def as_usual(log_sum: Any, x: Float[Array, "3 5"], y: Float[Array, "3 5"]) -> tuple:
        return x + y, log_sum(x, 0), log_sum(x, 1), x + -jnp.inf, x + 0.0

    def text(function: Callable[..., Any]) -> str:
        return str(jax.make_jaxpr(function)(_SCORES, _SCORES))

    lifted = jax.eval_shape(own.lift, _SCORES)
    is_a_score = (getattr(lifted, "shape", None), getattr(lifted, "dtype", None)) == _LIKE
    return is_a_score and text(as_written) in (text(partial(as_usual, f)) for f in _LOG_SUMS)

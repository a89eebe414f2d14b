"""A log-partition with a tuned value and gradient, and the plain recurrence for the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from semistruct.engines.common import settings

# What a `jax.checkpoint` must save, so that reverse mode need not fill the charts again.
FINISHED = "finished charts"


class Paths(NamedTuple):
    """Functions of `(scores, layout)`. `plain` gives the derivatives that the others do not."""

    plain: Callable[..., Float[Array, ""]]
    value: Callable[..., Float[Array, ""]]
    value_and_gradient: Callable[..., tuple[Float[Array, ""], PyTree]]
    # The Hessian times a third argument, which is shaped like the scores.
    curvature: Callable[..., PyTree] | None = None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_partition(paths: Paths, scores: PyTree, layout: Any) -> Float[Array, ""]:
    """Log Z, differentiable in `scores` to any order. `layout` holds lengths and the like."""
    return paths.value(scores, layout)


@log_partition.defjvp
@settings.standard()
def _log_partition_jvp(paths: Paths, primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(paths, *primals)
    return value, change(gradient, tangents[0])


def change(gradient: PyTree, direction: PyTree) -> Float[Array, ""]:
    """Their inner product. A leaf of the gradient may be flat."""
    changes = jax.tree.map(lambda a, b: jnp.sum(a.ravel() * b.ravel()), gradient, direction)
    return jnp.stack(jax.tree.leaves(changes)).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_and_gradient(paths: Paths, scores: PyTree, layout: Any) -> tuple[Array, PyTree]:
    return _flat(*paths.value_and_gradient(scores, layout))


@_value_and_gradient.defjvp
@settings.standard()
def _value_and_gradient_jvp(paths: Paths, primals: Any, tangents: Any) -> Any:
    scores, layout = primals
    if paths.curvature:
        value, gradient = _value_and_gradient(paths, scores, layout)
        curvature = paths.curvature(scores, layout, tangents[0])
        return (value, gradient), _flat(change(gradient, tangents[0]), curvature)
    plain = jax.value_and_grad(lambda scores: paths.plain(scores, layout))
    return jax.jvp(lambda scores: _flat(*plain(scores)), (scores,), (tangents[0],))


def unless_inexact(
    is_inexact: Bool[Array, ""],
    fast: tuple[Float[Array, ""], Float[Array, ""]],
    exact: Callable[[PyTree], Float[Array, ""]],
    scores: PyTree,
    tangent: PyTree,
) -> tuple[Array, Array]:
    """A `fast` value and its change along `tangent`, or if it is inexact, those of `exact`."""

    # Without the checkpoint, the fast branch would fill the slow one's residuals with zeros.
    @partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(FINISHED))
    def slow() -> tuple[Array, Array]:
        return jax.jvp(exact, (scores,), (tangent,))

    return lax.cond(is_inexact, slow, lambda: fast)


def _flat(value: Array, gradient: PyTree) -> tuple[Array, PyTree]:
    """Under `vmap`, a function and its rule must put the batch on one axis. A reshape sets it."""
    return value, jax.tree.map(lambda cotangents: cotangents.reshape(1, cotangents.size), gradient)

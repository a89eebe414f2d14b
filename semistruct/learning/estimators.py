"""Structures as differentiable layers. Each function returns parts, shaped like `marginals()`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from semistruct.distributions.base import Distribution
from semistruct.distributions.shared import checks, queries
from semistruct.distributions.shared.model import Parts
from semistruct.semirings import values
from semistruct.semirings.sparsemax import Sparsemax


def perturb_and_marginals(
    dist: Distribution,
    key: PRNGKeyArray,
    *,
    temperature: Float[ArrayLike, "*#batch"] | None = None,
    noise: Float[ArrayLike, ""] = 1.0,
) -> Parts:
    """A relaxed random structure: the marginals under noisy scores (Paulus et al., 2020).

    Each part gets Gumbel noise times `noise`. As `temperature` falls from its default of 1, the
    result nears the indicators of one structure.
    """
    noisy = dist.tilt(_gumbel(dist, key, noise))
    return (noisy if temperature is None else noisy.with_temperature(temperature)).marginals()


def straight_through_argmax(dist: Distribution) -> Parts:
    """The indicators of the best structure, with the derivatives of the marginals.

    >>> import semistruct as ss
    >>> ss.straight_through_argmax(ss.LinearChainCRF([[0.0, 1.0]])).tolist()
    [[0.0, 1.0]]
    """
    return _with_slope_of_marginals(dist, dist.argmax())


def straight_through_sample(dist: Distribution, key: PRNGKeyArray) -> Parts:
    """The indicators of an exact sample, with the derivatives of the marginals."""
    return _with_slope_of_marginals(dist, dist.sample(key))


def _with_slope_of_marginals(dist: Distribution, structure: Array) -> Parts:
    marginals = dist.marginals()
    parts = dist.to_parts(structure)
    return jax.tree.map(
        lambda hard, soft: hard + (soft - lax.stop_gradient(soft)), parts, marginals
    )


def implicit_mle(
    dist: Distribution,
    key: PRNGKeyArray,
    *,
    step_size: Float[ArrayLike, ""] = 10.0,
    noise: Float[ArrayLike, ""] = 1.0,
) -> Parts:
    """The indicators of the best structure under Gumbel noise, by I-MLE (Niepert et al., 2021).

    The backward pass moves the parts' scores `step_size` times against the incoming gradient and
    decodes again. The gradient is the difference of the two structures' counts, over `step_size`.
    It is 0 if the step is too small to change the structure. Only reverse mode is defined.
    """
    step_size = checks.as_positive("step_size", step_size)
    checks.check_scalar("step_size", step_size)
    noisy = dist.tilt(_gumbel(dist, key, noise))
    return _implicit(noisy._scores(), lax.stop_gradient(noisy), step_size)


@jax.custom_vjp
def _implicit(scores: dict[str, Array], dist: Distribution, step_size: Array) -> Parts:
    return dist.to_parts(dist.argmax())


def _implicit_forward(scores: dict[str, Array], dist: Distribution, step_size: Array) -> Any:
    best = dist.argmax()
    return dist.to_parts(best), (dist, best, step_size)


def _implicit_backward(saved: tuple[Distribution, Array, Array], cotangent: Parts) -> Any:
    dist, best, step_size = saved
    target = dist.tilt(jax.tree.map(lambda slope: -step_size * slope, cotangent)).argmax()

    def gap(scores: dict[str, Array]) -> Array:
        best_score, target_score = dist._replace(**scores).score(values.stack([best, target]))
        return jnp.sum(best_score - target_score) / step_size

    return jax.grad(gap)(dist._scores()), None, None


_implicit.defvjp(_implicit_forward, _implicit_backward)


@jax.jit
def sparse_marginals(dist: Distribution) -> Parts:
    """The gradient in the `Sparsemax` semiring: a mixture of a few structures, with exact zeros.

    A lower temperature makes it sparser.

    >>> import semistruct as ss
    >>> ss.sparse_marginals(ss.LinearChainCRF([[0.5, 0.0, -1.0]])).tolist()
    [[0.75, 0.25, 0.0]]
    """
    return queries.within_range(
        dist, queries.each(dist, lambda one: one._part_gradient(Sparsemax()))
    )


def _gumbel(dist: Distribution, key: PRNGKeyArray, noise: ArrayLike) -> Parts:
    scale = checks.as_positive("noise", noise, or_zero=True)
    checks.check_scalar("noise", scale)
    zeros, structure = jax.tree.flatten(dist._no_bonus())
    key = checks.as_key(key)
    keys = [key] if len(zeros) == 1 else jax.random.split(key, len(zeros))
    noises = (
        scale * jax.random.gumbel(own, dist.batch_shape + like.shape, like.dtype)
        for own, like in zip(keys, zeros, strict=True)
    )
    return jax.tree.unflatten(structure, noises)

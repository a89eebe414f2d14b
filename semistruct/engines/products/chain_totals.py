"""Log Z of a chain with shared transitions, by the way that suits its size and its device."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semistruct.engines.common import derivatives
from semistruct.engines.portable.sequences import scan_in_blocks
from semistruct.engines.primitive import choose
from semistruct.engines.products import chain_kernel, chain_products
from semistruct.engines.products.chain_form import Chain
from semistruct.engines.products.chain_kernel import Expansion
from semistruct.engines.products.chain_scores import Scores
from semistruct.semirings import values
from semistruct.semirings.anchored import anchored
from semistruct.semirings.log import Log

_LogZ: TypeAlias = Callable[[Chain, Array], Array]

# Past this many tags, a matrix product over the batch beats a kernel.
_MOST_TAGS = 96


def log_partition(chain: Chain, length: Int[Array, ""]) -> Float[Array, ""]:
    """Log Z over the first `length` steps."""
    return _log_partition(_in_log_space, chain, length)


def with_mean(
    scores: Scores, features: Scores, tangents: tuple[Scores, Scores], length: Int[Array, ""]
) -> tuple[Float[Array, " 2"], Float[Array, " 2"]]:
    """Log Z and the mean sum of `features`, and their changes along the `tangents` of both.

    Log Z is infinite where only log space could answer, since a mean's derivative drifts there.
    """
    if suits_kernel(*scores.emissions.shape):
        value, counts, curvature = choose(
            partial(_expanded, partial(chain_products.log_partition, _no_answer)),
            chain_kernel.expansion,
            lambda own, *_: Expansion(own.emissions[0, 0], own, own),
            *(scores, length, features),
        )
        mean, change = counts.dot(features), counts.dot(tangents[0])
        of_mean = curvature.dot(tangents[0]) + counts.dot(tangents[1])
    else:
        # In this form, the moves of the whole batch are counted in one product.
        along = partial(jax.jvp, lambda s: _log_partition(_no_answer, s.as_chain(), length))
        (value, change), (mean, of_mean) = jax.jvp(
            along, ((scores,), tangents[:1]), ((features,), tangents[1:])
        )
    return jnp.stack([value, mean]), jnp.stack([change, of_mean])


def _log_partition(last_resort: _LogZ, chain: Chain, length: Int[Array, ""]) -> Float[Array, ""]:
    steps, tags = chain.emissions.shape
    if suits_kernel(steps, tags):
        return _on_kernel(partial(chain_products.log_partition, last_resort), chain, length)
    exact = partial(_on_kernel, last_resort) if tags <= steps else last_resort
    return chain_products.log_partition(exact, chain, length)


def _no_answer(chain: Chain, _: Array) -> Float[Array, ""]:
    return jnp.full_like(chain.end[0], jnp.inf)


def suits_kernel(steps: int, tags: int) -> bool:
    """A kernel counts the moves for each example, which few steps do not repay."""
    return tags <= min(_MOST_TAGS, 2 * steps + 32)


def _expanded(function: _LogZ, scores: Scores, length: Array, direction: Scores) -> Expansion:
    with_gradient = jax.value_and_grad(lambda scores: function(scores.as_chain(), length))
    (value, gradient), (_, curvature) = jax.jvp(with_gradient, (scores,), (direction,))
    return Expansion(value, gradient, curvature)


def _in_log_space(chain: Chain, length: Int[Array, ""]) -> Float[Array, ""]:
    """The plain engine's recurrence, on a chain's own arrays."""
    steps = len(chain.emissions)
    compensated = anchored(Log(), steps)
    move = compensated._linear_map(compensated._as_factor(chain.transitions))

    @partial(jax.checkpoint, prevent_cse=False)
    def step(forward: Any, here: tuple[Array, Array]) -> tuple[Any, None]:
        later = compensated.times(move(forward), compensated._as_factor(here[1]))
        return values.select(here[0] < length, later, forward), None

    inputs = jnp.arange(1, steps, dtype=jnp.int32), chain.emissions[1:]
    forward, _ = scan_in_blocks(step, compensated._as_item(chain.first), inputs, padding=steps)
    total = compensated.lower(compensated._dot(forward, compensated._as_factor(chain.end)))
    return Log().lower(jnp.where(length > 0, total, -jnp.inf))


def _on_kernel(portable: _LogZ, chain: Chain, length: Int[Array, ""]) -> Float[Array, ""]:
    """Log Z and its first two derivatives by the kernel on a CPU, and all else by `portable`."""

    def plain(scores: Scores, length: Array) -> Array:
        return portable(scores.as_chain(), length)

    def scalar(scores: Scores, _: Array) -> Array:
        return scores.emissions[0, 0]

    paths = derivatives.Paths(
        plain,
        partial(choose, plain, chain_kernel.log_partition, scalar),
        partial(
            choose,
            jax.value_and_grad(plain),
            chain_kernel.with_gradient,
            lambda scores, length: (scalar(scores, length), scores),
        ),
        partial(
            choose,
            lambda *arguments: _expanded(portable, *arguments).curvature,
            lambda *arguments: chain_kernel.expansion(*arguments).curvature,
            lambda scores, *_: scores,
            is_symmetric=True,
        ),
    )
    return derivatives.log_partition(paths, Scores.of(chain, length), length)

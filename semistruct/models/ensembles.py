"""Several networks of one design, held as one whose weights have a first axis of members.

Members start from different weights and learn apart. They predict together, by the mean of their
scores, which is the distribution in proportion to the geometric mean of theirs.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array

Module = TypeVar("Module", bound=nnx.Module)


def stacked(weights: Sequence[Any]) -> Any:
    """The weights of an ensemble, from its members'. A lone member's get no new axis."""
    return jax.tree.map(lambda *own: jnp.stack(own), *weights) if weights[1:] else weights[0]


def unstacked(weights: Any, members: int) -> list[Any]:
    """The inverse of `stacked`."""
    if members == 1:
        return [weights]
    return [jax.tree.map(lambda array, i=i: array[i], weights) for i in range(members)]


def built(build: Callable[[], Module], members: int) -> Module:
    """An ensemble of networks from `build`. They share whatever is not trained."""
    network = build()
    others = (nnx.state(build(), nnx.Param) for _ in range(members - 1))
    nnx.update(network, stacked([nnx.state(network, nnx.Param), *others]))
    return network


def mean_of(run: Callable[[Module], Any], ensemble: Module, members: int) -> Any:
    """The mean of the scores that `run` gives for each member, with the first's other arrays."""
    if members == 1:
        return run(ensemble)
    graph, weights, fixed = nnx.split(ensemble, nnx.Param, ...)  # type: ignore[misc]

    def pooled(arrays: Array) -> Array:
        return arrays.mean(0) if jnp.issubdtype(arrays.dtype, jnp.floating) else arrays[0]

    # A loop compiles the network once.
    return jax.tree.map(pooled, lax.map(lambda own: run(nnx.merge(graph, own, fixed)), weights))

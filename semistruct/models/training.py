"""The training loop that all networks share, and running a network over a corpus."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.models.buckets import Batch, Buckets
from semistruct.models.networks import Network


@dataclass(frozen=True)
class Progress:
    """Where training stands. `loss` is this epoch's so far, in nats per word."""

    step: int
    steps: int
    epoch: int
    epochs: int
    loss: float
    dev_score: float | None


def train(
    network: Network,
    buckets: Buckets,
    *,
    epochs: int,
    learning_rate: float,
    seed: int,
    dev_score: Callable[[], float] | None = None,
    report: Callable[[Progress], None] = lambda _: None,
) -> float | None:
    """Train `network` in place with Adam, at a rate that warms up and then falls to zero.

    `dev_score` rates the network after each epoch. If it is given, the network ends with the
    weights that rated highest, and their rating is returned.
    """
    steps = epochs * len(buckets)
    warmup = steps // 20 + 1
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, warmup, warmup + steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.98))
    graph, weights = nnx.split(network)

    @partial(jax.jit, donate_argnums=(0, 1))
    def update(weights: Any, state: Any, batch: Batch, step: int) -> tuple[Any, Any, Array]:
        def loss(weights: Any) -> tuple[Array, Array]:
            noise = nnx.Rngs(jax.random.fold_in(jax.random.key(seed), step))
            total = -nnx.merge(graph, weights).log_likelihood(batch, noise).sum()
            return total / batch.lengths.sum(), total

        gradient, total = jax.grad(loss, has_aux=True)(weights)
        changes, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, changes), state, total

    rng, state, step = np.random.default_rng(seed), optimiser.init(weights), 0
    best_weights, best_score, score = None, None, None
    for epoch in range(1, epochs + 1):
        # Updates overwrite their input, so they get a copy of what the network holds.
        weights = jax.tree.map(jnp.copy, weights)
        total, words = 0.0, 0
        for _, batch in buckets.batches(rng):
            weights, state, loss = update(weights, state, batch, step)
            step, total, words = step + 1, total + float(loss), words + int(batch.lengths.sum())
            if not np.isfinite(total):
                raise FloatingPointError(
                    f"the loss became {total} at step {step}, in epoch {epoch}"
                )
            report(Progress(step, steps, epoch, epochs, total / words, score))
        nnx.update(network, weights)
        if dev_score is not None:
            score = dev_score()
            report(Progress(step, steps, epoch, epochs, total / words, score))
            if best_score is None or score >= best_score:
                best_weights, best_score = weights, score
    if best_weights is not None:
        nnx.update(network, best_weights)
    return best_score


def best_structures(network: Network, buckets: Buckets) -> list[Int[np.ndarray, "..."]]:
    """Each example's best structure without its padding, in the examples' order."""
    return [
        best[(slice(len(example.features)),) * best.ndim]
        for best, example in zip(_run(_argmax, network, buckets), buckets.examples, strict=True)
    ]


def log_likelihoods(network: Network, buckets: Buckets) -> Float[np.ndarray, " examples"]:
    """Each example's log-likelihood, in the examples' order."""
    return np.array(list(_run(_log_likelihood, network, buckets)))


def _argmax(network: Network, batch: Batch) -> Array:
    return network(batch).argmax()


def _log_likelihood(network: Network, batch: Batch) -> Array:
    return network.log_likelihood(batch)


@partial(jax.jit, static_argnums=(0, 1))
def _apply(function: Callable[..., Array], graph: Any, weights: Any, batch: Batch) -> Array:
    return function(nnx.merge(graph, weights), batch)


def _run(
    function: Callable[..., Array], network: Network, buckets: Buckets
) -> Iterator[np.ndarray]:
    graph, weights = nnx.split(network)
    results: dict[int, np.ndarray] = {}
    for positions, batch in buckets.batches():
        rows = np.asarray(_apply(function, graph, weights, batch))
        results.update(zip(positions, rows, strict=False))
    return (results[position] for position in range(len(results)))

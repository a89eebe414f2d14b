"""The training loop that all networks share. It splits each batch over all of JAX's devices."""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from semistruct.models.buckets import Batch, Buckets
from semistruct.models.checkpoints import Checkpoint

CHECKPOINT_SECONDS = 30.0


class Trainable(nnx.Module):
    """What the loop trains."""

    @abstractmethod
    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """What training maximises for each sentence, with dropout if `noise` is given."""


@dataclass(frozen=True)
class Progress:
    """Where training stands. `loss` is this epoch's so far, in nats per word."""

    step: int
    steps: int
    epoch: int
    epochs: int
    loss: float
    dev_score: float | None


class _Run(NamedTuple):
    """All that is needed to go on. Batches and noise follow from the seed and the step."""

    weights: Any
    optimiser: Any
    best_weights: Any
    best_score: float = -np.inf
    step: int = 0
    epoch_loss: float = 0.0
    epoch_words: int = 0


def train(
    network: Trainable,
    buckets: Buckets,
    *,
    epochs: int,
    learning_rate: float,
    seed: int,
    dev_score: Callable[[], float] | None = None,
    report: Callable[[Progress], None] = lambda _: None,
    checkpoint: Checkpoint | None = None,
) -> None:
    """Train `network` in place with Adam, at a rate that warms up and then falls to zero.

    `dev_score` rates the network after each epoch, and the weights that rate highest are kept.
    Training goes on from `checkpoint` if it exists, with the result that it would have had.
    """
    steps = epochs * len(buckets)
    warmup = steps // 20 + 1
    schedule = optax.warmup_cosine_decay_schedule(0, learning_rate, warmup, warmup + steps)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.98))
    graph, weights = nnx.split(network)
    mesh = Mesh(jax.devices(), "rows")
    shared, by_row = (
        NamedSharding(mesh, PartitionSpec()),
        NamedSharding(mesh, PartitionSpec("rows")),
    )

    @partial(jax.jit, donate_argnums=(0, 1), out_shardings=shared)
    def update(weights: Any, state: Any, batch: Batch, step: int) -> tuple[Any, Any, Array, Array]:
        def loss(weights: Any) -> tuple[Array, Array]:
            noise = nnx.Rngs(jax.random.fold_in(jax.random.key(seed), step))
            losses = -nnx.merge(graph, weights).log_likelihood(batch, noise)
            return losses.sum() / batch.lengths.sum(), losses

        gradient, losses = jax.grad(loss, has_aux=True)(weights)
        changes, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, changes), state, losses, optax.tree.norm(gradient)

    run = _Run(weights, optimiser.init(weights), weights)
    run = run if checkpoint is None else checkpoint.restore(run)
    weights, state = _place((run.weights, run.optimiser), shared)
    step, score, saved_at = int(run.step), None, time.monotonic()
    for epoch in range(step // len(buckets), epochs):
        done = step % len(buckets)
        total, words = (float(run.epoch_loss), int(run.epoch_words)) if done else (0.0, 0)
        batches = buckets.batches(np.random.default_rng([seed, epoch]), mesh.size)
        for positions, batch in islice(batches, done, None):
            weights, state, losses, norm = update(weights, state, _place(batch, by_row), step)
            losses, step = np.asarray(losses), step + 1
            _check_finite(losses, float(norm), [buckets.examples[i].name for i in positions], step)
            total, words = total + float(losses.sum()), words + int(batch.lengths.sum())
            if ends_epoch := step % len(buckets) == 0:
                # The next update overwrites its input, so the network gets a copy.
                nnx.update(network, kept := jax.tree.map(lambda w: jnp.array(np.array(w)), weights))
                score = None if dev_score is None else dev_score()
                if score is None or score >= run.best_score:
                    run = run._replace(
                        best_weights=kept, best_score=-np.inf if score is None else score
                    )
            if checkpoint and (ends_epoch or time.monotonic() - saved_at > CHECKPOINT_SECONDS):
                checkpoint.save(
                    _Run(weights, state, run.best_weights, run.best_score, step, total, words)
                )
                saved_at = time.monotonic()
            report(Progress(step, steps, epoch + 1, epochs, total / words, score))
    nnx.update(network, jax.tree.map(jnp.asarray, run.best_weights))


def _place(tree: Any, sharding: NamedSharding) -> Any:
    """Copies of arrays that every process has whole, spread over the devices."""

    def place(leaf: Any) -> Array:
        array = np.array(leaf)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree)


def _check_finite(losses: np.ndarray, norm: float, names: list[str], step: int) -> None:
    for name, loss in zip(names, losses, strict=False):
        if not np.isfinite(loss):
            raise FloatingPointError(f"the loss became {loss} at step {step}, on {name}")
    if not np.isfinite(norm):
        raise FloatingPointError(
            f"the gradient became {norm} at step {step}, on one of: {'; '.join(names)}"
        )

"""The training loop that all networks share. It splits each batch over all of JAX's devices."""

import time
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from semistruct.models import ensembles
from semistruct.models.buckets import Batch, Buckets, Vary
from semistruct.models.checkpoints import Checkpoint

CHECKPOINT_SECONDS = 30.0
# Of a long run's epochs, about so many end in a score on dev.
_MOST_SCORES = 12
# The average of the weights moves after every few steps, and looks back over this part of the run.
_STEPS_AN_AVERAGE, _AVERAGED_PART = 8, 0.1
# The part of its peak to which the learning rate falls.
_LAST_RATE = 0.1


class Trainable(nnx.Module):
    """What the loop trains."""

    # With more than one it is an ensemble, and its own methods are those of a single member.
    members = 1

    @abstractmethod
    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """What training maximises for each sentence, with dropout if `noise` is given."""


@dataclass(frozen=True)
class Progress:
    """Where training stands. `loss` is this epoch's so far, in nats per word.

    Before "training", a frozen encoder has the `stage` "encoding", in which only the steps count.
    """

    step: int
    steps: int
    epoch: int
    epochs: int
    loss: float
    dev_score: float | None
    stage: str = "training"


class _Learner(NamedTuple):
    weights: Any
    optimiser: Any
    average: Any


class _Run(NamedTuple):
    """All that is needed to go on. Batches and noise follow from the seed and the step."""

    learners: list[_Learner]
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
    weight_decay: float = 0.0,
    rate_shares: Callable[[Any], Any] | None = None,
    vary: Vary | None = None,
    dev_score: Callable[[], float] | None = None,
    report: Callable[[Progress], None] = lambda _: None,
    checkpoint: Checkpoint | None = None,
) -> None:
    """Train `network` in place with AdamW, and give it a moving average of its weights.

    `dev_score` rates that average after some epochs, and the one that rates highest is kept.
    `rate_shares` gives, for a tree of weights, the share of the learning rate that each has.
    The members of an ensemble take the same batches, each with its own noise.
    Training goes on from `checkpoint` if it exists, with the result that it would have had.
    """
    an_epoch, epochs_a_score = len(buckets), -(-epochs // _MOST_SCORES)
    steps = epochs * an_epoch
    optimiser = _optimiser(learning_rate, weight_decay, steps)
    graph, weights, fixed = nnx.split(network, nnx.Param, ...)  # type: ignore[misc]
    mesh = Mesh(jax.devices(), "rows")
    shared = NamedSharding(mesh, PartitionSpec())
    by_row = NamedSharding(mesh, PartitionSpec("rows"))

    # Only this is compiled for each shape of batch.
    @partial(jax.jit, out_shardings=shared)
    def gradient_of(weights: Any, fixed: Any, batch: Batch, number: int) -> tuple[Any, Array]:
        def loss(weights: Any) -> tuple[Array, Array]:
            noise = nnx.Rngs(jax.random.fold_in(jax.random.key(seed), number))
            losses = -nnx.merge(graph, weights, fixed).log_likelihood(batch, noise)
            return losses.sum() / batch.lengths.sum(), losses

        return jax.grad(loss, has_aux=True)(weights)

    @partial(jax.jit, donate_argnums=0, out_shardings=shared)
    def updated(learner: _Learner, gradient: Any) -> tuple[_Learner, Array]:
        changes, state = optimiser.update(gradient, learner.optimiser, learner.weights)
        if rate_shares:
            changes = jax.tree.map(jnp.multiply, changes, rate_shares(changes))
        weights = optax.apply_updates(learner.weights, changes)
        return _Learner(weights, state, learner.average), optax.tree.norm(gradient)

    @partial(jax.jit, donate_argnums=0, out_shardings=shared)
    def averaged(learner: _Learner, step: int) -> _Learner:
        share = jnp.minimum(_STEPS_AN_AVERAGE / (_AVERAGED_PART * step), 1)
        average = optax.incremental_update(learner.weights, learner.average, share)
        return learner._replace(average=average)

    members = ensembles.unstacked(weights, network.members)
    start = jax.jit(optimiser.init)
    run = _Run([_Learner(own, start(own), own) for own in members], weights)
    run = run if checkpoint is None else checkpoint.restore(run)
    learners, fixed = _place((run.learners, fixed), shared)
    step, score, save_at = int(run.step), None, time.monotonic() + CHECKPOINT_SECONDS

    def after(batch: Batch) -> tuple[list[_Learner], Float[np.ndarray, " rows"], float]:
        """The learners after a step; their mean loss on each row; and their gradients' norm."""

        def of_member(learner: _Learner, number: int) -> tuple[_Learner, np.ndarray, float]:
            gradient, losses = gradient_of(learner.weights, fixed, batch, number)
            learner, norm = updated(learner, gradient)
            return learner, np.asarray(losses), float(norm)

        # One member leaves cores idle, but several devices must all take work in the same order.
        with ThreadPoolExecutor(len(learners)) as threads:
            each: Any = threads.map if mesh.size == 1 and len(learners) > 1 else map
            found = each(of_member, learners, count(step * len(learners)))
            stepped, losses, norms = zip(*found, strict=True)
        return [*stepped], np.mean(losses, 0), sum(norms)

    for epoch in range(step // an_epoch, epochs):
        done = step % an_epoch
        total, words = (float(run.epoch_loss), int(run.epoch_words)) if done else (0.0, 0)
        shuffled = buckets.batches(np.random.default_rng([seed, epoch]), mesh.size, vary)
        for positions, batch in islice(shuffled, done, None):
            (learners, losses, norm), step = after(_place(batch, by_row)), step + 1
            names, losses = [buckets.examples[i].name for i in positions], losses[: len(positions)]
            _check_finite(losses, norm, names, step)
            total, words = total + float(losses.sum()), words + int(batch.lengths.sum())
            is_scored = step % an_epoch == 0 and (epochs - 1 - epoch) % epochs_a_score == 0
            if is_scored or step % _STEPS_AN_AVERAGE == 0:
                learners = [averaged(learner, step) for learner in learners]
            if is_scored:
                # The next update overwrites its input, so the network gets a copy.
                averages = jax.tree.map(np.array, [learner.average for learner in learners])
                kept = jax.tree.map(jnp.asarray, ensembles.stacked(averages))
                nnx.update(network, kept)
                score = None if dev_score is None else dev_score()
                if score is None or score >= run.best_score:
                    best_score = -np.inf if score is None else score
                    run = run._replace(best_weights=kept, best_score=best_score)
            if checkpoint and ((now := time.monotonic()) > save_at or is_scored):
                best = run.best_weights, run.best_score
                checkpoint.save(_Run(learners, *best, step, total, words))
                # A transformer's state takes seconds to write.
                took = time.monotonic() - now
                save_at = now + took + CHECKPOINT_SECONDS * max(took, 1)
            report(Progress(step, steps, epoch + 1, epochs, total / words, score))
    nnx.update(network, jax.tree.map(jnp.asarray, run.best_weights))


def _optimiser(rate: float, weight_decay: float, steps: int) -> optax.GradientTransformation:
    """Its rate warms up, and then falls along a cosine."""
    warmup = steps // 20 + 1
    rates = optax.warmup_cosine_decay_schedule(0, rate, warmup, warmup + steps, _LAST_RATE * rate)
    adam = optax.adamw(rates, b2=0.98, weight_decay=weight_decay)
    return optax.chain(optax.clip_by_global_norm(1.0), adam)


def _place(tree: Any, sharding: NamedSharding) -> Any:
    """Copies of arrays that every process has whole, spread over the devices."""

    def place(leaf: Any) -> Array:
        array = np.array(leaf)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree)


def _check_finite(losses: np.ndarray, norm: float, names: list[str], step: int) -> None:
    for name, loss in zip(names, losses, strict=True):
        if not np.isfinite(loss):
            raise FloatingPointError(f"the loss became {loss} at step {step}, on {name}")
    if not np.isfinite(norm):
        raise FloatingPointError(
            f"the gradient became {norm} at step {step}, on one of: {'; '.join(names)}"
        )

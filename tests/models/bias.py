"""The least network that trains. As a program, it trains one and prints its losses and weights."""

import json
import os
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

import semistruct as ss
from semistruct.models import training
from semistruct.models.buckets import Buckets, Example
from semistruct.models.checkpoints import Checkpoint

EXAMPLES = [
    Example(np.full((n, 1), n), {"tags": np.arange(n) % 2}, f"number {i}")
    for i, n in enumerate([1, 2, 3] * 3)
]


class Bias(training.Trainable):
    def __init__(self, initial=0.0):
        self.bias = nnx.Param(jnp.full((4, 2), initial, jnp.float32))

    def log_likelihood(self, batch, noise=None):
        scores = self.bias[...][batch.features[..., 0]]
        scores += noise.normal(scores.shape)
        return ss.LinearChainCRF(scores, lengths=batch.lengths).log_prob(batch.targets["tags"])


def train(network, seed=0, **options):
    buckets = Buckets(EXAMPLES, {3: 3})
    training.train(network, buckets, epochs=3, learning_rate=0.1, seed=seed, **options)
    return network.bias[...].tolist()


def main(folder, killed_at, rank=None, port=None):
    if rank is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    losses, training.CHECKPOINT_SECONDS = [], 0

    def report(progress):
        losses.append(progress.loss)
        if progress.step == int(killed_at):
            os.kill(os.getpid(), signal.SIGKILL)

    weights = train(Bias(), report=report, checkpoint=Checkpoint(Path(folder), "run"))
    print(json.dumps({"devices": jax.device_count(), "losses": losses, "weights": weights}))


if __name__ == "__main__":
    main(*sys.argv[1:])

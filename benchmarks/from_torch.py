"""Our layers as PyTorch calls them, conversions included, beside its own libraries."""

from functools import partial
from typing import Any

import numpy as np

import semistruct as ss
from benchmarks import peers
from benchmarks.rows import Row
from benchmarks.runners import Arrays, Runner, load_torch, torch_runner


def _crf_step(is_ours: bool, arrays: Arrays) -> Runner:
    """The loss and every gradient, on sentences from half the length to all of it."""
    import torchcrf

    torch, (batch, words, count) = load_torch(), arrays[0].shape
    torch.manual_seed(0)
    layer = (ss.torch.CRF if is_ours else torchcrf.CRF)(count, batch_first=True)
    emissions, tags = (
        torch.tensor(arrays[0], requires_grad=True),
        torch.randint(count, (batch, words)),
    )
    mask = torch.arange(words) < torch.linspace(words // 2, words, batch)[:, None]

    def step() -> list[Any]:
        loss = -layer(emissions, tags, mask, reduction="token_mean")
        return [loss.detach(), *torch.autograd.grad(loss, [emissions, *layer.parameters()])]

    step()
    return Runner(step, 0.0, 0)


def _eisner(arrays: Arrays) -> Runner:
    log_partition = ss.torch.wrap(lambda arcs, n: ss.DependencyCRF(arcs, lengths=n).log_partition())
    lengths = load_torch().tensor(np.full(len(arrays[0]), arrays[0].shape[1] - 1))
    runner = torch_runner(lambda arcs: log_partition(arcs, lengths), arrays)
    return Runner(runner.call, 0.0, 0)


ROWS = [
    *(
        Row(
            f"CRF step from PyTorch, B32 n{n} K{tags}",
            [(32, n, tags)],
            partial(_crf_step, True),
            {"pytorch-crf": partial(_crf_step, False)},
            target=3,
        )
        for n, tags in ((40, 9), (128, 32))
    ),
    *(
        Row(
            f"Eisner grad from PyTorch, B{batch} n{n}",
            [(batch, n + 1, n + 1)],
            _eisner,
            {"SuPar": peers.supar_dependency},
            target=20,
        )
        for batch, n in ((32, 40), (16, 128))
    ),
]

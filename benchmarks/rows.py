"""What is measured: each task, with its shapes, its peers and the speed-ups that it aims for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import semistruct as ss
from benchmarks import peers
from benchmarks.runners import Arrays, Runner, jax_runner, with_gradient


@dataclass(frozen=True)
class Row:
    """`floor` and `target` are speed-ups over the fastest peer."""

    name: str
    shapes: list[tuple[int, ...]]
    ours: Callable[[Arrays], Runner]
    peers: dict[str, Callable[[Arrays], Runner]]
    floor: float
    target: float


def _ours(kind: type, words: int, gradient: bool, arrays: Arrays) -> Runner:
    """Lengths are an argument, as in training, so that no handling of padding is compiled away."""

    def build(*arguments: np.ndarray) -> ss.Distribution:
        return kind(*arguments[:-1], lengths=arguments[-1])

    arguments = [*arrays, np.full(len(arrays[0]), words)]
    if gradient:
        return jax_runner(
            with_gradient(lambda *a: build(*a).log_partition(), len(arrays)), arguments
        )
    return jax_runner(lambda *a: [build(*a).argmax()], arguments)


def _chain(batch: int, n: int, tags: int, gradient: bool, floor: float, target: float) -> Row:
    return Row(
        f"chain {'grad' if gradient else 'argmax'}, B{batch} n{n} K{tags}",
        [(batch, n, tags), (tags, tags)],
        partial(_ours, ss.LinearChainCRF, n, gradient),
        {
            "dynamax": peers.dynamax_chain if gradient else peers.dynamax_viterbi,
            "pytorch-crf": partial(peers.pytorch_crf_chain, gradient=gradient),
        },
        floor,
        target,
    )


def _tree(batch: int, n: int, labels: int, floor: float, target: float) -> Row:
    return Row(
        f"tree grad, B{batch} n{n} L{labels}",
        [(batch, n, n, labels)],
        partial(_ours, ss.TreeCRF, n, True),
        {"SuPar": peers.supar_tree, "Torch-Struct": peers.torch_struct_tree},
        floor,
        target,
    )


def _eisner(batch: int, n: int, gradient: bool, floor: float, target: float) -> Row:
    return Row(
        f"Eisner {'grad' if gradient else 'argmax'}, B{batch} n{n}",
        [(batch, n + 1, n + 1)],
        partial(_ours, ss.DependencyCRF, n, gradient),
        {"SuPar": partial(peers.supar_eisner, gradient=gradient)},
        floor,
        target,
    )


ROWS = [
    _chain(32, 128, 32, gradient=True, floor=0.8, target=1.3),
    _chain(32, 64, 256, gradient=True, floor=0.8, target=1.2),
    _chain(32, 128, 32, gradient=False, floor=2, target=4),
    _tree(32, 40, 8, floor=2, target=4),
    _tree(16, 128, 8, floor=1.5, target=3),
    _eisner(32, 40, gradient=True, floor=2.5, target=5),
    _eisner(16, 128, gradient=True, floor=1.5, target=3),
    _eisner(32, 40, gradient=False, floor=5, target=15),
    Row(
        "PCFG grad, B4 n30 N30 P60",
        [(4, 30), (4, 30, 90, 90), (4, 30, 60)],
        partial(_ours, ss.PCFG, 30, True),
        {"Torch-Struct": peers.torch_struct_pcfg},
        floor=6,
        target=20,
    ),
]

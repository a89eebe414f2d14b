"""What is measured: each task, with its shapes, its peers and the speed-ups that it aims for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import semistruct as ss
from benchmarks import peers, tasks
from benchmarks.runners import Arrays, Runner, jax_runner, with_gradient


@dataclass(frozen=True)
class Row:
    """`floor` and `target` are speed-ups over the fastest peer. A row may have neither."""

    name: str
    shapes: list[tuple[int, ...]]
    ours: Callable[[Arrays], Runner]
    peers: dict[str, Callable[[Arrays], Runner]]
    floor: float | None = None
    target: float | None = None


def _ours(kind: Callable, words: int, question: str, arrays: Arrays) -> Runner:
    return tasks.runner(kind, question, len(arrays[0]), words, arrays)


def _chain(batch: int, n: int, tags: int, gradient: bool, floor: float, target: float) -> Row:
    return Row(
        f"chain {'grad' if gradient else 'argmax'}, B{batch} n{n} K{tags}",
        [(batch, n, tags), (tags, tags)],
        partial(_ours, ss.LinearChainCRF, n, "grad" if gradient else "argmax"),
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
        partial(_ours, ss.TreeCRF, n, "grad"),
        {"SuPar": peers.supar_tree, "Torch-Struct": peers.torch_struct_tree},
        floor,
        target,
    )


def _eisner(batch: int, n: int, gradient: bool, floor: float, target: float) -> Row:
    return Row(
        f"Eisner {'grad' if gradient else 'argmax'}, B{batch} n{n}",
        [(batch, n + 1, n + 1)],
        partial(_ours, ss.DependencyCRF, n, "grad" if gradient else "argmax"),
        {"SuPar": partial(peers.supar_dependency, gradient=gradient)},
        floor,
        target,
    )


def _ctc(batch: int, frames: int, symbols: int, count: int, target: float) -> Row:
    labels = np.random.default_rng(0).integers(1, symbols, (batch, count), np.int32)

    def log_partition(logits: Any, labels: Any, lengths: Any, label_lengths: Any) -> Any:
        return ss.CTC(logits, labels, lengths=lengths, label_lengths=label_lengths).log_partition()

    layout = labels, np.full(batch, frames), np.full(batch, count)
    return Row(
        f"CTC grad, B{batch} T{frames} V{symbols} U{count}",
        [(batch, frames, symbols)],
        lambda arrays: jax_runner(with_gradient(log_partition, 1), [*arrays, *layout]),
        {
            "optax": partial(peers.optax_ctc, labels=labels),
            "PyTorch": partial(peers.torch_ctc, labels=labels),
        },
        target=target,
    )


def _hmm(emissions: Any, transitions: Any, initial: Any, lengths: Any) -> ss.HMM:
    return ss.HMM(initial, transitions, emissions, lengths=lengths)


def _question(question: str, is_tree: bool) -> Row:
    return Row(
        f"{'tree' if is_tree else 'Eisner'} {question}, B32 n40",
        [(32, 40, 40, 1) if is_tree else (32, 41, 41)],
        partial(_ours, ss.TreeCRF if is_tree else ss.DependencyCRF, 40, question),
        {"SuPar": partial(peers.supar_question, question=question, is_tree=is_tree)},
        target=3,
    )


def _second_derivative(question: str, is_tree: bool, target: float) -> Row:
    return Row(
        f"{'tree' if is_tree else 'Eisner'} {question} grad, B32 n40",
        [(32, 40, 40, 1) if is_tree else (32, 41, 41)],
        partial(_ours, ss.TreeCRF if is_tree else ss.DependencyCRF, 40, f"{question} grad"),
        {"SuPar": partial(peers.supar_second_derivative, question=question, is_tree=is_tree)},
        target=target,
    )


ROWS = [
    _chain(32, 128, 32, gradient=True, floor=0.8, target=3),
    _chain(32, 64, 256, gradient=True, floor=0.8, target=1.2),
    _chain(32, 128, 32, gradient=False, floor=2, target=4),
    _tree(32, 40, 8, floor=2, target=20),
    _tree(16, 128, 8, floor=1.5, target=16),
    _eisner(32, 40, gradient=True, floor=2.5, target=55),
    _eisner(16, 128, gradient=True, floor=1.5, target=60),
    _eisner(32, 40, gradient=False, floor=5, target=15),
    Row(
        "PCFG grad, B4 n30 N30 P60",
        [(4, 30), (4, 30, 90, 90), (4, 30, 60)],
        partial(_ours, ss.PCFG, 30, "grad"),
        {"Torch-Struct": peers.torch_struct_pcfg},
        floor=6,
        target=20,
    ),
    Row(
        "matrix-tree grad, B32 n40",
        [(32, 41, 41)],
        partial(_ours, tasks.non_projective, 40, "grad"),
        {"SuPar": partial(peers.supar_dependency, kind="MatrixTree")},
        target=1.5,
    ),
    _ctc(32, 200, 64, 40, target=4),
    _ctc(16, 500, 1024, 100, target=2),
    _second_derivative("entropy", is_tree=False, target=20),
    _second_derivative("marginals", is_tree=False, target=40),
    _second_derivative("entropy", is_tree=True, target=4),
    Row(
        "tree marginals grad, B32 n40 L8",
        [(32, 40, 40, 8)],
        partial(_ours, ss.TreeCRF, 40, "marginals grad"),
        {"Torch-Struct": peers.torch_struct_tree_marginals},
        target=8,
    ),
    *(
        _question(q, is_tree)
        for is_tree in (False, True)
        for q in ("entropy", "KL", "sample", "top-5")
    ),
    Row(
        "non-projective argmax, B32 n40",
        [(32, 41, 41)],
        partial(_ours, tasks.non_projective, 40, "argmax"),
        {"SuPar": partial(peers.supar_dependency, kind="MatrixTree", gradient=False)},
    ),
    Row(
        "undirected grad, B32 n40",
        [(32, 40, 40)],
        partial(_ours, ss.SpanningTreeCRF, 40, "grad"),
        {"SuPar": peers.supar_undirected},
    ),
    Row(
        "labelled Eisner grad, B32 n40 L40",
        [(32, 41, 41, 40)],
        partial(_ours, ss.LabelledDependencyCRF, 40, "grad"),
        {"SuPar": partial(peers.supar_dependency, labelled=True)},
    ),
    Row(
        "second-order Eisner grad, B32 n40",
        [(32, 41, 41), (32, 41, 41, 41)],
        partial(_ours, tasks.second_order, 40, "grad"),
        {"SuPar": partial(peers.supar_dependency, kind="Dependency2oCRF")},
        target=20,
    ),
    Row(
        "HMM grad, B32 n128 K32",
        [(32, 128, 32), (32, 32), (32,)],
        partial(_ours, _hmm, 128, "grad"),
        {"dynamax": peers.dynamax_hmm},
    ),
    Row(
        "semi-Markov grad, B16 n64 D6 K12",
        [(16, 64, 6, 12), (12, 12)],
        partial(_ours, ss.SemiMarkovCRF, 64, "grad"),
        {"flash-semicrf": peers.flash_semi_markov},
    ),
    Row(
        "low-rank PCFG grad, B4 n30 N500 P1000 R500",
        [(4, 500), (500, 500), (500, 1500), (500, 1500), (4, 30, 1000)],
        partial(_ours, ss.LowRankPCFG, 30, "grad"),
        {},
    ),
    Row(
        "lexicalised CKY grad, B8 n30 L8",
        [(8, 30, 30, 8), (8, 31, 31)],
        partial(_ours, ss.LexicalisedTreeCRF, 30, "grad"),
        {},
    ),
]

"""Alignments beside the compiled tools that their users have, each from the same raw data."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import semistruct as ss
from benchmarks.rows import Row
from benchmarks.runners import Arrays, Runner, jax_runner, load_torch, torch_runner, with_gradient

_AMINO_ACIDS, GAP, OPEN, EXTEND = "ARNDCQEGHILKMFPSTWYV", 4, 11, 1


def with_lengths(function: Any, arrays: Arrays, n: int, m: int) -> Runner:
    """The lengths are arguments, so that no handling of padding is compiled away."""
    lengths = [np.full(len(arrays[-1]), size) for size in (n, m)]
    return jax_runner(function, [*arrays, *lengths])


def _dtw(arrays: Arrays, band: int | None = None) -> Runner:
    def distance(x: jax.Array, y: jax.Array, n: jax.Array, m: jax.Array) -> list[jax.Array]:
        costs = (x[:, :, None] - y[:, None]) ** 2
        dist = ss.AlignmentCRF.warping(-costs, band=band, lengths=n, target_lengths=m)
        return [(-dist.max_score()) ** 0.5]

    return with_lengths(distance, arrays, *(array.shape[1] for array in arrays))


def _dtaidistance(arrays: Arrays, window: int | None = None) -> Runner:
    from dtaidistance import dtw

    pairs = [*zip(*(array.astype(float) for array in arrays), strict=True)]
    return Runner(lambda: [[dtw.distance_fast(x, y, window=window) for x, y in pairs]], None, 0)


def _soft_dtw(arrays: Arrays) -> Runner:
    def distance(x: jax.Array, y: jax.Array, n: jax.Array, m: jax.Array) -> jax.Array:
        costs = (x**2).sum(2)[:, :, None] + (y**2).sum(2)[:, None] - 2 * x @ y.mT
        return -ss.AlignmentCRF.warping(-costs, lengths=n, target_lengths=m).log_partition()

    return with_lengths(with_gradient(distance, 2), arrays, *(array.shape[1] for array in arrays))


def _pysdtw(arrays: Arrays) -> Runner:
    from pysdtw import SoftDTW

    torch, distance = load_torch(), SoftDTW(use_cuda=False)

    # In float32 its gradient is off by 8e-4. It keeps its chart in PyTorch's default type.
    def in_float64() -> Any:
        torch.set_default_dtype(torch.float64)
        answers = torch_runner(distance, [array.astype(float) for array in arrays]).call()
        torch.set_default_dtype(torch.float32)
        return answers

    return replace(torch_runner(distance, arrays), reference=in_float64)


def proteins(arrays: Arrays) -> list[np.ndarray]:
    """Random numbers as amino acids, by their numbers."""
    return [(np.abs(array) * 1e4).astype(np.int32) % len(_AMINO_ACIDS) for array in arrays]


def _protein_scores(build: Any, arrays: Arrays) -> Runner:
    from parasail import blosum62

    def score(table: jax.Array, x: jax.Array, y: jax.Array, n: Any, m: Any) -> list[jax.Array]:
        return [build(table[x[:, :, None], y[:, None]], lengths=n, target_lengths=m).max_score()]

    given = [blosum62.matrix.astype(np.float32), *proteins(arrays)]
    return with_lengths(score, given, *(array.shape[1] for array in arrays))


def as_texts(arrays: Arrays) -> list[tuple[str, ...]]:
    """Each pair of `proteins`, in letters."""
    texts = (["".join(_AMINO_ACIDS[i] for i in row) for row in side] for side in proteins(arrays))
    return [*zip(*texts, strict=True)]


def parasail(function: str, gaps: tuple[int, int], arrays: Arrays) -> Runner:
    """In 16-bit integers. Its striped forms err where opening a gap costs no extra."""
    import parasail as library

    align, pairs = getattr(library, function), as_texts(arrays)
    return Runner(lambda: [[align(*p, *gaps, library.blosum62).score for p in pairs]], None, 0)


def _biopython(mode: str, arrays: Arrays) -> Runner:
    from Bio.Align import PairwiseAligner, substitution_matrices

    scores = {"open_gap_score": -OPEN, "extend_gap_score": -EXTEND}
    table, pairs = substitution_matrices.load("BLOSUM62"), as_texts(arrays)
    aligner = PairwiseAligner(mode=mode, substitution_matrix=table, **scores)
    return Runner(lambda: [[aligner.score(*pair) for pair in pairs]], None, 0)


def _affine(name: str, mode: str, in_parasail: str) -> Row:
    gaps = {"gap_open": -OPEN, "gap_extend": -EXTEND}
    return Row(
        f"{name} score, B32 n200 m200",
        [(32, 200)] * 2,
        partial(_protein_scores, partial(ss.AffineAlignmentCRF, **gaps, local=mode == "local")),
        {
            "parasail": partial(parasail, in_parasail, (OPEN, EXTEND)),
            "Biopython": partial(_biopython, mode),
        },
        target=0.4,
    )


def _transcripts(logits: np.ndarray) -> list[np.ndarray]:
    """Labels, the number of frames and the number of labels."""
    batch, frames, columns, symbols = logits.shape
    labels = np.random.default_rng(0).integers(1, symbols, (batch, columns - 1))
    return [a.astype(np.int32) for a in (labels, *np.full((batch, 2), (frames, columns - 1)).T)]


def _transducer(arrays: Arrays) -> Runner:
    def loss(logits: jax.Array, labels: jax.Array, n: jax.Array, m: jax.Array) -> jax.Array:
        return -ss.Transducer(logits, labels, lengths=n, label_lengths=m).log_partition()

    return jax_runner(with_gradient(loss, 1), [*arrays, *_transcripts(*arrays)])


def _torchaudio(arrays: Arrays) -> Runner:
    from torchaudio.functional import rnnt_loss

    given = [*map(load_torch().tensor, _transcripts(*arrays))]
    runner = torch_runner(lambda x: rnnt_loss(x, *given, blank=0, reduction="none"), arrays)
    # Its gradient is off by 7e-4 here, and it has no float64. A test compares a smaller one.
    return replace(runner, reference=lambda: runner.call()[:1])


def _search(arrays: Arrays) -> Runner:
    def path(scores: jax.Array, n: jax.Array, m: jax.Array) -> list[jax.Array]:
        return [ss.AlignmentCRF.one_to_many(scores, lengths=n, target_lengths=m).argmax()]

    return with_lengths(path, arrays, *arrays[0].shape[1:])


def _cython_search(arrays: Arrays) -> Runner:
    from monotonic_alignment_search import maximum_path

    torch = load_torch()
    scores, mask = torch.tensor(arrays[0]), torch.ones(arrays[0].shape)

    def as_moves() -> list[np.ndarray]:
        visited = np.pad(maximum_path(scores, mask).cpu().numpy() > 0, [(0, 0), (1, 0), (1, 0)])
        stays = np.roll(visited, 1, 2)
        return [
            np.where(visited, np.where(stays, ss.AlignmentCRF.INSERT, ss.AlignmentCRF.MATCH), -1)
        ]

    return Runner(lambda: [maximum_path(scores, mask)], None, 0, as_moves)


ROWS = [
    Row(
        "DTW distance, B32 n200 m200",
        [(32, 200)] * 2,
        _dtw,
        {"dtaidistance": _dtaidistance},
        target=5,
    ),
    Row(
        "DTW distance in a band of 50, B32 n2,000 m2,000",
        [(32, 2000)] * 2,
        partial(_dtw, band=50),
        {"dtaidistance": partial(_dtaidistance, window=51)},
        target=2,
    ),
    Row(
        "soft-DTW grad, B32 n100 m100, 8 features",
        [(32, 100, 8)] * 2,
        _soft_dtw,
        {"pysdtw": _pysdtw},
        target=2,
    ),
    Row(
        "Needleman-Wunsch score, B32 n200 m200",
        [(32, 200)] * 2,
        partial(_protein_scores, partial(ss.AlignmentCRF.with_gaps, deletions=-GAP)),
        {"parasail": partial(parasail, "nw_scan_16", (GAP, GAP))},
        target=0.2,
    ),
    _affine("Gotoh", "global", "nw_scan_16"),
    _affine("Smith-Waterman", "local", "sw_striped_16"),
    Row(
        "transducer grad, B8 T200 U50 V256",
        [(8, 200, 51, 256)],
        _transducer,
        {"torchaudio": _torchaudio},
        target=2,
    ),
    Row(
        "monotonic alignment search, B16 n150 m800",
        [(16, 150, 800)],
        _search,
        {"monotonic-alignment-search": _cython_search},
        target=1,
    ),
]

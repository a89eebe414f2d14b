"""Rules as a user would write them, beside the tools that were written by hand for each."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import semistruct as ss
from benchmarks import alignments, tasks
from benchmarks.alignments import EXTEND, GAP, OPEN
from benchmarks.rows import Row
from benchmarks.runners import Arrays, Runner, jax_runner, with_gradient

_PROTEINS = {"sub": "A A", "x": "n -> A", "y": "m -> A"}
_AFFINE = """
    M[i+1, j+1] += (M[i, j] + X[i, j] + Y[i, j]) * sub[x[i], y[j]]
    X[i+1, j] += (M[i, j] + Y[i, j]) * open + X[i, j] * extend
    Y[i, j+1] += (M[i, j] + X[i, j]) * open + Y[i, j] * extend
"""
_NEEDLEMAN_WUNSCH = partial(
    ss.Recurrence,
    """
    D[0, 0] += 1
    D[i+1, j+1] += D[i, j] * sub[x[i], y[j]]
    D[i, j] += (D[i-1, j] + D[i, j-1]) * gap
    """,
    goal="D[n, m]",
    gap="",
    **_PROTEINS,
)
_GAPS = {"open": "", "extend": ""} | _PROTEINS
_GOTOH = partial(ss.Recurrence, _AFFINE + "M[0, 0] += 1", "M[n, m] + X[n, m] + Y[n, m]", **_GAPS)
_SMITH_WATERMAN = partial(
    ss.Recurrence, _AFFINE + "M[i, j] += 1", "M[i, j]", lengths=("n", "m"), **_GAPS
)
_EDITS = """
    D[0, 0] += 1
    D[i+1, j+1] += D[i, j] * ((x[i] == y[j]) + (x[i] != y[j]) * replace)
    D[i, j] += D[i, j-1] * insert + D[i-1, j] * delete
"""
_COSTS = {"insert": 2, "delete": 3, "replace": 4}
_FOLDING = """
    Pair[i, j] += pair[i, j-1] * hairpin[j-i-2] * (j - i > 4)
    Pair[i, j] += pair[i, j-1] * Pair[k, l] * interior[k-i-1, j-l-1] * (k-i-1 + j-l-1 <= 30)
    Pair[i, j] += pair[i, j-1] * Several[i+1, k] * One[k, j-1] * multi
    One[i, j] += Pair[i, j] + One[i, j-1]
    Several[i, j] += One[k, j] * (i <= k) + Several[i, k] * One[k, j]
    Fold[0] += 1
    Fold[j] += Fold[j-1] + Fold[k] * Pair[k, j]
"""
_BASES, _PAIRS = "ACGU", "AU UA CG GC GU UG"
_STATES, _ARCS, _LABELS = 2000, 8000, 50


def _aligned(recurrence: Any, gaps: dict[str, int], arrays: Arrays) -> Runner:
    from parasail import blosum62

    rules = recurrence()

    def score(scores: dict[str, Any], x: Any, y: Any, n: Any, m: Any) -> list[jax.Array]:
        return [rules(**scores, x=x, y=y, lengths={"n": n, "m": m}).max_score()]

    scores = {name: np.float32(-cost) for name, cost in gaps.items()}
    given = [scores | {"sub": blosum62.matrix.astype(np.float32)}, *alignments.proteins(arrays)]
    return alignments.with_lengths(score, given, *(array.shape[1] for array in arrays))


def _alignment(name: str, recurrence: Any, gaps: dict[str, int], mode: str) -> Row:
    costs = [*gaps.values()]
    peers = {
        f"parasail, {kind}": partial(
            alignments.parasail, f"{mode}_{kind}_16", (costs[0], costs[-1])
        )
        for kind in ("scan", "diag", "striped")[: 1 + len(gaps)]
    }
    ours = partial(_aligned, recurrence, gaps)
    return Row(f"{name} as rules, B32 n200 m200", [(32, 200)] * 2, ours, peers, target=1.5)


def _edit_distance(arrays: Arrays) -> Runner:
    rules = ss.Recurrence(_EDITS, "D[n, m]", x="n -> A", y="m -> A", **dict.fromkeys(_COSTS, ""))

    def distance(scores: dict[str, Any], x: Any, y: Any) -> list[jax.Array]:
        return [-rules(**scores, x=x, y=y).max_score()]

    scores = {name: np.float32(-cost) for name, cost in _COSTS.items()}
    return jax_runner(distance, [scores, *alignments.proteins(arrays)])


def _rapidfuzz(arrays: Arrays) -> Runner:
    from rapidfuzz.distance import Levenshtein

    pairs, costs = alignments.as_texts(arrays), tuple(_COSTS.values())
    return Runner(lambda: [[Levenshtein.distance(*own, weights=costs) for own in pairs]], None, 0)


def _bases(arrays: Arrays) -> np.ndarray:
    return alignments.proteins(arrays)[0] % len(_BASES)


def _mccaskill(arrays: Arrays) -> Runner:
    """Every loop scores 0, so that ViennaRNA can check it. That saves no time."""
    rules = ss.Recurrence(_FOLDING, "Fold[n]", pair="n n", hairpin="n", interior="U U", multi="")
    is_pair = np.array([[a + b in _PAIRS.split() for b in _BASES] for a in _BASES])

    def answers(x: jax.Array, loops: dict[str, Any]) -> Any:
        pair = jnp.where(jnp.asarray(is_pair)[x[:, None], x], 0.0, -jnp.inf)
        return jax.value_and_grad(lambda pair: rules(pair=pair, **loops).log_partition())(pair)

    x = _bases(arrays)
    shapes = {"hairpin": x.shape, "interior": (31, 31), "multi": ()}
    return jax_runner(answers, [x, {name: np.zeros(own, "f") for name, own in shapes.items()}])


def _vienna(arrays: Arrays) -> Runner:
    """It is timed with its own energies, and checked at a temperature that makes them nothing."""
    import RNA

    text = "".join(_BASES[base] for base in _bases(arrays))

    def at_high_temperature() -> list[Any]:
        model = RNA.md(betaScale=1e9)
        compound = RNA.fold_compound(text, model)
        log_partition = -1e3 * compound.pf()[1] / compound.exp_params.kT
        return [log_partition, np.array(compound.bpp())[1:, 1:]]

    compound = RNA.fold_compound(text)
    return Runner(lambda: [compound.pf()], None, 0, reference=at_high_temperature)


def _graph() -> dict[str, np.ndarray]:
    sizes = {"src": _STATES, "dst": _STATES, "label": _LABELS}
    return {n: np.random.default_rng(i).integers(sizes[n], size=_ARCS) for i, n in enumerate(sizes)}


def _sparse_hmm(arrays: Arrays) -> Runner:
    rules = ss.Recurrence(
        "F[0, s] += start[s]; F[t+1, dst[e]] += F[t, src[e]] * arc[e] * emit[t, label[e]]",
        goal="F[n, s]",
        **{"start": "S", "arc": "E", "emit": "n V"},
        **{"src": "E -> S", "dst": "E -> S", "label": "E -> V"},
    )

    def log_partition(emit: jax.Array, arc: jax.Array, graph: dict[str, Any]) -> jax.Array:
        return rules(start=jnp.zeros(_STATES), arc=arc, emit=emit, **graph).log_partition()

    return jax_runner(with_gradient(log_partition, 2), [*arrays, _graph()])


def _scipy_loop(arrays: Arrays) -> Runner:
    """Forward and backward on rescaled probabilities, with the batch along the last axis."""
    src, dst, label = _graph().values()
    ones, arcs = np.ones(_ARCS, np.float32), np.arange(_ARCS)
    out_of, into, reading = (
        sparse.csr_array((ones, (ends, arcs)), (size, _ARCS))
        for ends, size in ((src, _STATES), (dst, _STATES), (label, _LABELS))
    )

    def answers(dtype: Any = np.float32) -> list[np.ndarray]:
        emit = np.exp(arrays[0].transpose(1, 2, 0), dtype=dtype, order="C")
        arc = np.exp(arrays[1], dtype=dtype)
        out, inward, labelled = (own.multiply(arc).tocsr() for own in (out_of, into, reading))
        forward, scales = [np.ones((_STATES, emit.shape[2]), dtype)], []
        for row in emit:
            arrived = inward @ (forward[-1].take(src, 0) * row.take(label, 0))
            scales.append(arrived.sum(0))
            forward.append(arrived / scales[-1])
        backward, of_emit, of_arc = np.ones_like(forward[0]), np.empty_like(emit), 0
        for t in reversed(range(len(emit))):
            after = backward.take(dst, 0) * (emit[t] / scales[t]).take(label, 0)
            flow = after * forward[t].take(src, 0)
            backward, of_emit[t], of_arc = out @ after, labelled @ flow, of_arc + flow
        return [np.log(scales).sum(0), of_emit.transpose(2, 0, 1), of_arc.sum(1) * arc]

    return replace(Runner(answers, None, 0), reference=partial(answers, np.float64))


def _semi_markov(arrays: Arrays) -> Runner:
    rules = ss.Recurrence(
        "F[0, b] += 1; F[j, b] += F[i, a] * move[a, b] * segment[i, j-i-1, b]",
        goal="F[n, b]",
        move="K K",
        segment="n D K",
    )
    build = lambda segment, move, lengths: rules(segment=segment, move=move, lengths=lengths)  # noqa: E731
    return tasks.runner(build, "grad", *arrays[0].shape[:2], arrays)


def _built_in_semi_markov(arrays: Arrays) -> Runner:
    def build(segments: Any, moves: Any, lengths: Any) -> ss.SemiMarkovCRF:
        return ss.SemiMarkovCRF(segments, moves, start=jax.nn.logsumexp(moves, 0), lengths=lengths)

    return tasks.runner(build, "grad", *arrays[0].shape[:2], arrays)


ROWS = [
    _alignment("Needleman-Wunsch", _NEEDLEMAN_WUNSCH, {"gap": GAP}, "nw"),
    _alignment("Gotoh", _GOTOH, {"open": OPEN, "extend": EXTEND}, "nw"),
    _alignment("Smith-Waterman", _SMITH_WATERMAN, {"open": OPEN, "extend": EXTEND}, "sw"),
    Row(
        "edit distance as rules, B1 n1,000 m1,000",
        [(1, 1000)] * 2,
        _edit_distance,
        {"rapidfuzz": _rapidfuzz},
        target=2,
    ),
    Row("McCaskill as rules, B1 n300", [(300,)], _mccaskill, {"ViennaRNA": _vienna}, target=1.5),
    Row(
        f"sparse HMM grad as rules, B8 n500 S{_STATES:,} E{_ARCS:,}",
        [(8, 500, _LABELS), (_ARCS,)],
        _sparse_hmm,
        {"scipy.sparse": _scipy_loop},
        target=3,
    ),
    Row(
        "semi-Markov grad as rules, B16 n64 D6 K12",
        [(16, 64, 6, 12), (12, 12)],
        _semi_markov,
        {"our own class": _built_in_semi_markov},
    ),
]

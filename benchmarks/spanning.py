"""Rows for dependency trees beyond the gradient of log Z, with their peers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import semistruct as ss
from benchmarks import peers, tasks
from benchmarks.rows import Row
from benchmarks.runners import Arrays, Runner, jax_runner, load_torch, torch_runner, with_gradient

BATCH, WORDS = 32, 40
_IS_LOOP = np.eye(WORDS + 1, dtype=bool)


def torch_struct_marginals(arrays: Arrays) -> Runner:
    """The squared marginals and their gradient. It keeps the root's arcs on the diagonal."""
    library, (arcs,) = peers._torch_struct(), arrays
    is_diagonal = np.eye(arcs.shape[1] - 1, dtype=bool)
    runner = torch_runner(
        lambda scores: library.NonProjectiveDependencyCRF(scores).marginals ** 2,
        [np.where(is_diagonal, arcs[:, :1, 1:], arcs[:, 1:, 1:])],
    )

    def with_root(answer: Any) -> np.ndarray:
        words, full = answer.cpu().numpy(), np.zeros_like(arcs)
        full[:, 0, 1:], full[:, 1:, 1:] = words[:, is_diagonal], np.where(is_diagonal, 0, words)
        return full

    return replace(runner, reference=lambda: [*map(with_root, runner.call())])


def supar_entropy(arrays: Arrays) -> Runner:
    """Its scores start `[dependent, head]`."""
    structure = peers._supar().MatrixTree
    return torch_runner(lambda arcs: structure(arcs).entropy, [arrays[0].swapaxes(1, 2)], False)


def ufal_best_tree(arrays: Arrays) -> Runner:
    """One sentence a call, as `[dependent, head]` in float64. Its memory is not measured."""
    from ufal.chu_liu_edmonds import chu_liu_edmonds

    sentences = np.ascontiguousarray(arrays[0].swapaxes(1, 2), np.float64)
    return Runner(lambda: [[chu_liu_edmonds(arcs)[0][1:] for arcs in sentences]], None, 0)


def mean_field(arrays: Arrays) -> Runner:
    """The squared beliefs after three iterations, and their gradients."""

    def squares(arcs: Any, siblings: Any, lengths: Any) -> jax.Array:
        dist = tasks.non_projective(arcs, lengths=lengths, single_root=False)
        scores = dist.mean_field(siblings=siblings / 8).arcs
        return jax.nn.softmax(jnp.where(_IS_LOOP, -jnp.inf, scores), 1)[..., 1:] ** 2

    return jax_runner(with_gradient(squares, 2), [*arrays, np.full(BATCH, WORDS)])


def supar_mean_field(arrays: Arrays) -> Runner:
    """Its scores start `[dependent, head]`. It reads a pair of siblings in one order alone."""
    torch, inference = load_torch(), peers._supar().DependencyMFVI(3)
    is_word = torch.arange(WORDS + 1).expand(BATCH, -1) > 0
    is_loop = torch.tensor(_IS_LOOP)

    def squares(arcs: Any, siblings: Any) -> Any:
        # It would let a word be its own head, and the root be a sibling.
        both_orders = ((siblings + siblings.mT) / 8) * is_word[0]
        scores = arcs.masked_fill(is_loop, -torch.inf).mT, both_orders.transpose(1, 2)
        return inference(scores, is_word).mT[..., 1:] ** 2

    return torch_runner(squares, arrays)


def own_top_k(build: Callable, arrays: Arrays) -> Runner:
    """No peer that can be installed samples without replacement, so `top_k` stands in for one."""
    return replace(tasks.runner(build, "top-5", BATCH, WORDS, arrays), reference=list)


def distinct_samples(build: Callable, arrays: Arrays) -> Runner:
    """Five from each sentence."""

    def draw(arcs: Any, lengths: Any) -> list[jax.Array]:
        return [build(arcs, lengths=lengths).sample_without_replacement(jax.random.key(0), 5)]

    return jax_runner(draw, [*arrays, np.full(BATCH, WORDS)])


def _row(
    name: str,
    question: str,
    rivals: dict[str, Callable[[Arrays], Runner]],
    target: float,
    single_root: bool = True,
) -> Row:
    build = partial(tasks.non_projective, single_root=single_root)
    return Row(
        name=f"{name}, B{BATCH} n{WORDS}",
        shapes=[(BATCH, WORDS + 1, WORDS + 1)],
        ours=partial(tasks.runner, build, question, BATCH, WORDS),
        peers=rivals,
        target=target,
    )


ROWS: list[Row] = [
    _row(
        "matrix-tree marginals grad",
        "marginals grad",
        {"Torch-Struct": torch_struct_marginals},
        target=1.5,
    ),
    _row("matrix-tree entropy", "entropy", {"SuPar": supar_entropy}, target=1),
    _row(
        "non-projective argmax, many roots",
        "argmax",
        {"ufal.chu_liu_edmonds": ufal_best_tree},
        target=1,
        single_root=False,
    ),
    Row(
        name=f"mean field grad, siblings, B{BATCH} n{WORDS}",
        shapes=[(BATCH, *[WORDS + 1] * axes) for axes in (2, 3)],
        ours=mean_field,
        peers={"SuPar": supar_mean_field},
        target=1.5,
    ),
    *(
        Row(
            name=f"{name}, 5 without replacement, B{BATCH} n{WORDS}",
            shapes=[(BATCH, WORDS + 1, WORDS + 1)],
            ours=partial(distinct_samples, build),
            peers={"our own top-5": partial(own_top_k, build)},
        )
        for name, build in (("Eisner", ss.DependencyCRF), ("non-projective", tasks.non_projective))
    ),
]

"""The best derivation, samples and the k best: one inside pass, and then a walk for each."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.engines import dispatch, platforms
from semistruct.engines.backtrace.choosers import Best, Guided, Sampler
from semistruct.engines.backtrace.derivation import Derivation
from semistruct.engines.backtrace.k_best import k_best
from semistruct.engines.backtrace.requests import Argmax, Request, Samples, Top
from semistruct.engines.backtrace.walk import Finished, blank, choices_shape, walk
from semistruct.engines.problem import Problem
from semistruct.semirings import values
from semistruct.semirings.log import Log, Max


def decode(problem: Problem, request: Request) -> tuple[Derivation, Float[Array, " size"]]:
    """The derivations that `request` asks for, along a first axis, from log-scores.

    Each has a score, which is finite just when it exists. Only for `Top` is that its own.
    """
    semiring = Log() if isinstance(request, Samples) else Max()
    constant = lax.stop_gradient(problem)
    summed = dispatch.with_labels_summed(semiring, constant)
    total, charts = dispatch.inside(semiring, summed)
    sources = {source: constant.weights[source] for source, _ in problem.program.summed.values()}
    finished = Finished(problem.with_weights(summed.weights | sources), charts)
    totals = jnp.broadcast_to(total, request.size)

    def like(finished: Finished, *_: Any) -> Derivation:
        return blank(finished.problem)

    def k_like(finished: Finished) -> tuple[Derivation, Array]:
        return values.broadcast_scalar((like(finished), jnp.array(True)), request.size)

    match request:
        case Argmax():
            return values.index(platforms.one_at_a_time(_best, like, finished), None), totals
        case Samples(keys):
            draw = partial(jax.random.uniform, shape=choices_shape(problem), dtype=total.dtype)
            sample = partial(platforms.one_at_a_time, _sample, like, finished)
            return jax.vmap(sample)(jax.vmap(draw)(keys)), totals
        case Top(k):
            derivations, found = platforms.one_at_a_time(partial(_k_best, k), k_like, finished)
            own = jax.vmap(lambda derivation: derivation.score(problem.weights))(derivations)
            scores = jnp.where(jnp.isfinite(total), jnp.where(found, own, -jnp.inf), total)
            # Rounding can swap two that nearly tie.
            order = jnp.argsort(-lax.stop_gradient(scores), stable=True)
            return values.index((derivations, scores), order)


def _best(in_kernel: bool, finished: Finished) -> Derivation:
    return walk(Best(in_kernel), finished, None)[0]


def _sample(in_kernel: bool, finished: Finished, cues: Array) -> Derivation:
    return walk(Sampler(in_kernel), finished, cues)[0]


def _k_best(k: int, in_kernel: bool, finished: Finished) -> tuple[Derivation, Bool[Array, " k"]]:
    nodes, columns = choices_shape(finished.problem)

    def guided(cues: Array) -> Any:
        derivation, notes = walk(Guided(in_kernel), finished, cues.reshape(nodes, columns))
        return derivation, values.merge_axes(notes)

    return k_best(guided, nodes * columns, k, jax.tree.leaves(finished.charts)[0].dtype)

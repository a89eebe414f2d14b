"""The best derivation, samples and the k best: one inside pass, and then a walk for each."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from semistruct.engines import dispatch, kernels, lookup, platforms
from semistruct.engines.backtrace.choosers import Best, Chooser, Confined, Guided, Sampler
from semistruct.engines.backtrace.derivation import Derivation
from semistruct.engines.backtrace.distinct import distinct, uniforms
from semistruct.engines.backtrace.k_best import k_best
from semistruct.engines.backtrace.requests import Argmax, Distinct, Request, Samples
from semistruct.engines.backtrace.walk import Finished, blank, choices_shape, walk
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.sequences import viterbi
from semistruct.semirings import values
from semistruct.semirings.log import Log, Max


def decode(problem: Problem, request: Request) -> tuple[Derivation, Float[Array, " size"]]:
    """The derivations that `request` asks for, along a first axis, from log-scores.

    Each has a score, which is finite just when it exists. Only for `Top` is that its own.
    """
    program, constant = problem.program, lax.stop_gradient(problem)
    if isinstance(request, Argmax) and viterbi.serves(program):
        return values.index(viterbi.decode(constant), None)
    if isinstance(request, Argmax) and kernels.has_backpointers(program):
        best = kernels.best_path(lambda one: values.index(_by_charts(one, request), 0), constant)
        return values.index(best, None)
    return _by_charts(problem, request)


def _by_charts(problem: Problem, request: Request) -> tuple[Derivation, Float[Array, " size"]]:
    semiring = Log() if isinstance(request, Samples | Distinct) else Max()
    problem = problem.with_weights(lookup.expanded(problem.weights))
    constant = lax.stop_gradient(problem)
    summed = dispatch.with_labels_summed(semiring, constant)
    sources = {source: constant.weights[source] for source, _ in problem.program.summed.values()}
    ready = problem.with_weights(summed.weights | sources)
    if isinstance(request, Samples):
        inside = dispatch.inside(semiring, summed)
        draw = partial(jax.random.uniform, shape=choices_shape(problem), dtype=inside.total.dtype)
        sample = partial(platforms.one_at_a_time, _sample, lambda p, *_: blank(p), ready, inside)
        derivations = jax.vmap(sample)(jax.vmap(draw)(request.keys))
        return derivations, jnp.broadcast_to(inside.total, request.size)

    def like(ready: Problem, *_: Any) -> tuple[Derivation, Array]:
        return values.broadcast_scalar((blank(ready), ready.one(semiring)), request.size)

    if isinstance(request, Distinct):
        inside = dispatch.inside(semiring, summed)
        noise = uniforms(request, math.prod(choices_shape(problem)), inside.total.dtype)
        return platforms.one_at_a_time(_distinct, like, ready, inside, noise)

    # A sequence's maxima have no kernel of their own, so they join that of its walk.
    is_sequence = problem.program.signature.form == "sequence"
    search = partial(_best, request.size)
    derivations, totals = platforms.one_at_a_time(
        search, like, ready, None if is_sequence else dispatch.inside(semiring, summed)
    )
    if isinstance(request, Argmax):
        return derivations, totals
    own = jax.vmap(lambda derivation: derivation.score(problem.weights))(derivations)
    scores = jnp.where(jnp.isfinite(totals), own, totals)
    # Rounding can swap two that nearly tie.
    return values.index((derivations, scores), jnp.argsort(-lax.stop_gradient(scores), stable=True))


def _sample(in_kernel: bool, problem: Problem, inside: Inside, cues: Array) -> Derivation:
    return walk(Sampler(in_kernel), Finished(problem, inside.charts), cues)[0]


def _distinct(
    in_kernel: bool, problem: Problem, inside: Inside, noise: Float[Array, "k numbers"]
) -> tuple[Derivation, Float[Array, " k"]]:
    """`k` draws, each with log Z, or with `-inf` if nothing was left to draw."""
    confined = partial(_flat_walk, Confined(in_kernel), Finished(problem, inside.charts))
    derivations, found = distinct(confined, noise, in_kernel)
    return derivations, jnp.where(found, inside.total, -jnp.inf)


def _flat_walk(chooser: Chooser, finished: Finished, cues: Any) -> tuple[Derivation, Any]:
    """`walk`, with its choices in one list."""
    shape = choices_shape(finished.problem)
    derivation, notes = walk(chooser, finished, jax.tree.map(lambda a: a.reshape(shape), cues))
    return derivation, values.merge_axes(notes)


def _best(
    k: int, in_kernel: bool, problem: Problem, inside: Inside | None
) -> tuple[Derivation, Float[Array, " k"]]:
    """The `k` best derivations, each with the best score, or with `-inf` if it does not exist."""
    total, charts = inside or dispatch.inside(Max(), problem)
    finished = Finished(problem, charts)
    if k == 1:
        return values.index((walk(Best(in_kernel), finished, None)[0], total), None)
    guided = partial(_flat_walk, Guided(in_kernel), finished)
    derivations, found = k_best(guided, math.prod(choices_shape(problem)), k, total.dtype)
    return derivations, jnp.where(found | jnp.isnan(total), total, -jnp.inf)

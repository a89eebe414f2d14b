"""The best derivation, samples and the k best: one inside pass, and then a walk for each."""

import math
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.engines import dispatch
from semistruct.engines.common import lookup
from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.decoding import backpointers, viterbi
from semistruct.engines.decoding.choosers import Best, Chooser, Confined, Guided, Sampler
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.decoding.distinct import distinct, uniforms
from semistruct.engines.decoding.k_best import k_best
from semistruct.engines.decoding.requests import Argmax, Distinct, Request, Samples, Top
from semistruct.engines.decoding.search_kernels import DistinctWalks, KBestWalks
from semistruct.engines.decoding.walk import Finished, blank, choices_shape, walk
from semistruct.engines.decoding.walk_kernel import BestWalk, SampledWalks
from semistruct.engines.kernels import MOST_TERMS
from semistruct.engines.primitive import choose
from semistruct.semirings import values
from semistruct.semirings.log import Log, Max

# Derivations along a first axis, and which of them exist if any does.
_Found: TypeAlias = tuple[Derivation, Bool[Array, " size"]]


def decode(problem: Problem, request: Request) -> tuple[Derivation, Float[Array, " size"]]:
    """The derivations that `request` asks for, along a first axis, from log-scores.

    Each has a score, which is finite just when it exists. Only for `Top` is that its own.
    """
    program, constant = problem.program, lax.stop_gradient(problem)
    if isinstance(request, Argmax) and viterbi.serves(program):
        return values.index(viterbi.decode(constant), None)
    if isinstance(request, Argmax) and backpointers.serve(program):
        best = backpointers.decode(lambda one: values.index(_by_charts(one, request), 0), constant)
        return values.index(best, None)
    return _by_charts(problem, request)


def _by_charts(problem: Problem, request: Request) -> tuple[Derivation, Float[Array, " size"]]:
    semiring = Log() if isinstance(request, Samples | Distinct) else Max()
    problem = problem.with_weights(lookup.expanded(problem.weights))
    constant = lax.stop_gradient(problem)
    summed = dispatch.with_labels_summed(semiring, constant)
    sources = {source: constant.weights[source] for source, _ in problem.program.summed.values()}
    inside = dispatch.inside(semiring, summed)
    derivations, exists = _walks(request, problem.with_weights(summed.weights | sources), inside)
    totals = jnp.where(exists | jnp.isnan(inside.total), inside.total, -jnp.inf)
    if not isinstance(request, Top):
        return derivations, totals
    own = jax.vmap(lambda derivation: derivation.score(problem.weights))(derivations)
    scores = jnp.where(jnp.isfinite(totals), own, totals)
    # Rounding can swap two that nearly tie.
    return values.index((derivations, scores), jnp.argsort(-lax.stop_gradient(scores), stable=True))


def _walks(request: Request, problem: Problem, inside: Inside) -> _Found:
    size, choices, dtype = request.size, math.prod(choices_shape(problem)), inside.total.dtype
    forms: tuple[Any, Any]
    if isinstance(request, Samples):
        cues = jax.vmap(partial(jax.random.uniform, shape=(choices,), dtype=dtype))(request.keys)
        forms = _samples, SampledWalks
    elif isinstance(request, Distinct):
        forms, cues = (_distinct, DistinctWalks), uniforms(request, choices, dtype)
    else:
        forms, cues = (partial(_best, size), BestWalk if size == 1 else KBestWalks), None

    def like(problem: Problem, *_: Any) -> _Found:
        return values.broadcast_scalar((blank(problem), jnp.array(True)), size)

    portable, kernel = forms[0], partial(forms[1].run, size)
    is_short = len(problem.program.terms) <= MOST_TERMS
    return choose(portable, kernel if is_short else None, like, problem, inside, cues)


def _flat_walk(
    chooser: Chooser, problem: Problem, inside: Inside, cues: Any
) -> tuple[Derivation, Any]:
    """`walk`, with its choices in one list."""
    cues = jax.tree.map(lambda own: own.reshape(choices_shape(problem)), cues)
    derivation, notes = walk(chooser, Finished(problem, inside.charts), cues)
    return derivation, values.merge_axes(notes)


def _samples(problem: Problem, inside: Inside, cues: Float[Array, "size choices"]) -> _Found:
    derivations, _ = jax.vmap(partial(_flat_walk, Sampler(), problem, inside))(cues)
    return derivations, jnp.ones(len(cues), bool)


def _distinct(problem: Problem, inside: Inside, noise: Float[Array, "size numbers"]) -> _Found:
    return distinct(partial(_flat_walk, Confined(), problem, inside), noise)


def _best(k: int, problem: Problem, inside: Inside, _: None) -> _Found:
    if k == 1:
        return values.index((_flat_walk(Best(), problem, inside, None)[0], jnp.array(True)), None)
    guided = partial(_flat_walk, Guided(), problem, inside)
    return k_best(guided, math.prod(choices_shape(problem)), k, inside.total.dtype)

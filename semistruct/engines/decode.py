"""The best derivation, samples and the k best: one inside pass, and then a walk for each."""

import math
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from semistruct.engines import dispatch, kernels
from semistruct.engines.common import lookup
from semistruct.engines.common.nested import AnyProblem, NestedProblem
from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.decoding import backpointers, proofs, viterbi
from semistruct.engines.decoding.choosers import Best, Chooser, Confined, Guided, Sampler
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.decoding.distinct import distinct, uniforms
from semistruct.engines.decoding.k_best import k_best
from semistruct.engines.decoding.proof_nodes import ProofNodes
from semistruct.engines.decoding.proofs import Proof
from semistruct.engines.decoding.requests import Argmax, Distinct, Request, Samples, Top
from semistruct.engines.decoding.search_kernels import DistinctWalks, KBestWalks
from semistruct.engines.decoding.term_nodes import TermNodes
from semistruct.engines.decoding.walk import Finished, blank, choices_shape, walk
from semistruct.engines.decoding.walk_kernel import BestWalk, SampledWalks, Walk
from semistruct.engines.primitive import choose
from semistruct.semirings import numerics, values
from semistruct.semirings.log import Log, Max

# Derivations along a first axis, and which of them exist if any does.
_Found: TypeAlias = tuple[Derivation | Proof, Bool[Array, " size"]]


def decode(problem: AnyProblem, request: Request) -> tuple[Any, Float[Array, " size"]]:
    """The derivations that `request` asks for, along a first axis, from log-scores.

    Each has a score, which is finite just when it exists. Only for `Top` is that its own.
    """
    constant = lax.stop_gradient(problem)
    if isinstance(request, Argmax) and isinstance(constant, Problem):
        if viterbi.serves(constant.program):
            return values.index(viterbi.decode(constant), None)
        if backpointers.serve(constant.program):
            best = backpointers.decode(lambda p: values.index(_by_charts(p, request), 0), constant)
            return values.index(best, None)
    return _by_charts(problem, request)


def _by_charts(problem: AnyProblem, request: Request) -> tuple[Any, Float[Array, " size"]]:
    semiring = Log() if isinstance(request, Samples | Distinct) else Max()
    problem = problem.with_weights(lookup.expanded(problem.weights))
    constant = lax.stop_gradient(problem)
    if isinstance(constant, NestedProblem):
        inside = dispatch.inside(semiring, constant)
        derivations, exists = _walks(request, constant, inside)
        is_whole = jax.vmap(lambda proof: proof.is_whole)(derivations)
        is_cut = exists & ~is_whole & jnp.isfinite(inside.total)
        inside = inside._replace(total=numerics.nan_where(is_cut, inside.total))
    else:
        summed = dispatch.with_labels_summed(semiring, constant)
        sources = {name: constant.weights[name] for name, _ in constant.program.summed.values()}
        inside = dispatch.inside(semiring, summed)
        derivations, exists = _walks(request, summed.with_weights(summed.weights | sources), inside)
    totals = jnp.where(exists | jnp.isnan(inside.total), inside.total, -jnp.inf)
    if not isinstance(request, Top):
        return derivations, totals
    own = jax.vmap(lambda derivation: derivation.score(problem.weights))(derivations)
    scores = jnp.where(jnp.isfinite(totals), own, totals)
    # Rounding can swap two that nearly tie.
    return values.index((derivations, scores), jnp.argsort(-lax.stop_gradient(scores), stable=True))


def _walks(request: Request, problem: AnyProblem, inside: Inside) -> _Found:
    size, choices, dtype = request.size, _choices(problem), inside.total.dtype
    forms: tuple[Any, type[Walk]]
    if isinstance(request, Samples):
        cues = jax.vmap(partial(jax.random.uniform, shape=(choices,), dtype=dtype))(request.keys)
        forms = _samples, SampledWalks
    elif isinstance(request, Distinct):
        forms, cues = (_distinct, DistinctWalks), uniforms(request, choices, dtype)
    else:
        forms, cues = (partial(_best, size), BestWalk if size == 1 else KBestWalks), None

    def like(problem: Any, *_: Any) -> _Found:
        nothing = (proofs.blank if is_nested else blank)(problem)
        return values.broadcast_scalar((nothing, jnp.array(True)), size)

    is_nested = isinstance(problem, NestedProblem)
    kernel = partial(forms[1].run, ProofNodes if is_nested else TermNodes, size)
    is_short = len(problem.program.terms) <= kernels.MOST_TERMS
    return choose(forms[0], kernel if is_short else None, like, problem, inside, cues)


def _choices(problem: AnyProblem) -> int:
    """How many a walk makes."""
    if isinstance(problem, NestedProblem):
        return problem.program.most_nodes[0]
    return math.prod(choices_shape(problem))


def _flat_walk(chooser: Chooser, problem: AnyProblem, inside: Inside, cues: Any) -> tuple[Any, Any]:
    """A walk, with its choices in one list."""
    if isinstance(problem, NestedProblem):
        return proofs.walk(chooser, problem, inside.charts, cues)
    cues = jax.tree.map(lambda own: own.reshape(choices_shape(problem)), cues)
    derivation, notes = walk(chooser, Finished(problem, inside.charts), cues)
    return derivation, values.merge_axes(notes)


def _samples(problem: AnyProblem, inside: Inside, cues: Float[Array, "size choices"]) -> _Found:
    derivations, _ = jax.vmap(partial(_flat_walk, Sampler(), problem, inside))(cues)
    return derivations, jnp.ones(len(cues), bool)


def _distinct(problem: AnyProblem, inside: Inside, noise: Float[Array, "size numbers"]) -> _Found:
    return distinct(partial(_flat_walk, Confined(), problem, inside), noise)


def _best(k: int, problem: AnyProblem, inside: Inside, _: None) -> _Found:
    if k == 1:
        return values.index((_flat_walk(Best(), problem, inside, None)[0], jnp.array(True)), None)
    guided = partial(_flat_walk, Guided(), problem, inside)
    return k_best(guided, _choices(problem), k, inside.total.dtype)

"""Sending each question about some rules to the fastest engine that can answer it."""

from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.engines import kernels
from semistruct.engines.common.nested import AnyProblem, NestedProblem
from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.native import machine
from semistruct.engines.native.idioms import simplest
from semistruct.engines.portable import driver, tensors
from semistruct.engines.portable.tensors import Tensor
from semistruct.engines.products import (
    chain_entropy,
    chain_form,
    chain_totals,
    grammar_entropy,
    grammar_form,
    grammar_products,
    log_depth,
)
from semistruct.engines.rules.program import Program
from semistruct.engines.schedule.sized import Sized
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Entropy
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

Path: TypeAlias = Literal[
    "chain products", "chain products for derivatives", "grammar products", "kernel", "plain"
]


def path(semiring: Semiring, program: Program | Sized) -> Path:
    """Which way the goal is computed. A kernel gives way to the plain engine off a CPU."""
    semiring = simplest(semiring)
    if isinstance(program, Sized):
        return "kernel" if kernels.serve(semiring, program) else "plain"
    if type(semiring) is Log and chain_form.has_shared_transitions(program):
        return "chain products"
    if type(semiring) is Entropy and chain_form.has_shared_transitions(program):
        return "chain products for derivatives"
    has_kernel = kernels.serve(semiring, program)
    if type(semiring) in (Log, Entropy) and grammar_form.is_grammar(program):
        return "kernel" if has_kernel and _runs_kernels() else "grammar products"
    return "kernel" if has_kernel else "plain"


def _runs_kernels() -> bool:
    return jax.default_backend() == "cpu" and machine.obstacle() is None


def total(semiring: Semiring, problem: AnyProblem, *, in_log_depth: bool = False) -> Value:
    """The value of the goal. A chain may ask for log n rounds in place of n steps."""
    semiring = simplest(semiring)
    if isinstance(problem, NestedProblem):
        return _engine(semiring, problem).total(semiring, problem)
    problem, way = with_labels_summed(semiring, problem), path(semiring, problem.program)
    if in_log_depth:
        return log_depth.total(semiring, *chain_form.as_chain(semiring, problem))
    if way == "chain products":
        return chain_totals.log_partition(*chain_form.as_chain(semiring, problem))
    if way == "grammar products":
        is_log = type(semiring) is Log
        return (grammar_products.log_partition if is_log else grammar_entropy.total)(problem)
    if way == "chain products for derivatives":
        return chain_entropy.total(problem)
    return (kernels if way == "kernel" else driver).total(semiring, problem)


def inside(semiring: Semiring, problem: AnyProblem) -> Inside:
    """The goal and every item, for a problem whose labels are summed. Items may have anchors."""
    return _engine(semiring, problem).inside(semiring, problem)


def _engine(semiring: Semiring, problem: AnyProblem) -> Any:
    return kernels if kernels.serve(semiring, problem.program) else driver


def max_marginals(problem: Problem) -> tuple[Float[Array, ""], dict[str, Float[Array, "..."]]]:
    """The best score, and for each entry of each weight, that of a derivation which uses it."""
    program, summed = problem.program, with_labels_summed(Max(), problem)
    best, through = _engine(Max(), problem).max_marginals(summed)
    found = {n: through.get(n, jnp.full_like(own, -jnp.inf)) for n, own in problem.weights.items()}
    for name, (source, own) in program.summed.items():
        # Any other label costs what it falls short of the best one.
        top, scores = (jnp.expand_dims(side[name], own) for side in (summed.weights, through))
        shortfall = problem.weights[source] - numerics.finite_or_zero(top)
        found[source] = Max()._plus(found[source], scores + shortfall)
    return best, found


def with_labels_summed(semiring: Semiring, problem: Problem) -> Problem:
    """The problem on the weights that its terms read, with their own labels summed out."""
    program, weights = problem.program, dict(problem.weights)
    for name, (source, own) in program.summed.items():
        axes = tuple(map(str, range(len(program.signature.weights[source]))))
        kept = [axis for number, axis in enumerate(axes) if number not in own]
        sizes = [
            max(size, 1) if n in own else size
            for n, size in enumerate(program.weight_shape(source))
        ]
        filled = values.resize(weights[source], semiring.zero(), *sizes)
        weights[name] = tensors.summed(semiring, Tensor(filled, axes), kept).value
    read = {weight.name for term in program.terms for weight in term.weights}
    # With no weight to read, one stays to show the types of the semiring's values.
    return problem.with_weights({name: weights[name] for name in read or [*weights][:1]})

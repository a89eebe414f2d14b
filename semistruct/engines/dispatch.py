"""Sending each question about some rules to the fastest engine that can answer it."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from semistruct.engines import derivatives, platforms, tensors
from semistruct.engines.grids import kernel as grid_kernel
from semistruct.engines.grids import outside as grid_outside
from semistruct.engines.grids import plain as grids
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.rules import grounding
from semistruct.engines.rules.program import Program
from semistruct.engines.sequences import chain_form, chain_products, log_depth
from semistruct.engines.sequences import plain as sequences
from semistruct.engines.spans import grammar_form, grammar_products
from semistruct.engines.spans import kernel as span_kernel
from semistruct.engines.spans import plain as spans
from semistruct.engines.tensors import Tensor
from semistruct.semirings import values
from semistruct.semirings.anchored import anchored
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value

Path: TypeAlias = Literal["chain products", "grammar products", "kernel", "plain"]

# A kernel writes labels out. Past this many terms it is slow to compile, and no faster to run.
MOST_KERNEL_TERMS = 32
_CELLS_IN_CACHE, _VECTOR = 2**16, 8

_PLAIN = {"sequence": sequences.inside, "grid": grids.inside, "spans": spans.inside}


def path(semiring: Semiring, program: Program) -> Path:
    """Which way the goal is computed. A kernel gives way to the plain engine off a CPU."""
    if type(semiring) is Log and chain_form.has_shared_transitions(program):
        return "chain products"
    if type(semiring) is Log and grammar_form.is_grammar(program):
        return "grammar products"
    return "kernel" if _has_kernel(semiring, program) else "plain"


def _has_kernel(semiring: Semiring, program: Program) -> bool:
    # A semiring with arrays of its own would be closed over, which `choose` does not allow.
    is_elementwise = semiring._elementwise() is not None and not jax.tree.leaves(semiring)
    is_small = 0 < grounding.grounded_size(program) <= MOST_KERNEL_TERMS
    return is_elementwise and is_small and program.signature.form != "sequence"


def total(semiring: Semiring, problem: Problem, *, in_log_depth: bool = False) -> Value:
    """The value of the goal. A chain may ask for log n rounds in place of n steps."""
    problem, way = with_labels_summed(semiring, problem), path(semiring, problem.program)
    if in_log_depth:
        return log_depth.total(semiring, *chain_form.as_chain(semiring, problem))
    if way == "chain products":
        return chain_products.log_partition(partial(_plain_total, Log()), problem)
    if way == "grammar products":
        return grammar_products.log_partition(problem)
    return _plain_total(semiring, problem) if way == "plain" else _by_kernel(semiring, problem)


def _by_kernel(semiring: Semiring, problem: Problem) -> Value:
    choose = partial(platforms.choose, block=_block(problem.program))

    def one(problem: Problem) -> Value:
        return problem.one(semiring)

    plain = partial(_plain_total, semiring)
    value = partial(choose, plain, partial(_kernel_total, semiring), one)
    if type(semiring) is not Log:
        return value(problem)

    def log_partition(scores: dict[str, Array], layout: Problem) -> Array:
        return Log().lower(plain(layout.with_weights(scores)))

    value_and_gradient = partial(
        choose,
        jax.value_and_grad(log_partition),
        _kernel_gradient,
        lambda scores, layout: (one(layout.with_weights(scores)), scores),
    )
    curvature = partial(
        choose,
        partial(_slope, jax.grad(log_partition)),
        partial(_slope, lambda scores, layout: _kernel_gradient(scores, layout)[1]),
        lambda scores, *_: scores,
        is_symmetric=True,
    )
    paths = derivatives.Paths(
        log_partition,
        lambda scores, layout: value(layout.with_weights(scores)),
        value_and_gradient,
        curvature,
    )
    return derivatives.log_partition(paths, problem.weights, problem.with_weights({}))


def _slope(gradient: Callable[..., Any], scores: Any, layout: Problem, direction: Any) -> Any:
    return jax.jvp(lambda scores: gradient(scores, layout), (scores,), (direction,))[1]


def _block(program: Program) -> int:
    """How many examples a kernel takes at once: whole vectors, whose charts fit the cache."""
    return max(_CELLS_IN_CACHE // (program.steps * program.lanes) // _VECTOR, 1) * _VECTOR


def inside(semiring: Semiring, problem: Problem) -> Inside:
    """The goal and every item, for a problem whose labels are summed. Items may have anchors."""
    if not _has_kernel(semiring, problem.program):
        return _plain(semiring, problem)

    def like(problem: Problem) -> Inside:
        program, one = problem.program, problem.one(_steady(semiring, problem.program))
        charts = {
            item: values.broadcast_scalar(one, *program.shape(item)) for item in program.items
        }
        return Inside(problem.one(semiring), charts)

    return platforms.choose(
        partial(_plain, semiring),
        partial(_kernel_inside, semiring),
        like,
        problem,
        block=_block(problem.program),
    )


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


def _steady(semiring: Semiring, program: Program) -> Semiring:
    """The semiring in a form that does not drift. A tree's sums are too shallow to need that."""
    return semiring if program.signature.form == "spans" else anchored(semiring, program.steps)


def _finished(steady: Semiring, value: Value) -> Value:
    return value if steady is steady._of_weights else steady.lower(value)


def _plain(semiring: Semiring, problem: Problem) -> Inside:
    steady = _steady(semiring, problem.program)
    total, charts = _PLAIN[problem.program.signature.form](steady, problem)
    return Inside(_finished(steady, total), charts)


def _plain_total(semiring: Semiring, problem: Problem) -> Value:
    return _plain(semiring, problem).total


def _kernel(semiring: Semiring, problem: Problem, **options: bool) -> Any:
    kind = span_kernel if problem.program.signature.form == "spans" else grid_kernel
    flat = Problem(grounding.grounded(problem.program), problem.weights, problem.lengths)
    return kind.Kernel(semiring, flat, **options)


def _kernel_total(semiring: Semiring, problem: Problem) -> Value:
    # The log semiring's own elementwise form has a separate exponent, and needs no anchors.
    steady = semiring if type(semiring) is Log else _steady(semiring, problem.program)
    kernel = _kernel(steady, problem)
    return _finished(steady, kernel.total(kernel.run().total))


def _kernel_inside(semiring: Semiring, problem: Problem) -> Inside:
    program, steady = problem.program, _steady(semiring, problem.program)
    kernel = _kernel(steady, problem, keeps_charts=True)
    filled = kernel.run()
    unlabelled, charts = kernel.charts(filled), {}
    for item in program.items:
        entries = [unlabelled[name] for name in grounding.entries(program, item).values()]
        charts[item] = jax.tree.map(
            lambda *leaves, item=item: jnp.stack(leaves, -1).reshape(-1, *program.shape(item)),
            *entries,
        )
    return Inside(_finished(steady, kernel.total(filled.total)), charts)


def _kernel_gradient(scores: dict[str, Array], layout: Problem) -> tuple[Array, dict[str, Array]]:
    kernel = _kernel(Log(), layout.with_weights(scores), keeps_shares=True)
    outside = span_kernel if layout.program.signature.form == "spans" else grid_outside
    return outside.Outside(kernel).log_partition_and_gradient()

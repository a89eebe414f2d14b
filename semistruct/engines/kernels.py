"""Running rules on a CPU kernel, with the plain engine for other devices and derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from semistruct.engines import derivatives, plain, platforms
from semistruct.engines.grids import kernel as grid_kernel
from semistruct.engines.grids import outside as grid_outside
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.rules import grounding
from semistruct.engines.rules.program import Program
from semistruct.engines.spans import kernel as span_kernel
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value

# A kernel writes labels out, and past this many terms it is too slow to compile.
MOST_TERMS = 32
_CELLS_IN_CACHE, _VECTOR = 2**16, 8


def serve(semiring: Semiring, program: Program) -> bool:
    """Whether there is a kernel for this semiring and these rules."""
    # A semiring with arrays of its own would be closed over, which `choose` does not allow.
    is_elementwise = semiring._elementwise() is not None and not jax.tree.leaves(semiring)
    is_small = 0 < grounding.grounded_size(program) <= MOST_TERMS
    return is_elementwise and is_small and program.signature.form != "sequence"


def total(semiring: Semiring, problem: Problem) -> Value:
    """The value of the goal. For log Z, its first two derivatives run on the kernel too."""
    choose = partial(platforms.choose, block=_block(problem.program))

    def one(problem: Problem) -> Value:
        return problem.one(semiring)

    portable = partial(plain.total, semiring)
    value = partial(choose, portable, partial(_kernel_total, semiring), one)
    if type(semiring) is not Log:
        return value(problem)

    def log_partition(scores: dict[str, Array], layout: Problem) -> Array:
        return Log().lower(portable(layout.with_weights(scores)))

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
    """As `plain.inside`."""

    def like(problem: Problem) -> Inside:
        program, one = problem.program, problem.one(plain.steady(semiring, problem.program))
        charts = {
            item: values.broadcast_scalar(one, *program.shape(item)) for item in program.items
        }
        return Inside(problem.one(semiring), charts)

    return platforms.choose(
        partial(plain.inside, semiring),
        partial(_kernel_inside, semiring),
        like,
        problem,
        block=_block(problem.program),
    )


def _kernel(semiring: Semiring, problem: Problem, **options: bool) -> Any:
    kind = span_kernel if problem.program.signature.form == "spans" else grid_kernel
    flat = Problem(grounding.grounded(problem.program), problem.weights, problem.lengths)
    return kind.Kernel(semiring, flat, **options)


def _kernel_total(semiring: Semiring, problem: Problem) -> Value:
    # The log semiring's own elementwise form has a separate exponent, and needs no anchors.
    steady = semiring if type(semiring) is Log else plain.steady(semiring, problem.program)
    kernel = _kernel(steady, problem)
    return plain.rounded(steady, kernel.total(kernel.run().total))


def _kernel_inside(semiring: Semiring, problem: Problem) -> Inside:
    program, steady = problem.program, plain.steady(semiring, problem.program)
    kernel = _kernel(steady, problem, keeps_charts=True)
    filled = kernel.run()
    unlabelled, charts = kernel.charts(filled), {}
    for item in program.items:
        entries = [unlabelled[name] for name in grounding.entries(program, item).values()]
        charts[item] = jax.tree.map(
            lambda *leaves, item=item: jnp.stack(leaves, -1).reshape(-1, *program.shape(item)),
            *entries,
        )
    return Inside(plain.rounded(steady, kernel.total(filled.total)), charts)


def _kernel_gradient(scores: dict[str, Array], layout: Problem) -> tuple[Array, dict[str, Array]]:
    kernel = _kernel(Log(), layout.with_weights(scores), keeps_shares=True)
    outside = span_kernel if layout.program.signature.form == "spans" else grid_outside
    return outside.Outside(kernel).log_partition_and_gradient()

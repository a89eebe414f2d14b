"""Running rules on a CPU kernel, with the plain engine for other devices and higher derivatives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from semistruct.engines.common import derivatives, settings
from semistruct.engines.common.nested import AnyProblem
from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.native import call, problems, translated
from semistruct.engines.portable import driver
from semistruct.engines.primitive import choose
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Index
from semistruct.engines.rules.terms import Term
from semistruct.engines.schedule.layout import Layout
from semistruct.engines.schedule.sized import Sized
from semistruct.engines.schedule.statements import schedule_of
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence, Entropy
from semistruct.semirings.expectation import Average, Expectation
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

# With more, a kernel is too slow to compile.
MOST_TERMS = 64
# With more products a cell, sums over labels are faster as the plain engine's matrix products.
_MOST_PRODUCTS = {"sequence": 512, "grid": 2048, "spans": 2048}
# With no more in an example, compiling those products would take far longer than they could save.
_LITTLE_WORK = 2**24
_KNOWN_TO_BE_ELEMENTWISE = Log, Max, Entropy, Expectation, Divergence


def serve(semiring: Semiring, program: Program | Sized) -> bool:
    """Whether there is a kernel for this semiring and these rules."""
    return obstacle(semiring, program) is None


def obstacle(semiring: Semiring, program: Program | Sized) -> str | None:
    """Why there is no kernel for this semiring and these rules, or None if there is one."""
    if len(program.terms) > MOST_TERMS:
        return f"the rules have {len(program.terms)} terms, and the limit is {MOST_TERMS}"
    if not all(isinstance(size, int) for size in program.sizes.values()):
        return "the sizes are symbolic"
    if isinstance(program, Program) and (found := _of_size(program)):
        return found
    return None if type(semiring) in _KNOWN_TO_BE_ELEMENTWISE else translated.obstacle(semiring)


def _of_size(program: Program) -> str | None:
    offsets = [abs(i.offset) for term in program.terms for i in _indices(term)]
    if max([*program.sizes.values(), *offsets]) > call.LARGEST_SIZE:
        return f"a size or an offset is over {call.LARGEST_SIZE:,}"
    layout = Layout(schedule_of(program), program.sizes, 1, 1)
    products, most = layout.products(counts_splits=False), _MOST_PRODUCTS[program.signature.form]
    if products > most and not (layout.schedule.has_splits and layout.work() <= _LITTLE_WORK):
        return f"the rules take {products:,} products a cell, and the limit is {most:,}"
    return None


def _indices(term: Term) -> list[Index]:
    factors = *term.antecedents, *term.weights
    return [index for own in (*(f.indices for f in factors), *term.guards) for index in own]


def total(semiring: Semiring, problem: AnyProblem) -> Value:
    """The value of the goal. Its gradient runs on a kernel too, and for log Z, so does the next."""

    if type(semiring) is Log:
        return _log_partition(problem)
    return _entropy(problem) if type(semiring) is Entropy else _total(semiring, problem)


def _total(semiring: Semiring, problem: AnyProblem) -> Value:
    forms = driver.total, problems.total, lambda semiring, own: own.one(semiring)
    return choose(*forms, semiring, problem, pullback=problems.pullback)


@jax.custom_jvp
def _entropy(problem: AnyProblem) -> Average:
    """Only the mean is lowered, so one kernel can give its gradient with the value."""
    return _total(Entropy(), problem)


@_entropy.defjvp
@settings.standard()
def _entropy_jvp(
    primals: tuple[AnyProblem], tangents: tuple[AnyProblem]
) -> tuple[Average, Average]:
    (problem,), steps = primals, tangents[0].weights

    def portable(own: AnyProblem) -> tuple[Average, dict[str, Average]]:
        total, pull = jax.vjp(lambda w: driver.total(Entropy(), own.with_weights(w)), own.weights)
        return total, *pull(values.full_like(total, Average(jnp.zeros(()), jnp.ones(()))))

    def near(weights: dict[str, Average]) -> Array:
        return _total(Entropy(), problem.with_weights(weights)).log_weight

    total, gradient = choose(
        portable, problems.entropy_and_gradient, lambda p: (p.one(Entropy()), p.weights), problem
    )
    of_log_weight = jax.jvp(near, (problem.weights,), (steps,))[1]
    return total, Average(of_log_weight, derivatives.change(gradient, steps))


def _log_partition(problem: AnyProblem) -> Array:
    def log_partition(scores: dict[str, Array], layout: AnyProblem) -> Array:
        return Log().lower(driver.total(Log(), layout.with_weights(scores)))

    def hessian_times(scores: Any, layout: AnyProblem, direction: Any) -> Any:
        return jax.jvp(lambda own: jax.grad(log_partition)(own, layout), (scores,), (direction,))[1]

    paths = derivatives.Paths(
        log_partition,
        lambda scores, layout: _total(Log(), layout.with_weights(scores)),
        partial(
            choose,
            jax.value_and_grad(log_partition),
            problems.log_partition_and_gradient,
            lambda scores, layout: (layout.with_weights(scores).one(Log()), scores),
        ),
        partial(
            choose,
            hessian_times,
            lambda *arguments: problems.log_partition_and_gradient(*arguments)[1],
            lambda scores, *_: scores,
            is_symmetric=True,
        ),
    )
    return derivatives.log_partition(paths, problem.weights, problem.with_weights({}))


def inside(semiring: Semiring, problem: AnyProblem) -> Inside:
    """As `driver.inside`."""
    forms = driver.inside, problems.inside, problems.like_inside
    return choose(*forms, semiring, problem)


def max_marginals(problem: Problem) -> tuple[Array, dict[str, Array]]:
    """As `driver.max_marginals`."""

    def like(problem: Problem) -> tuple[Array, dict[str, Array]]:
        return problem.one(Max()), problem.weights

    return choose(driver.max_marginals, problems.max_marginals, like, problem)

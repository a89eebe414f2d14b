"""Running rules on a CPU kernel, with the plain engine for other devices and higher derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jaxtyping import Array

from semistruct.engines import derivatives, kernel_calls, plain, platforms
from semistruct.engines.backtrace.derivation import Derivation, variables
from semistruct.engines.backtrace.walk import blank
from semistruct.engines.native import best_path as backpointers
from semistruct.engines.native import call, machine, translated
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Index
from semistruct.engines.rules.terms import Term
from semistruct.engines.schedule.layout import Layout
from semistruct.engines.schedule.statements import schedule_of
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence, Entropy
from semistruct.semirings.expectation import Expectation
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

# With more, a kernel is too slow to compile.
MOST_TERMS = 64
# With more products a cell, sums over labels are faster as the plain engine's matrix products.
_MOST_PRODUCTS = {"sequence": 512, "grid": 2048, "spans": 2048}
# A sequence fills its vectors from the batch alone, where the plain engine uses its labels too.
_FEWEST_SEQUENCES = 8
_KNOWN_TO_BE_ELEMENTWISE = Log, Max, Entropy, Expectation, Divergence


def serve(semiring: Semiring, program: Program) -> bool:
    """Whether there is a kernel for this semiring and these rules."""
    return obstacle(semiring, program) is None


def obstacle(semiring: Semiring, program: Program) -> str | None:
    """Why there is no kernel for this semiring and these rules, or None if there is one."""
    if program.signature.form == "sequence" and not kernel_calls.has_sums_of(Log, semiring):
        return "the rules are a sequence, which has a kernel in the log semiring alone"
    if len(program.terms) > MOST_TERMS:
        return f"the rules have {len(program.terms)} terms, and the limit is {MOST_TERMS}"
    if not all(isinstance(size, int) for size in program.sizes.values()):
        return "the sizes are symbolic"
    offsets = [abs(i.offset) for term in program.terms for i in _indices(term)]
    if max([*program.sizes.values(), *offsets]) > call.LARGEST_SIZE:
        return f"a size or an offset is over {call.LARGEST_SIZE:,}"
    products = Layout(schedule_of(program), program.sizes, 1, 1).products(counts_splits=False)
    if products > (most := _MOST_PRODUCTS[program.signature.form]):
        return f"the rules take {products:,} products a cell, and the limit is {most:,}"
    return None if type(semiring) in _KNOWN_TO_BE_ELEMENTWISE else translated.obstacle(semiring)


def _indices(term: Term) -> list[Index]:
    factors = *term.parts, *term.weights
    return [index for own in (*(f.indices for f in factors), *term.guards) for index in own]


def obstacle_for_a_batch(program: Program, examples: int) -> str | None:
    """Why a CPU would not run the kernel that there is on so many examples, or None."""
    if program.signature.form == "sequence" and examples < _FEWEST_SEQUENCES:
        return f"a kernel pays for {_FEWEST_SEQUENCES} or more sequences"
    return machine.obstacle()


def _chooser(program: Program) -> Callable[..., Any]:
    return partial(platforms.choose, suits=lambda count: not obstacle_for_a_batch(program, count))


def total(semiring: Semiring, problem: Problem) -> Value:
    """The value of the goal. Its gradient runs on a kernel too, and for log Z, so does the next."""

    def one(semiring: Semiring, problem: Problem) -> Value:
        return problem.one(semiring)

    choose = _chooser(problem.program)
    value = partial(choose, plain.total, kernel_calls.total, one)
    if not kernel_calls.has_sums_of(Log, semiring):
        return value(semiring, problem, pullback=kernel_calls.pullback)

    def log_partition(scores: dict[str, Array], layout: Problem) -> Array:
        return Log().lower(plain.total(Log(), layout.with_weights(scores)))

    def hessian_times(scores: Any, layout: Problem, direction: Any) -> Any:
        return jax.jvp(lambda own: jax.grad(log_partition)(own, layout), (scores,), (direction,))[1]

    paths = derivatives.Paths(
        log_partition,
        lambda scores, layout: value(Log(), layout.with_weights(scores)),
        partial(
            choose,
            jax.value_and_grad(log_partition),
            kernel_calls.log_partition_and_gradient,
            lambda scores, layout: (one(Log(), layout.with_weights(scores)), scores),
        ),
        partial(
            choose,
            hessian_times,
            lambda *arguments: kernel_calls.log_partition_and_gradient(*arguments)[1],
            lambda scores, *_: scores,
            is_symmetric=True,
        ),
    )
    return derivatives.log_partition(paths, problem.weights, problem.with_weights({}))


def inside(semiring: Semiring, problem: Problem) -> Inside:
    """As `plain.inside`."""
    forms = plain.inside, kernel_calls.inside, kernel_calls.like_inside
    return _chooser(problem.program)(*forms, semiring, problem)


def has_backpointers(program: Program) -> bool:
    """Whether a derivation is a path through a grid, with no label to choose on the way."""
    is_path = all(
        len(term.parts) <= 1 and tuple(variables(program, term)) == program.positions
        for term in program.terms
    )
    if program.signature.form != "grid" or not is_path or program.summed:
        return False
    return serve(Max(), program) and backpointers.fit_in_a_word(schedule_of(program))


def best_path(
    portable: Callable[[Problem], tuple[Derivation, Array]], problem: Problem
) -> tuple[Derivation, Array]:
    """The best derivation and its score, if `has_backpointers`. Weights may be lookups."""

    def like(problem: Problem) -> tuple[Derivation, Array]:
        return blank(problem), problem.one(Max())

    return _chooser(problem.program)(portable, kernel_calls.best_path, like, problem)

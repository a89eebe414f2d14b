"""Running rules on the plain engine of their form, which suits any semiring and any device."""

from jaxtyping import Array, Bool

from semistruct.engines.common.nested import AnyProblem, NestedProblem
from semistruct.engines.common.problem import Inside, Problem, rounded
from semistruct.engines.portable import grids, nests, sequences, spans, underflow
from semistruct.engines.portable.outside import outside
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Max
from semistruct.semirings.values import Value

_ENGINES = {"sequence": sequences.inside, "grid": grids.inside, "spans": spans.inside}


def inside(semiring: Semiring, problem: AnyProblem) -> Inside:
    """The goal, and every item as a value of the `compensated` semiring."""
    found, is_inexact = _run(semiring, problem, gathers=True)
    if is_inexact is None:
        return found
    return underflow.settled(is_inexact, found, lambda *given: _run(*given)[0], semiring, problem)


def total(semiring: Semiring, problem: AnyProblem) -> Value:
    """The value of the goal."""
    found, is_inexact = _run(semiring, problem, gathers=True)
    if is_inexact is None:
        return found.total
    return underflow.settled(
        is_inexact, found.total, lambda *a: _run(*a)[0].total, semiring, problem
    )


def max_marginals(problem: Problem) -> tuple[Array, dict[str, Array]]:
    """The best score, and for each entry of each weight, that of a derivation which uses it."""
    used, (best, charts) = problem.compensated(Max()), inside(Max(), problem)
    found = outside(used, problem, charts)
    return best, {
        name: rounded(used, used.times(found[name], used._as_item(weight)))
        for name, weight in problem.weights.items()
    }


def _run(
    semiring: Semiring, problem: AnyProblem, gathers: bool = False
) -> tuple[Inside, Bool[Array, ""] | None]:
    """One pass, and if it `gathers` the underflow flags of its products, whether any was set."""
    if isinstance(problem, NestedProblem):
        return nests.inside(semiring, problem, gathers)
    used = problem.compensated(semiring)
    (goal, charts), is_inexact = _ENGINES[problem.program.signature.form](used, problem, gathers)
    return Inside(rounded(used, goal), charts), is_inexact

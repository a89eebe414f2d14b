"""The best path through a grid, from a kernel that keeps backpointers in place of charts."""

from collections.abc import Callable

import jax
from jaxtyping import Array

from semistruct.engines import kernels
from semistruct.engines.common.problem import Problem
from semistruct.engines.decoding.derivation import Derivation, most_nodes, variables
from semistruct.engines.decoding.walk import blank
from semistruct.engines.native import best_path, problems
from semistruct.engines.primitive import choose
from semistruct.engines.rules.program import Program
from semistruct.engines.schedule.statements import schedule_of
from semistruct.semirings.log import Max


def serve(program: Program) -> bool:
    """Whether a derivation is a path through a grid, with no label to choose on the way."""
    is_path = all(
        len(term.antecedents) <= 1 and tuple(variables(program, term)) == program.positions
        for term in program.terms
    )
    if program.signature.form != "grid" or not is_path or program.summed:
        return False
    return kernels.serve(Max(), program) and best_path.fit_in_a_word(schedule_of(program))


def decode(
    portable: Callable[[Problem], tuple[Derivation, Array]], problem: Problem
) -> tuple[Derivation, Array]:
    """The best derivation and its score. Weights may be lookups."""
    return choose(portable, _by_kernel, lambda own: (blank(own), own.one(Max())), problem)


def _by_kernel(problem: Problem) -> tuple[Derivation, Array]:
    like, arithmetic = jax.eval_shape(blank, problem), problems.arithmetic_for(Max(), problem, True)
    found = problems.run(
        *(best_path.BestPath, arithmetic, Max(), problem),
        results={"terms": (like.terms, 1), "positions": (like.values, 1)},
        numbers={"nodes": most_nodes(problem.program)},
    )
    return Derivation(problem.program, found["terms"], found["positions"], []), found["total"]

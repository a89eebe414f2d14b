"""The inside and the outside of every item, and the best score through every weight, as arrays."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from semistruct.engines import dispatch
from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.common.problem import rounded
from semistruct.engines.native.idioms import simplest
from semistruct.engines.portable.gathers import Arrays
from semistruct.engines.portable.points import Points
from semistruct.engines.rules import polyhedra, transforms
from semistruct.engines.rules.clauses import Clauses
from semistruct.engines.rules.linear import Linear
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.terms import slot
from semistruct.engines.rules.transforms import outside_of
from semistruct.engines.schedule.plans import Plan, plan_of
from semistruct.engines.schedule.sized import MOST_CELLS, ChartTooLargeError, Sized, sized
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Max
from semistruct.semirings.values import Value


@lru_cache(maxsize=256)
def _plan(rules: Clauses, side: str) -> Plan:
    if side == "inside":
        return plan_of(replace(rules, roots=tuple(item for item in rules.items if item != GOAL)))
    return plan_of(transforms.with_outside(rules, of_weights=side == "through"))


def items(semiring: Semiring, problem: NestedProblem, side: str) -> dict[str, Value]:
    """By item, the "inside" or the "outside" of each entry."""
    rules = problem.program.plan.source
    every = sized(_plan(rules, "inside"), problem.program.sizes)
    shapes = {item: _shape(every, item) for item in every.plan.rules.roots}
    named = {item: item if side == "inside" else outside_of(item) for item in shapes}
    _, found = _arrays(
        simplest(semiring), _plan(rules, side), problem, {named[n]: shapes[n] for n in shapes}
    )
    return {item: found[name] for item, name in named.items()}


def max_marginals(
    problem: NestedProblem,
) -> tuple[Float[Array, ""], dict[str, Float[Array, "..."]]]:
    """The best score, and for each entry of each weight, that of a derivation which uses it."""
    rules = problem.program.plan.source
    names = [name for name in rules.vocabulary.weights if name in problem.weights]
    shapes = {outside_of(name): problem.program.weight_shape(name) for name in names}
    best, found = _arrays(Max(), _plan(rules, "through"), problem, shapes)
    return best, {name: found[outside_of(name)] for name in names}


def _shape(program: Sized, item: str) -> tuple[int, ...]:
    """An axis that only comparisons bound is as long as they allow."""

    def size(number: int) -> int:
        if extent := program.plan.rules.items[item][number]:
            return max(map(program.size, extent))
        sizes = {name: Linear((), own) for name, own in program.symbols.items()}
        region = program.plan.items[item].region if item in program.plan.items else polyhedra.EMPTY
        holds = [own.substituted(sizes) for own in (*region, *program.plan.rules.facts)]
        return int(max(polyhedra.extremes(holds, Linear.of(slot(number)))[1] + 1, 0))

    return tuple(map(size, range(len(program.plan.rules.items[item]))))


def _arrays(
    semiring: Semiring, plan: Plan, problem: NestedProblem, shapes: Mapping[str, tuple[int, ...]]
) -> tuple[Value, dict[str, Value]]:
    """The goal, and some items in arrays of these shapes."""
    problem = replace(problem, program=sized(plan, problem.program.sizes))
    total, charts = dispatch.inside(semiring, problem)
    zero = values.full_like(total, semiring.zero())

    def spread(name: str, shape: tuple[int, ...]) -> Value:
        if jax.ShapeDtypeStruct(shape, bool).size > MOST_CELLS:
            raise ChartTooLargeError(f"as an array, {name} would have the shape {list(shape)}")
        if name not in plan.items:
            return values.broadcast_scalar(zero, *shape)
        item, slots = plan.items[name], enumerate(jnp.indices(shape, jnp.int32, sparse=True))
        at = {**problem.symbols, **{slot(number): own for number, own in slots}}
        cells = Points(problem, at, shape).only(*(own.at(at) >= 0 for own in item.region))
        found = rounded(problem.compensated(semiring), cells.item(Arrays(charts), item.own))
        return values.select(cells.mask, values.broadcast(found, *shape), zero)

    return total, {name: spread(name, shape) for name, shape in shapes.items()}

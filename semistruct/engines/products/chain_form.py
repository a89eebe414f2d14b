"""Recognising a linear chain by the form of its rules, whatever their names."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import tensors
from semistruct.engines.rules import contraction
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import FIRST, Term, slot
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

_TAG = slot(1)


class Chain(NamedTuple):
    """The weights of a chain, as semiring values. Step 0 has the weights `first` and no others."""

    first: Value  # [K]
    emissions: Value  # [steps, K]
    transitions: Value | None  # [from, to]
    step_transitions: Value | None  # [steps, from, to]
    end: Value  # [K]


class _Form(NamedTuple):
    base: Term
    step: Term
    goal: Term
    # The position of the base case, and the variable for the tag that a step comes from.
    start: int
    previous: str

    def moves(self, by_position: bool) -> list[Factor]:
        weights = [w for w in self.step.weights if self.previous in w.variables]
        return [weight for weight in weights if (FIRST in weight.variables) == by_position]


@lru_cache(maxsize=256)
def _form(program: Program) -> _Form | None:
    """A base case, one step from the position before, and a goal that sums over the last tag."""
    item = program.items[0]
    if program.signature.form != "sequence" or program.items != [item, GOAL]:
        return None
    if len(program.terms) != 3 or len(program.labels(item)) != 1:
        return None
    base, step, goal = sorted(
        program.terms, key=lambda term: (term.head == GOAL, len(term.antecedents))
    )
    if [len(term.antecedents) for term in (base, step, goal)] != [0, 1, 1] or step.head != item:
        return None
    (before, previous), (at_end, last) = step.antecedents[0].indices, goal.antecedents[0].indices
    start, stop = program.front.steps(base)
    is_chain = start == stop and (before, at_end) == (Index(FIRST, -1), Index(FIRST))
    is_chain &= previous.variable not in ("", _TAG) and last.variable != ""
    is_chain &= previous.offset == last.offset == 0 and not step.guards + goal.guards
    is_chain &= all(index.variable in ("", FIRST) for guard in base.guards for index in guard)
    for term, tags in (step, {previous.variable, _TAG}), (goal, {last.variable}):
        is_chain &= all({*weight.variables} <= {FIRST, *tags} for weight in term.weights)
    return _Form(base, step, goal, int(start), previous.variable) if is_chain else None


def has_shared_transitions(program: Program) -> bool:
    """Whether the rules are a chain whose steps all have the same matrix."""
    form = _form(program)
    return form is not None and bool(form.moves(False)) and not form.moves(True)


def terms(program: Program) -> tuple[Term, Term, Term]:
    """The base case, the step and the goal of rules that are a chain."""
    form = _form(program)
    assert form is not None
    return form.base, form.step, form.goal


def as_chain(semiring: Semiring, problem: Problem) -> tuple[Chain, Int[Array, ""]]:
    """The weights of rules that are a chain, and how many of its steps are real."""
    program, form = problem.program, _form(problem.program)
    assert form is not None
    steps = max(program.steps - form.start, 1)

    def table(term: Term, weights: Sequence[Factor], start: int, count: int, *tags: str) -> Value:
        """`[position, *tags]`, for `count` positions from `start` on."""
        ranges = program.ranges(term) | {FIRST: count}
        sizes = {axis: ranges[axis] for axis in (FIRST, *tags)}
        if not weights:
            return values.broadcast_scalar(problem.one(semiring), *sizes.values())
        moved = [
            Factor(name, tuple(i.plus(start * (i.variable == FIRST)) for i in indices))
            for name, indices in weights
        ]
        tree = contraction.tree(moved, list(sizes), ranges)
        return tensors.evaluate(semiring, tree, problem.weights, ranges, sizes).filling(sizes)

    def moves(by_position: bool) -> Value | None:
        weights, count = form.moves(by_position), steps if by_position else 1
        return (
            table(form.step, weights, form.start, count, form.previous, _TAG) if weights else None
        )

    emissions = [weight for weight in form.step.weights if form.previous not in weight.variables]
    ends_move = any(FIRST in weight.variables for weight in form.goal.weights)
    last = form.goal.antecedents[0].indices[1].variable
    ends = table(form.goal, form.goal.weights, 0, program.steps if ends_move else 1, last)
    chain = Chain(
        values.index(table(form.base, form.base.weights, form.start, 1, _TAG), 0),
        table(form.step, emissions, form.start, steps, _TAG),
        values.index(moves(False), 0),
        moves(True),
        values.take(ends, problem.length(FIRST)) if ends_move else values.index(ends, 0),
    )
    return chain, jnp.maximum(problem.length(FIRST) + 1 - form.start, 0)

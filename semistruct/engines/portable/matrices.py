"""The terms of a plan that multiply an item by a matrix over labels, which no step changes."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.portable.gathers import Arrays, taken
from semistruct.engines.portable.points import Points, ravelled
from semistruct.engines.portable.tensors import Matrices, Tensor
from semistruct.engines.portable.underflow import UnderflowFlags
from semistruct.engines.rules import polyhedra
from semistruct.engines.rules.clauses import Clauses, size_of
from semistruct.engines.rules.linear import Linear, names_of
from semistruct.engines.schedule import nests
from semistruct.engines.schedule.plans import Plan, Term
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

_ROWS = "@rows"


class _Form(NamedTuple):
    """The weight's variables; those that are summed over; and those that only the head shares."""

    axes: tuple[str, ...]
    inner: tuple[str, ...]
    new: tuple[str, ...]


def _form(rules: Clauses, term: Term) -> _Form | None:
    clause = term.clause
    if clause.lookups or clause.nonzero or (len(clause.antecedents), len(clause.weights)) != (1, 1):
        return None
    (weight,), read = clause.weights, names_of(clause.antecedents[0].indices)
    axes = tuple(dict.fromkeys(name for index in weight.indices for name in index.names))
    inner = tuple(loop.variable for loop in nests.loops(term.nest))
    new = tuple(axis for axis in axes if axis not in read)
    if (*map(Linear.of, axes),) != weight.indices or sorted(inner + new) != sorted(axes):
        return None
    # Every entry of the weight must be read.
    whole, declared = [*rules.facts], rules.vocabulary.weights[weight.name]
    for index, axis in zip(weight.indices, declared, strict=True):
        whole += index, size_of((axis,), rules.vocabulary) - 1 - index
    is_whole = all(polyhedra.implies(whole, c) for c in term.holds if c.names & {*axes})
    has_length = any(axis.variable in rules.vocabulary.lengths for axis in declared)
    return _Form(axes, inner, new) if inner and new and is_whole and not has_length else None


@lru_cache(maxsize=256)
def _forms(plan: Plan) -> dict[int, _Form]:
    found = {number: _form(plan.rules, term) for number, term in enumerate(plan.terms)}
    return {number: form for number, form in found.items() if form}


def prepared(semiring: Semiring, problem: NestedProblem) -> dict[int, Matrices]:
    """Each such matrix, by the number of its term."""
    found, plan = {}, problem.program.plan
    for number, (axes, inner, new) in _forms(plan).items():
        name = plan.terms[number].clause.weights[0].name
        if 0 not in problem.program.weight_shape(name):
            matrix = Tensor(semiring._as_factor(problem.weights[name]), axes)
            found[number] = Matrices.of(semiring, matrix, inner, new)
    return found


def product(
    semiring: Semiring,
    matrix: Matrices,
    term: Term,
    cells: Points,
    arrays: Arrays,
    flags: UnderflowFlags | None,
) -> Value:
    """Such a term's sum in each cell."""
    rank, inner = len(cells.shape), matrix.inner
    cells = cells.through(term.nest[: -len(inner)])
    shape = cells.problem.program.weight_shape(term.clause.weights[0].name)
    sizes: Mapping[str, int] = {
        str(index): size for index, size in zip(term.clause.weights[0].indices, shape, strict=True)
    }
    points = cells
    for variable in inner:
        points = points.along(variable, 0, sizes[variable])
    read = points.item(arrays, term.clause.antecedents[0])
    # Cells that differ only in the new labels share a row.
    rows = jax.tree.leaves(read)[0].shape[:rank]
    is_read = cells.mask.any([n for n, size in enumerate(rows) if size == 1], keepdims=True)
    read = values.broadcast(
        values.select(is_read, read, semiring.zero()), *rows, *points.shape[rank:]
    )
    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf[None], 0, rank + 1), read)
    found = matrix(Tensor(flat, (_ROWS, *inner)), flags)
    row = jnp.arange(math.prod(rows), dtype=jnp.int32).reshape(rows)
    new, counts = zip(*matrix.new, strict=True)
    entries = ravelled([row, *(cells.at[name] for name in new)], [row.size, *counts])
    sums = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 1 + len(new)), found.value)
    return values.select(
        cells.mask, taken(sums, jnp.broadcast_to(entries, cells.shape)), semiring.zero()
    )

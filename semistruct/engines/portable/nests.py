"""Any plan in any semiring: a `scan` for each loop over time, whose steps gather their factors."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.common import settings
from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.common.problem import Inside, rounded
from semistruct.engines.portable import matrices
from semistruct.engines.portable.gathers import Arrays, taken
from semistruct.engines.portable.points import Points, flattened
from semistruct.engines.portable.tensors import Matrices
from semistruct.engines.portable.underflow import UnderflowFlags
from semistruct.engines.rules.linear import names_of
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.schedule import nests
from semistruct.engines.schedule.plans import Item, Sweep, Term, items_in
from semistruct.semirings import numerics, values
from semistruct.semirings.anchored import Sum
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

# By item, its entries along one axis.
Charts: TypeAlias = dict[str, Value]
# Each is one time, or along one axis, all of them.
_Times: TypeAlias = Mapping[str, Int[Array, "*steps"]]
# Kept among the charts: whether a product has underflowed.
_FLAG = ""
# So many are added one by one, which takes no pass of its own.
_FEW_TERMS = 4


class _Inputs(NamedTuple):
    """What every step reads."""

    semiring: Semiring
    matrices: dict[int, Matrices]

    @classmethod
    def of(cls, semiring: Semiring, problem: NestedProblem) -> tuple["_Inputs", Charts]:
        """With the flat weights."""
        flat = flattened(problem, semiring._of_weights.zero())
        return cls(semiring, matrices.prepared(semiring, problem)), flat


def inside(
    semiring: Semiring, problem: NestedProblem, gathers: bool
) -> tuple[Inside, Bool[Array, ""] | None]:
    """The goal, or zero if the plan has none, and the charts, which have anchors.

    If it `gathers` the underflow flags of its products, it also gives whether any was set.
    """
    own = problem.compensated(semiring)
    charts = {**_filled(gathers, own, problem)}
    flag = charts.pop(_FLAG, None)
    if GOAL not in charts:
        return Inside(values.full_like(problem.one(semiring), semiring.zero()), charts), flag
    return Inside(rounded(own, values.index(charts[GOAL], 0)), charts), flag


def _run(
    problem: NestedProblem,
    body: Sequence[Sweep | Item],
    fill: Callable[[Item, _Times, Charts], Charts],
    charts: Charts,
    times: _Times,
) -> Charts:
    for own in body:
        if isinstance(own, Item):
            charts = charts | fill(own, times, charts)
            continue
        steps, later = problem.program.times(own), [] if times else _unread(own)
        every = jnp.arange(steps.start, steps.stop, dtype=jnp.int32)
        in_turn = own._replace(body=tuple(part for part in own.body if part not in later))

        def step(charts: Charts, time: Array, sweep: Sweep = in_turn) -> tuple[Charts, None]:
            return _run(problem, sweep.body, fill, charts, {**times, sweep.variable: time}), None

        charts, _ = lax.scan(step, charts, every)
        for item in later if steps else ():
            charts = charts | fill(item, {own.variable: every}, charts)
    return charts


def _unread(sweep: Sweep) -> list[Item]:
    """The items that only add up others, and that no step reads. All their steps can go at once."""
    terms = [term for item in items_in(sweep.body) for term in item.terms]
    read = {own.name for term in terms for own in term.clause.antecedents}

    def only_adds(term: Term) -> bool:
        clause = term.clause
        indices = names_of(index for own in clause.antecedents for index in own.indices)
        is_within = all(loop.variable in indices for loop in nests.loops(term.nest))
        return len(clause.antecedents) == 1 and is_within and not clause.lookups

    items = (own for own in sweep.body if isinstance(own, Item) and own.name not in read)
    return [own for own in items if own.rank == 1 and all(map(only_adds, own.terms))]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _filled(gathers: bool, semiring: Semiring, problem: NestedProblem) -> Charts:
    program, (inputs, flat) = problem.program, _Inputs.of(semiring, problem)
    zero = values.full_like(problem.one(semiring), semiring.zero())

    def fill(item: Item, times: _Times, charts: Charts) -> Charts:
        cells = _cells(problem, item, times)
        flags = UnderflowFlags(charts[_FLAG]) if _FLAG in charts else None
        row = _row(item, cells, inputs, Arrays(charts | flat), flags)
        noted = {_FLAG: flags.found} if flags else {}
        return noted | {item.name: _written(charts[item.name], item, cells, row)}

    items = program.plan.items.items()
    empty = {name: values.broadcast_scalar(zero, program.cells(item)) for name, item in items}
    if gathers and any(own.is_guarded for own in inputs.matrices.values()):
        empty[_FLAG] = jnp.array(False)
    return _run(problem, program.plan.body, fill, empty, {})


@_filled.defjvp
@settings.standard()
def _filled_jvp(
    gathers: bool, primals: tuple[Semiring, NestedProblem], tangents: Any
) -> tuple[Charts, Charts]:
    # Cells are written once, so the finished charts can stand in for every earlier state of the
    # loops, and no step needs to store anything.
    (semiring, problem), finished = primals, _filled(gathers, *primals)
    (inputs, flat), (of_inputs, of_flat) = jax.jvp(
        lambda semiring, weights: _Inputs.of(semiring, problem.with_weights(weights)),
        (semiring, problem.weights),
        (tangents[0], tangents[1].weights),
    )

    # Derivatives go through the rests alone.
    anchors = {name: own.anchor for name, own in finished.items() if isinstance(own, Sum)}
    rests = finished | {name: finished[name].rest for name in anchors}

    def fill(item: Item, times: _Times, moved: Charts) -> Charts:
        clauses = [term.clause for term in item.terms]
        read = {own.name for clause in clauses for own in (*clause.antecedents, *clause.weights)}

        @partial(jax.checkpoint, prevent_cse=False)
        def moved_on(times: _Times, point: tuple, of_inputs: _Inputs, moved: Charts) -> Charts:
            cells = _cells(problem, item, times)

            def row(inputs: _Inputs, given: Charts) -> tuple[Charts, Value]:
                arrays = Arrays(
                    {n: Sum(anchors[n], a) if n in anchors else a for n, a in given.items()}
                )
                found = _row(item, cells, inputs, arrays, UnderflowFlags() if gathers else None)
                passed = {n: own.rest if n in anchors else own for n, own in arrays.items()}
                return passed, found.rest if anchors else found

            passed, change = jax.jvp(row, point, (of_inputs, {n: moved[n] for n in read}))[1]
            own = (moved | passed)[item.name]
            return passed | {item.name: _written(own, item, cells, change, adds=True)}

        point = inputs, {name: (rests | flat)[name] for name in read}
        return moved_on(times, point, of_inputs, {n: moved[n] for n in {*read, item.name}})

    zeros = partial(jax.tree.map, jax.custom_derivatives.zero_from_primal)
    start = _as_unknown(zeros(rests) | of_flat, (of_inputs, of_flat))
    moved = _run(problem, problem.program.plan.body, fill, start, {})
    moved |= {name: Sum(zeros(anchor), moved[name]) for name, anchor in anchors.items()}
    return finished, {name: moved[name] for name in finished}


def _as_unknown(arrays: Charts, tangents: Any) -> Charts:
    """Reverse mode would keep a copy for each step of any array that depends on no tangent."""
    nothing = sum(leaf.ravel()[:0].sum() for leaf in values.floats(tangents))

    def of_leaf(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf + jnp.asarray(nothing, leaf.dtype) if is_float else leaf

    return jax.tree.map(of_leaf, arrays)


def _cells(problem: NestedProblem, item: Item, times: _Times) -> Points:
    steps = jnp.broadcast_shapes(*(own.shape for own in times.values()))
    return Points(problem, {**problem.symbols, **times}, steps).through(item.cells)


def _written(chart: Value, item: Item, cells: Points, row: Value, adds: bool = False) -> Value:
    """A row's tangent is still 0. Adding to it leaves reverse mode nothing to clear."""
    address = jnp.where(cells.mask, cells.address(item, item.own.indices), values.length(chart))

    def write(leaf: Array, new: Array) -> Array:
        if leaf.dtype == jax.dtypes.float0:
            return leaf
        place = leaf.at[address]
        return (place.add if adds else place.set)(new, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(write, chart, row)


def _row(
    item: Item, cells: Points, inputs: _Inputs, arrays: Arrays, flags: UnderflowFlags | None
) -> Value:
    """The values of an item's cells at one step."""
    semiring, plan = inputs.semiring, cells.problem.program.plan
    one = cells.problem.one(semiring)

    def products(term: Term, points: Points) -> Value:
        def real(factor: Value, zero: Value) -> Value:
            return values.select(points.mask, values.broadcast(factor, *points.shape), zero)

        base, clause = semiring._of_weights, term.clause
        factors = [real(points.item(arrays, own), semiring.zero()) for own in clause.antecedents]
        if weights := [real(points.weight(arrays, own), base.zero()) for own in clause.weights]:
            wrap = semiring._as_factor if factors else semiring._as_item
            factors.append(wrap(reduce(base.times, weights)))
        ones = real(values.broadcast_scalar(one, *points.shape), semiring.zero())
        return reduce(semiring.times, factors) if factors else ones

    def of_term(term: Term) -> Value:
        if matrix := inputs.matrices.get(plan.terms.index(term)):
            return matrices.product(semiring, matrix, term, cells, arrays, flags)
        if term.by_step:
            points = Points(cells.problem, _of_step(item, cells))
            points = points.through(term.by_step)
            return _by_cell(semiring, item, term, cells, points, products(term, points))
        points, rank = cells.through(term.nest), len(cells.shape)
        if not (summed := len(points.shape) - rank):
            return products(term, points)
        # With the sum's axes first, vectors run along the cells.
        points = points.transposed([*range(rank, rank + summed), *range(rank)])
        found = jax.tree.map(lambda a: lax.collapse(a, 0, summed), products(term, points))
        return semiring.sum(numerics.computed_once(found), 0)

    sums = [jax.tree.map(lambda a, b: a.astype(b.dtype), of_term(own), one) for own in item.terms]
    row = (
        reduce(semiring._plus, sums)
        if len(sums) <= _FEW_TERMS
        else semiring.sum(values.stack(sums), 0)
    )
    return jax.tree.map(lambda new, old: new.astype(old.dtype), row, one)


def _of_step(item: Item, cells: Points) -> dict[str, Any]:
    slots = {name for level in item.cells for name in level.variables}
    return {name: value for name, value in cells.at.items() if name not in slots}


def _by_cell(
    semiring: Semiring, item: Item, term: Term, cells: Points, points: Points, products: Value
) -> Value:
    """Each cell's sum, of a step's products whose heads a table gives."""
    rank, symbols = len(points.shape), cells.problem.program.symbols
    products = jax.tree.map(lambda leaf: lax.collapse(leaf[None], 0, rank + 1), products)
    size = math.prod(axis.most(symbols) for axis in item.axes if not item.is_time(axis))
    if size <= 1:
        return values.broadcast_scalar(semiring.sum(products, 0), *cells.shape)
    heads = jnp.where(points.mask, points.address(item, term.clause.head.indices, True), size)
    numbers = jnp.arange(heads.size, dtype=jnp.int32)
    heads, order = lax.sort_key_val(heads.ravel(), numbers)

    def double(sums: Value, distance: Array) -> tuple[Value, None]:
        """A running sum within each head's products (Hillis and Steele, 1986)."""
        before = numbers - distance
        is_joined = (before >= 0) & (taken(heads, before) == heads)
        pair = values.stack([values.select(is_joined, taken(sums, before), semiring.zero()), sums])
        longer = jax.tree.map(lambda a, b: a.astype(b.dtype), semiring.sum(pair, 0), sums)
        return values.select(is_joined, longer, sums), None

    distances = 1 << jnp.arange((heads.size - 1).bit_length(), dtype=jnp.int32)
    sums, _ = lax.scan(double, taken(products, order), distances)
    lasts = jnp.full(size, -1, jnp.int32).at[heads].max(numbers, mode="drop")
    last = jnp.broadcast_to(taken(lasts, cells.address(item, item.own.indices, True)), cells.shape)
    return values.select(last >= 0, taken(sums, last), semiring.zero())

"""One step of the plain engines: an item's row of cells, as the sum of its terms."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from semistruct.engines.portable import tensors
from semistruct.engines.portable.tensors import Matrices, Tensor
from semistruct.engines.portable.underflow import UnderflowFlags
from semistruct.engines.rules import contraction
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import SPLIT, Split, Term, size_of
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value

LANE = "@lane"

# A product of weights, which is computed once, before the loop.
Table: TypeAlias = Tensor | Matrices
# A term's number, and which of its tables. That of its split is -1.
Key: TypeAlias = tuple[int, int]


def tables(
    semiring: Semiring, program: Program, weights: Mapping[str, Value], negligible: int = 0
) -> dict[Key, Table]:
    """The tables of all the terms. Each has any positions as its first axes.

    A product with a `negligible` number of terms is left term by term, which is quicker to compile.
    """
    found: dict[Key, Table] = {}
    for number, term in enumerate(program.terms):
        ranges, plan = program.ranges(term), contraction.plan(program, term)

        def table(tree: contraction.Tree, kept: set[str], ranges: Any = ranges) -> Tensor:
            tensor = tensors.evaluate(semiring._of_weights, tree, weights, ranges, kept, negligible)
            first = [axis for axis in (*program.positions, SPLIT) if axis in tensor.axes]
            axes = tuple(dict.fromkeys([*first, *tensor.axes]))
            return Tensor(semiring._as_factor(tensor.along(axes)), axes)

        for stage, tree in enumerate(plan.tables):
            before, after = plan.kept[stage : stage + 2]
            found[number, stage] = tensor = table(tree, {*before, *after})
            inner = [axis for axis in before if axis in tensor.axes and axis not in after]
            new = [axis for axis in tensor.axes if axis not in before]
            is_large = math.prod(ranges[axis] for axis in {*before, *tensor.axes}) > negligible
            # A matrix that serves just one cell is not worth preparing.
            if inner and new and is_large and not set(program.positions) <= set(tensor.axes):
                found[number, stage] = Matrices.of(semiring, tensor, inner, new)
        if term.split and term.split.weights:
            kept = {v for factor in term.split.weights for v in factor.variables}
            found[number, -1] = table(contraction.tree(term.split.weights, [*kept], ranges), kept)
    return found


def are_guarded(tables: Mapping[Key, Table]) -> bool:
    """Whether a product with any of these may underflow."""
    return any(isinstance(table, Matrices) and table.is_guarded for table in tables.values())


def positions_of(program: Program, table: Table) -> tuple[str, ...]:
    """The head's positions that a table depends on."""
    return tuple(axis for axis in table.axes if axis in program.positions)


def at_step(program: Program, table: Table, value: Any, has_lanes: bool) -> Table:
    """`table` as one step sees it: `value`, with a lane axis or none in place of the positions."""
    rest = table.axes[len(positions_of(program, table)) :]
    return replace(table, value=value, axes=(LANE,) * has_lanes + rest)


class Step(NamedTuple):
    """What a row is computed from. A sequence has no lane axis."""

    semiring: Semiring
    one: Value
    # The head's positions, as scalars or by lane, and the lengths.
    known: Mapping[str, ArrayLike]
    lanes: int | None
    table: Callable[[Key], Table]
    # An item's `[lane, *labels]` at a fixed distance from the head.
    read: Callable[[Factor], Value]
    # Where products set their underflow flags. With None, each is exact by itself.
    flags: UnderflowFlags | None
    # Both halves as `[split, lane, *labels]`, or None if the spans are too narrow to split.
    halves: Callable[[Split], tuple[Value, Value] | None] | None = None


@dataclass(frozen=True)
class Rows:
    """The rows of one step. Terms with the same split share its sum."""

    program: Program
    step: Step
    _sums: dict[Any, Tensor]

    @classmethod
    def at(cls, program: Program, step: Step) -> "Rows":
        """The rows of a new step."""
        return cls(program, step, {})

    def row(self, item: str, terms: Sequence[Term]) -> Value:
        """The sum of `terms`, as `[lane, *labels]`."""
        semiring, program = self.step.semiring, self.program
        sizes = {} if self.step.lanes is None else {LANE: self.step.lanes}
        sizes |= zip(
            program.labels(item), program.shape(item)[len(program.positions) :], strict=True
        )
        zero = values.broadcast_scalar(
            values.full_like(self.step.one, semiring.zero()), *sizes.values()
        )
        # Terms that never meet are merged by choosing, which costs less than a sum.
        groups: list[tuple[list[Term], Value]] = []
        for term in terms:
            if (product := self._product(term)) is None:
                continue
            apart = [n for n, (others, _) in enumerate(groups) if all(map(term.excludes, others))]
            others, otherwise = groups.pop(apart[0]) if apart else ([], zero)
            value = product.filling(sizes)
            if term.guards:
                value = values.select(self._guard(term, sizes), value, otherwise)
            groups.append(([*others, term], value))
        return reduce(semiring._plus, [value for _, value in groups] or [zero])

    def _guard(self, term: Term, sizes: Mapping[str, int]) -> Array:
        grid = dict(zip(sizes, jnp.indices(tuple(sizes.values()), sparse=True), strict=True))
        known: dict[str, Any] = {size_of(label): size for label, size in sizes.items()} | grid
        for name, value in self.step.known.items():
            known[name] = Tensor(value, (LANE,)).along(list(sizes)) if jnp.ndim(value) else value
        return jnp.broadcast_to(tensors.holds(term.guards, known), tuple(sizes.values()))

    def _labelled(self, value: Value, antecedent: Factor, term: Term, *leading: str) -> Tensor:
        shape = zip(leading, values.shape(value), strict=False)
        indices = (*map(Index, leading), *antecedent.indices[len(self.program.positions) :])
        ranges = self.program.ranges(term) | dict(shape)
        return tensors.view(value, self.step.semiring.zero(), indices, ranges)

    def _product(self, term: Term) -> Tensor | None:
        semiring, program, step = self.step.semiring, self.program, self.step
        number, plan = program.terms.index(term), contraction.plan(program, term)
        lane = () if step.lanes is None else (LANE,)
        stages = [(step.table((number, s)), {LANE, *kept}) for s, kept in enumerate(plan.kept[1:])]
        factors = [
            self._labelled(step.read(antecedent), antecedent, term, *lane)
            for antecedent in term.local_antecedents
        ]
        if term.split and step.halves:
            if (cells := step.halves(term.split)) is None:
                return None
            left, right = (
                self._labelled(value, antecedent, term, SPLIT, LANE)
                for value, antecedent in zip(cells, term.split[:2], strict=True)
            )
            first = stages[0][0] if stages else None
            if not factors and not term.split.weights and _takes_pairs(first, left, right):
                matrices: Any = stages.pop(0)[0]
                factors = [matrices.on_pairs(left, right, LANE, SPLIT, step.flags)]
            else:
                kept = {LANE, *plan.kept[0], *(axis for factor in factors for axis in factor.axes)}
                factors.append(self._sum_splits(term.split, number, left, right, kept))

        product = factors.pop() if factors else Tensor(step.one, ())
        for factor in factors:
            product = tensors.dot(semiring, product, factor, {*product.axes, *factor.axes})
        if len(stages) == len(plan.tables):
            product = tensors.summed(semiring, product, {LANE, *plan.kept[0]})
        for table, kept in stages:
            if isinstance(table, Matrices):
                vectors = tensors.summed(semiring, product, {*kept, *table.inner})
                product = table(vectors, step.flags)
            else:
                product = tensors.dot(semiring, product, table, kept)
        return product

    def _sum_splits(
        self, split: Split, number: int, left: Tensor, right: Tensor, kept: set[str]
    ) -> Tensor:
        key = split, frozenset(kept)
        if key not in self._sums:
            if split.weights:
                cube = self.step.table((number, -1))
                assert isinstance(cube, Tensor)
                left = tensors.dot(self.step.semiring, left, cube, {*left.axes, *cube.axes})
            self._sums[key] = tensors.dot(self.step.semiring, left, right, kept)
        return self._sums[key]


def _takes_pairs(table: Table | None, left: Tensor, right: Tensor) -> bool:
    """Whether a table sums over the labels of the left half and then those of the right."""
    labels = left.axes[2:], right.axes[2:]
    return isinstance(table, Matrices) and all(labels) and table.inner == labels[0] + labels[1]

"""The outside pass in any semiring and on any device: the schedule reversed, over finished charts.

An entry's outside value is the sum, over its uses in all derivations, of everything else in them.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.common.problem import Problem
from semistruct.engines.portable import tensors
from semistruct.engines.portable.rows import LANE
from semistruct.engines.portable.tensors import Tensor
from semistruct.engines.rules.bounds import Bound
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, size_of
from semistruct.engines.schedule.statements import RESULT, Product, Statement, schedule_of, shape_of
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


def outside(semiring: Semiring, problem: Problem, charts: Mapping[str, Value]) -> dict[str, Value]:
    """By item and by weight, the outside values, in the semiring that the charts are in."""
    program, schedule = problem.program, schedule_of(problem.program)
    inside = {name: semiring._as_item(weight) for name, weight in problem.weights.items()}
    inside |= {item: chart for item, chart in charts.items() if item != GOAL}
    found = {name: values.full_like(value, semiring.zero()) for name, value in inside.items()}

    corner = {name: at[None] for name, at in zip(program.positions, problem.corner, strict=True)}
    at_goal = [statement for statement in schedule.all if statement.item not in inside]
    found = _Step(semiring, problem, inside, corner, found).back_through(at_goal)

    front = schedule.front
    steps, count = shape_of(front, program.signature, program.sizes)

    def retreat(found: dict[str, Value], step: Array) -> tuple[dict[str, Value], None]:
        lanes = jnp.arange(count, dtype=jnp.int32)
        at = {front.other: step - front.slope * lanes if front.slope else step[None]}
        at |= {front.lane: lanes} if front.lane else {}
        return _Step(semiring, problem, inside, at, found).back_through(schedule.statements), None

    return lax.scan(retreat, found, jnp.arange(steps, dtype=jnp.int32), reverse=True)[0]


class _Step:
    """Some cells that do not need each other. An item with no chart is computed again here."""

    def __init__(
        self,
        semiring: Semiring,
        problem: Problem,
        inside: Mapping[str, Value],
        positions: Mapping[str, Int[Array, " #lanes"]],
        outside: Mapping[str, Value],
    ) -> None:
        self.semiring, self.problem, self.program = semiring, problem, problem.program
        self.inside, self.outside, self.positions = inside, dict(outside), positions
        self.staged, self.one = (
            schedule_of(problem.program).staged,
            Tensor(problem.one(semiring), ()),
        )
        self.inside_rows, self.outside_rows = dict[str, Tensor](), {RESULT: self.one}

    def back_through(self, statements: Sequence[Statement]) -> dict[str, Value]:
        """The outside values, once these statements have handed theirs to their factors."""
        for statement in statements:
            if statement.item not in self.inside:
                self.inside_rows[statement.item] = self._row(statement)
        for statement in reversed(statements):
            if statement.item in self.inside:
                head = self.program.head(statement.item)
                self._hand_down(statement, self._entries(self.outside[head.name], head, statement))
            elif statement.item in self.outside_rows:
                self._hand_down(statement, self.outside_rows[statement.item])
        return self.outside

    def _row(self, statement: Statement) -> Tensor:
        kept = [LANE, *statement.labels]
        terms = (self._product(self._operands(statement, own), kept) for own in statement.products)
        return reduce(self._plus, terms)

    def _hand_down(self, statement: Statement, head: Tensor) -> None:
        for product in statement.products:
            operands = self._operands(statement, product)
            for number, factor in enumerate(product.factors):
                others = [head, *operands[:number], *operands[number + 1 :]]
                self._give(statement, factor, self._product(others, operands[number].axes))

    def _give(self, statement: Statement, factor: Factor, amount: Tensor) -> None:
        if factor.name in self.inside_rows:
            earlier = self.outside_rows.get(factor.name)
            self.outside_rows[factor.name] = self._plus(earlier, amount) if earlier else amount
            return
        factor = self._unstaged(factor)
        table, (axes, indices, exists) = self.outside[factor.name], self._place(factor, statement)
        if all(values.shape(table)):
            old = self._entries(table, factor, statement)
            new = values.select(exists, self._plus(old, amount).along(axes), old.value)
            # The axes all have their own variable, so no two entries are the same.
            options: Any = {"mode": "drop", "unique_indices": True, "wrap_negative_indices": False}
            indices = [jnp.where(exists, index, -1) for index in indices[:1]] + indices[1:]
            self.outside[factor.name] = jax.tree.map(
                lambda leaf, own: leaf.at[*indices].set(own, **options), table, new
            )

    def _operands(self, statement: Statement, product: Product) -> list[Tensor]:
        """The factors' values, and then one that is zero where the product does not apply."""
        found = [
            self.inside_rows.get(own.name) or self._entries(self.inside[own.name], own, statement)
            for own in map(self._unstaged, product.factors)
        ]
        guards = [*product.guards]
        if statement.summed == SPLIT:
            first, last = statement.insets
            guards += (
                Bound(Index(FIRST, first), Index(SPLIT)),
                Bound(Index(SPLIT, last), Index(SECOND)),
            )
        axes, known = self._grid(statement, [index for guard in guards for index in guard])
        applies = self._stretched(tensors.holds(guards, known), known)
        ones = values.broadcast_scalar(self.one.value, *applies.shape)
        return [*found, Tensor(values.select(applies, ones, self.semiring.zero()), axes)]

    def _unstaged(self, factor: Factor) -> Factor:
        return self.staged[factor.name].weight if factor.name in self.staged else factor

    # Indices.

    def _grid(self, statement: Statement, indices: Sequence[Index]) -> tuple[tuple, dict[str, Any]]:
        """The axes that some indices run over, and the value of each variable along those."""
        sizes = {name: self.program.size(extent) for name, extent in statement.extents.items()}
        ranges = {
            name: Tensor(jnp.arange(n, dtype=jnp.int32), (name,)) for name, n in sizes.items()
        }
        for name, at in self.positions.items():
            ranges[name] = Tensor(at, (LANE,)) if len(at) > 1 else Tensor(at[0], ())
        used = {
            index.variable: ranges[index.variable] for index in indices if index.variable in ranges
        }
        axes = tuple(dict.fromkeys(axis for own in used.values() for axis in own.axes))
        known = {size_of(name): size for name, size in sizes.items()} | self.problem.lengths
        return axes, known | {name: own.along(axes) for name, own in used.items()} | {"": 0}

    def _stretched(self, mask: Any, known: Mapping[str, Any]) -> Array:
        return jnp.broadcast_to(mask, jnp.broadcast_shapes(*map(jnp.shape, known.values())))

    def _place(
        self, factor: Factor, statement: Statement
    ) -> tuple[tuple[str, ...], list[Array], Bool[Array, "..."]]:
        """A factor's axes, its indices along them, and where it has an entry."""
        bounds = []
        if self.program.signature.form == "spans" and factor.name not in self.problem.weights:
            chain = Index(FIRST), *factor.indices[:2], Index(SECOND)
            bounds = [] if SPLIT in factor.variables else [*map(Bound, chain, chain[1:])]
        axes, known = self._grid(statement, [*factor.indices, *(i for b in bounds for i in b)])
        indices = [jnp.asarray(known[name] + offset, jnp.int32) for name, offset in factor.indices]
        exists = tensors.holds(bounds, known)
        for index, size in zip(indices, values.shape(self.inside[factor.name]), strict=False):
            exists &= (index >= 0) & (index < size)
        return axes, indices, self._stretched(exists, known)

    def _entries(self, table: Value, factor: Factor, statement: Statement) -> Tensor:
        axes, indices, exists = self._place(factor, statement)
        if 0 in values.shape(table):
            found = values.broadcast_scalar(self.one.value, *exists.shape)
        else:
            options: Any = {"mode": "clip", "wrap_negative_indices": False}
            found = jax.tree.map(lambda leaf: leaf.at[*indices].get(**options), table)
        return Tensor(values.select(exists, found, self.semiring.zero()), axes)

    # Arithmetic.

    def _product(self, factors: Sequence[Tensor], kept: Sequence[str]) -> Tensor:
        """The product, summed over all but some axes."""
        *firsts, last = sorted(factors, key=lambda factor: len(factor.axes))
        product = self.one
        for factor in firsts:
            product = tensors.dot(self.semiring, product, factor, {*product.axes, *factor.axes})
        return tensors.dot(self.semiring, product, last, kept)

    def _plus(self, left: Tensor, right: Tensor) -> Tensor:
        sizes = {axis: side.size(axis) for side in (left, right) for axis in side.axes}
        return Tensor(self.semiring._plus(left.filling(sizes), right.filling(sizes)), tuple(sizes))

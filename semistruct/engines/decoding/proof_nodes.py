"""For a walk on a CPU: the options at the nodes of a plan's derivations."""

import operator
from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from functools import reduce
from typing import Any

import jax.numpy as jnp

from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.decoding import proofs
from semistruct.engines.decoding.proofs import Proof
from semistruct.engines.decoding.walk_kernel import Nodes, Setting, Walk
from semistruct.engines.native import loops
from semistruct.engines.native.code import INT64, Value
from semistruct.engines.native.loops import Loops, Point
from semistruct.engines.native.stores import Spread
from semistruct.engines.rules.clauses import Access
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.schedule.plans import Item, Plan, Term


class ProofNodes(Nodes):
    """An option is a point of a term's nest. To take one, the nests are run again up to it."""

    def __init__(self, walk: Walk, plan: Plan) -> None:
        self._walk, self._plan, self._items = walk, plan, [*plan.items]
        self._loops, self._seen = Loops(walk.frame, plan, 1, frozenset()), walk.register(0)
        self.rank, self.columns = proofs.widths(plan)[1], 1

    @staticmethod
    def setting(problem: NestedProblem) -> Setting:
        """See `Nodes.setting`."""
        program = problem.program
        arguments: dict[Hashable, Any] = {
            ("table", n): problem.tables[n].astype(jnp.int32) for n in problem.tables
        }
        sizes = loops.numbers(program)
        like = proofs.blank(problem)
        return Setting(
            program.plan,
            arguments,
            sizes,
            {"terms": like.terms, "values": like.values},
            max(map(program.options, program.plan.items.values())),
            lambda found: Proof(program, found["terms"], found["values"]),
        )

    def prepare(self) -> None:
        """See `Nodes.prepare`."""
        self._loops.set_up()

    def start(self) -> None:
        """See `Nodes.start`."""
        self._walk.enqueue([self._items.index(GOAL)])

    def _products(self, node: Value) -> Iterator[tuple[Item, Term, Point, Point]]:
        """Code for each product of a node: its item and term, its cell, and its own point."""
        walk = self._walk
        with walk.when(node < walk.waiting.now):
            for number, item in enumerate(self._plan.items.values()):
                with walk.when(walk.queue[node, 0].equals(number)):
                    cell = self._loops.start
                    for place, index in enumerate(item.own.indices, 1):
                        cell = cell.with_value(
                            index.terms[0][0], Spread.of(walk.queue[node, place])
                        )
                    for name, own in item.coordinates(item.own.indices).items():
                        cell = cell.with_value(name, cell.value(own))
                    for term in item.terms:
                        with ExitStack() as levels:
                            point = cell
                            for level in term.nest:
                                point = levels.enter_context(self._loops.level(level, point))
                            yield item, term, cell, point

    def _read(self, access: Access, point: Point) -> tuple[Value, ...]:
        if item := self._plan.items.get(access.name):
            key, entry = ("chart", item.name), self._loops.in_chart(item, access.indices, point)
            count = self._walk.size(("cells", item.name))
        else:
            key, entry = (
                ("weight", access.name),
                self._loops.in_array(access.name, access.indices, point),
            )
            count = self._walk.size(("entries", access.name))
        array = self._walk.frame.arrays[key]
        return array.entry(array.own_example(self._loops.first) * count + entry.base)

    def list_options(self, walk: Value, node: Value, column: Value) -> None:
        """See `Nodes.list_options`."""
        for item, term, cell, point in self._products(node):
            read = [self._read(own, point) for own in term.clause.antecedents]
            # Anchors that are near subtract exactly.
            own = self._read(item.own, cell)[0]
            anchor = reduce(operator.add, [anchor for anchor, _ in read] or [own.like(0)]) - own
            weights = (self._read(weight, point)[0] for weight in term.clause.weights)
            self._walk.add_option(reduce(operator.add, [*(r for _, r in read), *weights], anchor))

    def take(self, walk: Value, node: Value, column: Value, option: Value) -> None:
        """See `Nodes.take`."""
        self._seen.now = 0
        for _, term, _, point in self._products(node):
            with self._walk.when(self._seen.now.equals(option)):
                self._walk.terms[walk, node] = self._plan.terms.index(term)
                for place, name in enumerate(term.columns):
                    self._walk.values[walk, node, place] = point.at[name].base.to(INT64)
                for own in term.clause.antecedents:
                    indices = (point.value(index).base for index in own.indices)
                    self._walk.enqueue([self._items.index(own.name), *indices])
            self._seen.now += 1

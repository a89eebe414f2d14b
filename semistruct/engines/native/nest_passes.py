"""The inside and the outside pass over any plan."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

from semistruct.engines.native import call, tables
from semistruct.engines.native.arithmetic import Arithmetic, Operand, Types
from semistruct.engines.native.code import FLOAT64, Value, Variable
from semistruct.engines.native.frame import Frame, Place
from semistruct.engines.native.loops import Loops, Point, may_group, numbers
from semistruct.engines.native.numbers import Fields, where
from semistruct.engines.native.stores import Spread, Store, all_lanes
from semistruct.engines.rules.clauses import Access
from semistruct.engines.rules.linear import names_of
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.schedule import nests
from semistruct.engines.schedule.plans import Item, Plan, Sweep, Term
from semistruct.engines.schedule.sized import Sized


class _Factor(NamedTuple):
    """One that has been read, and in an outside pass, all that it has been handed since."""

    operand: Operand
    cotangent: Variable | None = None


class Inside:
    """A kernel that gives each example's "total", and any ("chart", item) that is asked for."""

    def __init__(
        self, frame: Frame, plan: Plan, arithmetic: Arithmetic, group: int, shared: frozenset[str]
    ) -> None:
        self.frame, self.plan, self.function = frame, plan, frame.function
        self.loops = loops = Loops(frame, plan, group, shared)
        self.arithmetic = arithmetic.bound(
            self.function, loops.of_example(frame.arrays["parameters"])
        )
        self.weights = {
            name: loops.new_copy(name, arithmetic.types(False)) for name in plan.weights
        }
        self.depths = self.depths_for(
            plan, any(("chart", name) in frame.arrays for name in plan.items)
        )
        self.charts = self._new_charts(arithmetic.types(True))

    @classmethod
    def run(
        cls,
        program: Sized,
        arithmetic: Arithmetic,
        batch: int,
        widest: int,
        given: call.Trees,
        wanted: call.Trees,
    ) -> dict[Hashable, Any]:
        """The results for a batch, on vectors of at most `widest` lanes."""
        plan, sizes = program.plan, numbers(program)
        arrays = {key[1]: tree for key, (tree, _) in given.items() if key[0] in ("weight", "table")}  # type: ignore[index]
        shared = frozenset(name for name, tree in arrays.items() if call.batch_of(tree) < batch)
        group = program.group(batch, widest) if may_group(plan, shared) else 1
        width, shared = (group, shared) if group > 1 else (widest, frozenset())
        kernel = call.compiled(cls, (plan, arithmetic, group, shared), width, given, wanted)
        depths = cls.depths_for(plan, any(("chart", name) in wanted for name in plan.items))
        for name, item in plan.items.items():
            row = max(math.prod(program.shape(item)[1:]), 1)
            sizes["kept", name] = depths[name] * row if name in depths else program.cells(item)
        # Each turn of a loop is real in some lane, though not always in the same one.
        sizes["terms"] = max(
            sum(
                program.turns(term.nest) * (width if nests.loops(term.nest) else 1)
                for term in item.terms
            )
            for item in plan.items.values()
        )
        blocks, work = -(-batch // group), program.work // (width // group)
        return tables.run_blocks(kernel, blocks, work, sizes | {"batch": batch}, given, wanted)

    @staticmethod
    def depths_for(plan: Plan, gives_charts: bool) -> dict[str, int]:
        """How many steps are kept of the charts that are not kept whole."""
        return {} if gives_charts else plan.depths

    def _new_charts(self, types: Types) -> dict[str, Store]:
        return {
            n: Store.new(self.frame, types, ("kept", n), self.loops.group) for n in self.plan.items
        }

    def write(self) -> None:
        """Write the whole kernel."""
        self._go_forward()
        self.function.finish()

    def _go_forward(self) -> None:
        loops, zero = self.loops, self.arithmetic.zero(True)
        loops.set_up()
        for name, copy in self.weights.items():
            array = self.frame.arrays["weight", name]
            with loops.entries(copy, array, self.frame.number(("entries", name))) as (entry, place):
                copy.store(entry, self.arithmetic.lift(array.gather(place)), place.mask)
        given = [name for name in self.charts if ("chart", name) in self.frame.arrays]
        for name in (own for own in self.charts if own in (*given, GOAL)):
            with self.function.loop(0, self.frame.number(("cells", name))) as entry:
                self.charts[name].store(Spread(entry), zero, loops.start.mask)
        self._run(self.plan.body, loops.start, self._fill)
        self._give_each("total", self.arithmetic.lower(self._total()))
        for name in given:
            self._give(("chart", name), self.charts[name], ("cells", name), self.arithmetic.charted)

    def _total(self) -> Fields:
        if GOAL not in self.charts:
            return self.arithmetic.zero(True)
        return self.charts[GOAL].load(Spread(self.function.constant(0)), self.loops.start.mask)

    def _give_each(self, name: str, fields: Fields) -> None:
        """A result with one entry for each example."""
        place = Place(self.function.constant(0), self.loops.example, self.loops.has_example)
        self.frame.arrays[name].scatter(place, fields)

    def _give(
        self, name: tuple, store: Store, size: tuple, form: Callable[[Fields], Fields]
    ) -> None:
        array = self.frame.arrays[name]
        with self.loops.entries(store, array, self.frame.number(size)) as (entry, place):
            real = place._replace(mask=place.mask & self.loops.has_example)
            array.scatter(real, form(store.load(entry, place.mask)))

    def _run(
        self,
        body: Sequence[Sweep | Item],
        point: Point,
        at_cell: Callable[[Item, Point], None],
        is_backward: bool = False,
    ) -> None:
        for own in body[:: -1 if is_backward else 1]:
            if isinstance(own, Sweep):
                with self.loops.sweep(own, point, is_backward) as step:
                    self._run(own.body, step, at_cell, is_backward)
            else:
                with self.loops.cells(own, point) as cell:
                    at_cell(own, cell)

    def _variable(self, fields: Fields, point: Point) -> Variable:
        return Variable(*(own.repeated(point.mask.lanes) for own in fields))

    def _address(self, access: Access, point: Point) -> Spread:
        if access.name not in self.plan.items:
            return self.loops.in_array(access.name, access.indices, point)
        item, depth = self.plan.items[access.name], self.depths.get(access.name)
        return self.loops.in_chart(item, access.indices, point, depth)

    def _fill(self, item: Item, cell: Point) -> None:
        total = self._variable(self.arithmetic.zero(True), cell)
        for term in item.terms:
            with self._products(term, cell) as (point, factors):
                before = total.get()
                after = self.arithmetic.sum(
                    [[Operand(before, True)], self._operands(factors)], True
                )
                total.set(after if point.mask is cell.mask else where(point.mask, after, before))
        self._keep(item, cell, total.get())

    def _keep(self, item: Item, cell: Point, partial_sum: Fields) -> None:
        value = self.arithmetic.sum([[Operand(partial_sum, True)]])
        self.charts[item.name].store(self._address(item.own, cell), value, cell.mask)

    def _operands(self, factors: Sequence[_Factor]) -> list[Operand]:
        return [own.operand for own in factors] or [Operand(self.arithmetic.one(), True)]

    @contextmanager
    def _products(
        self, term: Term, point: Point, hands_down: bool = False
    ) -> Iterator[tuple[Point, list[_Factor]]]:
        """A term's loops. Each factor is read as soon as its indices are known."""
        waiting, factors = [*term.clause.antecedents, *term.clause.weights], []
        with ExitStack() as scopes:
            for level in term.nest:
                point = scopes.enter_context(self.loops.level(level, point))
                is_ready = [names_of(own.indices) <= point.at.keys() for own in waiting]
                for access in (own for own, ready in zip(waiting, is_ready, strict=True) if ready):
                    factors.append(scopes.enter_context(self._factor(access, point, hands_down)))
                waiting = [own for own, ready in zip(waiting, is_ready, strict=True) if not ready]
            yield point, factors

    @contextmanager
    def _factor(self, access: Access, point: Point, hands_down: bool) -> Iterator[_Factor]:
        is_item = access.name in self.charts
        store = (self.charts if is_item else self.weights)[access.name]
        yield _Factor(Operand(store.load(self._address(access, point), point.mask), is_item))


class Outside(Inside):
    """It also gives each ("gradient", name), and the "gradient" of the semiring's parameters."""

    def __init__(
        self, frame: Frame, plan: Plan, arithmetic: Arithmetic, group: int, shared: frozenset[str]
    ) -> None:
        super().__init__(frame, plan, arithmetic, group, shared)
        # Many terms may share an entry of a weight, so it is summed in doubles.
        doubles = (FLOAT64,) * len(arithmetic.cotangent_types(False))
        self._cotangents = self._new_charts(arithmetic.cotangent_types(True))
        self._cotangents |= {
            name: self.loops.new_copy(name, doubles, True) for name in plan.weights
        }
        if arithmetic.has_shares:
            self._partial_sums = self._new_charts(arithmetic.types(True))
        else:
            kinds = arithmetic.types(True), arithmetic.types(True), arithmetic.cotangent_types(True)
            self._stack = [Store.new(frame, own, "terms", frame.width) for own in kinds]
        zero = self.function.constant(0, FLOAT64).repeated(frame.width)
        self._of_parameters = Variable(*[zero] * len(frame.arrays["gradient"].fields))

    @staticmethod
    def depths_for(plan: Plan, gives_charts: bool) -> dict[str, int]:
        """None, since all are read on the way back."""
        return {}

    def _keep(self, item: Item, cell: Point, partial_sum: Fields) -> None:
        super()._keep(item, cell, partial_sum)
        if self.arithmetic.has_shares:
            self._partial_sums[item.name].store(
                self._address(item.own, cell), partial_sum, cell.mask
            )

    def write(self) -> None:
        """Write the whole kernel."""
        self._go_forward()
        for store in self._cotangents.values():
            store.fill()
        start, given = self.loops.start, self.loops.of_example(self.frame.arrays["cotangent"])
        seed = self.arithmetic.seed(self._total(), given)
        self._cotangents[GOAL].store(Spread(self.function.constant(0)), seed, start.mask)
        self._run(self.plan.body, start, self._hand_down, is_backward=True)
        for name in self.weights:
            self._give(("gradient", name), self._cotangents[name], ("entries", name), tuple)
        sums = self._of_parameters.get()
        is_grouped = self.loops.group > 1
        self._give_each(
            "gradient", sums if is_grouped else (*(s.folded(Value.__add__) for s in sums),)
        )
        self.function.finish()

    def _hand_down(self, item: Item, cell: Point) -> None:
        address = self._address(item.own, cell)
        cotangent = self._cotangents[item.name].load(address, cell.mask)
        if not cotangent:
            return
        is_used = cell.mask & _any([own.differs(0.0) for own in cotangent])
        with self.function.when(is_used.reduced("or")):
            cell = Point(cell.at, is_used if is_used.lanes else cell.mask)
            if not self.arithmetic.has_shares:
                return self._by_partial_sums(item, cell, cotangent)
            total = self._partial_sums[item.name].load(address, cell.mask)
            share = self.arithmetic.shares(total, cotangent)
            for term in item.terms:
                with self._products(term, cell, hands_down=True) as (point, factors):
                    self._add(factors, share(self._operands(factors)), point)

    def _by_partial_sums(self, item: Item, cell: Point, cotangent: Fields) -> None:
        """Note each product and the sum before it, go back through those, and hand each its own."""
        arithmetic, (sums, products, cotangents) = self.arithmetic, self._stack
        count, total = (
            Variable(self.function.constant(0)),
            self._variable(arithmetic.zero(True), cell),
        )
        every = all_lanes(self.function, self.frame.width)

        def advance() -> Spread:
            (place,) = count.get()
            count.set([place + 1])
            return Spread(place)

        def load(store: Store, place: Spread) -> Fields:
            return tuple(
                own if cell.mask.lanes else own.lane(0) for own in store.load(place, every)
            )

        for term in item.terms:
            with self._products(term, cell) as (point, factors), self._if_real(point):
                product = arithmetic.sum([self._operands(factors)], True)
                pair = total.get(), where(point.mask, product, arithmetic.zero(True))
                place = advance()
                for store, fields in zip((sums, products), pair, strict=True):
                    store.store(place, fields, every)
                total.set(arithmetic.sum([[Operand(own, True)] for own in pair], True))
        remaining = self._variable(cotangent, cell)
        with self.function.loop(count.get()[0] - 1, -1, -1) as number:
            pairs = [[Operand(load(store, Spread(number)), True)] for store in (sums, products)]
            ((earlier,), (own,)), of_parameters = arithmetic.pull_back(pairs, remaining.get())
            remaining.set(earlier)
            cotangents.store(Spread(number), own, every)
            self._add_to_parameters(of_parameters, cell)
        count.set([0])
        for term in item.terms:
            with (
                self._products(term, cell, hands_down=True) as (point, factors),
                self._if_real(point),
            ):
                own = load(cotangents, advance())
                (found,), of_parameters = arithmetic.pull_back([self._operands(factors)], own)
                self._add(factors, found, point)
                self._add_to_parameters(of_parameters, point)

    def _if_real(self, point: Point) -> AbstractContextManager[None]:
        return self.function.when(point.mask.reduced("or"))

    def _add(self, factors: Sequence[_Factor], cotangents: Sequence[Fields], point: Point) -> None:
        # A product with no factors has the semiring's one as its operand.
        for (_, total), new in zip(factors, cotangents, strict=False):
            assert total is not None
            old = total.get()
            total.set(where(point.mask, tuple(map(Value.__add__, old, new)), old))

    def _add_to_parameters(self, cotangent: Fields, point: Point) -> None:
        mask = point.mask if point.mask.lanes else self.function.iota(self.frame.width).equals(0)
        old = self._of_parameters.get()
        new = (own + added.to(FLOAT64) for own, added in zip(old, cotangent, strict=True))
        self._of_parameters.set(where(mask, tuple(new), old))

    @contextmanager
    def _factor(self, access: Access, point: Point, hands_down: bool) -> Iterator[_Factor]:
        with super()._factor(access, point, hands_down) as factor:
            if not hands_down:
                yield factor
                return
            types = self.arithmetic.cotangent_types(factor.operand.is_item)
            total = self._variable(tuple(self.function.constant(0, own) for own in types), point)
            yield factor._replace(cotangent=total)
            address = self._address(access, point)
            self._cotangents[access.name].store(address, total.get(), point.mask, Value.__add__)


def _any(conditions: Sequence[Value]) -> Value:
    return conditions[0] if len(conditions) == 1 else conditions[0] | _any(conditions[1:])

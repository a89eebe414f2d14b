"""The inside pass: for each step, for each vector of its cells, each statement in turn."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from semistruct.engines.native.arithmetic import Arithmetic, Fields, Operand
from semistruct.engines.native.cells import Block, Cells
from semistruct.engines.native.code import Value, Variable
from semistruct.engines.native.frame import Cell, Frame
from semistruct.engines.native.numbers import where
from semistruct.engines.native.weights import Weights
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import SPLIT
from semistruct.engines.schedule import layout
from semistruct.engines.schedule.statements import RESULT, Product, Schedule, Statement

# A sum takes this many terms at a time, so that it is rescaled less often.
CHUNK = 4


class Inside:
    """A kernel that gives each example's "total". Other passes extend it.

    Its phases are one to set up, one for each turn of its `Tiles`, and one to finish.
    """

    # How many times it goes over the steps.
    sweeps = 1

    def __init__(self, frame: Frame, schedule: Schedule, arithmetic: Arithmetic) -> None:
        self.frame, self.schedule, self.function = frame, schedule, frame.function
        self.block = Block(frame, schedule)
        parameters = frame.arrays["parameters"].gather(self.block.examples)
        self.arithmetic = arithmetic.bound(self.function, parameters)
        self.weights = Weights(self.block, self.arithmetic)
        self.charts = {
            item: frame.new_chart(
                ("item", item), arithmetic.types(True), labels, depth=self._depth(item)
            )
            for item, labels in schedule.items.items()
        }

    def _depth(self, item: str) -> int | None:
        reads = [factor for factor in self.schedule.factors() if factor.name == item]
        return layout.depth_for(self.schedule, reads)

    def write(self) -> None:
        """Write the whole kernel."""
        task, turns = self.frame.task, self.frame.number(("tiles", "turns"))
        with self.function.when(task.first.equals(0) & task.part.equals(0)):
            self._set_up()
        with self.block.sweep(task.first - 1, task.stop - 1) as cells:
            self._fill(cells)
        self._go_back(task.first - 1 - turns, task.stop - 1 - turns)
        with self.function.when((task.stop > 1 + turns * self.sweeps) & task.part.equals(0)):
            self._finish()
        self.function.finish()

    def _set_up(self) -> None:
        self.weights.stage()

    def _go_back(self, first: Value, stop: Value) -> None:
        """Any phases of a second sweep, counted from its start."""

    def _finish(self) -> None:
        """The last phase."""

    def _fill(self, cells: Cells) -> None:
        for statement in self.schedule.statements:
            self._compute(statement, cells)
        with self._at_goal(cells) as goals:
            for statement in self.schedule.final:
                self._compute(statement, goals)
            total = self.arithmetic.lower(self._own(RESULT, goals))
            array = self.frame.arrays["total"]
            array.scatter(goals.in_array(array, [], []), total)

    @contextmanager
    def _at_goal(self, cells: Cells) -> Iterator[Cells]:
        is_goal = cells.is_goal
        with self.function.when(is_goal.reduced("or")):
            yield cells.only(is_goal)

    def _compute(self, statement: Statement, outer: Cells) -> None:
        with outer.over(statement.labels, statement.extents) as cells:
            total = self._zeros()
            if statement.summed:
                self._reduce(statement, cells, total)
            else:
                for products in self._cases(statement, cells):
                    total.set(self._add_up(statement, products, cells))
            self._keep(statement, cells, total.get())

    def _add_up(self, statement: Statement, products: Sequence[Product], cells: Cells) -> Fields:
        return self.arithmetic.sum([self._factors(statement, own, cells) for own in products])

    def _keep(self, statement: Statement, cells: Cells, value: Fields) -> None:
        self.charts[statement.item].store(self._cell(statement, cells), value)
        if not statement.labels:
            self.function.known["computed", statement.item] = value

    def _cell(self, statement: Statement, cells: Cells) -> Cell:
        labels = [*map(Index, statement.labels)]
        label, _ = cells.label(labels, self.schedule.items[statement.item])
        return Cell(cells.step, label, cells.along)

    def _own(self, item: str, cells: Cells) -> Fields:
        """An item with no labels, at these cells."""
        known = self.function.known.get(("computed", item))
        return known or self.charts[item].load(Cell(cells.step, 0, cells.along))

    def _zeros(self) -> Variable:
        return Variable(*(own.repeated(self.frame.width) for own in self.arithmetic.zero(True)))

    def _cases(self, statement: Statement, cells: Cells) -> Iterator[Sequence[Product]]:
        """A branch for the first steps and one for the rest, each with its own products."""
        if not (peeled := statement.peeled_steps):
            yield statement.products
            return
        early, late = statement.during(0, peeled - 1), statement.during(peeled, float("inf"))
        for products, is_due in (early, cells.step < peeled), (late, cells.step >= peeled):
            if products:
                with self.function.when(is_due):
                    yield products

    # Reading.

    def _factors(self, statement: Statement, product: Product, cells: Cells) -> list[Operand]:
        """The values of a product's factors. The first is zero where the guards fail."""
        found = [self._read(statement, factor, cells) for factor in product.factors]
        first, *rest = found or [Operand(self.arithmetic.one(), True)]
        return [self._masked(cells.hold(product.guards), first), *rest]

    def _masked(self, mask: Value, operand: Operand) -> Operand:
        zero = self.arithmetic.zero(operand.is_item)
        return operand._replace(fields=where(mask, operand.fields, zero))

    def _read(self, statement: Statement, factor: Factor, cells: Cells) -> Operand:
        key = "read", factor, *(cells.at[variable].base.name for variable in factor.variables)
        if key not in self.function.known:
            self.function.known[key] = self._fetch(statement, factor, cells)
        return self.function.known[key]

    def _fetch(self, statement: Statement, factor: Factor, cells: Cells) -> Operand:
        if factor.name not in self.charts:
            return Operand(self.weights.read(factor, cells), False)
        if factor.indices == tuple(map(Index, self.schedule.positions)):
            return Operand(self._own(factor.name, cells), True)
        cell, fits, exists = self._locate(statement, factor, cells)
        return self._masked(fits & exists, Operand(self.charts[factor.name].load(cell), True))

    def _locate(
        self, statement: Statement, item: Factor, cells: Cells
    ) -> tuple[Cell, Value, Value]:
        order = [*self.schedule.items]
        return cells.in_chart(item, order.index(item.name) < order.index(statement.item))

    # Sums over a label or a split.

    @contextmanager
    def _terms(self, statement: Statement, cells: Cells) -> Iterator[tuple[Value, Value]]:
        """A branch for a sum that has terms here: its variable's first value, and their count."""
        first, count = cells.step.like(0), self.frame.size(statement.extents[str(statement.summed)])
        if statement.summed == SPLIT:
            first, count = first + statement.insets[0], cells.step + (1 - sum(statement.insets))
        is_due, (earliest, latest) = count > 0, statement.products[0].steps
        if earliest > 0:
            is_due &= cells.step >= int(earliest)
        if latest < float("inf"):
            is_due &= cells.step <= int(latest)
        with self.function.when(is_due):
            yield first, count

    def _term(self, statement: Statement, cells: Cells, value: Value) -> Cells:
        # LLVM would step a pointer for each field of each factor, and run out of registers.
        variable = str(statement.summed)
        return cells.with_value(variable, value.opaque(), statement.extents[variable])

    def _chunk(
        self, statement: Statement, cells: Cells, start: Value, count: Value | None = None
    ) -> tuple[list[Cells], list[list[Operand]]]:
        """`CHUNK` terms and their factors. If only `count` are real, the others are zero."""
        terms, products = [], []
        for number in range(CHUNK):
            is_real = count > number if count is not None and number else cells.hold([])
            terms.append(self._term(statement, cells, is_real.where(start + number, start)))
            first, *rest = self._factors(statement, statement.products[0], terms[-1])
            products.append([self._masked(is_real, first), *rest])
            terms[-1] = terms[-1].only(is_real & cells.is_real)
        return terms, products

    def _reduce(self, statement: Statement, cells: Cells, total: Variable) -> None:
        with self._terms(statement, cells) as (first, count):
            self._fold(statement, cells, total, first, count, first + count)

    def _fold(
        self,
        statement: Statement,
        cells: Cells,
        total: Variable,
        first: Value,
        count: Value,
        stop: Value,
        note: Callable[[Value, Fields], None] = lambda *_: None,
    ) -> None:
        """Add up the chunks that start before `stop`. The first one takes the odd terms."""
        odd = odd_terms(count)
        total.set(self.arithmetic.sum(self._chunk(statement, cells, first, odd)[1], True))
        note(first + odd, total.get())
        with self.function.loop(first + odd, stop, CHUNK) as start:
            _, products = self._chunk(statement, cells, start)
            total.set(self.arithmetic.sum([*products, [Operand(total.get(), True)]], True))
            note(start + CHUNK, total.get())


def odd_terms(count: Value) -> Value:
    """How many terms the first chunk has, so that all the others are full."""
    return ((count - 1) & (CHUNK - 1)) + 1


class Charts(Inside):
    """A kernel that also gives ("chart", item) for each of some items."""

    def _set_up(self) -> None:
        super()._set_up()
        zero = self.arithmetic.charted(self.arithmetic.zero(True))
        for item, extents in self.schedule.signature.items.items():
            if (array := self.frame.arrays.get(("chart", item))) is not None:
                count = self.frame.count(extents)
                with self.function.loop(self.block.first * count, self.block.stop * count) as entry:
                    array.set_entry(entry, tuple(own.lane(0) for own in zero))

    def _keep(self, statement: Statement, cells: Cells, value: Fields) -> None:
        super()._keep(statement, cells, value)
        if (array := self.frame.arrays.get(("chart", statement.item))) is not None:
            indices = [*map(Index, (*self.schedule.positions, *statement.labels))]
            place = cells.in_array(array, indices, self.schedule.signature.items[statement.item])
            array.scatter(place, self.arithmetic.charted(value))

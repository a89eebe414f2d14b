"""The outside pass: the schedule reversed, with each cell handing its cotangent to its factors.

Each way of reading an item has a chart of cotangents to itself. So spans that share neither end
never add to the same entry, and threads can share a chart.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

from semistruct.engines.native.arithmetic import Arithmetic, Fields, Operand
from semistruct.engines.native.cells import Cells
from semistruct.engines.native.code import Value, Variable
from semistruct.engines.native.frame import Cell, Chart, Frame
from semistruct.engines.native.inside import CHUNK, Inside, odd_terms
from semistruct.engines.native.numbers import where
from semistruct.engines.native.weights import Gradients
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.schedule import layout
from semistruct.engines.schedule.statements import RESULT, Product, Schedule, Statement


class Outside(Inside):
    """A kernel that gives the total and its `Gradients`, from any "cotangent" of the total."""

    sweeps = 2

    def __init__(self, frame: Frame, schedule: Schedule, arithmetic: Arithmetic) -> None:
        super().__init__(frame, schedule, arithmetic)
        self.gradients, types = Gradients(self.weights), arithmetic.cotangent_types(True)
        self._cotangents = defaultdict[str, dict[tuple[Index, ...], Chart]](dict)
        reads = {(f.name, self._way(f)): f for f in schedule.factors() if f.name in self.charts}
        for (item, way), read in reads.items():
            labels, depth = schedule.items[item], layout.depth_for(schedule, [read])
            chart = frame.new_chart(("cotangent", item, way), types, labels, depth=depth)
            self._cotangents[item][way] = chart
        if not arithmetic.has_shares:
            # A label for each chunk of the longest sum, and a vector for each thread.
            longest = tuple(i for s in schedule.all if s.summed for i in s.extents[s.summed])
            labels = ((Index("", 1), *(index.plus(CHUNK + 1) for index in longest)),)
            self._partial_sums = frame.new_chart("sums", arithmetic.types(True), labels, depth=1)

    def _way(self, read: Factor) -> tuple[Index, ...]:
        return read.indices[: len(self.schedule.positions)]

    def _depth(self, item: str) -> int | None:
        """The final statements run again on the way back, and so need no more than a row."""
        return 1 if any(statement.item == item for statement in self.schedule.final) else None

    def _set_up(self) -> None:
        super()._set_up()
        self.gradients.clear()
        for charts in self._cotangents.values():
            for chart in charts.values():
                chart.fill(self.arithmetic.no_cotangent)

    def _finish(self) -> None:
        self.gradients.finish()

    def _go_back(self, first: Value, stop: Value) -> None:
        with self.block.sweep(first, stop, is_backward=True) as cells:
            with self._at_goal(cells) as goals:
                for statement in self.schedule.final:
                    self._compute(statement, goals)
                for statement in reversed(self.schedule.final):
                    self._hand_down(statement, goals)
            for statement in reversed(self.schedule.statements):
                self._hand_down(statement, cells)

    def _hand_down(self, statement: Statement, outer: Cells) -> None:
        with outer.over(statement.labels, statement.extents) as cells:
            cotangent = self._collect(statement, cells)
            if statement.summed:
                with self._terms(statement, cells) as terms:
                    by = self._by_shares if self.arithmetic.has_shares else self._by_partial_sums
                    by(statement, cells, cotangent, *terms)
            else:
                for products in self._cases(statement, cells):
                    self._at_once(statement, products, cells, cotangent)

    def _at_once(
        self, statement: Statement, products: Sequence[Product], cells: Cells, cotangent: Fields
    ) -> None:
        """Go back through a few products. A factor that several have is handed one sum."""
        operands = [self._factors(statement, product, cells) for product in products]
        found = self._pull_back(cells, operands, cotangent)
        by_factor = defaultdict[Factor, list[Fields]](list)
        for product, own in zip(products, found, strict=True):
            applies = cells.hold(product.guards)
            # A product with no factors has the semiring's one as its operand.
            for factor, fields in zip(product.factors, own, strict=False):
                by_factor[factor].append(where(applies, fields, self._nothing()))
        for factor, terms in by_factor.items():
            self._give(statement, factor, cells, self._total(terms))

    def _collect(self, statement: Statement, cells: Cells) -> Fields:
        """All that these cells have been handed. Their rows are then free for earlier steps."""
        if statement.item == RESULT:
            given = self.frame.arrays["cotangent"].gather(self.block.examples)
            return self.arithmetic.seed(self._own(RESULT, cells), given)
        terms, cell = [], self._cell(statement, cells)
        for chart in self._cotangents[statement.item].values():
            terms.append(chart.load(cell))
            if chart.storage.depth is not None:
                chart.store(cell, self._nothing())
        return self._total(terms or [self._nothing()])

    def _pull_back(
        self, cells: Cells, products: Sequence[Sequence[Operand]], cotangent: Fields
    ) -> list[list[Fields]]:
        of_factors, of_parameters = self.arithmetic.pull_back(products, cotangent)
        self.gradients.add_to_parameters(cells, of_parameters)
        return of_factors

    def _give(self, statement: Statement, factor: Factor, cells: Cells, cotangent: Fields) -> None:
        if factor.name not in self.charts:
            self.gradients.add(factor, cells, cotangent)
            return
        cell, fits, exists = self._locate(statement, factor, cells)
        with self.function.when(fits):
            chart = self._cotangents[factor.name][self._way(factor)]
            chart.add(cell, cotangent, cells.is_real & exists, self.arithmetic.accumulated)

    def _give_all(self, statement: Statement, term: Cells, cotangents: Sequence[Fields]) -> None:
        for factor, cotangent in zip(statement.products[0].factors, cotangents, strict=True):
            self._give(statement, factor, term, cotangent)

    def _by_shares(
        self, statement: Statement, cells: Cells, cotangent: Fields, first: Value, count: Value
    ) -> None:
        total = self.charts[statement.item].load(self._cell(statement, cells))
        share = self.arithmetic.shares(total, cotangent)
        with self.function.loop(first, first + count) as value:
            term = self._term(statement, cells, value)
            factors = self._factors(statement, statement.products[0], term)
            self._give_all(statement, term, share(factors))

    def _by_partial_sums(
        self, statement: Statement, cells: Cells, cotangent: Fields, first: Value, count: Value
    ) -> None:
        """Take the sum again, noting what each chunk is added to, and go back through it."""

        def before(start: Value) -> Cell:
            chunks = (start - first + (CHUNK - 1)) // CHUNK
            return Cell(0, chunks, self.frame.task.part * self.frame.width)

        def note(start: Value, total: Fields) -> None:
            self._partial_sums.store(before(start), total)

        odd, last = odd_terms(count), first + count - CHUNK
        with self.function.when(count > CHUNK):
            self._fold(statement, cells, self._zeros(), first, count, last, note)
        remaining = Variable(*(own.repeated(self.frame.width) for own in cotangent))
        with self.function.loop(last, first, -CHUNK) as start:
            terms, products = self._chunk(statement, cells, start)
            products.append([Operand(self._partial_sums.load(before(start)), True)])
            *found, (earlier,) = self._pull_back(cells, products, remaining.get())
            remaining.set(earlier)
            for pair in zip(terms, found, strict=True):
                self._give_all(statement, *pair)
        terms, products = self._chunk(statement, cells, first, odd)
        for pair in zip(terms, self._pull_back(cells, products, remaining.get()), strict=True):
            self._give_all(statement, *pair)

    def _nothing(self) -> Fields:
        types, number = self.arithmetic.cotangent_types(True), self.arithmetic.no_cotangent
        return tuple(self.function.constant(number, dtype) for dtype in types)

    def _total(self, terms: Sequence[Fields]) -> Fields:
        return tuple(reduce(self.arithmetic.accumulated, own) for own in zip(*terms, strict=True))

"""Reading weights from the caller's arrays, and adding up their gradients."""

from collections.abc import Iterator
from contextlib import contextmanager

from semistruct.engines.native.arithmetic import Arithmetic, Fields, Types
from semistruct.engines.native.cells import Affine, Block, Cells
from semistruct.engines.native.code import FLOAT64, INT64, Value
from semistruct.engines.native.frame import Array, Cell, Chart, Place
from semistruct.engines.native.numbers import where
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.schedule.statements import Staged


class Weights:
    """The weights of a block, as ("weight", name). One that is `Staged` is lifted only once."""

    def __init__(self, block: Block, arithmetic: Arithmetic) -> None:
        self.block, self.arithmetic = block, arithmetic
        self.frame, self.schedule, self.function = block.frame, block.schedule, block.function
        types = arithmetic.types(False)
        self._copies = {name: self.new_chart("copy", name, types) for name in self.schedule.staged}

    def new_chart(self, role: str, name: str, types: Types) -> Chart:
        """One that is laid out as a staged weight is."""
        staged, front = self.schedule.staged[name], self.schedule.front
        storage: dict[str, object] = {"depth": 1, "across": None}
        if staged.position == front.other:
            storage |= {"across": "others"} if front.slope else {"depth": None}
        elif staged.position:
            storage["across"] = "lanes"
        return self.frame.new_chart((role, name), types, staged.extents, **storage)

    def stage(self) -> None:
        """Copy the staged weights."""
        for name, copy in self._copies.items():
            with self.entries(name) as (cells, cell):
                copy.store(cell, self._fetch(self.schedule.staged[name].weight, cells))

    @contextmanager
    def entries(self, name: str) -> Iterator[tuple[Cells, Cell]]:
        """A loop over a staged weight: cells that stand at its entries, and where those lie."""
        staged, front = self.schedule.staged[name], self.schedule.front
        zero = self.function.constant(0)
        count = self.frame.number("others" if staged.position == front.other else "lanes")
        is_across = staged.position and (staged.position != front.other or front.slope)
        stop = count << self.block.log_group if is_across else count if staged.position else 1
        with self.function.loop(0, stop, self.frame.width if is_across else 1) as place:
            at = Affine(zero, 1) if is_across else Affine(place)
            if staged.position == front.other and front.slope > 0:
                at = Affine(count - 1, -1)  # A later lane is at an earlier position.
            along, step = (place, zero) if is_across else (zero, place)
            outer = self.block.cells(along, {str(staged.position): at})
            extents = dict(zip(staged.labels, staged.extents, strict=True))
            with outer.over(staged.labels, extents) as cells:
                yield cells, Cell(step, self._label(staged, cells), along)

    def _label(self, staged: Staged, cells: Cells) -> Value:
        return cells.label([*map(Index, staged.labels)], staged.extents)[0]

    def cell(self, name: str, cells: Cells) -> Cell:
        """Where the entries of a staged weight are kept that some cells read."""
        staged, front = self.schedule.staged[name], self.schedule.front
        label = self._label(staged, cells)
        if staged.position != front.other:
            return Cell(0, label, cells.along if staged.position else 0)
        if not front.slope:
            return Cell(cells.step, label, 0)
        shift = cells.step if front.slope < 0 else self.frame.number("others") - 1 - cells.step
        return Cell(0, label, cells.along + (shift << self.block.log_group))

    def read(self, weight: Factor, cells: Cells) -> Fields:
        """Its lifted entries, which are zero outside its axes."""
        if weight.name in self._copies:
            return self._copies[weight.name].load(self.cell(weight.name, cells))
        return self._fetch(weight, cells)

    def _fetch(self, weight: Factor, cells: Cells) -> Fields:
        is_lookup = ("columns", weight.name) in self.frame.arrays
        array = self.frame.arrays["weight", weight.name]
        place = (self._looked_up if is_lookup else self.place)(array, weight, cells)
        lifted = self.arithmetic.lift(array.gather(place))
        return where(place.mask, lifted, self.arithmetic.zero(False))

    def place(self, array: Array, weight: Factor, cells: Cells) -> Place:
        """Where its entries are in an array of its shape."""
        axes = self.schedule.signature.weights[weight.name]
        return cells.in_array(array, weight.indices, [(axis,) for axis in axes])

    def _looked_up(self, array: Array, weight: Factor, cells: Cells) -> Place:
        """`table[row, columns[column]]`. An entry of `columns` that is out of range is zero."""
        (row, column), axes = weight.indices, self.schedule.signature.weights[weight.name]
        columns = self.frame.arrays["columns", weight.name]
        among = cells.in_array(columns, [column], [axes[1:]])
        chosen = columns.gather(among)[0].to(INT64)
        start, spread, mask = cells.in_array(array, [row], [axes[:1]])
        count = self.frame.number(("choices", weight.name))
        mask &= among.mask & chosen.is_index_of(count)
        return Place(start * count, spread * count + chosen, mask)


class Gradients:
    """Each ("gradient", name) that is asked for, and the "gradient" of the parameters.

    An entry that many cells share is summed in doubles, so that it does not drift.
    """

    def __init__(self, weights: Weights) -> None:
        self.weights, self.frame, self.schedule = weights, weights.frame, weights.schedule
        self._combine = weights.arithmetic.accumulated
        doubles = (FLOAT64,) * len(weights.arithmetic.cotangent_types(False))
        self._sums = {
            name: weights.new_chart("gradient", name, doubles)
            for name, staged in self.schedule.staged.items()
            if ("gradient", staged.weight.name) in self.frame.arrays
        }
        doubles = (FLOAT64,) * len(self.frame.arrays["gradient"].fields)
        self._of_parameters = self.frame.new_chart("gradient", doubles, depth=1, across=None)

    def clear(self) -> None:
        """Start them all with no cotangent."""
        block, nothing = self.weights.block, self.weights.arithmetic.no_cotangent
        for name, axes in self.schedule.signature.weights.items():
            if (array := self.frame.arrays.get(("gradient", name))) is not None:
                count = self.frame.count([(axis,) for axis in axes])
                array.fill(block.first * count, block.stop * count, nothing)
        self.frame.arrays["gradient"].fill(block.first, block.stop, nothing)
        for chart in (*self._sums.values(), self._of_parameters):
            chart.fill(nothing)

    def add(self, weight: Factor, cells: Cells, cotangent: Fields) -> None:
        """Add to the entries that some cells read."""
        if weight.name in self._sums:
            cell = self.weights.cell(weight.name, cells)
            self._sums[weight.name].add(cell, cotangent, cells.is_real, self._combine)
        elif (array := self.frame.arrays.get(("gradient", weight.name))) is not None:
            array.scatter(self.weights.place(array, weight, cells), cotangent, self._combine)

    def add_to_parameters(self, cells: Cells, cotangent: Fields) -> None:
        """Add to those of the semiring's own arrays."""
        self._of_parameters.add(Cell(0, 0, 0), cotangent, cells.is_real, self._combine)

    def finish(self) -> None:
        """Move the sums to the caller's arrays."""
        for name, sums in self._sums.items():
            weight = self.schedule.staged[name].weight
            with self.weights.entries(name) as (cells, cell):
                array = self.frame.arrays["gradient", weight.name]
                array.scatter(
                    self.weights.place(array, weight, cells), sums.load(cell), self._combine
                )
        own = self._of_parameters.load(Cell(0, 0, 0))
        self.frame.arrays["gradient"].scatter(self.weights.block.examples, own, self._combine)

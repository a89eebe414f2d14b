"""Loop nests as code, for a group of examples or for one.

A group's examples are the lanes of every vector. One example's vectors run along the innermost loop
over an item's cells. Where lanes differ in a loop's bounds, it covers them all under a mask.
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce
from typing import NamedTuple

from semistruct.engines.native.code import INT32, INT64, Value
from semistruct.engines.native.frame import Array, Frame, Place
from semistruct.engines.native.numbers import Fields
from semistruct.engines.native.stores import Spread, Store, all_lanes, floor_divided
from semistruct.engines.rules.clauses import Lookup
from semistruct.engines.rules.linear import Linear
from semistruct.engines.schedule import nests
from semistruct.engines.schedule.nests import Bucket, Let, Level, Loop
from semistruct.engines.schedule.plans import Item, Plan, Sweep
from semistruct.engines.schedule.sized import Sized


class Point(NamedTuple):
    """The variables' values, and the lanes in which they are real. With no lanes, it is real."""

    at: Mapping[str, Spread]
    mask: Value

    def value(self, linear: Linear) -> Spread:
        """That of a sum."""
        found = linear.at(self.at)
        return Spread(self.mask.function.constant(found)) if isinstance(found, int) else found

    def with_value(self, variable: str, value: Spread) -> "Point":
        """Inside a loop."""
        return Point({**self.at, variable: value}, self.mask)


def _inverses(plan: Plan) -> list[tuple[str, tuple[bool, ...]]]:
    """Each table that some bucket searches, and along which of its axes."""
    found = (own for term in plan.terms for own in nests.buckets(term.nest))
    return [*dict.fromkeys((b.lookup.table, tuple(map(bool, b.variables))) for b in found)]


def numbers(program: Sized) -> dict[Hashable, int]:
    """The sizes that `Loops` and its users ask for."""
    known = program.plan.rules.vocabulary
    found: dict[Hashable, int] = {("size", name): own for name, own in program.symbols.items()}
    for name in (*known.weights, *known.tables):
        shape = program.weight_shape(name)
        found |= {("shape", name, axis): size for axis, size in enumerate(shape)}
        found["entries", name] = math.prod(shape)
    found |= {("range", name): program.size(table.size) for name, table in known.tables.items()}
    for name, searched in _inverses(program.plan):
        axes = zip(program.weight_shape(name), searched, strict=True)
        found["keys", name, searched] = 2 + found["range", name] * math.prod(
            n for n, s in axes if not s
        )
    for name, item in program.plan.items.items():
        found |= {("axis", name, axis): size for axis, size in enumerate(program.shape(item))}
        found["cells", name] = program.cells(item)
    return found


class Loops:
    """It reads each ("length", name) and ("table", name). A group has one copy of each `shared`."""

    def __init__(self, frame: Frame, plan: Plan, group: int, shared: frozenset[str]) -> None:
        self.frame, self.plan, self.function = frame, plan, frame.function
        self.group, self.shared, known = group, shared, plan.rules.vocabulary
        # A lane that has no example repeats the last one.
        self.first = frame.task.block * group
        lanes = self.function.iota(frame.width, INT64) * int(group > 1) + self.first
        self.has_example = lanes < frame.number("batch")
        self.example = lanes.min(frame.number("batch") - 1)
        at = {name: Spread(frame.number(("size", name))) for name in plan.rules.sizes}
        self.start = Point(at, all_lanes(self.function, group * (group > 1)))
        for name in known.lengths:
            (length,) = self.of_example(frame.arrays["length", name])
            at[name] = Spread.of(length.max(0).min(frame.number(("size", f"#{name}")).to(INT32)))
        self._tables = {name: self.new_copy(name, (INT32,)) for name in known.tables}
        self._inverses = {
            own: [
                Store.new(frame, (INT32,), size, 1)
                for size in (("keys", *own), ("entries", own[0]))
            ]
            for own in _inverses(plan)
        }

    def of_example(self, array: Array) -> Fields:
        """The one entry that each example has."""
        if self.group == 1:
            return array.entry(array.own_example(self.first)) if array.fields else ()
        if not array.fields:
            return ()
        return array.gather(
            Place(self.first.like(0), array.own_example(self.example), self.start.mask)
        )

    # Copies of the caller's arrays.

    def new_copy(self, name: str, types: Sequence, is_apart: bool = False) -> Store:
        """Room for an array. If examples share it, so do they its copy, unless that `is_apart`."""
        group = 1 if name in self.shared and not is_apart else self.group
        return Store.new(self.frame, tuple(types), ("entries", name), group)

    @contextmanager
    def entries(self, copy: Store, array: Array, count: Value) -> Iterator[tuple[Spread, Place]]:
        """A loop over a copy's entries, with their places in one of the caller's arrays."""
        width = self.frame.width
        if copy.group > 1:
            spread = array.own_example(self.example) * count
            with self.function.loop(0, count) as entry:
                yield Spread(entry), Place(entry, spread, self.start.mask)
            return
        first, lanes = array.own_example(self.first) * count, self.function.iota(width, INT64)
        with self.function.loop(0, count, width) as entry:
            yield Spread(entry, 1), Place(first + entry, lanes, lanes < count - entry)

    def set_up(self) -> None:
        """Copy the tables, with -1 for an entry that is out of range, and sort those of buckets."""
        for name, copy in self._tables.items():
            array, size = self.frame.arrays["table", name], self.frame.number(("range", name))
            with self.entries(copy, array, self.frame.number(("entries", name))) as (entry, place):
                (value,) = array.gather(place)
                copy.store(entry, (value.is_index_of(size.to(INT32)).where(value, -1),), place.mask)
        for (name, searched), stores in self._inverses.items():
            self._sort(name, searched, *stores)

    def _sort(self, name: str, searched: tuple[bool, ...], starts: Store, order: Store) -> None:
        """A counting sort, after which a key's entries lie from its start up to the next one's."""
        function, real = self.function, all_lanes(self.function, 0)
        starts.fill()
        for is_placing in False, True:
            with function.loop(0, self.frame.number(("entries", name))) as entry:
                value = self._tables[name].load(Spread(entry), real)[0].to(INT64)
                with function.when(value >= 0):
                    key = self._key(name, searched, self._unravelled(name, entry), value)
                    at = Spread(key + (1 if is_placing else 2))
                    (count,) = starts.load(at, real)
                    starts.store(at, (count + 1,), real)
                    if is_placing:
                        order.store(Spread.of(count), (entry,), real)
            if not is_placing:
                with function.loop(1, self.frame.number(("keys", name, searched))) as key:
                    starts.store(
                        Spread(key), starts.load(Spread(key - 1), real), real, Value.__add__
                    )

    def _shape(self, name: str) -> list[Value]:
        known = self.plan.rules.vocabulary
        axes = known.tables[name].axes if name in known.tables else known.weights[name]
        return [self.frame.number(("shape", name, axis)) for axis in range(len(axes))]

    def _unravelled(self, name: str, entry: Value) -> list[Value]:
        indices: list[Value] = []
        for size in reversed(self._shape(name)[1:]):
            entry, indices = entry // size, [entry % size, *indices]
        return [entry, *indices]

    def _key(
        self, name: str, searched: Sequence[bool], indices: Sequence[Value], value: Value
    ) -> Value:
        for index, size, is_searched in zip(indices, self._shape(name), searched, strict=True):
            value = value if is_searched else value * size + index
        return value

    # Addresses.

    def _ravelled(self, indices: Iterable[Spread], shape: Iterable[Value], lanes: int) -> Spread:
        found = Spread(self.function.constant(0))
        for number, (index, size) in enumerate(zip(indices, shape, strict=True)):
            found = found.times(size, lanes) + index if number else index
        return found

    def in_array(self, name: str, indices: Sequence[Linear], point: Point) -> Spread:
        """Where entries of a weight or a table are."""
        return self._ravelled(map(point.value, indices), self._shape(name), point.mask.lanes)

    def in_chart(
        self, item: Item, indices: Sequence[Linear], point: Point, depth: int | None = None
    ) -> Spread:
        """Where entries of an item are. With a `depth`, its chart keeps so many latest steps."""
        own = {name: point.value(index) for name, index in item.coordinates(indices).items()}
        there, lanes, offsets = Point({**point.at, **own}, point.mask), point.mask.lanes, []
        for number, axis in enumerate(item.axes):
            if depth and not number:
                offsets.append(Spread.of(own[axis.variable].value(lanes) & (depth - 1)))
                continue
            rests = [(there.value(c.without(axis[0])), c.coefficient(axis[0])) for c in axis.bounds]
            rests = [(rest, scale) for rest, scale in rests if scale > 0]
            if [scale for _, scale in rests] != [1]:
                below = [floor_divided(rest.value(lanes), scale) for rest, scale in rests]
                below = [v.to(INT32) if any(b.lanes for b in below) else v for v in below]
                rests = [(Spread.of(reduce(Value.min, below or [self.first.like(0)])), 1)]
            offsets.append(own[axis.variable] + rests[0][0])
        shape = (self.frame.number(("axis", item.name, n)) for n in range(len(item.axes)))
        return self._ravelled(offsets, shape, lanes)

    # Loops.

    @contextmanager
    def sweep(self, sweep: Sweep, point: Point, is_backward: bool = False) -> Iterator[Point]:
        """A loop over time."""
        ranges = [self._range(sweep.variable, bounds, point, 0) for bounds in sweep.bounds]
        first, last = (
            reduce(*pair)
            for pair in zip((Value.min, Value.max), zip(*ranges, strict=True), strict=True)
        )
        with self.function.loop(
            *(last, first - 1, -1) if is_backward else (first, last + 1)
        ) as time:
            yield point.with_value(sweep.variable, Spread(time))

    @contextmanager
    def cells(self, item: Item, point: Point) -> Iterator[Point]:
        """Loops over an item's cells at one step."""
        has_buckets = any(nests.buckets(term.nest) for term in item.terms)
        across = nests.loops(item.cells)[-1:] if self.group == 1 and not has_buckets else []
        with ExitStack() as levels:
            for level in item.cells:
                before, point = (
                    point,
                    levels.enter_context(self.level(level, point, level[0] in across)),
                )
                if level.binder is None and point.mask is not before.mask:
                    levels.enter_context(self.function.when(point.mask.reduced("or")))
            yield point

    @contextmanager
    def level(self, level: Level, point: Point, is_across: bool = False) -> Iterator[Point]:
        """One level of a nest. A loop that `is_across` takes a vector of values at a time."""
        guards = [*level.guards]
        with ExitStack() as scopes:
            match binder := level.binder:
                case Loop() if is_across:
                    point = scopes.enter_context(self._across(binder, point))
                case Loop():
                    point = scopes.enter_context(self._loop(binder, point, guards))
                case Let(variable, value):
                    point = point.with_value(variable, point.value(value))
                case Lookup(variable):
                    point = point.with_value(variable, self._entry(binder, point))
                case Bucket():
                    point = scopes.enter_context(self._bucket(binder, point))
            lanes = point.mask.lanes
            conditions = [point.value(own).is_not_negative(lanes) for own in guards]
            conditions += [point.value(own).value(lanes).differs(0) for own in level.nonzero]
            if uniform := [own for own in conditions if not own.lanes]:
                scopes.enter_context(self.function.when(reduce(Value.__and__, uniform)))
            yield Point(
                point.at, reduce(Value.__and__, (c for c in conditions if c.lanes), point.mask)
            )

    def _entry(self, lookup: Lookup, point: Point) -> Spread:
        place = self.in_array(lookup.table, lookup.indices, point)
        (value,) = self._tables[lookup.table].load(place, point.mask)
        # Junk must not set the bounds of a loop.
        return Spread.of(point.mask.where(value, -1) if value.lanes else value)

    def _range(
        self, variable: str, bounds: Iterable[Linear], point: Point, slope: int
    ) -> tuple[Value, Value]:
        """The least and the greatest of `variable - slope * lane` that any lane may need."""
        lows, highs = list[Value](), list[Value]()
        for bound in bounds:
            scale, rest = bound.coefficient(variable), point.value(bound.without(variable))
            top = (rest + Spread(self.first.like(0), scale * slope)).largest(point.mask.lanes)
            (lows if scale > 0 else highs).append(floor_divided(top, abs(scale)))
        nothing = [self.first.like(-1)]
        return -reduce(Value.min, lows or nothing), reduce(Value.min, highs or nothing)

    @contextmanager
    def _loop(self, loop: Loop, point: Point, guards: list[Linear]) -> Iterator[Point]:
        """The variable moves along the lanes as its bounds do. It adds any others to `guards`."""
        variable, slopes = loop.variable, dict[Linear, int]()
        for bound in loop.bounds:
            scale, rest = bound.coefficient(variable), point.value(bound.without(variable))
            if rest.rest is None and rest.slope % scale == 0:
                slopes[bound] = -rest.slope // scale
        lower, upper = (
            {s for c, s in slopes.items() if c.coefficient(variable) * n > 0} for n in (1, -1)
        )
        slope = max(lower & upper or lower or {0}, key=abs)
        guards += [bound for bound in loop.bounds if slopes.get(bound) != slope]
        first, last = self._range(variable, loop.bounds, point, slope)
        with self.function.loop(first, last + 1) as value:
            yield point.with_value(variable, Spread(value, slope))

    @contextmanager
    def _across(self, loop: Loop, point: Point) -> Iterator[Point]:
        first, last = self._range(loop.variable, loop.bounds, point, 0)
        with self.function.loop(first, last + 1, self.frame.width) as value:
            mask = self.function.iota(self.frame.width) <= (last - value).to(INT32)
            yield Point({**point.at, loop.variable: Spread(value, 1)}, mask)

    @contextmanager
    def _bucket(self, bucket: Bucket, point: Point) -> Iterator[Point]:
        (variable, name, indices), searched = bucket.lookup, tuple(map(bool, bucket.variables))
        (starts, order), real = self._inverses[name, searched], all_lanes(self.function, 0)
        given = [
            self.first if s else point.value(i).base for i, s in zip(indices, searched, strict=True)
        ]
        key = self._key(name, searched, given, point.at[variable].base)
        # With no real lane, the key may be out of range.
        key = key.is_index_of(self.frame.number(("keys", name, searched)) - 1).where(key, 0)
        first, stop = (starts.load(Spread(key + n), real)[0].to(INT64) for n in (0, 1))
        with self.function.loop(first, stop) as place:
            found = self._unravelled(name, order.load(Spread(place), real)[0].to(INT64))
            own = {v: Spread(i) for v, i in zip(bucket.variables, found, strict=True) if v}
            yield Point({**point.at, **own}, point.mask)


def may_group(plan: Plan, shared: frozenset[str]) -> bool:
    """Whether examples can share their loops: each bucket must be the same for all of them."""
    for term in plan.terms:
        varying = {*plan.rules.vocabulary.lengths}
        for binder, *_ in term.nest:
            match binder:
                case Let(variable, value) if value.names & varying:
                    varying.add(variable)
                case Lookup(variable, table, indices):
                    if table not in shared or any(index.names & varying for index in indices):
                        varying.add(variable)
                case Bucket(Lookup(variable, table, indices), variables):
                    given = [i for i, own in zip(indices, variables, strict=True) if not own]
                    if (
                        table not in shared
                        or variable in varying
                        or any(i.names & varying for i in given)
                    ):
                        return False
    return True

"""Where a kernel keeps its charts, and how it divides a batch, for arrays of given sizes.

A row holds the cells of one step for a group of examples: by lane, and within a lane by example. So
vectors are full at any batch size, and a cell's neighbour is the same vector at another offset.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from semistruct.engines.rules.signature import Extent
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT
from semistruct.engines.schedule.statements import Schedule, shape_of

CACHE_LINE = 64
# A row of this many vectors wastes little in its last one.
_VECTORS_IN_A_ROW = 8
# Groups stay small enough to leave this many blocks for the threads to share.
_FEWEST_BLOCKS = 8
# Waking a thread costs about as much as this many products of vectors.
_WORK_FOR_A_THREAD = 4096
# Reading and lifting one entry of a weight costs about as much as this many products.
_COST_OF_STAGING = 128
# Threads share one chart only if it has so many columns of tiles for each.
_COLUMNS_FOR_A_THREAD = 4
# With more lanes, a step over spans reads more than the cache holds, so it is cut into tiles.
_MOST_LANES_UNTILED, _STEPS_IN_A_TILE = 160, 16


class Storage(NamedTuple):
    """What a chart holds. Each row has a plane for each label and for each field of a value."""

    labels: tuple[Extent, ...]
    # The bytes of each field.
    fields: tuple[int, ...]
    # How many of the latest steps are kept. None is all of them.
    depth: int | None = None
    # What a row runs over. With None it is one vector.
    across: Literal["lanes", "others"] | None = "lanes"
    steps_in_a_row: int = 1


class Tiles(NamedTuple):
    """A chart as tiles of `height` steps by `width` cells, whose rows stay in the cache.

    A span needs those that start later, so the last column goes first, and each column is a tile
    behind the next. The tiles of one turn then share no start and no end of a span.
    """

    turns: int
    columns: int
    height: int
    width: int


def depth_for(schedule: Schedule, reads: list[Factor]) -> int | None:
    """How many steps of a chart must be kept for these reads of it."""
    lags = [schedule.lag(read) for read in reads]
    # A tile runs several steps ahead of the neighbour that reads it.
    return (
        None
        if None in lags or (schedule.has_splits and any(lags))
        else 1 + max(filter(None, lags), default=0)
    )


@dataclass(frozen=True)
class Layout:
    """The numbers that fit a kernel to one call. `width` is that of its vectors."""

    schedule: Schedule
    sizes: Mapping[str, int]
    batch: int
    width: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of steps and of lanes."""
        return shape_of(self.schedule.front, self.schedule.signature, self.sizes)

    @cached_property
    def group(self) -> int:
        """How many examples share a row: a power of two, whatever the number of threads."""
        if self.schedule.front.lane is None:
            return self.width
        group, lanes = 1, self.shape[1]
        while group < self.width and group * lanes < _VECTORS_IN_A_ROW * self.width:
            is_within_a_vector = 2 * group * lanes <= self.width
            if 2 * group * (1 if is_within_a_vector else _FEWEST_BLOCKS) > self.batch:
                break
            group *= 2
        return group

    @property
    def blocks(self) -> int:
        """How many groups the batch makes."""
        return -(-self.batch // self.group)

    @cached_property
    def tiles(self) -> Tiles:
        """One for the whole chart, unless it has splits and is large."""
        steps, lanes = self.shape
        if not self.schedule.has_splits or lanes <= _MOST_LANES_UNTILED:
            return Tiles(1, 1, steps, lanes * self.group)
        columns = -(-lanes * self.group // self.width)
        turns = -(-steps // _STEPS_IN_A_TILE) + columns - 1
        return Tiles(turns, columns, _STEPS_IN_A_TILE, self.width)

    def size(self, extent: Extent) -> int:
        """How many values an index takes."""
        return max(0, *(self.sizes.get(name, 0) + offset for name, offset in extent))

    def products(self, counts_splits: bool = True) -> int:
        """About how many products a cell takes."""
        total = 0
        for statement in self.schedule.statements:
            counts = {v: self.size(extent) for v, extent in statement.extents.items()}
            if SPLIT in counts:
                counts[SPLIT] = self.shape[0] // 3 + 1 if counts_splits else 1
            total += math.prod(counts.values()) * len(statement.products)
        return total

    def work(self) -> int:
        """About how many products an example takes over spans. Staging an entry costs several."""
        staged = (math.prod(map(self.size, own.extents)) for own in self.schedule.staged.values())
        return math.prod(self.shape) // 2 * self.products() + _COST_OF_STAGING * sum(staged)

    def threads(self, cores: int, may_share: bool) -> tuple[int, int]:
        """How many are worth using, and how many of them share each chart: one, or all."""
        steps, lanes = self.shape
        vectors = -(-lanes * self.group // self.width)
        work = self.blocks * steps * vectors * self.products()
        threads = threads_for(work, cores)
        parts = min(threads, self.tiles.columns // _COLUMNS_FOR_A_THREAD)
        if may_share and 2 * self.blocks <= parts and _has_independent_tiles(self.schedule):
            return parts, parts
        return min(threads, self.blocks), 1

    def numbers(self, charts: Mapping[Hashable, Storage]) -> dict[Hashable, int]:
        """By name, all that a kernel with these charts asks for. "charts" is their bytes."""
        (steps, lanes), front = self.shape, self.schedule.front
        others = self.sizes[self.schedule.length_name(front.other)] + 1
        # A vector may start before its row or end after it. What it finds there is masked.
        margin = self._whole_vectors(min(self._farthest_shift, lanes) * self.group)
        margin += self.width * (front.lane is not None)
        found: dict[Hashable, int] = {("size", name): size for name, size in self.sizes.items()}
        found |= {"batch": self.batch, "log group": self.group.bit_length() - 1}
        found |= {"lanes": lanes, "others": others}
        found |= {("tiles", name): number for name, number in self.tiles._asdict().items()}
        start = 0
        for name, chart in charts.items():
            cells = {"lanes": lanes, "others": others, None: 0}[chart.across] * self.group
            pitch = self._whole_vectors(cells) + 2 * margin if cells else self.width
            plane = pitch * max(chart.fields, default=0)
            plane = aligned(plane) if cells else plane
            row = plane * len(chart.fields) * math.prod(map(self.size, chart.labels))
            # Rows that are an odd number of lines apart fall on all of a cache's sets.
            row = max(row, plane * len(chart.fields))
            row = aligned(row) | CACHE_LINE if row > 4 * CACHE_LINE else row
            rows, mask = -(-steps // chart.steps_in_a_row), -1
            if chart.depth is not None and (ring := 1 << (chart.depth - 1).bit_length()) < rows:
                rows, mask = ring, ring - 1
            own = {"start": start, "bytes": rows * row, "row": row, "plane": plane, "mask": mask}
            own["margin"] = margin if cells else 0
            found |= {(name, part): number for part, number in own.items()}
            start += aligned(rows * row)
        return found | {"charts": start}

    def _whole_vectors(self, cells: int) -> int:
        return -(-cells // self.width) * self.width

    @property
    def _farthest_shift(self) -> int:
        schedule = self.schedule
        reads = (factor for factor in schedule.factors() if factor.name in schedule.items)
        return max(abs(schedule.front.shift(read)) for read in reads) if schedule.front.lane else 0


def width_for(schedule: Schedule, batch: int, widest: int) -> int:
    """The lanes in a vector. Only the batch fills those of a sequence, so few get narrow ones."""
    if schedule.front.lane is not None or batch > widest // 2:
        return widest
    return 1 if batch <= 2 else 4


def threads_for(work: int, cores: int) -> int:
    """How many are worth waking for so many products of vectors."""
    return max(min(cores, work // _WORK_FOR_A_THREAD), 1)


def aligned(size: int) -> int:
    """Some bytes, as whole cache lines."""
    return -(-size // CACHE_LINE) * CACHE_LINE


def _has_independent_tiles(schedule: Schedule) -> bool:
    """Whether no two tiles of a turn add to one entry of a gradient."""
    fetched = {factor for factor in schedule.factors() if factor.name in schedule.signature.weights}
    pairs = ((a, b) for a in fetched for b in fetched if a.name == b.name)
    has_positions = all(table.position for table in schedule.staged.values())
    return has_positions and all(_share_an_end(*pair) for pair in pairs)


def _share_an_end(one: Factor, other: Factor) -> bool:
    """Whether two spans can read the same entry through these only if they share an end."""
    pairs = zip(one.indices, other.indices, strict=True)
    level = {(a.variable, b.variable) for a, b in pairs if a.offset == b.offset}
    is_mirrored = {(FIRST, SECOND), (SECOND, FIRST)} <= level
    return is_mirrored or not level.isdisjoint({(FIRST, FIRST), (SECOND, SECOND)})

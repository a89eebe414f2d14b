"""A plan for arrays of given sizes: how long its loops are, and how large its charts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from semistruct.engines.rules import limits, polyhedra
from semistruct.engines.rules.linear import Linear
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Index, mistake, quoted
from semistruct.engines.schedule import nests
from semistruct.engines.schedule.farkas import Search
from semistruct.engines.schedule.nests import Nest
from semistruct.engines.schedule.plans import Item, Plan, Sweep, Term

# An entry of a chart is found by a 32-bit integer.
MOST_CELLS = 2**31 - 2
# Where nothing bounds a derivation, a walk has room for so many nodes a step, or so many in all.
_NODES_IN_A_STEP, _FEW_NODES = 4, 1024
_FEW_LANES = 4
_ONE = Linear((), 1)


@dataclass(frozen=True, eq=False)
class Sized:
    """`sizes` has them by their names in the rules, and `symbols` by those in constraints."""

    plan: Plan
    sizes: Mapping[str, int]
    # A bound on a derivation's nodes that follows from the tables, if the caller knows one.
    known_nodes: int | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those of the plan."""
        return self.plan.terms

    @cached_property
    def symbols(self) -> dict[str, int]:
        """The sizes."""
        return {name: max(map(self.size, own)) for name, own in self.plan.rules.sizes.items()}

    def size(self, axis: Index) -> int:
        """That of an axis. One that no array has is as large as an index can be."""
        return max(self.sizes.get(axis.variable, limits.LARGEST_INDEX * bool(axis[0])) + axis[1], 0)

    def weight_shape(self, name: str) -> tuple[int, ...]:
        """That of a weight or a table."""
        known = self.plan.rules.vocabulary
        return tuple(
            map(self.size, known.tables[name].axes if name in known.tables else known.weights[name])
        )

    def shape(self, item: Item) -> tuple[int, ...]:
        """That of its chart."""
        return tuple(axis.most(self.symbols) for axis in item.axes)

    def cells(self, item: Item) -> int:
        """How many entries its chart has: one at the least."""
        return max(math.prod(self.shape(item)), 1)

    def times(self, sweep: Sweep) -> range:
        """All that it can run over."""
        own = [polyhedra.interval(bounds, sweep.variable, self.symbols) for bounds in sweep.limits]
        own = [*filter(None, own)] or [range(0)]
        return range(min(times.start for times in own), max(times.stop for times in own))

    def turns(self, nest: Nest) -> int:
        """How many points it can have."""
        found = math.prod(loop.most(self.symbols) for loop in nests.loops(nest))
        for lookup, variables in nests.buckets(nest):
            axes = zip(self.weight_shape(lookup.table), variables, strict=True)
            found *= math.prod(size for size, variable in axes if variable)
        return found

    def options(self, item: Item) -> int:
        """How many terms one of its cells can have."""
        return sum(self.turns(term.nest) for term in item.terms)

    def _with_steps(self, body: Sequence[Sweep | Item], steps: int) -> Iterator[tuple[Item, int]]:
        for own in body:
            if isinstance(own, Sweep):
                yield from self._with_steps(own.body, steps * len(self.times(own)))
            else:
                yield own, steps

    @cached_property
    def steps(self) -> dict[Item, int]:
        """In how many each item is filled."""
        return dict(self._with_steps(self.plan.body, 1))

    @cached_property
    def work(self) -> int:
        """About how many products an example takes."""

        def of_term(item: Item, term: Term) -> int:
            if term.by_step:
                return self.turns(term.by_step)
            return self.turns(item.cells) * self.turns(term.nest)

        return sum(n * of_term(item, term) for item, n in self.steps.items() for term in item.terms)

    def group(self, batch: int, widest: int) -> int:
        """How many examples share each vector. With 1, vectors run along an example's cells."""
        if batch >= widest:
            return widest
        busiest = max(
            self.steps,
            key=lambda item: self.steps[item] * self.turns(item.cells) * self.options(item),
        )
        along = [loop.most(self.symbols) for loop in nests.loops(busiest.cells)[-1:]]
        is_wide = max(along, default=1) > _FEW_LANES and not any(t.by_step for t in busiest.terms)
        return 1 if is_wide or batch <= 2 else _FEW_LANES

    @cached_property
    def most_nodes(self) -> tuple[int, bool]:
        """How many nodes a walk has room for, and whether every derivation surely fits."""
        if self.known_nodes is not None:
            return self.known_nodes, True
        if (bound := _node_bound(self.plan)) is not None:
            return max(math.ceil(sum(n * self.symbols.get(name, 1) for name, n in bound)), 1), True
        # From the goal down to a leaf, an item is met once in a step at most.
        height = sum(self.steps.values())
        children = max(len(term.clause.antecedents) for term in self.plan.terms)
        most = height if children < 2 else children ** min(height, 64)
        room = max(_NODES_IN_A_STEP * height, _FEW_NODES)
        return max(min(most, room), 1), most <= room


def sized(plan: Plan, sizes: Mapping[str, int], known_nodes: int | None = None) -> Sized:
    """JAX compares these by identity, so the same sizes give the same one."""
    return _sized(plan, tuple(sizes.items()), known_nodes)


@lru_cache(maxsize=1024)
def _sized(plan: Plan, sizes: tuple[tuple[str, int], ...], known_nodes: int | None) -> Sized:
    found, tables = Sized(plan, dict(sizes), known_nodes), plan.rules.vocabulary.tables
    for item in plan.items.values():
        if (cells := found.cells(item)) > MOST_CELLS:
            shown = ", ".join(f"{name}={size:,}" for name, size in sizes if name.isidentifier())
            raise mistake(
                item.terms[-1].clause.line,
                f"with {shown}, the chart of {quoted(item.name)} would have {cells:,} entries, and "
                f"the limit is {MOST_CELLS:,}. Bound its indices by a comparison, such as "
                "(abs(i - j) <= 50), or use smaller inputs",
                ChartTooLargeError,
            )
    for name in (*plan.weights, *tables):
        if math.prod(shape := found.weight_shape(name)) > MOST_CELLS:
            raise ChartTooLargeError(f"{name} {list(shape)} has over {MOST_CELLS:,} entries")
    largest = max([1, *found.symbols.values(), *(found.size(t.size) for t in tables.values())])
    for term in plan.terms:
        for own in (*term.holds, *term.clause.nonzero):
            if sum(abs(scale) for _, scale in own.terms) * largest + abs(own.constant) >= 2**31:
                advice = f"with a size of {largest:,}, an index could be too large for 32 bits"
                raise mistake(term.clause.line, advice, ChartTooLargeError)
    return found


class ChartTooLargeError(ValueError, MemoryError):
    """The arrays are too large for the rules."""


@lru_cache(maxsize=256)
def _node_bound(plan: Plan) -> list[tuple[str, float]] | None:
    """The multiple of each size, and of 1, in a bound on a derivation's nodes, if there is one.

    Each item gets a bound that is linear in its slots, and at least one more than its antecedents'.
    """
    search, symbols = Search(), sorted(plan.rules.symbols)
    sizes = [name for name in symbols if name in plan.rules.sizes]
    of_goal = {name: search.unknown(cost=64 if name else 1) for name in (*sizes, "")}
    scales = {
        name: [search.unknown(-math.inf) for _ in range(item.rank + len(symbols) + 1)]
        for name, item in plan.items.items()
    }
    for term in plan.terms:
        products, (head, antecedents) = [(-_ONE, _ONE)], (term.clause.head, term.clause.antecedents)
        for access, sign in (head, 1), *((own, -1) for own in antecedents):
            if access.name == GOAL:
                products += [(n, Linear.of(name) if name else _ONE) for name, n in of_goal.items()]
                continue
            values = *access.indices, *map(Linear.of, symbols), _ONE
            products += [(n * sign, v) for n, v in zip(scales[access.name], values, strict=True)]
        search.require_on([*term.holds, *plan.rules.facts], products)
    found = search.solution()
    # A margin covers the search's rounding.
    return found and [(name, 1.001 * n.at(found)) for name, n in of_goal.items()]  # type: ignore[return-value]

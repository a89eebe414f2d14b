"""Schedules and plans as text, with the time and the memory that they take."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from semistruct.engines.rules import cost
from semistruct.engines.rules.linear import Linear
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import SPLIT, slot
from semistruct.engines.schedule import layout, nests
from semistruct.engines.schedule.nests import COUNT, Bucket, Let, Level, Loop, Nest, nest_of
from semistruct.engines.schedule.plans import Item, Plan, Sweep, time_at
from semistruct.engines.schedule.statements import RESULT, schedule_of

_INDENT = "    "


def of_program(program: Program) -> Iterator[str]:
    """The lines for regular rules. The item's indices are `@0`, `@1` and so on, positions first."""
    schedule = schedule_of(program)
    front, names = schedule.front, {n: str(own.weight) for n, own in schedule.staged.items()}
    step = Linear.of(front.other) + Linear.of(front.lane or "") * front.slope
    yield f"for each step {step}, from 0 up:"
    yield f"{_INDENT}for each {front.lane}, side by side:" if front.lane else f"{_INDENT}at {step}:"
    for statement in schedule.all:
        if schedule.final[0] is statement:
            yield "at the goal:"
        own = Factor(statement.item, tuple(map(Index, (*schedule.positions, *statement.labels))))
        products = (
            " * ".join(names.get(f.name) or _short(f) for f in product.factors) or "1"
            for product in statement.products
        )
        over = "the splits @k" if statement.summed == SPLIT else statement.summed
        text = f"{f'the sum over {over} of ' * bool(over)}{' + '.join(products)}"
        yield f"{_INDENT * (1 if statement in schedule.final else 2)}{_short(own)} = {text}"
    for item in (own.item for own in schedule.statements if own.item != RESULT):
        reads = [factor for factor in schedule.factors() if factor.name == item]
        yield _kept(_short(Factor(item, ())), layout.depth_for(schedule, reads))


def _short(factor: Factor) -> str:
    """An item that the schedule made for a sum is named for its number alone."""
    text, _, number = factor.name.rpartition(" #")
    return str(factor._replace(name=f"sum #{number}") if "[@" in text or "#" in text else factor)


def _kept(item: str, depth: int | None) -> str:
    if depth is None:
        return f"{item} is kept whole"
    return (
        f"{item} keeps its last {f'{depth} steps' if depth > 1 else 'step'}, or all for a gradient"
    )


def of_plan(plan: Plan) -> Iterator[str]:
    """The lines for any rules. A size is `#` and its name, and `@t0` is the outermost time."""
    yield from _body(plan.body, 0)
    yield from (_kept(n, plan.depths.get(n)) for n, item in plan.items.items() if item.rank)


def _body(body: Sequence[Sweep | Item], depth: int) -> Iterator[str]:
    for own in body:
        if isinstance(own, Sweep):
            ranges = dict.fromkeys(_range(own.variable, bounds) for bounds in own.bounds)
            yield f"{_INDENT * depth}for {own.variable} {' and '.join(ranges)}, in turn:"
            yield from _body(own.body, depth + 1)
            continue
        times = [f"{time} = {time_at(number)}" for number, time in enumerate(own.times)]
        yield f"{_INDENT * depth}fill {own.own}{f' where {_joined(times)}' * bool(times)}:"
        yield from _nest(own.cells, depth + 1)
        inner = depth + 1 + sum(map(_opens, own.cells))
        for clause, _, nest, _ in own.terms:
            yield from _nest(nest, inner)
            factors = sorted(
                [*clause.antecedents, *clause.weights], key=lambda factor: factor.place
            )
            product = " * ".join(map(str, factors)) or "1"
            yield f"{_INDENT * (inner + sum(map(_opens, nest)))}{clause.head} += {product}"


def _joined(conditions: Iterable[str]) -> str:
    return " and ".join(conditions)


def _opens(level: Level) -> int:
    return isinstance(level.binder, Loop | Bucket) + bool(level.guards or level.nonzero)


def _nest(nest: Nest, depth: int) -> Iterator[str]:
    for level in nest:
        match level.binder:
            case Loop(variable, bounds):
                yield f"{_INDENT * depth}for {variable} {_range(variable, bounds)}:"
            case Let(variable, value) if "[" not in variable:
                yield f"{_INDENT * depth}{variable} = {value}"
            case Let(variable, value):
                yield f"{_INDENT * depth}seek {variable} = {value}"
            case Bucket(lookup):
                yield f"{_INDENT * depth}for each such entry of {lookup.table}, from a sorted list:"
        depth += _opens(level)
        conditions = [_relation(own, "<=") for own in level.guards]
        if conditions := conditions + [_relation(own, "!=") for own in level.nonzero]:
            yield f"{_INDENT * (depth - 1)}if {_joined(conditions)}:"


def _relation(linear: Linear, sign: str) -> str:
    right = Linear(tuple(term for term in linear.terms if term[1] > 0), max(linear.constant, 0))
    return f"{right - linear} {sign} {right}"


def _range(variable: str, bounds: Iterable[Linear]) -> str:
    ends: dict[str, list[str]] = {"max": [], "min": []}
    for bound in bounds:
        scale, rest = bound.coefficient(variable), bound.without(variable)
        end = str(-rest if scale > 0 else rest)
        ends["max" if scale > 0 else "min"].append(
            f"({end})/{abs(scale)}" if abs(scale) > 1 else end
        )
    first, last = (f"{n}({', '.join(e)})" if len(e) != 1 else e[0] for n, e in ends.items())
    return f"from {first} to {last}"


@lru_cache(maxsize=256)
def summary(plan: Plan) -> str:
    """The engine and the costs, in one line."""
    rules, lengths = plan.rules, plan.rules.vocabulary.lengths

    def sizes(loop: Loop) -> list[str]:
        """Those whose sum bounds it. A label's is taken to be less than a length."""
        bounds = (sorted(own.lstrip("#") for own in c.names - {COUNT}) for c in loop.counts)
        rank = {name: 2**number for number, name in enumerate(lengths, 8)}
        return min(bounds, key=lambda own: sum(rank.get(size, 1) for size in own)) or [""]

    def products(nest: Nest) -> list[list[str]]:
        return [*map(sorted, itertools.product(*map(sizes, nests.loops(nest))))]

    memory, time = list[list[str]](), list[list[str]]()
    for item in plan.items.values():
        memory += products(nest_of(rules, item.region, [*map(slot, range(item.rank))]))
        for clause, holds, *_ in item.terms:
            time += products(nest_of(rules, holds, [*clause.extents], lookups=clause.lookups))
    costs = (cost.order_of(sorted(own), lengths) for own in (time + memory, memory))
    return "engine: loop nests, time: {}, memory: {}".format(*costs)

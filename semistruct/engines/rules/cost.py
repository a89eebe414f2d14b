"""The time and memory that rules take, as powers of their sizes."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from semistruct.engines.rules import contraction
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.signature import GOAL, Extent
from semistruct.engines.rules.terms import Term

# The order of contractions depends on the sizes. With none given, it is the one for these.
_TYPICAL_LENGTH, _TYPICAL_LABELS = 64, 16
_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def with_typical_sizes(program: Program) -> Program:
    """`program` at sizes that stand in for any, and so with all its terms."""
    signature = program.signature
    labels = {axis.variable for axes in signature.weights.values() for axis in axes} - {""}
    sizes = dict.fromkeys(sorted(labels), _TYPICAL_LABELS)
    return replace(program, sizes=sizes | dict.fromkeys(signature.lengths, _TYPICAL_LENGTH))


def summary(program: Program) -> str:
    """The engine and the costs, in one line."""
    return f"engine: {program.signature.form}, time: {time(program)}, memory: {memory(program)}"


def time(program: Program) -> str:
    """That of the inside pass, such as `O(n³ K² + n² K³)`."""
    sources = (program.signature.weights[source] for source, _ in program.summed.values())
    steps: list[list[Extent]] = [[(axis,) for axis in axes] for axes in sources]
    for term in program.terms:
        extents = program.extents(term)
        steps += [[extents[variable] for variable in step] for step in _steps(program, term)]
    return _order_of(program, steps)


def memory(program: Program) -> str:
    """That of the charts, which a gradient or a backtrace keeps."""
    return _order_of(program, (program.signature.items[item] for item in program.items))


def _steps(program: Program, term: Term) -> Iterator[set[str]]:
    """The variables that each of a term's products runs over."""
    plan = contraction.plan(program, term)
    if term.head != GOAL or term.split:
        in_loop = (*term.antecedents, *(term.split.weights if term.split else ()))
        yield {*program.positions, *(v for factor in in_loop for v in factor.variables)}
    for kept, table in zip(plan.kept, plan.tables, strict=False):
        yield {*kept, *table.variables}
        yield from ({*p.left.variables, *p.right.variables} for p in contraction.pairs(table))


def _order_of(program: Program, products: Iterable[Iterable[Extent]]) -> str:
    names = ([max(extent).variable for extent in product] for product in products)
    return order_of(names, program.signature.lengths)


def order_of(products: Iterable[Iterable[str]], lengths: Sequence[str]) -> str:
    """The sum of the products of sizes that no other outgrows. Constants are left out."""
    names = map(sorted, products)
    powers = [Counter(own) for own in dict.fromkeys(tuple(filter(None, own)) for own in names)]
    rank = defaultdict(lambda: len(lengths), {name: n for n, name in enumerate(lengths)})
    shown = (
        " ".join(
            name + (str(power[name]).translate(_POWERS) if power[name] > 1 else "")
            for name in sorted(power, key=lambda name: (rank[name], name))
        )
        for power in sorted(powers, key=lambda p: [-p[name] for name in lengths])
        if not any(power < other for other in powers)
    )
    return f"O({' + '.join(dict.fromkeys(shown)) or 1})"

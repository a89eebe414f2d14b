"""Writing out a few labels, so that each value of an item's labels is an item of its own."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product

from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import SPLIT, Term, size_of


def entries(program: Program, item: str) -> dict[tuple[int, ...], str]:
    """By the values of an item's labels, the item that they become."""
    labels = product(*map(range, program.shape(item)[len(program.positions) :]))
    return {values: f"{item}{list(values)}" if values else item for values in labels}


def _label_ranges(program: Program, term: Term) -> dict[str, int]:
    in_loop = program.head(term.head), *term.parts, *(term.split.weights if term.split else ())
    named = {variable for factor in in_loop for variable in factor.variables}
    labels = named - {*program.positions, SPLIT}
    return {variable: size for variable, size in program.ranges(term).items() if variable in labels}


def grounded_size(program: Program) -> int:
    """How many terms `grounded` would have, at most."""
    return sum(math.prod(_label_ranges(program, term).values()) for term in program.terms)


@lru_cache(maxsize=256)
def grounded(program: Program) -> Program:
    """The same sums, by items that have no labels."""
    count = len(program.positions)
    names = {item: entries(program, item) for item in program.items}

    def unlabelled(part: Factor) -> Factor:
        labels = tuple(index.offset for index in part.indices[count:])
        return Factor(names[part.name][labels], part.indices[:count])

    def instances(term: Term) -> Iterator[Term]:
        ranges = _label_ranges(program, term)
        sizes = {size_of(variable): Index("", size) for variable, size in ranges.items()}
        for choice in product(*map(range, ranges.values())):
            known = dict(zip(ranges, choice, strict=True))
            one = term.substituted(sizes | {v: Index("", value) for v, value in known.items()})
            settled = [guard for guard in one.guards if not any(index.variable for index in guard)]
            labels = [(p.name, tuple(i.offset for i in p.indices[count:])) for p in one.parts]
            if any(a > b for a, b in settled) or any(at not in names[n] for n, at in labels):
                continue
            parts = tuple(map(unlabelled, one.parts))
            split = term.split and term.split._replace(
                left=parts[term.parts.index(term.split.left)],
                right=parts[term.parts.index(term.split.right)],
                weights=tuple(weight for weight in one.weights if SPLIT in weight.variables),
            )
            head = names[term.head][tuple(known[label] for label in program.labels(term.head))]
            guards = tuple(guard for guard in one.guards if guard not in settled)
            yield replace(one, head=head, parts=parts, guards=guards, split=split)

    axes = program.signature.items
    items = {name: axes[item][:count] for item in names for name in names[item].values()}
    return replace(
        program,
        signature=replace(program.signature, items=items),
        terms=tuple(instance for term in program.terms for instance in instances(term)),
        order=tuple(
            tuple(n for item in group for n in names[item].values()) for group in program.order
        ),
    )

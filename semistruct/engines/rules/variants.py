"""Telling apart the entries of an item that rules build under different constant labels.

`F[t, 1] += F[t, 0]` looks like a cycle while `F` is one item, and is none once it is two.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from semistruct.engines.rules import limits
from semistruct.engines.rules.expressions import Product, Statement, rewritten
from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import Factor, mistake


def by_constant_labels(
    signature: Signature, statements: Sequence[Statement]
) -> tuple[Signature, list[Statement]]:
    """The same derivations, with an item for each pattern of constant labels in a head."""

    def constants(factor: Factor) -> dict[int, int]:
        labels = list(enumerate(factor.indices))[len(signature.positions) :]
        return {slot: offset for slot, (variable, offset) in labels if not variable}

    def name(head: Factor) -> str:
        return f"{head.name} {constants(head)}" if constants(head) else head.name

    variants = defaultdict[str, dict[str, dict[int, int]]](dict)
    for statement in statements:
        variants[statement.head.name][name(statement.head)] = constants(statement.head)
    items = {variant: signature.items[item] for item in variants for variant in variants[item]}
    numbers = {variant: number for number, variant in enumerate(items)}

    @cache
    def by_labels(item: str, slots: tuple[int, ...]) -> dict[tuple, dict[tuple, list[str]]]:
        """An item's variants, by which of `slots` they fix, and then by their labels there."""
        found = defaultdict[tuple, dict[tuple, list[str]]](dict)
        for variant, own in variants[item].items():
            fixed = tuple(slot for slot in slots if slot in own)
            found[fixed].setdefault(tuple(map(own.get, fixed)), []).append(variant)
        return found

    def readings(factor: Factor) -> list[Product]:
        if factor.name not in variants:
            return [(factor,)]
        wanted = constants(factor)
        names = [
            variant
            for fixed, known in by_labels(factor.name, tuple(wanted)).items()
            for variant in known.get(tuple(map(wanted.get, fixed)), ())
        ]
        return [(factor._replace(name=n),) for n in sorted(names, key=numbers.__getitem__)]

    size = 0
    for statement, factor in ((s, factor) for s in statements for factor in s.body):
        if (size := size + len(readings(factor))) > limits.MOST_FACTORS:
            raise mistake(
                statement.line,
                "items are built from others of their name at the same position, so each constant "
                "label becomes an item, and that takes the rules past the limit of "
                f"{limits.MOST_FACTORS:,} items and weights. Give those stages their own names",
            )
    return replace(signature, items=items), [
        new._replace(head=statement.head._replace(name=name(statement.head)))
        for statement in statements
        for new in rewritten(statement, readings)
    ]

"""Telling apart the entries of an item that rules build under different constant labels.

`F[t, 1] += F[t, 0]` looks like a cycle while `F` is one item, and is none once it is two.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import Factor, Rule


def by_constant_labels(signature: Signature, rules: Sequence[Rule]) -> tuple[Signature, list[Rule]]:
    """The same derivations, with an item for each pattern of constant labels in a head."""

    def constants(factor: Factor) -> dict[int, int]:
        labels = list(enumerate(factor.indices))[len(signature.positions) :]
        return {slot: offset for slot, (variable, offset) in labels if not variable}

    def name(head: Factor) -> str:
        return f"{head.name} {constants(head)}" if constants(head) else head.name

    variants = defaultdict[str, dict[str, dict[int, int]]](dict)
    for rule in rules:
        variants[rule.head.name][name(rule.head)] = constants(rule.head)

    def readings(factor: Factor) -> list[Factor]:
        if factor.name not in variants:
            return [factor]
        wanted = constants(factor).items()
        return [
            factor._replace(name=variant)
            for variant, own in variants[factor.name].items()
            if all(own.get(slot, label) == label for slot, label in wanted)
        ]

    items = {variant: signature.items[item] for item in variants for variant in variants[item]}
    return replace(signature, items=items), [
        Rule(head._replace(name=name(head)), factors, line)
        for head, body, line in rules
        for factors in product(*map(readings, body))
    ]

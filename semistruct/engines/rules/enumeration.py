"""Listing the derivations of rules one by one, in plain Python.

It shares nothing with the engines but the parsed text, and takes the language at its word: every
index takes every value, and whatever is out of range is zero.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product
from math import prod
from typing import TypeAlias

from semistruct.engines.rules.signature import GOAL, Extent, Signature
from semistruct.engines.rules.syntax import Factor, Rule

# The name of an item or a weight, and its indices.
Entry: TypeAlias = tuple[str, tuple[int, ...]]


def derivations(
    signature: Signature, rules: Sequence[Rule], sizes: Mapping[str, int], most: int
) -> list[Counter[Entry]]:
    """For each derivation of the goal, how often it uses each entry of the weights."""
    ways = _instances(signature, rules, sizes, 20 * most)
    derived = set[Entry]()

    def applies(way: tuple[Entry, ...]) -> bool:
        return all(entry in derived or entry[0] in signature.weights for entry in way)

    while new := {head for head in ways.keys() - derived if any(map(applies, ways[head]))}:
        derived |= new

    @cache
    def count(entry: Entry) -> int:
        if entry[0] in signature.weights:
            return 1
        return sum(prod(map(count, way)) for way in ways[entry] if applies(way))

    @cache
    def listed(entry: Entry) -> list[tuple[Entry, ...]]:
        if entry[0] in signature.weights:
            return [(entry,)]
        choices = (product(*map(listed, way)) for way in ways[entry] if applies(way))
        return [sum(factors, ()) for choice in choices for factors in choice]

    ends = [sizes[length] for length in signature.positions]
    goal = GOAL, tuple([0, ends[1]] if signature.form == "spans" else ends)
    if count(goal) > most:
        raise ValueError(
            f"there are {count(goal):,} derivations, too many to list; use smaller sizes"
        )
    return list(map(Counter, listed(goal)))


def _instances(
    signature: Signature, rules: Sequence[Rule], sizes: Mapping[str, int], most: int
) -> dict[Entry, list[tuple[Entry, ...]]]:
    """By an entry of an item, the products that are added to it."""

    def size(extent: Extent) -> int:
        return max(sizes[name] + offset if name else offset for name, offset in extent)

    def exists(entry: Entry) -> bool:
        name, indices = entry
        is_item = name in signature.items
        axes = signature.items[name] if is_item else [(axis,) for axis in signature.weights[name]]
        is_backward = is_item and signature.form == "spans" and indices[0] > indices[1]
        return not is_backward and all(0 <= i < size(a) for i, a in zip(indices, axes, strict=True))

    def at(factor: Factor, values: Mapping[str, int]) -> Entry:
        return factor.name, tuple(values.get(name, 0) + offset for name, offset in factor.indices)

    ways = defaultdict(list)
    for head, body, _ in rules:
        ranges = {name: size(extent) for name, extent in signature.extents([head, *body]).items()}
        if prod(ranges.values()) > most:
            raise ValueError("the rules have too many instances to list; use smaller sizes")
        for numbers in product(*map(range, ranges.values())):
            values = dict(zip(ranges, numbers, strict=True))
            entries = [at(factor, values) for factor in (head, *body)]
            if all(map(exists, entries)):
                ways[entries[0]].append(tuple(entries[1:]))
    return ways

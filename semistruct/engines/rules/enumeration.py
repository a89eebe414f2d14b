"""Listing the derivations of rules one by one, in plain Python.

It shares nothing with the engines but the parsed text, and takes the language at its word: every
sum is multiplied out, every index takes every value, and whatever is out of range is zero.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from graphlib import TopologicalSorter
from itertools import chain, product
from math import inf, prod
from typing import Any, TypeAlias

from semistruct.engines.rules.expressions import Statement, count_of, multiplied_out
from semistruct.engines.rules.signature import GOAL, Extent, Signature
from semistruct.engines.rules.syntax import AT_LEAST_ZERO, NOT_ZERO, Factor
from semistruct.engines.rules.vocabulary import Vocabulary

# The name of an item or a weight, and its indices.
Entry: TypeAlias = tuple[str, tuple[int, ...]]
# By an entry of an item, the products that are added to it.
_Ways: TypeAlias = dict[Entry, list[tuple[Entry, ...]]]

_COUNTLESS = 10**18


def derivations(
    signature: Signature,
    rules: Sequence[Statement],
    sizes: Mapping[str, int],
    most: int,
    tables: Mapping[str, Any] | None = None,
) -> list[Counter[Entry]]:
    """For each derivation of the goal, how often it uses each entry of the weights."""
    ends = [sizes[length] for length in signature.positions]
    corner = (
        [0, ends[1]] if signature.form == "spans" else [] if signature.form == "nests" else ends
    )
    goal = GOAL, tuple(corner)
    ways = _useful(signature, _instances(signature, rules, sizes, 20 * most, tables or {}), goal)
    below = {head: [entry for way in own for entry in way] for head, own in ways.items()}
    entries = list(TopologicalSorter(below).static_order())

    # Any other entry is a weight's. Counts stop growing where they could no longer be shown.
    counts = dict.fromkeys(entries, 1)
    for entry in filter(ways.__contains__, entries):
        counts[entry] = min(sum(prod(map(counts.__getitem__, w)) for w in ways[entry]), _COUNTLESS)
    if counts[goal] > most:
        count = f"{'over ' * (counts[goal] == _COUNTLESS)}{counts[goal]:,}"
        raise ValueError(f"there are {count} derivations, too many to list; use smaller sizes")

    listed: dict[Entry, list[tuple[Entry, ...]]] = {entry: [(entry,)] for entry in entries}
    for entry in filter(ways.__contains__, entries):
        choices = (product(*map(listed.__getitem__, way)) for way in ways[entry])
        listed[entry] = [tuple(chain(*factors)) for choice in choices for factors in choice]
    return list(map(Counter, listed[goal]))


def _useful(signature: Signature, ways: _Ways, goal: Entry) -> _Ways:
    """Those that some derivation of the goal uses."""
    derived, readers = set[Entry](), defaultdict(list)

    def applies(way: tuple[Entry, ...]) -> bool:
        return all(entry in derived or entry[0] in signature.weights for entry in way)

    waiting = [(head, way) for head, own in ways.items() for way in own]
    for head, way in waiting:
        for entry in set(way):
            readers[entry].append((head, way))
    while waiting:
        head, way = waiting.pop()
        if head not in derived and applies(way):
            derived.add(head)
            waiting += readers[head]

    useful, wanted = _Ways(), [goal]
    while wanted:
        if (head := wanted.pop()) not in useful and head[0] in signature.items:
            useful[head] = list(filter(applies, ways[head]))
            wanted += chain(*useful[head])
    return useful


def _instances(
    signature: Signature,
    rules: Sequence[Statement],
    sizes: Mapping[str, int],
    most: int,
    tables: Mapping[str, Any],
) -> _Ways:
    """The rules at every value of their indices."""
    factors = [own for rule in rules for f in (rule.head, *rule.body) for own in f.with_entries()]
    # An index that no axis bounds is tried as far as the sizes and the numbers could take it.
    farthest = (
        1 + sum(sizes.values()) + max([0, *(abs(i.offset) for f in factors for i in f.indices)])
    )

    def size(extent: Extent) -> int:
        own = (sizes[name] + offset if name else offset for name, offset in extent)
        return max(own, default=farthest)

    def exists(entry: Entry) -> bool:
        name, indices = entry
        is_item = name in signature.items
        axes = signature.items[name] if is_item else [(axis,) for axis in signature.weights[name]]
        is_backward = is_item and signature.form == "spans" and indices[0] > indices[1]
        return not is_backward and all(0 <= i < size(a) for i, a in zip(indices, axes, strict=True))

    def at(factor: Factor, values: Mapping[str, int]) -> Entry:
        def of_atom(atom: str | Factor) -> int:
            if isinstance(atom, Factor):
                return looked_up(*at(atom, values))
            return values[atom] if atom in values else sizes[atom]

        own = (i.offset + sum(n * of_atom(atom) for atom, n in i.terms) for i in factor.indices)
        return factor.name, tuple(own)

    def looked_up(name: str, indices: tuple[int, ...]) -> int:
        assert isinstance(signature, Vocabulary)
        target = signature.tables[name].size
        stop = size((target,)) if target.variable in {"", *signature.sizes} else inf
        if min(indices, default=0) < 0 or not 0 <= (found := int(tables[name][indices])) < stop:
            raise IndexError
        return found

    def holds(entry: Entry) -> bool:
        name, indices = entry
        if name in (AT_LEAST_ZERO, NOT_ZERO):
            return indices[0] >= 0 if name == AT_LEAST_ZERO else indices[0] != 0
        return exists(entry)

    def ranges_of(rule: Statement) -> dict[str, int]:
        extents = signature.extents([rule.head, *rule.body])
        return {name: size(extent) for name, extent in extents.items()}

    def plain(rule: Statement) -> list[Statement]:
        # Each product has an instance for each value of the head's indices, at the least.
        each = prod(ranges_of(rule).get(name, 1) for name in rule.head.variables)
        _check_instances(count_of(rule.product) * max(each, 1), most)
        return multiplied_out(rule)

    ways = defaultdict(list)
    for rule in chain.from_iterable(map(plain, rules)):
        head, body, ranges = rule.head, rule.body, ranges_of(rule)
        _check_instances(prod(ranges.values()), most)
        for numbers in product(*map(range, ranges.values())):
            values = dict(zip(ranges, numbers, strict=True))
            # An entry of a table that is out of range makes the product zero.
            with suppress(IndexError):
                own, *entries = [at(factor, values) for factor in (head, *body)]
                if all(map(holds, (own, *entries))):
                    pairs = zip(entries, body, strict=True)
                    ways[own].append(tuple(entry for entry, f in pairs if not f.is_comparison))
    return ways


def _check_instances(count: int, most: int) -> None:
    if count > most:
        raise ValueError("the rules have too many instances to list; use smaller sizes")

"""Leaving out the terms that cannot apply to arrays of some size, so that they cost nothing."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import permutations

from semistruct.engines.rules.bounds import ZERO, Bound
from semistruct.engines.rules.graphs import post_order
from semistruct.engines.rules.signature import Extent, Signature
from semistruct.engines.rules.syntax import Index
from semistruct.engines.rules.terms import FIRST, Term, head_of, head_places, size_of

# No size counts as less than this. Short steps cost little, and tuned paths go by the rules' form.
_LEAST_SIZE = 8


def fits(signature: Signature, term: Term, size: Callable[[Extent], int]) -> bool:
    """Whether each of a term's variables has a value that keeps all its indices in range."""

    def largest(extent: Extent) -> int:
        return max(size(extent), _LEAST_SIZE + 1) - 1

    assert term.region is not None
    lengths = {name: largest((Index(name, 1),)) for name in signature.lengths}
    if any(-term.region["", name] > length for name, length in lengths.items()):
        return False
    factors = head_of(signature, term.head), *term.antecedents, *term.weights
    extents = signature.extents(factors)
    low = defaultdict[str, int](int)
    high = {"": 0} | lengths | {variable: largest(extent) for variable, extent in extents.items()}
    high |= {size_of(variable): high[variable] + 1 for variable in extents}
    for name, indices in factors:
        axes = signature.items.get(name) or [(axis,) for axis in signature.weights[name]]
        for (variable, offset), extent in zip(indices, axes, strict=True):
            low[variable] = max(low[variable], -offset)
            high[variable] = min(high[variable], largest(extent) - offset)
    return all(low[variable] <= most for variable, most in high.items()) and all(
        low[small.variable] + small.offset <= high[large.variable] + large.offset
        for small, large in term.guards
    )


def buildable(terms: Sequence[Term]) -> list[Term]:
    """Those whose antecedents can all be derived."""
    missing = {term: {antecedent.name for antecedent in term.antecedents} for term in terms}
    readers = defaultdict[str, list[Term]](list)
    for term, names in missing.items():
        for name in names:
            readers[name].append(term)
    ready = [term for term in terms if not term.antecedents]
    for term in ready:
        for reader in readers.pop(term.head, ()):
            missing[reader].remove(term.head)
            ready += [] if missing[reader] else [reader]
    return [term for term in terms if not missing[term]]


def needed(terms: Sequence[Term], goal: str) -> list[Term]:
    """Those that the goal leads to."""
    antecedents = defaultdict[str, list[str]](list)
    for term in terms:
        antecedents[term.head] += [antecedent.name for antecedent in term.antecedents]
    items = set(post_order([goal], antecedents.__getitem__))
    return [term for term in terms if term.head in items]


def impossible(signature: Signature, head: str, line: str) -> Term:
    """A term whose guard never holds, for a goal that has no other."""
    pairs = permutations(head_places(signature), 2)
    region = {(a, b): math.inf if a in signature.lengths else 0 for a, b in pairs}
    return Term(head, (), (), (Bound(Index(FIRST, 1), ZERO),), line, region)

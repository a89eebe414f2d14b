"""What follows from linear constraints on whole numbers, by Fourier and Motzkin's elimination.

The reasoning is sound, but it may miss a consequence that holds only between the whole numbers.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from semistruct.engines.rules.linear import Linear, equal

# Constraints that all hold.
Polyhedron: TypeAlias = tuple[Linear, ...]

EMPTY: Polyhedron = (Linear((), -1),)
_MOST_CONSTRAINTS = 20_000
_VALUE = "the value"


class TooIntricateError(ValueError):
    """An elimination would take too long."""


def tidied(constraints: Iterable[Linear]) -> Polyhedron:
    """The tightest of each direction, in lowest terms. A plain contradiction gives `EMPTY`."""
    tightest: dict[tuple, int] = {}
    for constraint in constraints:
        terms, constant = constraint.terms, constraint.constant
        if not terms:
            if constant < 0:
                return EMPTY
            continue
        if (divisor := math.gcd(*(scale for _, scale in terms))) > 1:
            terms = tuple((name, scale // divisor) for name, scale in terms)
            constant //= divisor
        if constant < tightest.get(terms, math.inf):
            tightest[terms] = constant
    return tuple(Linear(*pair) for pair in tightest.items())


def eliminated(constraints: Iterable[Linear], name: str) -> Polyhedron:
    """What they say of the other names."""
    rest, lowers, uppers = [], list[tuple[Linear, int]](), list[tuple[Linear, int]]()
    for constraint in constraints:
        scale = constraint.coefficient(name)
        if scale:
            (lowers if scale > 0 else uppers).append((constraint, abs(scale)))
        else:
            rest.append(constraint)
    pairs = [(lower, upper) for lower in lowers for upper in uppers]
    if len(lowers) > 1 and len(uppers) > 1:
        # With an equality, the other pairs add nothing.
        negated = {-upper: (upper, scale) for upper, scale in uppers}
        if lower := next((own for own in lowers if own[0] in negated), None):
            pairs = [pair for pair in pairs if pair[0] is lower or pair[1] == negated[lower[0]]]
    if len(pairs) > _MOST_CONSTRAINTS:
        raise TooIntricateError("the comparisons are too intricate. Break the rule into several")
    return tidied([*rest, *(Linear.sum([(low, b), (high, a)]) for (low, a), (high, b) in pairs)])


def projected(constraints: Iterable[Linear], kept: Collection[str]) -> Polyhedron:
    """What they say of some names."""
    found = tidied(constraints)
    while True:
        signs = Counter((name, scale > 0) for own in found for name, scale in own.terms)
        if not (names := [name for name, _ in signs if name not in kept]):
            return found
        found = eliminated(found, min(names, key=lambda n: signs[n, True] * signs[n, False]))


def is_empty(constraints: Iterable[Linear]) -> bool:
    """Whether they cannot all hold."""
    return projected(constraints, ()) == EMPTY


def implies(constraints: Sequence[Linear], consequence: Linear) -> bool:
    """Whether it holds wherever they do."""
    if any(
        c.terms == consequence.terms and c.constant <= consequence.constant for c in constraints
    ):
        return True
    return is_empty([*constraints, -consequence - 1])


def extremes(constraints: Iterable[Linear], linear: Linear) -> tuple[float, float]:
    """Its least and its greatest value."""
    found = projected([*constraints, *equal(linear, Linear.of(_VALUE))], [_VALUE])
    if found == EMPTY:
        return math.inf, -math.inf
    bounds = {own.coefficient(_VALUE): own.constant for own in found}
    return -bounds.get(1, math.inf), bounds.get(-1, math.inf)


def irredundant(constraints: Iterable[Linear], known: Sequence[Linear]) -> Polyhedron:
    """Those that do not follow from what is `known` and from the others. Short ones are kept."""
    waiting, kept = sorted(tidied(constraints), key=lambda own: len(own.terms)), list[Linear]()
    while waiting:
        if not implies([*known, *kept, *waiting[:-1]], constraint := waiting.pop()):
            kept.append(constraint)
    return tuple(reversed(kept))


def interval(bounds: Iterable[Linear], name: str, values: dict[str, int]) -> range:
    """The values that some bounds leave a name, given those of all the others."""
    pairs = [(bound.coefficient(name), bound.without(name).at(values)) for bound in bounds]
    low = max((-(rest // scale) for scale, rest in pairs if scale > 0), default=0)
    return range(low, 1 + min((rest // -scale for scale, rest in pairs if scale < 0), default=-1))

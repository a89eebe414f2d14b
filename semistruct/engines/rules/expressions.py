"""The right-hand sides of rules as they are written: products, of factors and of sums.

Brackets can nest deeper than Python's calls, so nothing here is recursive.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from semistruct.engines.rules import limits
from semistruct.engines.rules.syntax import Factor

_COUNTLESS = 2**62

Product: TypeAlias = tuple["Factor | Sum", ...]
# A variable, and the number of the product over which it is summed, or which has it in its head.
Scope: TypeAlias = tuple[str, int]


class Sum:
    """A sum in brackets. It means the same as it would multiplied out."""

    def __init__(self, products: Iterable[Product]) -> None:
        self.products = tuple(products)
        self.count = min(sum(map(count_of, self.products)), _COUNTLESS)
        self.variables = tuple(dict.fromkeys(v for p in self.products for v in variables_of(p)))
        certain = (frozenset().union(*map(certain_of, product)) for product in self.products)
        self.certain: frozenset[str] = frozenset.intersection(*certain)


class Statement(NamedTuple):
    """`head += product`, and the line that said so."""

    head: Factor
    product: Product
    line: str

    @property
    def body(self) -> tuple[Factor, ...]:
        """Every factor on the right, in brackets or not."""
        return tuple(factors_of(self.product))


def variables_of(product: Iterable[Factor | Sum]) -> Iterator[str]:
    """Each variable, once for each operand that has it."""
    return itertools.chain.from_iterable(operand.variables for operand in product)


def certain_of(operand: Factor | Sum) -> Iterable[str]:
    """The variables that it has whichever way its sums go."""
    return operand.certain if isinstance(operand, Sum) else operand.variables


def count_of(product: Product) -> int:
    """How many products it would multiply out to."""
    count = 1
    for operand in product:
        if isinstance(operand, Sum):
            count = min(count * operand.count, _COUNTLESS)
    return count


def factors_of(product: Product) -> Iterator[Factor]:
    """The factors, in the order of the text."""
    waiting = list(reversed(product))
    while waiting:
        if isinstance(operand := waiting.pop(), Sum):
            waiting += [inner for own in operand.products[::-1] for inner in own[::-1]]
        else:
            yield operand


def times(sums: Sequence[list[Product]], in_full: bool = False) -> list[Product]:
    """The product of some sums. It is multiplied out if that gives few products, or `in_full`."""
    sums = [products for products in sums if products != [()]]
    if len(sums) == 1 or not all(sums):
        return min(sums, key=len)
    count = 1
    for products in sums:
        count = min(count * sum(map(count_of, products)), _COUNTLESS)
    if count > limits.FEW_PRODUCTS and not in_full:
        sums = [products if len(products) == 1 else [(Sum(products),)] for products in sums]
    return [tuple(itertools.chain(*choice)) for choice in itertools.product(*sums)]


def rewritten(
    statement: Statement, rewrite: Callable[[Factor], list[Product]], in_full: bool = False
) -> list[Statement]:
    """`statement` with a sum in place of each factor on its right, joined as by `times`."""
    done: dict[Sum, list[Product]] = {}

    def of_product(product: Product) -> list[Product]:
        return times([done.pop(o) if isinstance(o, Sum) else rewrite(o) for o in product], in_full)

    brackets = [operand for operand in statement.product if isinstance(operand, Sum)]
    for bracket in brackets:
        brackets += [o for product in bracket.products for o in product if isinstance(o, Sum)]
    for bracket in reversed(brackets):
        done[bracket] = [new for product in bracket.products for new in of_product(product)]
    return [statement._replace(product=product) for product in of_product(statement.product)]


def multiplied_out(statement: Statement) -> list[Statement]:
    """`statement` with no sum left in it."""
    return rewritten(statement, lambda factor: [(factor,)], in_full=True)


class Nested(NamedTuple):
    """One of the products in a statement."""

    product: Product
    # The sum that it is a part of.
    within: Sum | None
    scopes: Mapping[str, Scope]
    # Its variables that something outside it has too, and those that something surely has.
    shared: frozenset[str]
    bound: frozenset[str]


def nested_products(statement: Statement) -> list[Nested]:
    """The products in a statement, each before those inside it.

    Two uses of a name are the same variable only if something multiplies both. So the two `a` in
    `w[a] + v[a]` are summed apart, and may differ in size, unless an `a` stands outside the sum.
    """
    own = frozenset(statement.head.variables)
    scopes = {v: (v, 0) for v in variables_of((statement.head, *statement.product))}
    found = [Nested(statement.product, None, scopes, own, own)]
    for outer in found:
        if not (brackets := [o for o in outer.product if isinstance(o, Sum)]):
            continue
        uses = Counter(variables_of(outer.product))
        certain = Counter(v for operand in outer.product for v in certain_of(operand))
        for bracket in brackets:
            for product in bracket.products:
                names = dict.fromkeys(variables_of(product))
                shared = frozenset(v for v in names if v in outer.shared or uses[v] > 1)
                bound = frozenset(
                    v for v in shared if v in outer.bound or certain[v] > (v in bracket.certain)
                )
                scopes = {v: outer.scopes[v] if v in shared else (v, len(found)) for v in names}
                found.append(Nested(product, bracket, scopes, shared, bound))
    return found


def scoped_factors(nested: Iterable[Nested]) -> Iterator[tuple[Factor, Mapping[str, Scope]]]:
    """Each factor of `nested_products`, with the scopes of its variables."""
    return ((o, own.scopes) for own in nested for o in own.product if isinstance(o, Factor))

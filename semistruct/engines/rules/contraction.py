"""The order in which a term's factors are multiplied and its labels summed, as for an einsum."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import opt_einsum

from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import SPLIT, Term


class Pair(NamedTuple):
    """The product of two operands, summed over all but `variables`."""

    left: "Tree"
    right: "Tree"
    variables: tuple[str, ...]


Tree: TypeAlias = Factor | Pair
_Operand: TypeAlias = tuple[Tree, tuple[str, ...]]

# The search for an order takes time quadratic in the operands, so past this many, some are paired.
_FEW_OPERANDS = 16


class Plan(NamedTuple):
    """The items are multiplied first. Then each table, which is known before the loop, in turn."""

    # The variables that are left once the items are multiplied, and once each table is.
    kept: tuple[tuple[str, ...], ...]
    tables: tuple[Tree, ...]


@lru_cache(maxsize=4096)
def plan(program: Program, term: Term) -> Plan:
    """The cheapest order for one term."""
    head, ranges = program.head(term.head).variables, program.ranges(term)
    weights = term.local_weights
    if not term.antecedents:
        trees = [tree(weights, head, ranges)] if weights else []
        return Plan((program.positions, *(head for _ in trees)), tuple(trees))
    in_loop = (*term.antecedents, *(term.split.weights if term.split else ()))
    needed = {*head, *_variables(weights)} - {SPLIT}
    kept = tuple(
        dict.fromkeys([*program.positions, *(v for v in _variables(in_loop) if v in needed)])
    )
    items = Factor("", ())
    node = _contracted([(items, kept), *((w, w.variables) for w in weights)], head, ranges)
    stages, holders = [], {id(items)}
    for pair in pairs(node):
        for inner, table in pair[:2], pair[1::-1]:
            if id(inner) in holders:
                holders.add(id(pair))
                stages.append((pair.variables, table))
    return Plan((kept, *(v for v, _ in stages)), tuple(table for _, table in stages))


def tree(weights: Sequence[Factor], kept: Sequence[str], ranges: Mapping[str, int]) -> Tree:
    """The cheapest order for a product of weights alone."""
    return _contracted([(weight, weight.variables) for weight in weights], kept, ranges)


def _variables(factors: Iterable[Factor]) -> list[str]:
    return [variable for factor in factors for variable in factor.variables]


def pairs(root: Tree) -> list[Pair]:
    """The products in a tree, each after those on its left and then those on its right."""
    found, waiting = [], [root]
    while waiting:
        if isinstance(node := waiting.pop(), Pair):
            found.append(node)
            waiting += node.left, node.right
    return found[::-1]


def _alike_paired(operands: list[_Operand], kept: Sequence[str]) -> list[_Operand]:
    """The operands, with one product for those that have the same variables."""
    alike = defaultdict[frozenset[str], list[_Operand]](list)
    for operand in operands:
        alike[frozenset(operand[1])].append(operand)
    uses = Counter([*kept, *(v for variables in alike for v in variables)])
    for group in alike.values():
        for number in range(len(group) - 1):
            (left, variables), (right, _) = group[2 * number : 2 * number + 2]
            if 2 * number + 2 == len(group):
                variables = tuple(v for v in variables if uses[v] > 1)
            group.append((Pair(left, right, variables), variables))
    return [group[-1] for group in alike.values()]


def _contracted(operands: list[_Operand], kept: Sequence[str], ranges: Mapping[str, int]) -> Tree:
    if len(operands) > _FEW_OPERANDS:
        # The first may stand for the items, which should meet as few tables as they can.
        operands = [operands[0], *_alike_paired(operands[1:], [*kept, *operands[0][1]])]
    uses = Counter([*kept, *(v for _, variables in operands for v in variables)])
    present = {v for _, variables in operands for v in variables}
    letters = {v: opt_einsum.get_symbol(number) for number, v in enumerate(sorted(present))}
    inputs = ",".join("".join(map(letters.__getitem__, variables)) for _, variables in operands)
    output = "".join(letters[v] for v in kept if v in present)
    # With sizes of 0 or 1 every order would tie.
    shapes = [tuple(max(ranges[v], 2) for v in variables) for _, variables in operands]
    path, _ = opt_einsum.contract_path(f"{inputs}->{output}", *shapes, shapes=True)
    for chosen in path:
        group = [operands.pop(position) for position in sorted(chosen, reverse=True)]
        while len(group) > 1:
            (left, a), (right, b) = group.pop(), group.pop()
            uses.subtract((*a, *b))
            variables = tuple(v for v in dict.fromkeys((*a, *b)) if uses[v])
            uses.update(variables)
            group.append((Pair(left, right, variables), variables))
        operands += group
    return operands[0][0]

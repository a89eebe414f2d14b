"""Reading the text of rules, which is never evaluated.

Python parses each item and weight. It cannot take long sums or deep brackets, so a loop joins them.
"""

import ast
import itertools
import math
import re
from functools import lru_cache
from typing import NamedTuple

from semistruct.engines.rules import limits
from semistruct.engines.rules.expressions import Product, Statement, times
from semistruct.engines.rules.syntax import (
    AT_LEAST_ZERO,
    NOT_ZERO,
    Factor,
    Index,
    Table,
    index_of,
    mistake,
    quoted,
)

_IGNORED = re.compile(r"#[^\n]*|\\\n")
_MARKS = re.compile(r"\*\*|\+=|[+*;\n()\[\]]|\Z")
_RELATIONS = re.compile(r"[()\[\]<>]|[=!]=|\b(?:in|is)\b")
_CLOSERS = {"(": ")", "[": "]"}
_AS_PYTHON = "Write items and weights as Python would index them, such as S[i, j-1]"


def read_rules(text: str) -> list[Statement]:
    """One statement for each product. Only a few are multiplied out, as in `A += (B + C) * w`."""
    if not isinstance(text, str):
        raise TypeError(f"the rules must be one string, a rule a line; got {type(text).__name__}")
    statements = []
    for line in _lines("\n".join(line.strip() for line in text.splitlines())):
        left, is_rule, right = line.partition("+=")
        head, *others = _operand(left.strip(), line) if is_rule else [()]
        if others or len(head) != 1 or not isinstance(head[0], Factor) or head[0].is_comparison:
            raise mistake(line, "a rule adds to an item with +=, as in F[t] += F[t-1] * w[t-1]")
        statements += [Statement(head[0], product, line) for product in _products(right, line)]
    if not statements:
        raise ValueError("there are no rules; write one a line, such as F[t] += F[t-1] * w[t-1]")
    return statements


def read_goal(text: str, name: str) -> list[Statement]:
    """The goal, as statements for an item `name` that has no indices yet."""
    if not isinstance(text, str):
        raise TypeError(f'goal must be a string such as "S[0, n]"; got {type(text).__name__}')
    text = " ".join(text.split())
    line = f'goal="{text}"'
    products = _products(";".join(_lines(text, line)), line)
    return [Statement(Factor(name, ()), product, line) for product in products]


def read_axes(name: str, text: str) -> tuple[Index, ...]:
    """The sizes in a declaration such as `"n+1 m K 3"`."""
    if not isinstance(text, str):
        raise TypeError(
            f'{name} must be declared by its axes, such as {name}="n K"; got '
            f"{type(text).__name__}. Pass its array when you call the recurrence"
        )
    try:
        axes = tuple(map(_axis, re.sub(r" ?([+-]) ?", r"\1", " ".join(text.split())).split()))
        return _within_limits(Factor(name, axes)).indices
    except ValueError as error:
        raise mistake(f'{name}="{text}"', str(error)) from None


def read_table(name: str, text: str) -> Table:
    """A declaration such as `"n -> A"`."""
    before, _, after = text.partition("->")
    try:
        axes, (size,) = read_axes(name, before), read_axes(name, after)
    except ValueError:
        advice = 'write its axes with spaces between, and then the size that it indexes: "n 2 -> K"'
        raise mistake(f'{name}="{text}"', advice) from None
    return Table(axes, size)


def _axis(text: str) -> Index:
    if text.isdecimal() and int(text) > 0:
        return Index("", int(text))
    if found := re.fullmatch(r"([^\W\d]\w*)([+-]\d+)?", text):
        return Index(found[1], int(found[2] or 0))
    raise ValueError('write the axes with spaces between, such as "n+1 m K 3"')


def _within_limits(factor: Factor) -> Factor:
    if (rank := len(factor.indices)) > limits.MOST_INDICES:
        raise ValueError(
            f"{factor.name} has {rank:,} axes, past the limit of {limits.MOST_INDICES}"
        )
    if any(abs(index.offset) > limits.LARGEST_NUMBER for index in factor.indices):
        raise ValueError(f"{factor.name} has a number past the limit of {limits.LARGEST_NUMBER:,}")
    return factor


def _lines(text: str, shown: str = "") -> list[str]:
    """The statements, each on one line. This quick pass checks the brackets and the length."""
    source = _IGNORED.sub(" ", text)

    def at(place: int, advice: str) -> ValueError:
        line = source[source.rfind("\n", 0, place) + 1 :].partition("\n")[0]
        return mistake(shown or line.strip(), advice)

    lines, opened, start, factors = [], list[int](), 0, 0
    # How many square brackets are open, and how many round ones were before the first of them.
    in_indices = outside = 0
    for mark in _MARKS.finditer(source):
        symbol, place = mark[0], mark.start()
        outside = outside if in_indices else len(opened)
        in_indices += (symbol == "[") - (symbol == "]")
        factors += symbol in ("+=", "+", "*") and not in_indices
        if symbol in _CLOSERS:
            opened.append(place)
            deepest = limits.DEEPEST_IN_INDICES if in_indices else limits.DEEPEST_BRACKETS
            if len(opened) - outside * bool(in_indices) > deepest:
                raise at(place, f"brackets nest past the limit of {deepest:,}")
        elif symbol in _CLOSERS.values():
            if not opened or _CLOSERS[source[opened.pop()]] != symbol:
                raise at(place, f"unmatched '{symbol}'. {_AS_PYTHON}")
        elif symbol in (";", "\n", "") and not opened:
            if line := " ".join(source[start:place].split()):
                lines.append(line)
                factors += 1
            start = mark.end()
        if factors > limits.MOST_FACTORS:
            raise at(
                place,
                f"the text is past the limit of {limits.MOST_FACTORS:,} items and weights, counted "
                "each time that they are named. Let a label stand for rules that are alike",
            )
    if opened:
        raise at(opened[-1], f"'{source[opened[-1]]}' was never closed. {_AS_PYTHON}")
    return lines


class _Bracket(NamedTuple):
    """One that is being read: where it starts, its products so far, and the next one's operands."""

    start: int
    products: list[Product]
    operands: list[list[Product]]


def _products(text: str, line: str) -> list[Product]:
    """An expression whose brackets match, as a sum."""
    brackets, start, depth = [_Bracket(0, [], [])], 0, 0
    # The operand at `start` is the bracket that was `closed` if only spaces follow `end`.
    closed, end, comparisons = None, 0, _comparisons(text)
    for mark in _MARKS.finditer(text):
        symbol, place = mark[0], mark.start()
        is_bare = place - end < 2 and not text[end:place].strip()
        if symbol == "(" and is_bare and closed is None and not depth and place not in comparisons:
            brackets.append(_Bracket(place, [], []))
            start = end = mark.end()
        elif depth or symbol in _CLOSERS:
            depth += (symbol in _CLOSERS) - (symbol in _CLOSERS.values())
        elif symbol in ("+", "*", ")", ""):
            opening, products, operands = brackets[-1]
            operands.append((is_bare and closed) or _operand(text[start:place].strip(), line))
            closed, start, end = None, mark.end(), mark.end()
            if symbol != "*":
                products += times(operands)
                operands.clear()
            if symbol == ")":
                closed, start = brackets.pop().products, opening
    return brackets[0].products


def _comparisons(text: str) -> set[int]:
    """Where the brackets open that hold one."""
    found, opened = set[int](), list[int]()
    for mark in _RELATIONS.finditer(text):
        if mark[0] in _CLOSERS:
            opened.append(mark.start())
        elif mark[0] in _CLOSERS.values():
            opened.pop()
        else:
            found.update(opened[-1:])
    return found


def _operand(text: str, line: str) -> list[Product]:
    """An item, a weight, 1 or a comparison, as a sum of products."""
    try:
        return [*_parsed(text)]
    except ValueError as error:
        raise mistake(line, str(error)) from None


@lru_cache(maxsize=4096)
def _parsed(text: str) -> tuple[tuple[Factor, ...], ...]:
    if text.count("+") + text.count("-") > limits.MOST_SIGNS:
        raise ValueError(f"an item or a weight is past the limit of {limits.MOST_SIGNS:,} signs")
    try:
        node = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"{error.msg}. {_AS_PYTHON}") from None
    except (RecursionError, MemoryError):  # How Python refuses a long chain of other operators.
        node = None
    match node:
        case ast.Constant(1) if type(node.value) is int:
            return ((),)
        case ast.Name(name):
            return ((Factor(name, ()),),)
        case ast.Subscript(ast.Name()):
            return ((_entry(node, text, 0),),)
        case ast.Compare() | ast.BoolOp(ast.And()) if node.col_offset:
            return tuple(_condition(node, text))
        case ast.Compare():
            raise ValueError("put a comparison in brackets of its own, as in F[i] * (i < j)")
    raise ValueError(
        f"{quoted(text)} is not an item, a weight, a comparison or 1. "
        "Join those with * and + alone, and put any other number in a weight"
    )


def _entry(node: ast.Subscript, text: str, depth: int) -> Factor:
    assert isinstance(node.value, ast.Name)
    if depth > limits.DEEPEST_ENTRIES:
        raise ValueError(f"tables nest past the limit of {limits.DEEPEST_ENTRIES}")
    written = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
    indices = tuple(_sum([(own, 1)], text, depth) for own in written)
    for own, index in zip(written, indices, strict=True):
        if not index.variable and index.offset < 0:
            raise _not_an_index(own, text)
    return _within_limits(Factor(node.value.id, indices))


def _sum(waiting: list[tuple[ast.expr, int]], text: str, depth: int = 0) -> Index:
    """Some expressions, each times a coefficient."""
    terms, offset = list[tuple[str | Factor, int]](), 0
    while waiting:
        part, scale = waiting.pop()
        match part:
            case ast.Name(name):
                terms.append((name, scale))
            case ast.Subscript(ast.Name()):
                terms.append((_entry(part, text, depth + 1), scale))
            case ast.Constant(int(number)) if not isinstance(number, bool):
                offset += scale * number
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                waiting += (left, scale), (right, scale if isinstance(sign, ast.Add) else -scale)
            case ast.BinOp(ast.Constant(int(number)), ast.Mult(), other):
                waiting.append((other, scale * number))
            case ast.BinOp(other, ast.Mult(), ast.Constant(int(number))):
                waiting.append((other, scale * number))
            case ast.UnaryOp(ast.USub(), operand):
                waiting.append((operand, -scale))
            case _:
                raise _not_an_index(part, text)
    return index_of(terms, offset)


def _not_an_index(node: ast.expr, text: str) -> ValueError:
    return ValueError(
        f"{quoted(ast.get_source_segment(text, node) or text)} is not an index. Write a name, a "
        "whole number from 0 up, a table's entry such as x[i], or a sum of those such as j-i-1"
    )


def _condition(node: ast.expr, text: str) -> list[tuple[Factor, ...]]:
    """A chain of comparisons, as a sum of products of which one at most holds."""
    match node:
        case ast.Compare(first, relations, others):
            links = zip([first, *others], relations, others, strict=False)
            sums = [_link(*link, text) for link in links]
        case ast.BoolOp(ast.And(), conditions):
            sums = [_condition(own, text) for own in conditions]
        case _:
            raise ValueError(f"{quoted(text)} must join comparisons alone")
    if math.prod(map(len, sums)) > limits.MOST_CLAUSES:
        raise ValueError(f"a comparison is past the limit of {limits.MOST_CLAUSES:,} cases")
    return [sum(choice, ()) for choice in itertools.product(*sums)]


def _link(
    left: ast.expr, relation: ast.cmpop, right: ast.expr, text: str
) -> list[tuple[Factor, ...]]:
    def holds(name: str, *sides: tuple[ast.expr, int], less: int = 0) -> Factor:
        return Factor(name, (_sum([*sides], text).plus(-less),))

    if isinstance(relation, ast.Gt | ast.GtE):
        return _link(right, ast.Lt() if isinstance(relation, ast.Gt) else ast.LtE(), left, text)
    for is_left, side in (True, left), (False, right):
        match side:
            case ast.Call(ast.Name("abs"), [inner], []):
                cases = [
                    _link(own, relation, right, text)
                    if is_left
                    else _link(left, relation, own, text)
                    for own in (inner, ast.UnaryOp(ast.USub(), inner))
                ]
                if is_left and isinstance(relation, ast.Lt | ast.LtE):
                    return [a + b for a in cases[0] for b in cases[1]]
                signs = holds(AT_LEAST_ZERO, (inner, 1)), holds(AT_LEAST_ZERO, (inner, -1), less=1)
                return [(s, *own) for s, case in zip(signs, cases, strict=True) for own in case]
    rise, fall = ((right, 1), (left, -1)), ((right, -1), (left, 1))
    match relation:
        case ast.Lt() | ast.LtE():
            return [(holds(AT_LEAST_ZERO, *rise, less=isinstance(relation, ast.Lt)),)]
        case ast.Eq():
            return [(holds(AT_LEAST_ZERO, *rise), holds(AT_LEAST_ZERO, *fall))]
        case ast.NotEq():
            return [(holds(NOT_ZERO, *rise),)]
    raise ValueError(f"{quoted(text)} must compare by <, <=, >, >=, == or !=")

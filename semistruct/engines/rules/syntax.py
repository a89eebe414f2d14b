"""Reading the text of rules. It is parsed as Python, and never evaluated."""

import ast
import re
from itertools import product
from typing import NamedTuple


class Index(NamedTuple):
    """`variable + offset`. A constant has no variable."""

    variable: str
    offset: int = 0

    def plus(self, amount: int) -> "Index":
        """The index `amount` further on."""
        return Index(self.variable, self.offset + amount)

    def __str__(self) -> str:
        if not self.variable:
            return str(self.offset)
        return f"{self.variable}{self.offset:+}" if self.offset else self.variable


class Factor(NamedTuple):
    """An entry of an item or of a weight, such as `S[i, j-1]`."""

    name: str
    indices: tuple[Index, ...]

    @property
    def variables(self) -> tuple[str, ...]:
        """Those of its indices, each once."""
        return tuple(dict.fromkeys(index.variable for index in self.indices if index.variable))

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.indices))}]" if self.indices else self.name


class Rule(NamedTuple):
    """`head += ` the product of `body`, and the line that said so."""

    head: Factor
    body: tuple[Factor, ...]
    line: str


def mistake(line: str, advice: str, kind: type[ValueError] = ValueError) -> ValueError:
    """The error for a line of rules."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
    return kind(f"In `{shown}`: {advice}")


def read_rules(text: str) -> list[Rule]:
    """One rule for each product, so `A += (B + C) * w` gives two."""
    if not isinstance(text, str):
        raise TypeError(f"the rules must be one string, a rule a line; got {type(text).__name__}")
    source = "\n".join(line.strip() for line in text.splitlines())
    rules = []
    for statement in _parse(source, "exec").body:
        line = " ".join((ast.get_source_segment(source, statement) or "").split())
        if not (isinstance(statement, ast.AugAssign) and isinstance(statement.op, ast.Add)):
            raise mistake(line, "a rule adds to an item with +=, as in F[t] += F[t-1] * w[t-1]")
        head = _factor(statement.target, line)
        rules += [Rule(head, body, line) for body in _products(statement.value, line)]
    if not rules:
        raise ValueError("there are no rules; write one a line, such as F[t] += F[t-1] * w[t-1]")
    return rules


def read_goal(text: str, name: str) -> list[Rule]:
    """The goal, as rules for an item `name` that has no indices yet."""
    if not isinstance(text, str):
        raise TypeError(f'goal must be a string such as "S[0, n]"; got {type(text).__name__}')
    line = f'goal="{" ".join(text.split())}"'
    expression = _parse(" ".join(text.split()), "eval", line).body
    return [Rule(Factor(name, ()), body, line) for body in _products(expression, line)]


def read_axes(name: str, text: str) -> tuple[Index, ...]:
    """The sizes in a declaration such as `"n+1 m K 3"`."""
    if not isinstance(text, str):
        raise TypeError(
            f'{name} must be declared by its axes, such as {name}="n K"; got '
            f"{type(text).__name__}. Pass its array when you call the recurrence"
        )
    axes = []
    for axis in re.sub(r"\s*([+-])\s*", r"\1", text).split():
        if axis.isdecimal() and int(axis) > 0:
            axes.append(Index("", int(axis)))
        elif found := re.fullmatch(r"([^\W\d]\w*)([+-]\d+)?", axis):
            axes.append(Index(found[1], int(found[2] or 0)))
        else:
            raise mistake(
                f'{name}="{text}"', 'write the axes with spaces between, such as "n+1 m K 3"'
            )
    return tuple(axes)


def _parse(source: str, mode: str, line: str | None = None) -> ast.Module:
    try:
        return ast.parse(source, mode=mode)  # type: ignore[return-value]
    except SyntaxError as error:
        lines = source.splitlines() or [""]
        shown = line or lines[min(error.lineno or 1, len(lines)) - 1]
        advice = "Write items and weights as Python would index them, such as S[i, j-1]"
        raise mistake(shown, f"{error.msg}. {advice}") from None


def _products(node: object, line: str) -> list[tuple[Factor, ...]]:
    """An expression, multiplied out."""
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _products(left, line) + _products(right, line)
        case ast.BinOp(left, ast.Mult(), right):
            return [a + b for a, b in product(_products(left, line), _products(right, line))]
        case ast.Constant(1) if type(node.value) is int:
            return [()]
    return [(_factor(node, line),)]


def _factor(node: object, line: str) -> Factor:
    match node:
        case ast.Name(name):
            return Factor(name, ())
        case ast.Subscript(ast.Name(name), ast.Tuple(indices)):
            return Factor(name, tuple(_index(index, line) for index in indices))
        case ast.Subscript(ast.Name(name), index):
            return Factor(name, (_index(index, line),))
    raise mistake(
        line,
        f"{ast.unparse(node)} is not an item, a weight or 1. "  # type: ignore[arg-type]
        "Join those with * and + alone, and put any other number in a weight",
    )


def _index(node: ast.expr, line: str) -> Index:
    def terms(part: ast.expr) -> Index | None:
        match part:
            case ast.Name(name):
                return Index(name)
            case ast.Constant(int(number)) if not isinstance(number, bool):
                return Index("", number)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                a, b, adds = terms(left), terms(right), isinstance(sign, ast.Add)
                if a and b and not (b.variable and (a.variable or not adds)):
                    return Index(a.variable or b.variable, a.offset + b.offset * (2 * adds - 1))
        return None

    index = terms(node)
    if index is None or (not index.variable and index.offset < 0):
        raise mistake(
            line,
            f"{ast.unparse(node)} is not an index. Write a name, a whole number from 0 up, or a "
            "name with a constant offset such as j-1",
        )
    return index

"""What rules are made of, and the error for a mistake in one."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

# A comparison is a factor with one of these names, which say what its one index must be.
AT_LEAST_ZERO, NOT_ZERO = "0 <=", "0 !="
_LONGEST_QUOTE = 500

# Variables and entries of tables, each with its coefficient.
Terms: TypeAlias = tuple[tuple["str | Factor", int], ...]


class TooLargeError(ValueError):
    """Rules are past one of their limits."""


class Compound(str):
    """In place of an index's variable, a sum such as `j-i` or `c+size[i]`. It is its own text."""

    terms: Terms


class Index(NamedTuple):
    """`variable + offset`. A constant has no variable."""

    variable: str
    offset: int = 0

    @property
    def terms(self) -> Terms:
        """All but the offset."""
        if isinstance(self.variable, Compound):
            return self.variable.terms
        return ((self.variable, 1),) * bool(self.variable)

    @property
    def names(self) -> list[str]:
        """Its variables, without those inside entries."""
        return [atom for atom, _ in self.terms if isinstance(atom, str)]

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

    @property
    def is_comparison(self) -> bool:
        """Whether it is one or zero, as a condition holds or not."""
        return self.name in (AT_LEAST_ZERO, NOT_ZERO)

    def with_entries(self) -> Iterator["Factor"]:
        """Itself, and then the entries of tables that its indices have."""
        yield self
        for atom, _ in (term for index in self.indices for term in index.terms):
            yield from atom.with_entries() if isinstance(atom, Factor) else ()

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.indices))}]" if self.indices else self.name


def index_of(terms: Iterable[tuple[str | Factor, int]], offset: int) -> Index:
    """Their sum."""
    scales: dict[str | Factor, int] = {}
    for atom, scale in terms:
        scales[atom] = scales.get(atom, 0) + scale
    own = sorted((term for term in scales.items() if term[1]), key=lambda t: (t[1] < 0, str(t[0])))
    if not own or (len(own) == own[0][1] == 1 and isinstance(own[0][0], str)):
        return Index(str(own[0][0]) if own else "", offset)
    signed = (f"{'-' if n < 0 else '+'}{f'{abs(n)}*' * (abs(n) > 1)}{atom}" for atom, n in own)
    compound = Compound("".join(signed).removeprefix("+"))
    compound.terms = tuple(own)
    return Index(compound, offset)


class Table(NamedTuple):
    """An array of integers: its axes, and the size that its entries index."""

    axes: tuple[Index, ...]
    size: Index

    def __str__(self) -> str:
        return " ".join([*map(str, self.axes), "->", str(self.size)])


class Rule(NamedTuple):
    """`head += ` the product of `body`, and the line that said so."""

    head: Factor
    body: tuple[Factor, ...]
    line: str


def mistake(line: str, advice: str, kind: type[ValueError] = ValueError) -> ValueError:
    """The error for a line of rules."""
    return kind(f"In `{quoted(line)}`: {advice}")


def quoted(text: str) -> str:
    """`text` as a message can show it: printable, and without its middle if it is very long."""
    if len(text) > _LONGEST_QUOTE:
        text = f"{text[: _LONGEST_QUOTE // 2]} ... {text[-_LONGEST_QUOTE // 2 :]}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def is_goal(line: str) -> bool:
    """Whether a rule's line is the goal."""
    return line.startswith('goal="')

"""What rules are made of, and the error for a mistake in one."""

from typing import NamedTuple

# The advice for a goal that is meant to sum over a position.
SUM_IN_GOAL = (
    "A goal cannot sum over where the rules end, so carry that sum in an item: in place of "
    'goal="D[n, j]", write End[i, j] += D[i, j] + End[i, j-1] and goal="End[n, m]"'
)
_LONGEST_QUOTE = 500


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
    return kind(f"In `{quoted(line)}`: {advice}")


def quoted(text: str) -> str:
    """`text` as a message can show it: printable, and without its middle if it is very long."""
    if len(text) > _LONGEST_QUOTE:
        text = f"{text[: _LONGEST_QUOTE // 2]} ... {text[-_LONGEST_QUOTE // 2 :]}"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def is_goal(line: str) -> bool:
    """Whether a rule's line is the goal."""
    return line.startswith('goal="')

"""A dynamic program of the user's own, read from its rules."""

from collections.abc import Mapping, Sequence
from textwrap import indent
from typing import Any

from jaxtyping import ArrayLike, Int, Real

from semistruct.distributions.derivations import Derivations
from semistruct.distributions.shared import checks
from semistruct.engines import dispatch, kernels
from semistruct.engines.rules import cost
from semistruct.engines.rules.program import Rules
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import mistake, quoted
from semistruct.engines.schedule import explanation, plans
from semistruct.semirings.log import Log

_TAKEN = "this name is taken. Rename the weight"


class Recurrence:
    """A dynamic program, stated as rules. Call it with scores to get a distribution.

    In a rule, `+=`, `*` and `1` are the semiring's. A name that some rule builds is an item, and
    any other is a weight. An index that stands only on the right is summed over. An item that no
    rule derives is zero, and so is a weight that is read outside its axes or in padding. An index
    may be a sum, such as `j-i`, or a table's entry, such as `x[i]`. A comparison is one or zero.

    Args:
        rules: One rule a line. The text is parsed, and never evaluated.
        goal: What to compute, such as `"S[0, n]"` or `"F[n, b] * end[b]"`. The sizes that it names
            are lengths, and an index of any other size is a label.
        lengths: The names of the lengths, if the goal does not name just those, such as
            `("n", "m")`, or `()` for none.
        weights: The axes of each weight, such as `pair="n n"` or `moves="n+1 m K"`. For a table of
            integers, its axes and then the size that it indexes, such as `x="n -> A"`.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> tilings = ss.Recurrence(
    ...     '''
    ...     Row[0] += 1
    ...     Row[t] += Row[t-1] * square[t-1] + Row[t-2] * domino[t-2]
    ...     ''',
    ...     goal="Row[n]", square="n", domino="n",
    ... )
    >>> dist = tilings(square=jnp.zeros(5), domino=jnp.array([-1.0, 2.0, -1.0, -1.0, 0.0]))
    >>> int(dist.evaluate(ss.Count())), dist.argmax()["domino"].tolist()
    (8, [0, 1, 0, 0, 0])
    """

    def __init__(
        self, rules: str, /, goal: str, *, lengths: Sequence[str] | None = None, **weights: str
    ) -> None:
        # A method takes this as a keyword beside the names of weights.
        if "parts" in weights:
            raise mistake(f'parts="{weights["parts"]}"', _TAKEN)
        self._rules = Rules(rules, goal, _as_names(lengths), **weights)
        factors = (own for rule in self._rules.statements for own in rule.body)
        if isinstance(lengths, str) and any(own.name == "lengths" for own in factors):
            raise mistake(f'lengths="{lengths}"', _TAKEN)
        if not self._rules.is_regular:
            plans.check(self._rules.clauses)
            for message in [] if lengths is not None else self._rules.likely_mistakes():
                checks.warn_caller(message)

    def __call__(
        self,
        /,
        *,
        lengths: Int[ArrayLike, "*#batch"] | Mapping[str, Int[ArrayLike, "*#batch"]] | None = None,
        **weights: Real[ArrayLike, "..."],
    ) -> Derivations:
        """The distribution over derivations.

        Args:
            lengths: How much of each example is real. With several lengths, a dict by their names.
            weights: Each weight's log-scores, and each table's integers. Any batch axes come first,
                and they broadcast.
        """
        return Derivations(self._rules, weights, lengths)

    def explain(self) -> str:
        """How the rules run: their order and loops, what is kept in memory, and at what cost.

        >>> import semistruct as ss
        >>> jumps = ss.Recurrence("F[0] += 1; F[j] += F[i] * w[j-i-1]", goal="F[n]", w="D")
        >>> print(jumps.explain())  # doctest: +ELLIPSIS
        engine: loop nests, time: O(n D), memory: O(n)
        ...
        for @t0 from 0 to n, in turn:
        ...
        """
        if self._rules.is_regular:
            program = cost.with_typical_sizes(self._rules.program())
            way, lines = dispatch.path(Log(), program), explanation.of_program(program)
        else:
            plan = plans.plan_of(self._rules.clauses)
            way = "kernel" if len(plan.terms) <= kernels.MOST_TERMS else "plain"
            lines = explanation.of_plan(plan)
        runs = (
            f"log Z by: {way}, on a CPU at typical sizes. A distribution's engine() tells its own"
        )
        return "\n".join([self._summary(), runs, "", *lines])

    def _summary(self) -> str:
        if self._rules.is_regular:
            return cost.summary(cost.with_typical_sizes(self._rules.program()))
        return explanation.summary(plans.plan_of(self._rules.clauses))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Recurrence) and self._rules == other._rules

    def __hash__(self) -> int:
        return hash(self._rules)

    def __repr__(self) -> str:
        rules, named = self._rules.statements, self._rules.named_lengths
        lines = dict.fromkeys(rule.line for rule in rules if rule.head.name != GOAL)
        axes = f", lengths={named}" * (named is not None)
        axes += "".join(f', {name}="{text}"' for name, text in self._rules.declared.items())
        body = indent("\n".join([*lines, rules[-1].line + axes]), "    ")
        return f"Recurrence(\n{body}\n)  # {self._summary()}"


def _as_names(lengths: Any) -> tuple[str, ...] | None:
    if lengths is None:
        return None
    names = lengths.replace(",", " ").split() if isinstance(lengths, str) else lengths
    if not isinstance(names, Sequence) or not all(str.isidentifier(str(n)) for n in names):
        raise TypeError(
            f'lengths must name sizes, such as ("n", "m"); got {quoted(repr(lengths))}. Pass their '
            "numbers when you call the recurrence"
        )
    return tuple(dict.fromkeys(names))

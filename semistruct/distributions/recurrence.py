"""A dynamic program of the user's own, read from its rules."""

from collections.abc import Mapping
from textwrap import indent
from typing import Any

from jaxtyping import ArrayLike, Float, Int

from semistruct.distributions.derivations import Derivations
from semistruct.engines.rules import cost
from semistruct.engines.rules.program import Rules
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import mistake

# Methods take these as keywords beside the names of weights.
_RESERVED = "lengths", "parts"


class Recurrence:
    """A dynamic program, stated as rules. Call it with scores to get a distribution.

    In a rule, `+=`, `*` and `1` are the semiring's. A name that some rule builds is an item, and
    any other is a weight. An index that stands only on the right is summed over. An item that no
    rule derives is zero, and so is a weight that is read outside its axes or in padding.

    Args:
        rules: One rule a line. The text is parsed, and never evaluated.
        goal: What to compute, such as `"S[0, n]"` or `"F[n, b] * end[b]"`. The sizes that it names
            are lengths, and an index of any other size is a label.
        weights: The axes of each weight, such as `pair="n n"` or `moves="n+1 m K"`.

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

    def __init__(self, rules: str, /, goal: str, **weights: str) -> None:
        for name in _RESERVED:
            if name in weights:
                raise mistake(f'{name}="{weights[name]}"', "this name is taken. Rename the weight")
        self._rules = Rules(rules, goal, **weights)
        self._rules.program()

    def __call__(
        self,
        /,
        *,
        lengths: Int[ArrayLike, "*#batch"] | Mapping[str, Int[ArrayLike, "*#batch"]] | None = None,
        **weights: Float[ArrayLike, "..."],
    ) -> Derivations:
        """The distribution over derivations.

        Args:
            lengths: How much of each example is real. With several lengths, a dict by their names.
            weights: Each weight's log-scores. Any batch axes come first, and they broadcast.
        """
        return Derivations(self._rules, weights, lengths)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Recurrence) and self._rules == other._rules

    def __hash__(self) -> int:
        return hash(self._rules)

    def __repr__(self) -> str:
        program, rules = cost.with_typical_sizes(self._rules.program()), self._rules.rules
        lines = dict.fromkeys(rule.line for rule in rules if rule.head.name != GOAL)
        axes = "".join(f', {name}="{text}"' for name, text in self._rules.weights.items())
        body = indent("\n".join([*lines, rules[-1].line + axes]), "    ")
        return f"Recurrence(\n{body}\n)  # {cost.summary(program)}"

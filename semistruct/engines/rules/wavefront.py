"""The order in which cells are filled: a step at a time, with the cells of a step side by side."""

from collections.abc import Sequence
from typing import NamedTuple

from semistruct.engines.rules.signature import Signature
from semistruct.engines.rules.syntax import Factor, mistake
from semistruct.engines.rules.terms import FIRST, SECOND, Term

# A grid that needs a steeper wavefront than this is surely a mistake.
_STEEPEST = 4


class Wavefront(NamedTuple):
    """A cell is filled at the step `other + slope * lane`, where each names one of its positions.

    So a slope of 0 goes by rows, 1 by antidiagonals, and -1 by the widths of spans. The cells of
    a step are its lanes. A sequence has none.
    """

    other: str
    lane: str | None = None
    slope: int = 0

    def _offsets(self, antecedent: Factor) -> tuple[int, int]:
        other = antecedent.indices[self.other == SECOND].offset
        return other, antecedent.indices[self.lane == SECOND].offset if self.lane else 0

    def lag(self, antecedent: Factor) -> int:
        """How many steps before its head an item is filled."""
        other, lane = self._offsets(antecedent)
        return -(other + self.slope * lane)

    def shift(self, antecedent: Factor) -> int:
        """How many lanes past its head an item lies."""
        return self._offsets(antecedent)[1]

    def fixed_step(self, antecedent: Factor) -> int | None:
        """The width of a span that lies at one end of its head, such as `W[i, i+1]`."""
        is_fixed = (
            self.slope < 0 and antecedent.indices[0].variable == antecedent.indices[1].variable
        )
        return -self.lag(antecedent) if is_fixed else None

    def steps(self, term: Term) -> tuple[float, float]:
        """The first and the last step at which a term can apply."""
        region = term.region
        assert region is not None
        if self.slope < 0:
            return -region[FIRST, SECOND], region[SECOND, FIRST]
        scales = {self.other: 1} | ({self.lane: self.slope} if self.lane and self.slope else {})
        return (
            sum(-region["", name] * scale for name, scale in scales.items()),
            sum(region[name, ""] * scale for name, scale in scales.items()),
        )


def wavefronts(signature: Signature, terms: Sequence[Term]) -> tuple[Wavefront, ...]:
    """Those that fill every item before it is read."""
    if signature.form == "spans":
        return (Wavefront(SECOND, FIRST, -1),)
    found = [Wavefront(FIRST)]
    if signature.form == "grid":
        pairs = (FIRST, SECOND), (SECOND, FIRST)
        found = [Wavefront(*pair, slope) for slope in range(_STEEPEST + 1) for pair in pairs]
    for term in terms:
        for antecedent in term.antecedents:
            found = [
                w
                for w in found
                if w.lag(antecedent) > 0 or w.lag(antecedent) == w.shift(antecedent) == 0
            ]
            if not found:
                advice = "Rules run forward from position 0, as in F[t] += F[t-1] * w[t-1]"
                if signature.form == "grid":
                    advice += '. For spans, which grow outward, the goal looks like "S[0, n]"'
                raise mistake(
                    term.line, f"{antecedent.name} is read before it can be known. {advice}"
                )
    return tuple(found)

"""Finding coefficients with which a linear function is never negative on a polyhedron.

By Farkas's lemma it is then a sum of multiples of the constraints, so that is a linear program
(Feautrier, 1992).
"""

import math
from collections.abc import Iterable, Sequence

from semistruct.engines.rules.linear import Linear, names_of


class Search:
    """A program in unknowns, some of which are whole numbers."""

    def __init__(self) -> None:
        self._unknowns: list[tuple[float, float, float, bool]] = []
        self._rows: list[tuple[Linear, float]] = []

    def unknown(
        self, low: float = 0, high: float = math.inf, cost: float = 0, is_whole: bool = False
    ) -> Linear:
        """A new one. The search takes the values of least cost."""
        self._unknowns.append((low, high, cost, is_whole))
        return Linear.of(str(len(self._unknowns) - 1))

    def require(self, linear: Linear, most: float = math.inf) -> None:
        """That a sum of unknowns is not negative."""
        self._rows.append((linear, most))

    def require_on(
        self, constraints: Sequence[Linear], products: Iterable[tuple[Linear, Linear]]
    ) -> None:
        """That a sum of products, of unknowns and variables, is not negative under constraints."""
        products = [*products, *((-self.unknown(), own) for own in constraints)]
        for name in sorted(names_of(variables for _, variables in products)):
            self.require(Linear.sum((a, b.coefficient(name)) for a, b in products), most=0)
        self.require(Linear.sum((a, b.constant) for a, b in products))

    def solution(self) -> dict[str, float] | None:
        """The value of each unknown, if there are any that will do."""
        from scipy import optimize, sparse

        matrix = sparse.lil_array((len(self._rows), len(self._unknowns)))
        for row, (linear, _) in enumerate(self._rows):
            for name, scale in linear.terms:
                matrix[row, int(name)] = scale
        lows, highs, costs, are_whole = zip(*self._unknowns, strict=True)
        sides = zip(*((-a.constant, most - a.constant) for a, most in self._rows), strict=True)
        found = optimize.milp(
            costs,
            integrality=are_whole,
            bounds=optimize.Bounds(lows, highs),
            constraints=optimize.LinearConstraint(matrix, *sides),
        )
        return {str(n): value for n, value in enumerate(found.x)} if found.success else None

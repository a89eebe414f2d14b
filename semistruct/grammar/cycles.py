"""Finding the unary cycles round which a sum, or even a maximum, has no finite value."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from semistruct.grammar.normal_form import RuleSet

_ROUNDING = 1e-9
# What rounding to float32 may add to the score of a cycle whose weights multiply to 1.
HARMLESS_GAIN = 5e-6


class Divergent(NamedTuple):
    """Symbols that rewrite to each other by these rules, and how a weight grows among them."""

    symbols: tuple[str, ...]
    rules: tuple[int, ...]
    growth: float
    # Whether one way round has a weight above 1, so that no tree is the best.
    is_unbounded: bool

    def error(self) -> ValueError:
        """For a question that has no answer because of it."""
        remedy = "" if self.is_unbounded else " for a sum over trees; try grammar.normalised()"
        return ValueError(
            f"the unary cycle through {', '.join(self.symbols[:10])} diverges: going round it "
            f"multiplies a tree's weight by {self.growth:.3g}, which must be below 1{remedy}"
        )


def divergent(rules: RuleSet, log_weights: Float[np.ndarray, " rules"]) -> tuple[Divergent, ...]:
    """The cycles whose chains have no finite sum. A rule of weight zero closes no cycle."""
    from scipy.sparse import csgraph  # It is slow to import.

    scores = np.append(np.asarray(log_weights, float), [0, -np.inf])
    names, found = [*rules.symbols], []
    for members, numbers in rules.sparse.unary.cycles:
        for suspect in np.flatnonzero(_radii(scores[numbers]) >= 1 - _ROUNDING):
            is_rule = scores[numbers[suspect]] > -np.inf
            count, parts = csgraph.connected_components(is_rule, connection="strong")
            for part in (np.flatnonzero(parts == label) for label in range(count)):
                own = numbers[suspect][np.ix_(part, part)]
                if (growth := float(_radii(scores[own]))) >= 1 - _ROUNDING:
                    symbols = tuple(names[symbol] for symbol in members[suspect, part])
                    used = tuple(own[scores[own] > -np.inf].tolist())
                    found.append(Divergent(symbols, used, growth, _gains(scores[own])))
    return tuple(found)


def _radii(scores: Float[np.ndarray, "*cycles m m"]) -> Float[np.ndarray, "*cycles"]:
    return np.abs(np.linalg.eigvals(np.exp(scores.clip(None, 300)))).max(-1)


def _gains(scores: Float[np.ndarray, "m m"]) -> bool:
    """Whether some closed path has a positive score, by Floyd and Warshall's algorithm."""
    for pivot in range(len(scores)):
        if scores[pivot, pivot] > HARMLESS_GAIN:
            return True
        scores = np.maximum(scores, scores[:, pivot, None] + scores[pivot])
    return False

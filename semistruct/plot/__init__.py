"""Pictures of distributions and trees. Each draws on `ax`, or on a new figure, and returns it."""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "semistruct.plot needs matplotlib: install it, or semistruct's `plot` extra",
        name=error.name,
    ) from error

from semistruct.plot.grids import alignment, chart, lattice
from semistruct.plot.rules import derivation
from semistruct.plot.trees import arcs, tree

__all__ = ["alignment", "arcs", "chart", "derivation", "lattice", "tree"]

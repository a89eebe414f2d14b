"""What a recurrence fills: an item's chart, and a derivation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from semistruct.corpus import drawing
from semistruct.corpus.tree import Tree
from semistruct.distributions.derivation_tree import Derivation, Entry
from semistruct.distributions.derivations import Derivations
from semistruct.plot import canvas, inputs
from semistruct.plot.inputs import Example


def derivation(
    best: Derivation | Derivations, *, example: Example = None, ax: Axes | None = None
) -> Axes:
    """A derivation as a tree of items, over the weights that it multiplies.

    Args:
        best: As from a recurrence's `dist.derivation()`, or that distribution itself.
        example: Which example of a batch to show.
        ax: Where to draw.
    """
    inputs.check_kind("derivation", best, Derivation, Derivations)
    root = best if isinstance(best, Derivation) else _best(best, example)
    trees: dict[Derivation, Tree] = {}
    for node in reversed([*root]):
        below: list[Tree | str] = [
            *(trees[child] for child in node.children),
            *map(str, node.weights),
        ]
        trees[node] = Tree(str(Entry(node.item, node.indices)), below or ["1"])
    return canvas.draw(drawing.of_tree(trees[root]), ax)


def _best(dist: Derivations, example: Example) -> Derivation:
    found: Any = dist.derivation()
    for index in inputs.position(dist.batch_shape, example):
        found = found[index]
    inputs.check_possible(found is not None)
    return found


def item_chart(dist: Derivations, item: str | None, example: Example, ax: Axes | None) -> Axes:
    """See `plot.chart`. It shows an item's first two axes, and sums over any others."""
    index, best, inside = (
        inputs.position(dist.batch_shape, example),
        _best(dist, example),
        dist.inside(),
    )
    item = next((node.item for node in best if node.item in inside), "") if item is None else item
    if item not in inside:
        raise ValueError(f"item must be one of {', '.join(inside)}; got {item!r}")
    through = np.asarray(inside[item] + dist.outside()[item])[index]
    uses = np.exp(through - np.asarray(dist.log_partition())[index])
    uses = np.atleast_2d(uses.sum(tuple(range(2, uses.ndim))))
    rows, columns = (inputs.names("", None, size) for size in uses.shape)
    ax, _ = canvas.heat_map(uses, rows, columns, ax)
    for row, column in {(0, 0, *node.indices[:2])[-2:] for node in best if node.item == item}:
        ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, color=canvas.BEST))
    ax.set_title(item, **canvas.PLAIN)
    return ax

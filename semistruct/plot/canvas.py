"""Drawing on matplotlib's axes, with type as large as they have room for."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba

from semistruct.corpus.drawing import CHARACTER, COLOURS, LINE, Drawing, text_width
from semistruct.corpus.text import printable

FONT = 10
# A word is never mathematics or TeX, whatever it holds.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
BEST = COLOURS["rival"]
_POINTS_AN_INCH = 72
# Past this many inches the type shrinks, so that no image is too large to render.
_LARGEST_FIGURE = 60


def _new_axes(width: float, height: float) -> Axes:
    """On a figure of so many points."""
    size = np.clip(np.array([width, height]) / _POINTS_AN_INCH, 1, _LARGEST_FIGURE)
    return plt.figure(figsize=tuple(size), layout="constrained").add_subplot()


def room(ax: Axes) -> Float[np.ndarray, " 2"]:
    """The width and height of `ax` in points."""
    return np.array(ax.get_window_extent().size) * _POINTS_AN_INCH / ax.figure.dpi


def draw(drawing: Drawing, ax: Axes | None) -> Axes:
    """A tree or a parsed sentence."""
    in_ems = np.array([drawing.width * CHARACTER, (drawing.top - drawing.bottom) * LINE])
    if ax is None:
        ax = _new_axes(*(in_ems * FONT))
        ax.set_position((0, 0, 1, 1))
    font = min(FONT, *(room(ax) / in_ems))
    colours = [to_rgba(COLOURS[s.role], 0.2 + 0.8 * s.probability) for s in drawing.strokes]
    widths = [(0.6 + 0.7 * stroke.probability) * font / FONT for stroke in drawing.strokes]
    lines = [stroke.points for stroke in drawing.strokes]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=widths))
    for stroke, colour in zip(drawing.strokes, colours, strict=True):
        if stroke.is_arrow:
            ax.plot(*stroke.points[-1], "v", color=colour, markersize=font / 2, markeredgewidth=0)
    ground = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for x, y, text, role in drawing.texts:
        style: dict = {
            "color": COLOURS[role],
            "size": font if role == "word" else 0.9 * font,
        } | PLAIN
        ax.text(x, y, printable(text), ha="center", va="center_baseline", bbox=ground, **style)
    ax.set(xlim=(0, drawing.width), ylim=(drawing.bottom, drawing.top))
    ax.set_axis_off()
    return ax


def heat_map(
    probabilities: Float[np.ndarray, "rows columns"],
    rows: Sequence[str],
    columns: Sequence[str],
    ax: Axes | None,
    cell: float = 2.0,
) -> tuple[Axes, float]:
    """Named rows and columns of cells, `cell` font sizes wide; and the size of type that fits."""
    if ax is None:
        left, below = (max(map(text_width, names)) * CHARACTER for names in (rows, columns))
        width, height = cell * len(columns) + left + 9, max(cell * len(rows), 8) + below + 3
        ax, font = _new_axes(width * FONT, height * FONT), float(FONT)
    else:
        font = min(FONT, *(room(ax) / [len(columns), len(rows)] / LINE))
    image = ax.imshow(probabilities, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    slanted: dict = {"rotation": 60, "ha": "right", "va": "center", "rotation_mode": "anchor"}
    is_narrow = max(map(text_width, columns)) <= 2
    ax.set_xticks(
        range(len(columns)), columns, size=font, **PLAIN, **({} if is_narrow else slanted)
    )
    ax.set_yticks(range(len(rows)), rows, size=font, **PLAIN)
    ax.tick_params(length=0, pad=6)
    bar = ax.figure.colorbar(image, ax=ax, ticks=[0, 0.5, 1], pad=0.02, fraction=0.05, aspect=30)
    bar.set_label("probability", size=font)
    bar.ax.tick_params(labelsize=font)
    return ax, font


def trace(ax: Axes, columns: Any, rows: Any, font: float) -> None:
    """The best path, through cells of a heat map."""
    ax.plot(columns, rows, "o-", color=BEST, markersize=font / 2, linewidth=font / 8)

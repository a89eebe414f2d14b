"""An automaton as SVG: states in columns from the start on, and a curve for each pair of them."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from html import escape
from itertools import pairwise

import numpy as np

from semistruct.automata.graph import Graph
from semistruct.corpus.drawing import CHARACTER, COLOURS, text_width
from semistruct.corpus.text import printable
from semistruct.distributions.shared.arcs import EPSILON
from semistruct.engines.common.topology import Topology

MOST_STATES, MOST_ARCS = 60, 400
_FONT, _RADIUS, _MOST_LINES, _LONGEST_NAME = 12, 16, 4, 24
# Where along its curve a caption may stand, the best place first.
_SHARES = 0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8


def _captions(
    graph: Graph, names: tuple[Mapping[int, str], ...]
) -> dict[tuple[int, int], list[str]]:
    """For each pair of states, a line for each of its first few arcs."""
    found, sides = defaultdict(list), [graph.labels, *[graph.written] * (graph.outputs is not None)]
    for source, target, score, *labels in zip(
        graph.source, graph.target, graph.scores, *sides, strict=True
    ):
        words = (
            "ε" if n == EPSILON else own.get(n, str(n))[:_LONGEST_NAME]
            for n, own in zip(labels, names, strict=False)
        )
        found[source, target].append(":".join(words) + f"/{score:.3g}" * bool(score))
    for lines in (own for own in found.values() if len(own) > _MOST_LINES):
        lines[_MOST_LINES - 1 :] = [f"{len(lines) - _MOST_LINES + 1} more"]
    return found


def _columns(graph: Graph) -> np.ndarray:
    """A state is to the right of all that lead to it, unless it leads to them too."""
    component = Topology(graph.source, graph.target, graph.size).components()
    distance = np.where(np.arange(graph.size) == graph.start, 0, graph.size)
    columns = np.zeros(graph.size, int)
    for _ in range(graph.size):
        np.minimum.at(distance, graph.target, distance[graph.source] + 1)
    rank = component * (graph.size + 1) + distance
    onward = rank[graph.source] < rank[graph.target]
    for _ in range(graph.size):
        np.maximum.at(columns, graph.target[onward], columns[graph.source[onward]] + 1)
    return columns


class _Page:
    """Points are complex numbers. It grows to hold what is drawn."""

    def __init__(self) -> None:
        self.shapes, self.texts, self.corners = list[str](), list[str](), list[complex]()

    def arrow(self, *points: complex) -> None:
        """A cubic curve."""
        back = 8 * (points[2] - points[3]) / abs(points[2] - points[3])
        head = points[3] + back * (1 + 0.4j), points[3], points[3] + back * (1 - 0.4j)
        path = "M{} C{} {} {} M{} {} {}".format(
            *(f"{p.real:.1f},{p.imag:.1f}" for p in (*points, *head))
        )
        self.shapes.append(f'<path d="{path}" fill="none" stroke="{COLOURS["line"]}"/>')
        self.corners += [points[0], (points[0] + points[3] + 3 * (points[1] + points[2])) / 8]

    def circle(self, at: complex, radius: float) -> None:
        self.shapes.append(
            f'<circle cx="{at.real:.1f}" cy="{at.imag:.1f}" r="{radius}" fill="white" '
            f'stroke="{COLOURS["word"]}"/>'
        )
        self.corners += [at - radius * (1 + 1j), at + radius * (1 + 1j)]

    def text(self, at: complex, lines: list[str], role: str) -> None:
        for number, line in enumerate(lines):
            centre = at + 1j * _FONT * (number - (len(lines) - 1) / 2)
            half = _FONT * complex(CHARACTER * text_width(line), 1) / 2
            self.corners += [centre - half, centre + half]
            self.texts.append(
                f'<text x="{centre.real:.1f}" y="{centre.imag + _FONT / 3:.1f}" '
                f'fill="{COLOURS[role]}">{escape(printable(line))}</text>'
            )

    def parts(self) -> Iterator[str]:
        across, down = np.real(self.corners), np.imag(self.corners)
        left, top = across.min() - 8, down.min() - 8
        size = f'width="{np.ptp(across) + 16:.0f}" height="{np.ptp(down) + 16:.0f}"'
        yield (
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="monospace" '
            f'font-size="{_FONT}" text-anchor="middle"><rect {size} fill="white"/>'
            f'<g transform="translate({-left:.1f},{-top:.1f})">'
        )
        yield from self.shapes
        yield '<g stroke="white" stroke-width="3" paint-order="stroke">'
        yield from (*self.texts, "</g></g></svg>")


def _on_curve(share: float, *points: complex) -> complex:
    while len(points) > 1:
        points = tuple(a + share * (b - a) for a, b in pairwise(points))
    return points[0]


def _clearance(taken: list[complex], width: int, place: complex) -> float:
    """How far a caption is from the nearest state or other caption: 1 if it is clear of all."""
    gaps = place - np.array(taken)
    across, down = abs(gaps.real) / (_FONT * CHARACTER * (width + 2)), abs(gaps.imag) / (2 * _FONT)
    return min(np.maximum(across, down).min(), 1)


def to_svg(graph: Graph, *names: Mapping[int, str]) -> str:
    """An arc says `label:output/score`. A final state has two rings, and any score under it."""
    captions, columns, page = _captions(graph, names), _columns(graph), _Page()
    widest = max((text_width(line) for own in captions.values() for line in own), default=1)
    tallest = max(map(len, captions.values()), default=1)
    step = complex(90 + widest * _FONT * CHARACTER, 95 + tallest * _FONT)
    heights, placed, centres = Counter(columns), Counter[int](), []
    for column in columns:
        centres.append(
            complex(column * step.real, (placed[column] - heights[column] / 2) * step.imag)
        )
        placed[column] += 1
    taken = centres + [centres[a] - 3j * _RADIUS for a, b in captions if a == b]
    for (source, target), lines in captions.items():
        start, end = centres[source], centres[target]
        if source == target:
            page.arrow(
                *(start + _RADIUS * own for own in (-0.6 - 0.8j, -1.6 - 3j, 1.6 - 3j, 0.6 - 0.8j))
            )
            page.text(start - 1j * (2.6 * _RADIUS + _FONT * len(lines) / 2), lines, "label")
            continue
        # A curve goes round the states between its ends, and clear of an arc that comes back.
        is_clear = columns[target] == columns[source] + 1 and (target, source) not in captions
        bulge = 0 if is_clear else -1j * (end - start) * (0.2 + 8 * len(lines) / abs(end - start))
        near, far = (2 * start + end) / 3 + bulge, (start + 2 * end) / 3 + bulge
        start, end = (a + _RADIUS * (b - a) / abs(b - a) for a, b in ((start, near), (end, far)))
        page.arrow(start, near, far, end)
        places = [_on_curve(share, start, near, far, end) for share in _SHARES]
        taken.append(max(places, key=partial(_clearance, taken, widest)))
        page.text(taken[-1], lines, "label")
    page.arrow(*(centres[graph.start] - _RADIUS - own for own in (24, 16, 8, 0)))
    for state, (centre, final) in enumerate(zip(centres, graph.final, strict=True)):
        for radius in (_RADIUS, _RADIUS - 3)[: 1 + (final != -np.inf)]:
            page.circle(centre, radius)
        page.text(centre, [str(state)], "word")
        page.text(
            centre + 1j * (_RADIUS + 9), [f"{final:.3g}"] * (final not in (0, -np.inf)), "word"
        )
    return "".join(page.parts())

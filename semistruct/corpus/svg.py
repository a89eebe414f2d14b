"""A drawing as SVG, which a notebook shows with no plotting library."""

from html import escape

from semistruct.corpus.drawing import CHARACTER, COLOURS, LINE, Drawing, text_width
from semistruct.corpus.text import printable

_FONT = 13
_ACROSS, _UP = _FONT * CHARACTER, _FONT * LINE


def to_svg(drawing: Drawing) -> str:
    """On a white ground, so that it reads under a dark theme too."""

    def at(x: float, y: float) -> tuple[float, float]:
        return round(x * _ACROSS, 1), round((drawing.top - y) * _UP, 1)

    width, height = at(drawing.width, drawing.bottom)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="monospace" font-size="{_FONT}" '
        'text-anchor="middle"><rect width="100%" height="100%" fill="white"/>'
    ]
    for stroke in drawing.strokes:
        path = " ".join("{},{}".format(*at(*point)) for point in stroke.points)
        tip = " m-3,-6 3,6 3,-6" if stroke.is_arrow else ""
        parts.append(f'<path d="M{path}{tip}" fill="none" stroke="{COLOURS[stroke.role]}"/>')
    for x, y, text, role in drawing.texts:
        left, top = at(x - text_width(text) / 2, y + 0.4)
        parts.append(
            f'<rect x="{left}" y="{top}" width="{text_width(text) * _ACROSS:.1f}" '
            f'height="{_FONT}" fill="white"/>'
            '<text x="{}" y="{}" '.format(*at(x, y - 0.25))
            + f'fill="{COLOURS[role]}">{escape(printable(text))}</text>'
        )
    return "".join([*parts, "</svg>"])

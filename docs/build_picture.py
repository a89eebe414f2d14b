"""Draw the README's picture from its first example. `make docs` runs it."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parent


def main() -> None:
    """Arcs above the bases for the best folding, and below them for the marginals."""
    example: dict[str, Any] = {}
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], example)
    dist, turn = example["dist"], np.linspace(0, np.pi, 60)
    ax = plt.figure(figsize=(7, 2.2), layout="constrained").add_subplot()
    for position, base in enumerate(example["bases"]):
        ax.text(position, 0, "ACGU"[base], ha="center", va="center", family="monospace")
    halves = (1, "argmax", dist.argmax(), "C0"), (-1, "marginals", dist.marginals(), "C1")
    for side, name, parts, colour in halves:
        ax.text(-1, 3 * side, name, color=colour, ha="right", va="center")
        for first, last in np.argwhere(parts["pair"] > 0.01):
            radius, weight = (last - first) / 2, min(float(parts["pair"][first, last]), 1)
            heights = side * (0.7 + 0.4 * radius * np.sin(turn))
            ax.plot(first + radius * (1 + np.cos(turn)), heights, color=colour, alpha=weight)
    ax.set_xlim(-5, len(example["bases"]))
    ax.set_axis_off()
    plt.savefig(DOCS / "folding.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()

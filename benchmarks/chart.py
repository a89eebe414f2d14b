"""Draw the speed-ups in the performance page's main table, for the rows that have a target."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
_ROW = re.compile(r"^\| ([^|]+) \|.*\| \*\*([\d.]+)x\*\* \| ([\d.]+)x \|$", re.MULTILINE)


def main() -> None:
    """Write the chart beside the page."""
    names, *columns = zip(*_ROW.findall(PAGE.read_text("utf-8")), strict=True)
    measured, targets = ([float(cell) for cell in column] for column in columns)
    ax = plt.figure(figsize=(7.5, 1.2 + len(names) / 4), layout="constrained").add_subplot()
    ax.plot(measured, names, "o", label="measured")
    ax.plot(targets, names, "|", color="black", markersize=12, label="target")
    ax.set(xscale="log", xlabel="times as fast as the fastest peer, on a CPU")
    ax.set_xticks(ticks := [1, 2, 5, 10, 20, 50], list(map(str, ticks)))
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend()
    plt.savefig(PAGE.with_suffix(".png"), dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()

"""Draw the speed-ups in the performance page's main table."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"
_ROW = re.compile(r"^\| ([^|]+) \|.*\| \*\*([\d.,]+)x\*\* \|$", re.MULTILINE)


def main() -> None:
    """Write the chart beside the page."""
    names, cells = zip(*_ROW.findall(PAGE.read_text("utf-8")), strict=True)
    ax = plt.figure(figsize=(8.5, 1 + len(names) / 5), layout="constrained").add_subplot()
    ax.plot([float(cell.replace(",", "")) for cell in cells], names, "o")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="times as fast as the fastest peer, on a CPU")
    ax.set_xticks(ticks := [0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500], list(map(str, ticks)))
    ax.margins(y=0.02)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    plt.savefig(PAGE.with_suffix(".png"), dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()

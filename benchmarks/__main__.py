"""Time every row beside the installed peers, check their answers, and print a Markdown table."""

import argparse
import re
import sys

import numpy as np

from benchmarks import alignments, automata, chains, from_torch, language, rows, spanning
from benchmarks.rows import Row
from benchmarks.runners import best_times, check_agreement, describe_machine
from benchmarks.tasks import normal

OURS = "semistruct"
ROWS = [*rows.ROWS, *chains.ROWS, *spanning.ROWS, *alignments.ROWS, *language.ROWS, *automata.ROWS]
ROWS += from_torch.ROWS


def measure(row: Row) -> bool:
    """Print a row of the table, and return whether it fell below its floor."""
    arrays = normal(row.shapes)
    try:
        runners = {OURS: row.ours(arrays)}
    except ModuleNotFoundError as error:
        print(f"skipping {row.name}: {error}", file=sys.stderr)
        return False
    for name, peer in row.peers.items():
        try:
            runners[name] = peer(arrays)
        # A peer may also fail to load its compiled part, as torchaudio does without CUDA's PyTorch.
        except (ImportError, OSError) as error:
            print(f"{row.name}: skipping {name}: {error}", file=sys.stderr)
            continue
        check_agreement(f"{row.name}: {name} disagrees", runners[OURS], runners[name])

    times = best_times(runners)
    ours, fastest = runners.pop(OURS), min(runners, key=times.__getitem__, default=None)
    speed_up = times[fastest] / times[OURS] if fastest else np.nan
    cells = [row.name, f"{times[OURS] * 1e3:.1f}", f"{ours.compile_seconds:.1f}"]
    cells += [f"{ours.peak_bytes / 1e6:.1f}", str(ours.course() if ours.course else "")]
    if fastest:
        peak = runners[fastest].peak_bytes
        cells += [fastest, f"{times[fastest] * 1e3:.1f}", f"{peak / 1e6:.1f}" if peak else ""]
        cells += [f"**{speed_up:,.{2 if speed_up < 1.5 else 1 if speed_up < 100 else 0}f}x**"]
    print(f"| {' | '.join([*cells, *['none', '', '', ''] * (not fastest)])} |", flush=True)
    if speed_up < (row.target or 0):
        print(f"under its target of {row.target:g}x: {row.name}", file=sys.stderr)
    return speed_up < (row.floor or 0)


def main() -> int:
    """Exit with status 1 if any row is below its floor."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("match", nargs="?", default="", help="a pattern for the names of rows")
    match = parser.parse_args().match
    chosen = [row for row in ROWS if re.search(match, row.name, re.IGNORECASE)]
    if not chosen:
        parser.error(f"no row matches {match!r}")
    describe_machine()
    ours = "Time, ms | Compile, s | Peak, MB | Steps"
    print(f"| Row | {ours} | Fastest peer | Its time, ms | Its peak, MB | Speed-up |")
    print("|---|--:|--:|--:|--:|---|--:|--:|--:|")
    slow = [row.name for row in chosen if measure(row)]
    for name in slow:
        print(f"below its floor: {name}", file=sys.stderr)
    return 1 if slow else 0


if __name__ == "__main__":
    sys.exit(main())

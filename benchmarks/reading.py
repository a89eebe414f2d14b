"""Time reading a corpus in each format that holds it, as it is and at ten times its size."""

import argparse
import tempfile
import time
from pathlib import Path

import semistruct as ss


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reading", description=__doc__)
    parser.add_argument("corpus", type=Path, help="a CoNLL-U file")
    sentences = ss.corpus.read(parser.parse_args().corpus)
    flat = (ss.Tree("S", [ss.Tree(w.tag, [w.form]) for w in s.words]) for s in sentences)
    texts = {"penn": "".join(f"{tree}\n" for tree in flat)}
    texts |= {n: ss.corpus.dumps(sentences, n) for n in ("conllu", "columns", "tagged", "plain")}
    print("| Format | Once, s | Ten times, s |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            cells = [name]
            for copies in 1, 10:
                (path := Path(folder) / name).write_text(text * copies, encoding="utf-8")
                started = time.perf_counter()
                count = len(ss.corpus.read(path))
                cells.append(f"{time.perf_counter() - started:.1f}")
                assert count == copies * len(sentences)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

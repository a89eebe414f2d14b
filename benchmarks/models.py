"""Measure saved models: parsing speed, and an induced grammar beside trivial trees."""

import argparse
import random
import time
from collections.abc import Callable
from pathlib import Path

import semistruct as ss
from semistruct import models


def speed(model: Path, test: Path) -> None:
    """Sentences a second from `predict`, once it has compiled."""
    loaded, sentences = models.load(model), [s.forms for s in ss.corpus.read(test)]
    loaded.predict(sentences)
    started = time.perf_counter()
    loaded.predict(sentences)
    print(f"{len(sentences) / (time.perf_counter() - started):.0f} sentences a second")


def binary_tree(words: list[str], split: Callable[[int], int]) -> ss.Tree:
    """`split(n)` is how many of `n` words go to the left child."""
    if len(words) == 1:
        return ss.Tree("T", words)
    cut = split(len(words))
    return ss.Tree("N", [binary_tree(words[:cut], split), binary_tree(words[cut:], split)])


def induction(model: Path, test: Path) -> None:
    """Perplexity and unlabelled F1 on the sentences of 2 to 24 words."""
    loaded, rng = models.load(model), random.Random(0)
    gold = [sentence for sentence in ss.corpus.read(test) if 2 <= len(sentence) <= 24]
    print(f"{len(gold)} sentences: {loaded.evaluate(gold)}")
    splits = {
        "random": lambda n: rng.randrange(1, n),
        "left": lambda n: n - 1,
        "right": lambda n: 1,
    }
    trees = {name: [binary_tree(s.forms, split) for s in gold] for name, split in splits.items()}
    trees["induced"] = [sentence.tree for sentence in loaded.predict(gold)]
    for name, found in trees.items():
        score = ss.metrics.bracket_f1([s.tree for s in gold], found, labelled=False)
        print(f"{name}: {score.f1:.1f}")


def main() -> None:
    """Run the measurement that the first argument names."""
    runs = {run.__name__: run for run in (speed, induction)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.models", description=__doc__)
    parser.add_argument("what", choices=runs)
    parser.add_argument("model", type=Path)
    parser.add_argument("test", type=Path)
    options = parser.parse_args()
    runs[options.what](options.model, options.test)


if __name__ == "__main__":
    main()

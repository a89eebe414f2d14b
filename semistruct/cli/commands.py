"""What each command prints. Those that need Flax import it when they run."""

import json
import sys
from pathlib import Path
from typing import Any

from semistruct.cli.display import ProgressBar, dependency_tree, printable
from semistruct.corpus import files
from semistruct.corpus.text import FileError
from semistruct.metrics import report


def demo(data: Path | None) -> None:
    """Train a chain CRF, an Eisner CRF and a PCFG, in about a minute."""
    from semistruct.models.demo import Demo, synthetic_corpus, treebank_corpus

    corpus = synthetic_corpus() if data is None else treebank_corpus(data)
    source = "Synthetic sentences from a built-in grammar" if data is None else printable(str(data))
    print(f"{source}: {len(corpus.train)} to train on, {len(corpus.held_out)} held out.")
    for reason, count in corpus.left_out.items():
        print(f"  {count} left out: {reason}")

    print(f"\n{'model':<12}{'held-out score':<18}{'before':>8}{'after':>8}", flush=True)
    with ProgressBar(leave=False) as bar:
        models = Demo(corpus, bar.show)
        for row in models.run():
            bar.close()
            print(f"{row.model:<12}{row.metric:<18}{row.before:8.1f}{row.after:8.1f}", flush=True)

    example = min(models.predicted, key=lambda sentence: abs(len(sentence) - 9))
    print(f"\nA held-out sentence, tagged and parsed: {printable(' '.join(example.forms))}\n")
    print(dependency_tree(example))


def train(
    task: str,
    train: Path,
    dev: Path | None,
    out: Path,
    epochs: int | None,
    seed: int,
    **reading: Any,
) -> None:
    """Train a model and save it as a folder."""
    sentences, held_out = files.read(train, **reading), files.read(dev, **reading) if dev else []

    from semistruct.models import storage
    from semistruct.models.encoder import EncoderConfig
    from semistruct.models.tagger import Tagger

    storage.check_free(out)
    tagger = Tagger.for_corpus(sentences, EncoderConfig(), seed)
    with ProgressBar(leave=True) as bar:
        accuracy = tagger.fit(sentences, held_out, epochs=epochs, seed=seed, report=bar.show)
    tagger.save(out)
    on_dev = "" if accuracy is None else f" Dev UPOS: {accuracy:.2f}"
    print(f"Saved the {task} in {printable(str(out))}.{on_dev}")


def predict(model: Path, path: Path, **reading: Any) -> None:
    """Write a file to standard output with a model's predictions in it."""
    sentences = files.read(path, **reading)

    from semistruct.models.tagger import Tagger

    sys.stdout.write(files.dumps(Tagger.load(model).predict(sentences)))


def evaluate(
    gold: Path, predicted: Path, as_json: bool, ignore_forms: bool, **reading: Any
) -> None:
    """Score predictions against gold annotation, in percent."""
    sides = (files.read(path, **reading) for path in (gold, predicted))
    scores = report.evaluate(*sides, check_forms=not ignore_forms)
    if not scores:
        raise FileError(predicted, None, f"has no tags, heads or trees in common with {gold}")
    width = max(map(len, scores))
    lines = (f"{name:<{width}} {score:6.2f}" for name, score in scores.items())
    print(json.dumps(scores) if as_json else "\n".join(lines))

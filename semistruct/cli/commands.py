"""What each command prints. Those that need Flax import it when they run."""

import json
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from semistruct.cli import summary
from semistruct.cli.display import ProgressBar, dependency_tree
from semistruct.cli.inputs import Inputs
from semistruct.corpus import doubts, files
from semistruct.corpus.byte_streams import name_of
from semistruct.corpus.evidence import Column, Task
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError, printable
from semistruct.metrics import report, sides

if TYPE_CHECKING:
    from semistruct.models import Analysis

# Analyses that are predicted and written at a time.
_CHUNK = 2000
_ANNOTATION = {"tagger": "tag", "dependency": "head", "constituency": "tree"}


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
    model: str | None,
    train: str,
    dev: str | None,
    out: Path,
    vectors: str | None,
    encoder: str | None,
    fine_tune: bool,
    epochs: int | None,
    seed: int,
    hosts: tuple[str, int, int] | None,
    **reading: Any,
) -> None:
    """Train a model and save it as a folder. Run it again to go on from where it was stopped."""
    # A grammar can be induced from words alone.
    purpose = Task(() if model == "neural-pcfg" else (_ANNOTATION[task],))
    with Inputs(reading, train, dev, vectors) as inputs:
        sentences = inputs.read(train, purpose)
        held_out = inputs.read(dev, purpose._replace(companion=sentences[0]._format)) if dev else []

        import jax

        if hosts:
            inputs.announce()
            jax.distributed.initialize(
                *hosts, coordinator_bind_address=hosts[0], cluster_detection_method="deactivate"
            )

        from semistruct import models
        from semistruct.models import storage

        # What training will refuse at once gets its one line, with no summary before it.
        if model in (None, *models.MODELS[task]) and _can_train(purpose, sentences, held_out):
            if jax.process_index() == 0:
                storage.check_free(out)
            corpora = [(name_of(train), sentences), *([(name_of(dev), held_out)] if dev else [])]
            inputs.announce(*summary.of_training(corpora, uses_tags=task == "tagger"))

        with ProgressBar(leave=True) as bar:
            options: dict[str, Any] = {"model": model, "out": out, "epochs": epochs, "seed": seed}
            options |= {"vectors": vectors, "vectors_encoding": inputs.flags.encoding}
            options |= {"encoder": encoder, "fine_tune": fine_tune}
            trained = models.train(task, sentences, held_out, report=bar.show, **options)
    if jax.process_index() == 0:
        print(f"Saved the {task} model in {printable(str(out))}.", flush=True)
        if held_out:
            name, score = trained._score(held_out)
            if name == "UPOS" and doubts.are_unnamed_classes(held_out):
                name = "accuracy"
            print(f"Dev {name}: {score:.2f}")


def _can_train(purpose: Task, *corpora: Sequence[Sentence]) -> bool:
    return all(
        any(kind in files.annotation_of(sentence) for sentence in sentences)
        for sentences in filter(None, corpora)
        for kind in purpose.annotation
    )


def predict(model: Path, path: str, k_best: int | None, confidence: bool, **reading: Any) -> None:
    """Write a file to standard output with a model's predictions in it."""
    from semistruct import models

    loaded = models.load(model)
    tags = frozenset(getattr(loaded, "_own_tags", ()) or loaded._settings.get("tags", ()))
    with Inputs(reading, path) as inputs:
        sentences = inputs.stream(path, Task((loaded._adds,), needs_only_words=True, tags=tags))
        for number, chunk in enumerate(_chunks(sentences, -(-_CHUNK // (k_best or 1)))):
            if k_best or confidence:
                analyses = loaded.analyse(chunk, k_best or 1)
                texts = map(partial(_as_json, loaded._adds), chunk, analyses)
            else:
                texts = map(partial(_as_text, loaded._adds), loaded.predict(chunk))
            if chunk:
                inputs.announce(*summary.suspicions(name_of(path), [] if number else chunk))
            sys.stdout.writelines(texts)
            sys.stdout.flush()


def _chunks(sentences: Iterator[Sentence], size: int) -> Iterator[list[Sentence]]:
    """What came before a fault in the file is still given."""
    chunk: list[Sentence] = []
    try:
        for sentence in sentences:
            chunk.append(sentence)
            if len(chunk) == size:
                yield chunk
                chunk = []
    except FileError:
        yield chunk
        raise
    yield chunk


def _as_text(kind: str, sentence: Sentence) -> str:
    return files.text_of(sentence, {kind})


def _as_json(kind: str, sentence: Sentence, analyses: "list[Analysis]") -> str:
    def fields(found: Sentence) -> dict[str, Any]:
        if kind == "head":
            return {"heads": found.heads, "relations": [word.relation for word in found.words]}
        return {"tags": found.tags} if kind == "tag" else {"tree": str(found.tree)}

    rows = [fields(found) | {"probability": p, "confidences": c} for found, p, c in analyses]
    return json.dumps({"line": sentence.line, "words": sentence.forms, "analyses": rows}) + "\n"


def evaluate(
    gold: str,
    predicted: str | None,
    predicted_column: Column | None,
    as_json: bool,
    ignore_forms: bool,
    **reading: Any,
) -> None:
    """Score predictions against gold annotation, in percent."""
    with Inputs(reading, gold, predicted) as inputs:
        if predicted is None:
            sentences = inputs.read(gold, Task(("tag",), has_predictions=True))
            columns = inputs.flags.columns.tag, predicted_column
            truths, guesses = sides.both(sentences, inputs.flags.tag_names, *columns)
        else:
            truths = sides.Side(inputs.read(gold, Task(("tag", "tree"))), {})
            guesses = _predictions(
                inputs, truths.sentences, predicted, predicted_column, ignore_forms
            )
        scores, notes = report.scored(truths.sentences, guesses.sentences)
        if not scores:
            cause = f"has no tags, heads or trees in common with {name_of(gold)}"
            if inputs.flags.columns.tag and not predicted_column:
                cause += "; --tag-column is for both files, and --predicted-column for this one"
            raise FileError(name_of(predicted or gold), None, cause)
        width = max(map(len, scores))
        lines = (f"{name:<{width}} {score:6.2f}" for name, score in scores.items())
        print(json.dumps(scores) if as_json else "\n".join(lines), flush=True)
        names = name_of(gold), name_of(predicted or gold)
        uses_tags = not scores.keys().isdisjoint({"upos", "accuracy"})
        inputs.announce(*summary.of_scoring(names, truths, guesses, uses_tags), *notes)


def _predictions(
    inputs: Inputs, gold: Sequence[Sentence], path: str, column: Column | None, ignore_forms: bool
) -> sides.Side:
    kinds = tuple(sorted(set().union(*map(files.annotation_of, gold))))
    read = inputs.read(path, Task(kinds, companion=gold[0]._format, has_predictions=True), column)
    report.check_aligned(gold, read, not ignore_forms)
    if column is not None:
        return sides.Side(read, {})
    is_chosen = inputs.flags.columns.tag is not None
    return sides.predictions(gold, read, inputs.flags.tag_names, is_chosen)

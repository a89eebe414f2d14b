"""Drawing in a terminal."""

import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from tqdm import tqdm

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import printable

if TYPE_CHECKING:
    from semistruct.models.training import Progress


def say(message: object) -> None:
    """Put a notice or a fault on standard error as one line, clear of any progress bar."""
    text = re.sub(r"\s*\n\s*", " ", str(message).strip())
    tqdm.write(f"semistruct: {printable(text)}", file=sys.stderr)


def dependency_tree(sentence: Sentence) -> str:
    """A parsed sentence, a word a line, with each word's dependents indented under it."""

    def lines(head: int, indent: str) -> Iterator[str]:
        children = [(i, word) for i, word in enumerate(sentence.words, 1) if word.head == head]
        for position, word in children:
            branch, below = ("└─ ", "   ") if position == children[-1][0] else ("├─ ", "│  ")
            yield f"{indent}{branch}{printable(f'{word.form} ({word.tag})')}"
            yield from lines(position, indent + below)

    return "\n".join(["root", *lines(0, "")])


class ProgressBar(AbstractContextManager["ProgressBar"]):
    """Training progress on standard error. It opens at the first step, and again after `close`."""

    def __init__(self, leave: bool) -> None:
        self._leave, self._stage = leave, ""
        self._bar: tqdm | None = None

    def show(self, progress: "Progress") -> None:
        """Move the bar on."""
        if progress.stage != self._stage:
            self.close()
            self._stage = progress.stage
        if self._bar is None:
            # A log file gets a line now and then, and nothing of a bar that would not stay.
            live = sys.stderr.isatty()
            self._bar = tqdm(
                total=progress.steps,
                initial=progress.step - 1,
                unit="step",
                leave=self._leave,
                disable=not (live or self._leave),
                mininterval=0.2 if live else 30,
                maxinterval=60,
            )
        if progress.stage != "training":
            self._bar.set_description(progress.stage, refresh=False)
            self._bar.update(progress.step - self._bar.n)
            return
        dev = "" if progress.dev_score is None else f", dev {abs(progress.dev_score):.2f}"
        self._bar.set_description(f"epoch {progress.epoch}/{progress.epochs}", refresh=False)
        self._bar.set_postfix_str(f"loss {progress.loss:.3f}{dev}", refresh=False)
        self._bar.update(progress.step - self._bar.n)

    def close(self) -> None:
        """Take the bar down."""
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def __exit__(self, *_: object) -> None:
        self.close()

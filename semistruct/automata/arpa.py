"""An n-gram model in the ARPA format, as an acceptor with a state for each history."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from semistruct.automata.graph import Graph
from semistruct.corpus import byte_streams
from semistruct.corpus.text import FileError, FilePath, read_lines, split_words
from semistruct.distributions.shared.arcs import EPSILON

Words: TypeAlias = tuple[str, ...]
# By n-gram, the natural logs of its probability and of its back-off weight.
Model: TypeAlias = dict[Words, tuple[float, float]]

START, END = "<s>", "</s>"
MOST_EXACT_ARCS = 50_000_000


def read(path: FilePath, encoding: str | None) -> Model:
    """Any text before `\\data\\` is a comment."""
    name, model, declared = byte_streams.name_of(path), Model(), dict[int, tuple[int, int]]()
    order, counts, lines = 0, defaultdict[int, int](int), read_lines(path, encoding)
    if not any(line.text.strip() == "\\data\\" for line in lines):
        raise FileError(name, None, "this is no ARPA file, since no line is \\data\\")
    for number, text in lines:
        if not (fields := split_words(text)):
            continue
        if fields == ["\\end\\"]:
            break
        if len(fields) == 1 and (match := re.fullmatch(r"\\([0-9]{1,4})-grams:", fields[0])):
            if (order := int(match[1])) not in declared:
                raise FileError(name, number, f"no line under \\data\\ counts the {order}-grams")
        elif order:
            words, logs = _entry(name, number, fields, order)
            if words in model:
                raise FileError(name, number, f"{' '.join(words)!r} is listed twice")
            if order > 1 and (unknown := [word for word in words if (word,) not in model]):
                raise FileError(name, number, f"{unknown[0]!r} is not among the 1-grams")
            model[words], counts[order] = logs, counts[order] + 1
        elif match := re.fullmatch("ngram([1-9][0-9]{0,3})=([0-9]{1,15})", "".join(fields)):
            declared[int(match[1])] = int(match[2]), number
        else:
            raise FileError(
                name, number, f"expected 'ngram 1=...' or \\1-grams:; got {text[:80]!r}"
            )
    else:
        raise FileError(name, None, "no line is \\end\\, so the file may be cut short")
    for order, (count, number) in declared.items():
        if counts[order] != count:
            cause = f"this line counts {count:,} {order}-grams, but the file has {counts[order]:,}"
            raise FileError(name, number, cause)
    return model


def _entry(
    path: str, line: int, fields: list[str], order: int
) -> tuple[Words, tuple[float, float]]:
    try:
        logs = [float(own) * math.log(10) for own in (fields[0], *fields[order + 1 :])]
    except ValueError:
        logs = []
    if len(fields) <= order or len(logs) not in (1, 2) or not all(own < math.inf for own in logs):
        raise FileError(
            path,
            line,
            f"a {order}-gram's line has a log-probability, {order} word{'s' * (order > 1)} and "
            f"perhaps a back-off weight; got {' '.join(fields)[:80]!r}",
        )
    return tuple(fields[1 : order + 1]), (logs[0], sum(logs[1:]))


def vocabulary(model: Model) -> dict[str, int]:
    """The words in the order of the 1-grams, without the marks of a sentence's ends."""
    words = (own[0] for own in model if len(own) == 1 and own[0] not in (START, END))
    return {word: label for label, word in enumerate(words)}


class _Histories:
    """Those that some n-gram continues or that have a back-off weight, shorter ones first."""

    def __init__(self, model: Model, symbols: Mapping[str, int]) -> None:
        self.model, longest = model, max(map(len, model), default=0)
        # A pruned model may lack the start of an n-gram, which still needs an arc.
        self.onward = defaultdict[Words, dict[str, None]](dict, {(): {}})
        for words, (_, backoff) in model.items():
            if (
                all(w in symbols or w in (START, END) for w in words)
                and END not in words[:-1]
                and START not in words[1:]
            ):
                for length, word in enumerate(words):
                    self.onward[words[:length]][word] = None
                if backoff and len(words) < longest and words[-1] != END:
                    self.onward.setdefault(words, {})
        self.numbers = {own: number for number, own in enumerate(sorted(self.onward, key=len))}

    def state(self, words: Words) -> int:
        """That of the longest history that ends these words."""
        while words not in self.numbers:
            words = words[1:]
        return self.numbers[words]

    def backoff(self, history: Words) -> float:
        return self.model.get(history, (0.0, 0.0))[1]

    def score(self, history: Words, word: str) -> float:
        if (*history, word) in self.model:
            return self.model[*history, word][0]
        return self.backoff(history) + self.score(history[1:], word) if history else -math.inf


def acceptor(model: Model, symbols: Mapping[str, int], is_exact: bool) -> Graph:
    """A model with no `</s>` may stop anywhere."""
    histories, arcs, scores = _Histories(model, symbols), [], []
    for history, state in histories.numbers.items():
        for word in (own for own in histories.onward[history] if own not in (START, END)):
            arcs.append((state, histories.state((*history, word)), symbols[word]))
            scores.append(histories.score(history, word))
        if history:
            arcs.append((state, histories.state(history[1:]), EPSILON))
            scores.append(histories.backoff(history))
    final = np.zeros(len(histories.numbers))
    for history, state in histories.numbers.items() if (END,) in model else ():
        may_end = is_exact or END in histories.onward[history]
        final[state] = histories.score(history, END) if may_end else -np.inf
    graph = Graph.of_arcs(arcs, final, histories.state((START,)))._replace(scores=np.array(scores))
    return _without_backoff(graph) if is_exact else graph


def _without_backoff(graph: Graph) -> Graph:
    """Each state has its own arcs, and for other labels those of the state that it backs off to."""
    labels = np.unique(graph.labels[graph.labels != EPSILON])
    if (count := graph.size * len(labels)) > MOST_EXACT_ARCS:
        raise ValueError(
            f"exact back-off needs an arc for each history and word, which is {count:,}. Pass "
            'backoff="epsilon", or symbols= with just the words that you need'
        )
    target, scores = (
        np.zeros((graph.size, len(labels)), int),
        np.full((graph.size, len(labels)), -np.inf),
    )
    firsts, columns = (
        np.searchsorted(graph.source, np.arange(graph.size + 1)),
        np.searchsorted(labels, graph.labels),
    )
    for state in range(graph.size):
        first, stop = firsts[state], firsts[state + 1] - (state > 0)
        if state:
            shorter = graph.target[stop]
            target[state], scores[state] = target[shorter], scores[shorter] + graph.scores[stop]
        target[state, columns[first:stop]] = graph.target[first:stop]
        scores[state, columns[first:stop]] = graph.scores[first:stop]
    source = np.repeat(np.arange(graph.size), len(labels))
    return Graph(
        source,
        target.ravel(),
        np.tile(labels, graph.size),
        scores.ravel(),
        graph.final,
        graph.start,
    )

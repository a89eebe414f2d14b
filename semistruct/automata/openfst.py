"""OpenFst's text: a line for each arc and for each final state, with costs in place of scores."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from semistruct.automata.graph import Graph
from semistruct.automata.symbols import LARGEST_LABEL, names_in
from semistruct.corpus.text import FileError, FilePath
from semistruct.distributions.shared.arcs import EPSILON

# States keep their numbers, so each number below the largest takes memory.
LARGEST_STATE = 2**27


class Spelling(NamedTuple):
    """How one side's labels are written: as numbers that are `shift` more, or as their names."""

    table: Mapping[str, int] | None
    shift: int

    @property
    def symbols(self) -> dict[str, int] | None:
        """The names of the labels themselves."""
        return {name: own - self.shift for name, own in (self.table or {}).items() if own} or None

    def written(self, labels: Int[np.ndarray, " E"]) -> list[Any]:
        """The word for each label."""
        if self.shift == 0 and np.any(labels == 0):
            raise ValueError(
                "the label 0 cannot be written, since OpenFst's 0 is epsilon. Pass shift=1 here "
                "and when you read it back"
            )
        numbers = np.where(labels == EPSILON, 0, labels.astype(np.int64) + self.shift).tolist()
        if self.table is None:
            return numbers
        names = names_in(self.table)
        for number in sorted({*numbers}):
            if number not in names:
                raise ValueError(f"symbols has no name for the number {number}")
            if not re.fullmatch("[^ \t\r\n]+", names[number]):
                raise ValueError(f"the name {names[number]!r} cannot be written as one word")
        return [names[number] for number in numbers]


class _Words(NamedTuple):
    """All the words of a text in one array, since a list for each line is slow to make."""

    words: np.ndarray
    # For each line.
    firsts: Int[np.ndarray, " lines"]
    counts: Int[np.ndarray, " lines"]
    has_underscore: bool

    @classmethod
    def of(cls, text: str) -> "_Words":
        codes = np.frombuffer(f" {text}\n".encode(errors="replace"), np.uint8)
        is_gap = (codes == ord(" ")) | (codes == ord("\t")) | (codes == ord("\n"))
        starts = np.flatnonzero(is_gap[:-1] & ~is_gap[1:])
        bounds = np.append(0, np.searchsorted(starts, np.flatnonzero(codes == ord("\n"))))
        # Python splits at other white space too.
        is_plain = text.isascii() and np.all(is_gap | (codes > ord(" ")))
        words = text.split() if is_plain else re.findall("[^ \t\n]+", text)
        return cls(np.array([*words, "0"], object), bounds[:-1], np.diff(bounds), "_" in text)


class _Rows:
    """Lines of one kind. A column is converted at once, and searched only if that fails."""

    def __init__(self, path: FilePath, text: _Words, is_own: np.ndarray) -> None:
        self.path, self.text, self.lines = path, text, np.flatnonzero(is_own)

    def _words(self, column: int) -> list[str]:
        """With "0" for a line that is too short."""
        words, firsts, counts, _ = self.text
        return words[np.where(counts > column, firsts + column, -1)[self.lines]].tolist()

    def _column(
        self, words: list[str], convert: Callable, dtype: type, is_good: Callable, cause: str
    ) -> np.ndarray:
        def converted(some: list[str]) -> np.ndarray | None:
            try:
                found: np.ndarray = np.fromiter(map(convert, some), dtype, len(some))
            except (ValueError, OverflowError, KeyError):
                return None
            # Python reads 1_000 as a number, and OpenFst does not.
            is_suspect = self.text.has_underscore and convert in (int, float)
            is_plain = not (is_suspect and "_" in "".join(some))
            return found if is_plain and np.all(is_good(found)) else None

        if (found := converted(words)) is None:
            row = next(n for n, word in enumerate(words) if converted([word]) is None)
            raise FileError(self.path, self.lines[row] + 1, cause.format(repr(words[row][:80])))
        return found

    def states(self, column: int) -> Int[np.ndarray, " rows"]:
        cause = f"a state must be a number from 0 to {LARGEST_STATE:,}; got {{}}"
        words = self._words(column)
        return self._column(words, int, np.int64, lambda n: (n >= 0) & (n <= LARGEST_STATE), cause)

    def labels(self, column: int, spelling: Spelling) -> Int[np.ndarray, " rows"]:
        def is_good(numbers: np.ndarray) -> np.ndarray:
            return (numbers == 0) | ((numbers >= spelling.shift) & (numbers <= LARGEST_LABEL))

        convert, cause = (
            (int, "the label {} is not a number from 0 up. For names, pass symbols=")
            if spelling.table is None
            else (spelling.table.__getitem__, "the label {} is not among the symbols")
        )
        numbers = self._column(self._words(column), convert, np.int64, is_good, cause)
        return np.where(numbers == 0, EPSILON, numbers - spelling.shift)

    def scores(self, column: int, advice: str = "") -> Float[np.ndarray, " rows"]:
        words = self._words(column)
        cause = "a cost must be a number or Infinity; got {}" + advice
        return 0.0 - self._column(words, float, np.float64, lambda costs: costs > -np.inf, cause)


def read(path: FilePath, text: str, sides: Sequence[Spelling]) -> Graph:
    """An acceptor if it has one side, and a transducer if it has two."""
    words = _Words.of(text)
    counts, least = words.counts, 2 + len(sides)
    is_arc, is_final = (counts == least) | (counts == least + 1), (counts == 1) | (counts == 2)
    if len(bad := np.flatnonzero((counts > 0) & ~is_arc & ~is_final)):
        advice = {5: "a transducer's, pass acceptor=False", 3: "an acceptor's, pass acceptor=True"}
        cause = f"an arc has {least} or {least + 1} fields, and this line has {counts[bad[0]]}"
        cause += f". If the text is {advice[counts[bad[0]]]}" if counts[bad[0]] in advice else ""
        raise FileError(path, bad[0] + 1, cause)
    arcs, ends = _Rows(path, words, is_arc), _Rows(path, words, is_final)
    source, target, last = arcs.states(0), arcs.states(1), ends.states(0)
    labels, *outputs = (arcs.labels(2 + number, own) for number, own in enumerate(sides))
    scores = arcs.scores(least, ". If it is an output, pass acceptor=False" * (not outputs))
    final = np.full(1 + max(own.max(initial=0) for own in (source, target, last)), -np.inf)
    # As in OpenFst, the last line about a state counts, and the first line is about the start.
    for state, score in zip(last.tolist(), ends.scores(1), strict=True):
        final[state] = score
    return Graph(source, target, labels, scores, final, int(words.words[0]), *outputs)


def written(graph: Graph, sides: Sequence[Spelling]) -> Iterator[str]:
    """The lines. An infinite final cost names the start, or the last state, where no arc does."""
    if not (np.all(graph.scores < np.inf) and np.all(graph.final < np.inf)):
        raise ValueError("scores of NaN or inf cannot be written")

    def line(score: np.floating, *fields: Any) -> str:
        cost = [] if score == 0 else ["Infinity" if score == -np.inf else -score]
        return "\t".join(map(str, [*fields, *cost])) + "\n"

    ends = {*np.flatnonzero(graph.final > -np.inf).tolist()}
    if max(graph.source.max(initial=0), graph.target.max(initial=0)) < graph.size - 1:
        ends.add(graph.size - 1)
    if graph.source[:1].tolist() != [graph.start]:
        ends.discard(graph.start)
        yield line(graph.final[graph.start], graph.start)
    labels = (
        side.written(own) for side, own in zip(sides, (graph.labels, graph.written), strict=False)
    )
    yield from map(line, graph.scores, graph.source.tolist(), graph.target.tolist(), *labels)
    yield from (line(graph.final[state], state) for state in sorted(ends))

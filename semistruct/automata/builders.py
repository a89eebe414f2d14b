"""The automata of a list of words, and of CTC's frames."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from semistruct.automata.graph import Graph, final_at, picked
from semistruct.distributions.shared import checks
from semistruct.distributions.shared.arcs import EPSILON


def spelling_of(word: Iterable[Any], symbols: Mapping[str, int] | None) -> list[int]:
    """A word's labels, from its letters' names or numbers."""

    def label(letter: Any) -> int:
        if isinstance(letter, int | np.integer) and letter >= 0:
            return int(letter)
        if not isinstance(letter, str):
            raise ValueError(f"a label must be a name or a number from 0 up; got {letter!r}")
        if symbols is None:
            raise ValueError(f"{word!r} is text, so pass symbols= to number its letters")
        if letter not in symbols:
            raise ValueError(f"{word!r} has {letter!r}, which is not among the symbols")
        return symbols[letter]

    return [*map(label, word.tolist() if hasattr(word, "tolist") else word)]


def trie(words: Sequence[Sequence[int]], scores: Any, writes: bool) -> Graph:
    """If it `writes`, each word ends in an epsilon arc that writes its number."""
    children, ends = dict[tuple[int, int], int](), []
    for word in words:
        state = 0
        for label in word:
            state = children.setdefault((state, label), len(children) + 1)
        ends.append(state)
    arcs, size = (
        [(state, child, label) for (state, label), child in children.items()],
        len(children) + 1,
    )
    given = checks.as_scores("scores", np.zeros(len(words)) if scores is None else scores)
    checks.check_shape("scores", given.shape, ["words"], {"words": len(words)})
    if writes:
        numbers = np.append(np.full(len(arcs), EPSILON), np.arange(len(words)))
        arcs += [(end, size, EPSILON) for end in ends]
        graph = Graph.of_arcs(arcs, final_at(np.arange(size + 1) == size))
        return graph._replace(scores=picked(given, numbers), outputs=numbers)
    numbers = np.full(size, -1)
    numbers[ends] = np.arange(len(words))
    if scores is not None and len(lost := np.flatnonzero(numbers[ends] != np.arange(len(words)))):
        raise ValueError(
            f"words {lost[0]} and {numbers[ends[lost[0]]]} are spelt alike, and one path cannot "
            "have both their scores. Drop one, or pass write=True to keep them apart"
        )
    return Graph.of_arcs(arcs, picked(given, numbers) + final_at(numbers >= 0).astype(given.dtype))


def ctc_topology(size: int, blank: int) -> Graph:
    """A state for the symbol of the last frame, and an arc to each from each."""
    if not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"size must be a number of symbols, from 1 up; got {size!r}")
    if not isinstance(blank, int | np.integer) or not 0 <= blank < size:
        raise ValueError(f"blank must be an integer from 0 to {size - 1}; got {blank!r}")
    source, target = np.indices((size, size), np.int32).reshape(2, -1)
    outputs = np.where((target == source) | (target == blank), EPSILON, target)
    return Graph(
        source,
        target,
        target,
        np.zeros(size**2, np.float32),
        np.zeros(size, np.float32),
        blank,
        outputs,
    )

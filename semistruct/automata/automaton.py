"""A weighted automaton or transducer, as a pytree of arcs."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.automata import (
    arpa,
    builders,
    composition,
    openfst,
    orders,
    padding,
    regular_expressions,
    svg,
)
from semistruct.automata.graph import Graph, final_at, repeated
from semistruct.automata.openfst import Spelling
from semistruct.automata.symbols import Symbols, names_in, table_of, with_newlines
from semistruct.corpus import byte_streams
from semistruct.corpus.text import FilePath, read_lines
from semistruct.distributions.automaton_paths import AutomatonPaths
from semistruct.distributions.intersection import Intersection
from semistruct.distributions.shared import checks
from semistruct.distributions.shared.arcs import EPSILON
from semistruct.distributions.shared.fields import Fields
from semistruct.engines.graphs.order import Blocks

_ARCS = "source", "target", "labels", "outputs"


class Automaton(Fields):
    """A graph of states and labelled arcs. A path runs from the start to a final state.

    It is an immutable pytree whose `scores` and `final` are differentiable. States come in any
    order, and need not be reachable. Any array may have batch axes in front, and they broadcast.

    Args:
        source: The state that each arc leaves.
        target: The state that each arc leads to.
        labels: What each arc reads: a number from 0 up, or `Automaton.EPSILON` for nothing.
        scores: The log-score of each arc.
        final: For each state, the log-score of stopping there, or `-inf`.
        start: The state where paths begin.
        outputs: For a transducer, what each arc writes. An acceptor writes what it reads.

    Attributes:
        symbols: The labels by name, if it was built from names. They are no part of the pytree.
        output_symbols: The same for the outputs.

    >>> import numpy as np
    >>> import semistruct as ss
    >>> scores, final = np.log([0.2, 0.6, 0.5, 0.1]), [-np.inf, -np.inf, 0]
    >>> paths = ss.Automaton([0, 0, 1, 0], [1, 1, 2, 2], [5, 6, 7, 8], scores, final).paths()
    >>> np.round(paths.marginals().tolist(), 2).tolist(), paths.labels_of(paths.argmax())
    ([0.2, 0.6, 0.8, 0.2], [6, 7])
    """

    EPSILON: ClassVar[int] = EPSILON

    _score_axes: ClassVar = {"scores": "E", "final": "S"}
    _layout_axes: ClassVar = dict.fromkeys(_ARCS, "E") | {
        "start": "",
        "_order": "S 4",
        "_epsilon_order": "S 4",
    }
    _counted_axes: ClassVar = {}
    _options = (
        "_block_sizes",
        "_block_counts",
        "_epsilon_sizes",
        "_epsilon_counts",
        "_epsilon_run",
    )
    _shape_hint = "There is a score for each arc, and a final score for each state"

    source: Int[Array, "*batch E"]
    target: Int[Array, "*batch E"]
    labels: Int[Array, "*batch E"]
    outputs: Int[Array, "*batch E"] | None
    scores: Float[Array, "*batch E"]
    final: Float[Array, "*batch S"]
    start: Int[Array, "*batch"]
    symbols: dict[str, int] | None = None
    output_symbols: dict[str, int] | None = None

    def __init__(
        self,
        source: Int[ArrayLike, "*#batch E"],
        target: Int[ArrayLike, "*#batch E"],
        labels: Int[ArrayLike, "*#batch E"],
        scores: Float[ArrayLike, "*#batch E"],
        final: Float[ArrayLike, "*#batch S"],
        *,
        start: Int[ArrayLike, "*#batch"] = 0,
        outputs: Int[ArrayLike, "*#batch E"] | None = None,
    ) -> None:
        given = zip((*_ARCS, "start"), (source, target, labels, outputs, start), strict=True)
        arcs = {
            name: None if own is None and name == "outputs" else _kept(name, own)
            for name, own in given
        }
        # Even under `jit`, it is worth knowing which states are final.
        with jax.ensure_compile_time_eval():
            self._store(
                {"scores": scores, "final": final}, **arcs, _order=None, _epsilon_order=None
            )
        checks.check_not_empty("final", "state", self.num_states)
        for name, own in arcs.items():
            if isinstance(own, np.ndarray):
                _check_range(name, own, self.num_states)
        found = orders.orders_of(self.source, self.target, self.labels, self.start, self.final)
        options = *found.blocks, *found.epsilon_blocks, found.epsilon_run
        vars(self).update(zip(self._options, options, strict=True))
        vars(self).update(_order=found.of_paths, _epsilon_order=found.of_epsilons)

    @property
    def num_states(self) -> int:
        """S, the number of states."""
        return self.final.shape[-1]

    @property
    def num_arcs(self) -> int:
        """E, the number of arcs."""
        return self.scores.shape[-1]

    def paths(self) -> AutomatonPaths:
        """The distribution over its paths. `marginals()` is `[..., E]`: each arc's expected uses.

        With cycles, sums come from a closure. An `IntractableError` names the cycle that stops one.
        """
        dist = self._distribution(AutomatonPaths, self._field("_order"), self._options[:2])
        dist._check_closable()
        return dist

    def intersect(
        self,
        emissions: Float[ArrayLike, "*#batch n V"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> Intersection:
        """The distribution over its paths that read n labels, which `emissions` score too.

        `marginals()` is `[..., n, V]`, and `argmax()` is the labels. `lengths` counts the real
        frames. The graph may have cycles.
        """
        dist = self._distribution(Intersection, self._field("_epsilon_order"), self._options[2:4])
        dist._reading(emissions, lengths, vars(self)["_epsilon_run"])._check_closable()
        return dist

    def _distribution(self, kind: Any, order: Any, blocks: Sequence[str]) -> Any:
        fields = {name: own for name, own in self._arrays().items() if name[0] != "_"}
        if order is None:
            order = orders.traced(AutomatonPaths._of(fields, None, Blocks()), kind is Intersection)
        return kind._of(fields, order, Blocks(*(vars(self)[name] for name in blocks)))

    def with_scores(
        self,
        scores: Float[ArrayLike, "*#batch E"],
        final: Float[ArrayLike, "*#batch S"] | None = None,
    ) -> Self:
        """The same arcs with other scores. It costs nothing, and works under `jit`."""
        given = {"scores": scores, "final": self.final if final is None else final}
        copy = self._replace()
        copy._store(given)
        if final is None or not all(map(checks.is_concrete, copy._arrays().values())):
            return copy
        # Other states may lead to a final one now.
        return self._like(copy._arguments())

    def compose(self, other: "Automaton") -> Self:
        """The automaton that reads as this one does, and writes what `other` makes of its output.

        Each pair of matching paths gives one path, with the sum of their scores. For acceptors it
        is their intersection. Scores may be traced, and stay differentiable; arcs may not be.
        """
        if not isinstance(other, Automaton):
            raise TypeError(f"other must be an Automaton; got {type(other).__name__}")
        ours, theirs = self._written_symbols() or {}, other.symbols or {}
        if clash := [name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name]]:
            name = min(clash)
            raise ValueError(
                f"{name!r} is the label {ours[name]} in one automaton and {theirs[name]} in the "
                "other. Build both with the same symbols"
            )
        checks.broadcast_batches({"this automaton": self.batch_shape, "other": other.batch_shape})
        found = composition.composed(self._graph("compose"), other._graph("compose"))
        shared = ours or theirs or None
        sides = (
            (shared if self.outputs is None else self.symbols),
            (shared if other.outputs is None else other.output_symbols),
        )
        return self._of(found, *sides)

    def repeated(self, between: int | str | None = None) -> Self:
        """The automaton of one or more of its paths in a row, with any label `between` them."""
        label = EPSILON if between is None else builders.spelling_of([between], self.symbols)[0]
        return self._like(repeated(self._graph("repeated"), label))

    @classmethod
    def stack(
        cls,
        automata: Iterable["Automaton"],
        *,
        num_states: int | None = None,
        num_arcs: int | None = None,
    ) -> Self:
        """A batch, padded with states that are never reached and arcs that score `-inf`.

        Give the padded sizes to make all batches one shape, which `jit` then compiles once.
        """
        members = [*automata]
        if not members or not all(isinstance(own, Automaton) for own in members):
            raise ValueError("stack needs a list of one or more automata")
        graphs = [own._arguments() for own in members]
        if batched := [own.batch_shape for own in members if own.batch_shape]:
            raise ValueError(f"stack takes single automata; got the batch shape {list(batched[0])}")
        return cls._of(padding.stacked(graphs, num_states, num_arcs))

    @classmethod
    def from_sequence(cls, labels: Any, symbols: Symbols | None = None) -> Self:
        """The acceptor of one sequence: labels `[..., n]`, which may be traced, or their names."""
        table = None if symbols is None else table_of(symbols)
        if table is not None or isinstance(labels, str):
            labels = builders.spelling_of(labels, table)
        labels = checks.as_integers("labels", labels)
        checks.check_shape("labels", labels.shape, ["n"], None)
        states = np.arange(labels.shape[-1] + 1)
        graph = Graph(
            states[:-1],
            states[1:],
            labels,
            np.zeros(len(states) - 1),
            final_at(states == states[-1]),
        )  # type: ignore[arg-type]
        return cls._of(graph, table)

    @classmethod
    def from_words(
        cls,
        words: Iterable[Sequence[int] | Sequence[str]],
        symbols: Symbols | None = None,
        *,
        scores: Float[ArrayLike, "*#batch words"] | None = None,
        write: bool = False,
    ) -> Self:
        """A trie: the acceptor of some words, each a string or a list of labels or their names.

        With `write`, it is a lexicon: a transducer that writes each word's place in the list.
        """
        if isinstance(words, str):
            raise TypeError("words must be a list of words; for one, use from_sequence")
        listed, table = [*words], None if symbols is None else table_of(symbols)
        graph = builders.trie([builders.spelling_of(own, table) for own in listed], scores, write)
        is_named = all(isinstance(own, str) for own in listed) and len({*listed}) == len(listed)
        return cls._of(graph, table, table_of(listed) if write and is_named else None)  # type: ignore[arg-type]

    @classmethod
    def from_regex(cls, pattern: str, symbols: Symbols | int) -> Self:
        """The deterministic acceptor of a regular expression over the names of labels.

        It has `|`, `( )`, `*`, `+`, `?`, `{m,n}`, `.`, `[a b]` and `[^a b]`. Spaces part names, and
        quotes keep an operator in one. If `symbols` is a count, labels go by their numbers.

        >>> import numpy as np
        >>> import semistruct as ss
        >>> tags = ss.Automaton.from_regex("O* B I* O*", ["O", "B", "I"])
        >>> tags.intersect(np.eye(3)[[0, 2, 2, 0]] * [5, 0, 3]).argmax().tolist()
        [0, 1, 2, 0]
        """
        if isinstance(symbols, int | np.integer):
            numbers = {str(label): label for label in range(symbols)}
            return cls._of(regular_expressions.acceptor(pattern, numbers, True))
        return cls._of(
            regular_expressions.acceptor(pattern, table := table_of(symbols), False), table
        )

    @classmethod
    def ctc_topology(cls, size: int, *, blank: int = 0) -> Self:
        """The transducer from frames to what they spell: repeats are merged, then blanks dropped.

        `size` counts the symbols with the blank. It has `size` squared arcs.
        """
        return cls._of(builders.ctc_topology(size, blank))

    @classmethod
    def from_arpa(
        cls,
        path: FilePath,
        symbols: Symbols | None = None,
        *,
        backoff: Literal["exact", "epsilon"] = "exact",
        encoding: str | None = None,
    ) -> Self:
        """The acceptor of an n-gram model's sentences, from an ARPA file, in natural logs.

        Args:
            path: The file, which may be packed. `<s>` gives the start, and `</s>` final scores.
            symbols: The words' labels. Other words are left out. By default they are numbered in
                the order of the 1-grams, and the result's `symbols` has them.
            backoff: With "exact", each history has an arc for every word, and a sentence has one
                path with the model's probability. With "epsilon", backing off is an epsilon arc.
                That is as small as the file, but a path may back off where it need not, so a
                sentence's paths add up to more than its probability.
            encoding: That of the file, if it is not UTF-8.
        """
        if backoff not in ("exact", "epsilon"):
            raise ValueError(f'backoff must be "exact" or "epsilon"; got {backoff!r}')
        model = arpa.read(path, encoding)
        table = arpa.vocabulary(model) if symbols is None else table_of(symbols, encoding)
        return cls._of(arpa.acceptor(model, table, backoff == "exact"), table)

    @classmethod
    def from_text(
        cls,
        text: str,
        *,
        acceptor: bool = True,
        symbols: Symbols | None = None,
        output_symbols: Symbols | None = None,
        shift: int = 0,
    ) -> Self:
        """From OpenFst's text. Costs are negated, its 0 is epsilon, and other numbers are kept.

        Args:
            text: A line `source target label [cost]` for each arc and `state [cost]` for each final
                state. The first line is about the start.
            acceptor: False if each arc has an output after its label.
            symbols: If labels are names, their numbers: a dict, a list, or a symbol table's text or
                path.
            output_symbols: Those of the outputs, if they differ.
            shift: Taken from each number but 0. With 1, OpenFst's 1 is the label 0.
        """
        if not isinstance(text, str):
            raise TypeError(f"text must be a string; got {type(text).__name__}. Try from_file")
        sides = _spellings(acceptor, symbols, output_symbols, shift)
        return cls._of(
            openfst.read("text", with_newlines(text), sides), *(own.symbols for own in sides)
        )

    @classmethod
    def from_file(
        cls,
        path: FilePath,
        *,
        acceptor: bool = True,
        symbols: Symbols | None = None,
        output_symbols: Symbols | None = None,
        shift: int = 0,
        encoding: str | None = None,
    ) -> Self:
        """As `from_text`, for a file, which may be packed."""
        sides = _spellings(acceptor, symbols, output_symbols, shift, encoding)
        text = "\n".join(line.text for line in read_lines(path, encoding))
        graph = openfst.read(byte_streams.name_of(path), text, sides)
        return cls._of(graph, *(own.symbols for own in sides))

    def to_text(
        self,
        *,
        symbols: Symbols | None = None,
        output_symbols: Symbols | None = None,
        shift: int = 0,
    ) -> str:
        """OpenFst's text, which `from_text` reads back with the same arguments.

        A label 0 needs `shift=1`, since there 0 is epsilon.
        """
        if (graph := self._known_graph()) is None:
            raise ValueError("to_text needs one automaton, outside `jit`")
        return "".join(
            openfst.written(graph, _spellings(self.outputs is None, symbols, output_symbols, shift))
        )

    def _repr_svg_(self) -> str | None:
        """A notebook draws it, unless it is large or a batch."""
        is_small = self.num_states <= svg.MOST_STATES and self.num_arcs <= svg.MOST_ARCS
        if not is_small or (graph := self._known_graph()) is None:
            return None
        return svg.to_svg(graph, names_in(self.symbols), names_in(self.output_symbols))

    def __repr__(self) -> str:
        if not hasattr(self.final, "shape"):
            return super().__repr__()
        kind = "acceptor" if self.outputs is None else "transducer"
        batch = f", batch_shape={self.batch_shape}" * bool(self.batch_shape)
        return f"Automaton({kind}, {self.num_states:,} states, {self.num_arcs:,} arcs{batch})"

    def _sizes(self) -> dict[str, int]:
        return {"E": self.num_arcs, "S": self.num_states}

    @classmethod
    def _of(cls, graph: Graph, symbols: Any = None, output_symbols: Any = None) -> Self:
        found = cls(*graph[:5], start=graph.start, outputs=graph.outputs)
        vars(found).update(
            symbols=symbols, output_symbols=None if graph.outputs is None else output_symbols
        )
        return found

    def _arguments(self) -> Graph:
        """Its arrays as they are, traced or batched."""
        return Graph(*(vars(self)[name] for name in Graph._fields))

    def _like(self, graph: Graph) -> Self:
        return self._of(graph, self.symbols, self.output_symbols)

    def _written_symbols(self) -> dict[str, int] | None:
        return self.symbols if self.outputs is None else self.output_symbols

    def _graph(self, method: str) -> Graph:
        """Its arrays, for a method that needs to know the arcs."""
        arcs = {n: own for n in (*_ARCS, "start") if (own := self._field(n)) is not None}
        if not all(map(checks.is_concrete, arcs.values())):
            raise TypeError(
                f"{method} needs arcs that are not traced, since they decide the result's size. "
                "Under `jit`, close over the automaton and pass in its scores, for `with_scores`"
            )
        if any(self._batches()[name] for name in arcs):
            raise ValueError(f"{method} takes one graph at a time; stack the results afterwards")
        known = {name: np.asarray(own) for name, own in arcs.items()} | {"start": int(self.start)}
        return Graph(**known, scores=self.scores, final=self.final)  # type: ignore[arg-type]

    def _known_graph(self) -> Graph | None:
        if self.batch_shape or not all(map(checks.is_concrete, self._arrays().values())):
            return None
        return self._graph("")._replace(
            scores=np.asarray(self.scores), final=np.asarray(self.final)
        )


def _kept(name: str, given: Any) -> Any:
    """Integers that are known stay on the host, where `jit` does not trace them."""
    if checks.is_concrete(given) and isinstance(given, jnp.ndarray):
        given = np.asarray(given)
    if isinstance(found := checks.as_integers(name, given), np.generic):
        found = np.array(found)
    if isinstance(found, np.ndarray):
        found.flags.writeable = False
    return found


def _check_range(name: str, numbers: Int[np.ndarray, "..."], states: int) -> None:
    if name in ("labels", "outputs"):
        is_bad, bounds = numbers < EPSILON, "from 0 up, or Automaton.EPSILON"
    else:
        is_bad = (numbers < 0) | (numbers >= states)
        bounds = f"from 0 to {states - 1}, since final has {states} states"
    if is_bad.any():
        place = f" at {np.argwhere(is_bad)[0].tolist()}" if numbers.ndim else ""
        raise ValueError(f"{name} must be {bounds}; got {numbers[is_bad][0]}{place}")


def _spellings(
    acceptor: bool, symbols: Any, of_outputs: Any, shift: int, encoding: str | None = None
) -> list[Spelling]:
    if shift not in (0, 1):
        raise ValueError(f"shift must be 0 or 1; got {shift!r}")
    tables = [None if own is None else table_of(own, encoding) for own in (symbols, of_outputs)]
    return [
        Spelling(own, shift) for own in (tables[0], tables[1] or tables[0])[: 2 - bool(acceptor)]
    ]

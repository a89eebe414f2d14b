"""For a walk on a CPU: the options at the nodes of a program's derivations."""

import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from semistruct.engines.common.problem import Problem
from semistruct.engines.decoding.derivation import Derivation, label_choices, variables
from semistruct.engines.decoding.walk import blank
from semistruct.engines.decoding.walk_kernel import Nodes, Setting, Walk
from semistruct.engines.native.code import BOOL, INT64, Operand, Value
from semistruct.engines.native.numbers import Fields
from semistruct.engines.native.tables import Table
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Factor, Index
from semistruct.engines.rules.terms import FIRST, SECOND, SPLIT, Term, size_of

# The value of each of a term's variables.
_Binding = Mapping[str, Value]


@dataclass(frozen=True)
class _Rules:
    """A program, as a key that leaves out its sizes."""

    terms: tuple[Term, ...]
    goal: str
    program: Program = field(compare=False)


class TermNodes(Nodes):
    """A node chooses a term with its summed variables, and then any labels that were summed out."""

    def __init__(self, walk: Walk, rules: _Rules) -> None:
        self._walk, self.program = walk, rules.program
        signature = self.program.signature
        self._tables = {
            name: walk.array(key, len(axes), lambda *fields: fields)
            for kind, named in (("chart", signature.items), ("weight", signature.weights))
            for name, axes in named.items()
            if (key := (kind, name)) in walk.frame.arrays
        }
        given = {name: walk.array(("length", name), 0)[()].to(INT64) for name in signature.lengths}
        self._lengths = {n: own.max(0).min(walk.size(("size", n))) for n, own in given.items()}
        self._labelled = [
            (*self.program.summed[n], uses) for n, uses in label_choices(self.program)
        ]
        self._labels = [walk.array(("labels", n), 2) for n in range(len(self._labelled))]
        self.rank = max(len(signature.items[item]) for item in self.program.items)
        self.columns = 1 + len(self._labels)
        # By term, where its options start and stop.
        self._listed = walk.table([INT64], len(self.program.terms), 2)

    @staticmethod
    def setting(problem: Problem) -> Setting:
        """See `Nodes.setting`."""
        program, like = problem.program, blank(problem)
        columns: dict[Hashable, Any] = {"terms": like.terms, "values": like.values}
        columns |= {("labels", number): own for number, own in enumerate(like.labels)}
        sizes: dict[Hashable, int] = {("size", name): size for name, size in program.sizes.items()}

        def derivation(found: Mapping[Hashable, Any]) -> Derivation:
            labels = [found["labels", number] for number in range(len(like.labels))]
            return Derivation(program, found["terms"], found["values"], labels)

        rules = _Rules(program.terms, program.goal, program)
        return Setting(
            rules, {}, sizes | {"inset": problem.inset}, columns, _most_options(program), derivation
        )

    def start(self) -> None:
        """See `Nodes.start`."""
        ends = [self._lengths[self.program.length_name(own)] for own in self.program.positions]
        ends[-1] = (ends[-1] - self._walk.size("inset")).max(0)
        self._enqueue(
            self.program.goal, [0, ends[1]] if self.program.signature.form == "spans" else ends
        )

    def list_options(self, walk: Value, node: Value, column: Value) -> None:
        """See `Nodes.list_options`."""
        for term, head in self._terms_at(node, column):
            self._list_term(term, head)
        for number, (source, own, uses) in enumerate(self._labelled, 1):
            for term_number, factor in uses.items():
                with self._walk.when(
                    column.equals(number) & self._walk.terms[walk, node].equals(term_number)
                ):
                    names = enumerate(variables(self.program, self.program.terms[term_number]))
                    at = {name: self._walk.values[walk, node, n].to(INT64) for n, name in names}
                    self._list_labels(self._tables[source], own, self._indices(factor, at))

    def take(self, walk: Value, node: Value, column: Value, option: Value) -> None:
        """See `Nodes.take`."""
        for term, head in self._terms_at(node, column):
            first, stop = (self._listed[self.program.terms.index(term), side] for side in (0, 1))
            with self._walk.when((first <= option) & (option < stop)):
                self._take(walk, node, term, head, option - first)
        for number, labels in enumerate(self._labels, 1):
            with self._walk.when(column.equals(number)):
                labels[walk, node] = option

    def _terms_at(self, node: Value, column: Value) -> Iterator[tuple[Term, _Binding]]:
        """A branch for each item, if the choice is that of a term, with the indices of its head."""
        with self._walk.when(column.equals(0) & (node < self._walk.waiting.now)):
            for number, item in enumerate(self.program.items):
                with self._walk.when(self._walk.queue[node, 0].equals(number)):
                    names = enumerate(self.program.head(item).variables, 1)
                    head = {name: self._walk.queue[node, place].to(INT64) for place, name in names}
                    yield from ((term, head) for term in self.program.terms if term.head == item)

    # Listing options.

    def _ranges(self, term: Term, head: _Binding) -> dict[str, tuple[Value, Value]]:
        """The first value of each summed variable, and how many it takes."""
        extents, found = self.program.extents(term), {}
        for name in (name for name in variables(self.program, term) if name not in head):
            first, stop = self._walk.constant(0), self._walk.frame.size(extents[name])
            if name == SPLIT and term.split:
                (start, middle), (resumed, end) = (half.indices[:2] for half in term.split[:2])
                first = (head[FIRST] + (start.offset - middle.offset)).max(0)
                stop = (head[SECOND] + (end.offset - resumed.offset + 1)).min(stop)
            found[name] = first, (stop - first).max(0)
        return found

    @contextmanager
    def _each(self, ranges: Sequence[tuple[Operand, Value]]) -> Iterator[list[Value]]:
        with ExitStack() as loops:
            yield [
                loops.enter_context(self._walk.loop(first, count + first))
                for first, count in ranges
            ]

    def _list_term(self, term: Term, head: _Binding) -> None:
        number, ranges = self.program.terms.index(term), self._ranges(term, head)
        sizes = {
            size_of(n): self._walk.frame.size(own) for n, own in self.program.extents(term).items()
        }
        known, applies = {**sizes, **head, **self._lengths}, self._walk.constant(True, BOOL)
        for guard in term.guards:
            applies &= operator.le(*(self._index(side, known) for side in guard))
        self._listed[number, 0] = self._walk.count.now
        with self._walk.when(applies):
            own = self._read(self.program.head(term.head), head)
            with self._each([*ranges.values()]) as summed:
                at = {**head, **dict(zip(ranges, summed, strict=True))}
                antecedents = [self._read(antecedent, at) for antecedent in term.antecedents]
                scores = [antecedent[-1] for antecedent in antecedents] or [
                    self._walk.constant(0, self._walk.dtype)
                ]
                score = reduce(operator.add, scores)
                # Anchors that are near subtract exactly.
                if len(own) > 1:
                    anchors = [antecedent[0] for antecedent in antecedents] or [own[0].like(0)]
                    score = (reduce(operator.add, anchors) - own[0]) + score
                weights = (self._read(weight, at)[0] for weight in term.weights)
                self._walk.add_option(reduce(operator.add, weights, score))
        self._listed[number, 1] = self._walk.count.now

    def _list_labels(self, weight: Table, own: tuple[int, ...], others: list[Value]) -> None:
        with self._each([(0, weight.shape[axis]) for axis in own]) as labels:
            sources = iter(others), iter(labels)
            indices = [next(sources[axis in own]) for axis in range(len(weight.shape))]
            self._walk.add_option(self._entry(weight, indices)[0])

    def _index(self, index: Index, at: _Binding) -> Value:
        return (
            at[index.variable] + index.offset
            if index.variable
            else self._walk.constant(index.offset)
        )

    def _indices(self, factor: Factor, at: _Binding) -> list[Value]:
        return [self._index(index, at) for index in factor.indices]

    def _read(self, factor: Factor, at: _Binding) -> Fields:
        return self._entry(self._tables[factor.name], self._indices(factor, at))

    def _entry(self, table: Table, indices: list[Value]) -> Fields:
        """Any anchor, and a score that is `-inf` outside the table."""
        fits = [index.is_index_of(size) for index, size in zip(indices, table.shape, strict=True)]
        *anchor, score = table[tuple(own.where(i, 0) for own, i in zip(fits, indices, strict=True))]
        exists = reduce(operator.and_, fits, self._walk.constant(True, BOOL))
        return *anchor, exists.where(score, -math.inf)

    # Taking one.

    def _take(self, walk: Value, node: Value, term: Term, head: _Binding, option: Value) -> None:
        at = dict(head)
        for place, (name, (first, count)) in reversed(
            [*enumerate(self._ranges(term, head).items())]
        ):
            at[name], option = (
                (first + option % count, option // count) if place else (first + option, option)
            )
        self._walk.terms[walk, node] = self.program.terms.index(term)
        for column, name in enumerate(variables(self.program, term)):
            self._walk.values[walk, node, column] = at[name]
        for antecedent in term.antecedents:
            self._enqueue(antecedent.name, self._indices(antecedent, at))

    def _enqueue(self, item: str, indices: Sequence[Operand]) -> None:
        self._walk.enqueue([self.program.items.index(item), *indices])


def _most_options(program: Program) -> int:
    by_item = dict.fromkeys(program.items, 0)
    for term in program.terms:
        ranges, head = program.ranges(term), program.head(term.head).variables
        by_item[term.head] += math.prod(n for name, n in ranges.items() if name not in head)
    labels = (
        math.prod(program.weight_shape(source)[axis] for axis in own)
        for source, own in program.summed.values()
    )
    return max(1, *by_item.values(), *labels)

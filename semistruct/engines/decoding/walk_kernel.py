"""The walk of `walk.py` on a CPU, which takes just the branches that each node needs."""

import math
import operator
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.decoding.derivation import Derivation, label_choices, variables
from semistruct.engines.decoding.walk import blank, choices_shape
from semistruct.engines.native import elementary, tables
from semistruct.engines.native.code import BOOL, INT32, INT64, Operand, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import Fields, finite_or_zero
from semistruct.engines.native.tables import ExampleKernel, Table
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


class Weighed(NamedTuple):
    """Some options: the first of the best, its score if finite, and their weight over its own."""

    best: Value
    top: Value
    total: Value

    @property
    def log_total(self) -> Value:
        """The log of their whole weight."""
        return self.top + elementary.log(self.total)


class Walk(ExampleKernel):
    """A kernel that takes some walks. At each choice it lists `options`, and `choose` picks one."""

    def __init__(self, frame: Frame, rules: _Rules) -> None:
        super().__init__(frame)
        self.program = program = rules.program
        self._tables = {
            name: self.array(key, len(axes), lambda *fields: fields)
            for kind, named in (
                ("chart", program.signature.items),
                ("weight", program.signature.weights),
            )
            for name, axes in named.items()
            if (key := (kind, name)) in frame.arrays
        }
        self._lengths = {
            name: self.array(("length", name), 0)[()]
            .to(INT64)
            .max(0)
            .min(self.size(("size", name)))
            for name in program.signature.lengths
        }
        self.dtype = self._tables[program.goal].planes[0][1]
        self.options, self._weights = (self.table([self.dtype], "options") for _ in range(2))
        self._terms, self._values = self.array("terms", 2), self.array("values", 3)
        self._labelled = [(*program.summed[name], uses) for name, uses in label_choices(program)]
        self._labels = [self.array(("labels", n), 2) for n in range(len(self._labelled))]
        self.walks, self._nodes = self._terms.shape
        self.choices = self._nodes * (1 + len(self._labels))
        # A waiting node is its item's number, and then its indices.
        rank = max(len(program.signature.items[item]) for item in program.items)
        self._queue, self._waiting = self.table([INT32], "queue", 1 + rank), self.register(0)
        # By term, where its options start and stop.
        self._listed, self._count = self.table([INT64], len(program.terms), 2), self.register(0)

    @classmethod
    def run(
        cls, count: int, problem: Problem, inside: Inside, cues: Array | None = None
    ) -> tuple[Derivation, Array]:
        """For a batch, `count` derivations of each example, and which of them exist."""
        program, like = problem.program, jax.eval_shape(lambda: blank(problem))
        arguments: dict[Hashable, PyTree] = {"cues": cues}
        arguments |= {("chart", item): chart for item, chart in inside.charts.items()}
        arguments |= {
            ("weight", n): own.astype(inside.total.dtype) for n, own in problem.weights.items()
        }
        arguments |= {("length", n): own.astype(jnp.int32) for n, own in problem.lengths.items()}
        columns = {"terms": like.terms, "values": like.values}
        columns |= {("labels", number): own for number, own in enumerate(like.labels)}
        results: dict[Hashable, PyTree] = {
            n: tables.like((count, *a.shape)) for n, a in columns.items()
        }
        results["exists"] = tables.like((count,), bool)

        (nodes, _), choices = choices_shape(problem), math.prod(choices_shape(problem))
        width = tables.width_for(inside.total.dtype, 8)
        sizes: dict[Hashable, int] = {("size", n): size for n, size in program.sizes.items()}
        sizes |= {
            "options": max(_most_options(program), 2 * choices) + width,
            "inset": problem.inset,
        }
        sizes |= {"queue": nodes + max(len(term.antecedents) for term in program.terms)}
        sizes |= {
            "walks": count + 1,
            "choices": choices,
            "tournament": 2 << (count - 1).bit_length(),
        }
        rules = _Rules(program.terms, program.goal, program)
        found = tables.run(cls, (rules,), width, arguments, results, sizes, 8 * count * choices)
        labels = [found["labels", number] for number in range(len(like.labels))]
        return Derivation(program, found["terms"], found["values"], labels), found["exists"]

    @abstractmethod
    def choose(self, walk: Value, choice: Value, count: Value) -> Value:
        """One of the first `count` options. A choice that is not needed has one, of `-inf`."""

    def after_walk(self, walk: Value) -> Value:
        """Whether that walk's derivation exists, if any does."""
        return self.constant(True, BOOL)

    def compute(self) -> None:
        """Take each walk."""
        self._values.clear()
        ends = [self._lengths[self.program.length_name(own)] for own in self.program.positions]
        ends[-1] = (ends[-1] - self.size("inset")).max(0)
        corner = [0, ends[1]] if self.program.signature.form == "spans" else ends
        with self.loop(0, self.walks) as walk:
            self._waiting.now = 0
            self._enqueue(self.program.goal, corner)
            with self.loop(0, self._nodes) as node:
                self._terms[walk, node] = -1
                # The choices share a loop, so that the code that chooses is written once.
                with self.loop(0, 1 + len(self._labels)) as column:
                    self._make_choice(walk, node, column)
            self.array("exists", 1)[walk] = self.after_walk(walk)

    def _make_choice(self, walk: Value, node: Value, column: Value) -> None:
        self._count.now, self.options[0] = 0, -math.inf
        for term, head in self._terms_at(node, column):
            self._list_term(term, head)
        for number, (source, own, uses) in enumerate(self._labelled, 1):
            for term_number, factor in uses.items():
                with self.when(column.equals(number) & self._terms[walk, node].equals(term_number)):
                    names = variables(self.program, self.program.terms[term_number])
                    at = {
                        name: self._values[walk, node, n].to(INT64) for n, name in enumerate(names)
                    }
                    self._list_labels(self._tables[source], own, self._indices(factor, at))
        count = self._count.now.max(1)
        taken = self.choose(walk, node * (1 + len(self._labels)) + column, count).min(count - 1)
        for term, head in self._terms_at(node, column):
            first, stop = (self._listed[self.program.terms.index(term), side] for side in (0, 1))
            with self.when((first <= taken) & (taken < stop)):
                self._take(walk, node, term, head, taken - first)
        for number, labels in enumerate(self._labels, 1):
            with self.when(column.equals(number)):
                labels[walk, node] = taken

    def _terms_at(self, node: Value, column: Value) -> Iterator[tuple[Term, _Binding]]:
        """A branch for each item, if the choice is that of a term, with the indices of its head."""
        with self.when(column.equals(0) & (node < self._waiting.now)):
            for number, item in enumerate(self.program.items):
                with self.when(self._queue[node, 0].equals(number)):
                    names = enumerate(self.program.head(item).variables, 1)
                    head = {name: self._queue[node, place].to(INT64) for place, name in names}
                    yield from ((term, head) for term in self.program.terms if term.head == item)

    # Listing options.

    def _ranges(self, term: Term, head: _Binding) -> dict[str, tuple[Value, Value]]:
        """The first value of each summed variable, and how many it takes."""
        extents, found = self.program.extents(term), {}
        for name in (name for name in variables(self.program, term) if name not in head):
            first, stop = self.constant(0), self.frame.size(extents[name])
            if name == SPLIT and term.split:
                (start, middle), (resumed, end) = (half.indices[:2] for half in term.split[:2])
                first = (head[FIRST] + (start.offset - middle.offset)).max(0)
                stop = (head[SECOND] + (end.offset - resumed.offset + 1)).min(stop)
            found[name] = first, (stop - first).max(0)
        return found

    @contextmanager
    def _each(self, ranges: Sequence[tuple[Operand, Value]]) -> Iterator[list[Value]]:
        with ExitStack() as loops:
            yield [loops.enter_context(self.loop(first, count + first)) for first, count in ranges]

    def _list_term(self, term: Term, head: _Binding) -> None:
        number, ranges = self.program.terms.index(term), self._ranges(term, head)
        sizes = {size_of(n): self.frame.size(own) for n, own in self.program.extents(term).items()}
        known, applies = {**sizes, **head, **self._lengths}, self.constant(True, BOOL)
        for guard in term.guards:
            applies &= operator.le(*(self._index(side, known) for side in guard))
        self._listed[number, 0] = self._count.now
        with self.when(applies):
            own = self._read(self.program.head(term.head), head)
            with self._each([*ranges.values()]) as summed:
                at = {**head, **dict(zip(ranges, summed, strict=True))}
                antecedents = [self._read(antecedent, at) for antecedent in term.antecedents]
                scores = [antecedent[-1] for antecedent in antecedents] or [
                    self.constant(0, self.dtype)
                ]
                score = reduce(operator.add, scores)
                # Anchors that are near subtract exactly.
                if len(own) > 1:
                    anchors = [antecedent[0] for antecedent in antecedents] or [own[0].like(0)]
                    score = (reduce(operator.add, anchors) - own[0]) + score
                weights = (self._read(weight, at)[0] for weight in term.weights)
                self._add_option(reduce(operator.add, weights, score))
        self._listed[number, 1] = self._count.now

    def _list_labels(self, weight: Table, own: tuple[int, ...], others: list[Value]) -> None:
        with self._each([(0, weight.shape[axis]) for axis in own]) as labels:
            sources = iter(others), iter(labels)
            indices = [next(sources[axis in own]) for axis in range(len(weight.shape))]
            self._add_option(self._entry(weight, indices)[0])

    def _add_option(self, score: Value) -> None:
        self.options[self._count.now] = score
        self._count.now += 1

    def _index(self, index: Index, at: _Binding) -> Value:
        return at[index.variable] + index.offset if index.variable else self.constant(index.offset)

    def _indices(self, factor: Factor, at: _Binding) -> list[Value]:
        return [self._index(index, at) for index in factor.indices]

    def _read(self, factor: Factor, at: _Binding) -> Fields:
        return self._entry(self._tables[factor.name], self._indices(factor, at))

    def _entry(self, table: Table, indices: list[Value]) -> Fields:
        """Any anchor, and a score that is `-inf` outside the table."""
        fits = [index.is_index_of(size) for index, size in zip(indices, table.shape, strict=True)]
        *anchor, score = table[tuple(own.where(i, 0) for own, i in zip(fits, indices, strict=True))]
        exists = reduce(operator.and_, fits, self.constant(True, BOOL))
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
        self._terms[walk, node] = self.program.terms.index(term)
        for column, name in enumerate(variables(self.program, term)):
            self._values[walk, node, column] = at[name]
        for antecedent in term.antecedents:
            self._enqueue(antecedent.name, self._indices(antecedent, at))

    def _enqueue(self, item: str, indices: Sequence[Operand]) -> None:
        for place, number in enumerate([self.program.items.index(item), *indices]):
            self._queue[self._waiting.now, place] = number
        self._waiting.now = (self._waiting.now + 1).min(self._nodes)

    # Ways to choose among the options from `low` up to `high`.

    def best(self, low: Operand, high: Value, is_eligible: Any = None) -> tuple[Value, Value]:
        """The first of the best, and its score."""
        best, top = self.register(0), self.register(-math.inf, self.dtype)
        with self.loop(low, high) as option:
            score = self.options[option]
            wins = (score > top.now) & (is_eligible(option, score) if is_eligible else True)
            best.now, top.now = wins.where(option, best.now), wins.where(score, top.now)
        return best.now, top.now

    def weigh(self, low: Operand, high: Value) -> Weighed:
        """Find their weights, which `draw` reads."""
        (best, top), total = self.best(low, high), self.register(0, self.dtype)
        with self.vectors(high, low) as lanes:
            self._weights[lanes] = elementary.exp(self.options[lanes] - finite_or_zero(top))
        with self.loop(low, high) as option:
            total.now += self._weights[option]
        return Weighed(best, finite_or_zero(top), total.now)

    def draw(self, low: Operand, high: Value, uniform: Value) -> tuple[Value, Weighed]:
        """One in proportion to its weight. If rounding leaves none past the draw, the best."""
        weighed, option, total = (
            self.weigh(low, high),
            self.register(0),
            self.register(0, self.dtype),
        )
        threshold, option.now = weighed.total * uniform, low
        with self.function.repeat(lambda: (option.now < high) & (total.now <= threshold)):
            total.now += self._weights[option.now]
            option.now += 1
        return (total.now > threshold).where(option.now - 1, weighed.best), weighed


class BestWalk(Walk):
    """The best derivation."""

    def choose(self, walk: Value, choice: Value, count: Value) -> Value:
        """The first of the best options."""
        return self.best(0, count)[0]


class SampledWalks(Walk):
    """Samples. The cues are `[walks, choices]` numbers that are uniform between 0 and 1."""

    def choose(self, walk: Value, choice: Value, count: Value) -> Value:
        """An option in proportion to its weight."""
        return self.draw(0, count, self.array("cues", 2)[walk, choice])[0]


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

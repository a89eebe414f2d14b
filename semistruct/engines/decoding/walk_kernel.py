"""A walk back through finished charts on a CPU, which takes just the branches that it needs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from semistruct.engines.common.problem import Inside
from semistruct.engines.native import call, elementary, tables
from semistruct.engines.native.code import BOOL, INT32, Operand, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import finite_or_zero
from semistruct.engines.native.tables import ExampleKernel


class Setting(NamedTuple):
    """What some `Nodes` add to a call."""

    # Their own argument, which must not depend on a size.
    rules: Hashable
    arguments: Mapping[Hashable, PyTree]
    sizes: Mapping[Hashable, int]
    # Arrays like those of one derivation, with a row for each node.
    columns: Mapping[Hashable, Array]
    most_options: int
    derivation: Callable[[Mapping[Hashable, Array]], Any]


class Nodes(ABC):
    """What a walk needs to know of some rules. It is made from the `Walk` and a `Setting.rules`."""

    # The most indices that an item has, and how many choices a node makes.
    rank: int
    columns: int

    @staticmethod
    @abstractmethod
    def setting(problem: Any) -> Setting:
        """For a batch of problems."""

    def prepare(self) -> None:  # noqa: B027
        """Anything that all of an example's walks share."""

    @abstractmethod
    def start(self) -> None:
        """Enqueue the goal."""

    @abstractmethod
    def list_options(self, walk: Value, node: Value, column: Value) -> None:
        """Add those of one choice."""

    @abstractmethod
    def take(self, walk: Value, node: Value, column: Value, option: Value) -> None:
        """Record one of them, and enqueue its antecedents."""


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

    def __init__(self, frame: Frame, kind: Callable[..., Nodes], rules: Hashable) -> None:
        super().__init__(frame)
        self.dtype = frame.arrays["total"].fields[0][1]
        self.options, self._weights = (self.table([self.dtype], "options") for _ in range(2))
        self.terms, self.values = self.array("terms", 2), self.array("values", 3)
        self._source, (self.walks, self._nodes) = kind(self, rules), self.terms.shape
        self.choices = self._nodes * self._source.columns
        # A waiting node is its item's number, and then its indices.
        self.queue = self.table([INT32], "queue", 1 + self._source.rank)
        self.waiting, self.count = self.register(0), self.register(0)

    @classmethod
    def run(
        cls, kind: type[Nodes], count: int, problem: Any, inside: Inside, cues: Array | None
    ) -> tuple[Any, Array]:
        """For a batch, `count` derivations of each example, and which of them exist."""
        setting, dtype = kind.setting(problem), inside.total.dtype
        arguments: dict[Hashable, PyTree] = {
            "cues": cues,
            "total": inside.total,
            **setting.arguments,
        }
        arguments |= {("chart", item): chart for item, chart in inside.charts.items()}
        arguments |= {("weight", n): own.astype(dtype) for n, own in problem.weights.items()}
        arguments |= {("length", n): own.astype(jnp.int32) for n, own in problem.lengths.items()}
        results = {n: tables.like((count, *own.shape)) for n, own in setting.columns.items()}
        results["exists"] = tables.like((count,), bool)

        nodes, width = len(setting.columns["terms"]), tables.width_for(dtype, 8)
        choices = nodes * (len(setting.columns) - 1)
        sizes = {**setting.sizes, "batch": call.batch_of(arguments), "queue": nodes + 1}
        sizes |= {"options": max(setting.most_options, 2 * choices) + width, "choices": choices}
        sizes |= {"walks": count + 1, "tournament": 2 << (count - 1).bit_length()}
        found = tables.run(
            cls, (kind, setting.rules), width, arguments, results, sizes, 8 * count * choices
        )
        return setting.derivation(found), found["exists"]

    @abstractmethod
    def choose(self, walk: Value, choice: Value, count: Value) -> Value:
        """One of the first `count` options. A choice that is not needed has one, of `-inf`."""

    def after_walk(self, walk: Value) -> Value:
        """Whether that walk's derivation exists, if any does."""
        return self.constant(True, BOOL)

    def _skips_idle_nodes(self) -> Value:
        """A search notes something at every choice, and a node's labels must be written."""
        is_plain = isinstance(self, BestWalk | SampledWalks) and self._source.columns == 1
        return self.constant(is_plain, BOOL)

    def compute(self) -> None:
        """Take each walk."""
        source = self._source
        source.prepare()
        self.values.clear()
        with self.loop(0, self.walks) as walk:
            self.waiting.now = 0
            source.start()
            with self.loop(0, self._nodes) as node:
                self.terms[walk, node] = -1
                # The choices share a loop, so that the code that chooses is written once.
                is_idle = (node >= self.waiting.now) & self._skips_idle_nodes()
                with self.loop(0, is_idle.where(0, self.constant(source.columns))) as column:
                    self.count.now, self.options[0] = 0, -math.inf
                    source.list_options(walk, node, column)
                    count = self.count.now.max(1)
                    taken = self.choose(walk, node * source.columns + column, count)
                    source.take(walk, node, column, taken.min(count - 1))
            self.array("exists", 1)[walk] = self.after_walk(walk)

    def add_option(self, score: Value) -> None:
        """One more for the present choice."""
        self.options[self.count.now] = score
        self.count.now += 1

    def enqueue(self, node: Sequence[Operand]) -> None:
        """An item's number and its indices. Past the last node, it is dropped."""
        for place, number in enumerate(node):
            self.queue[self.waiting.now, place] = number
        self.waiting.now = (self.waiting.now + 1).min(self._nodes)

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

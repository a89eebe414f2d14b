"""The passes of `matrix_tree_passes.py` and `sampling.py` on a CPU, with no underflow.

Scores must be moderate, so that their exponents add exactly. They must be `-inf` on arcs that no
tree has.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from semistruct.engines.native import tables
from semistruct.engines.native.code import INT32, INT64, Operand, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import Dual, WideNumber
from semistruct.engines.native.tables import ExampleKernel, Lanes, Register, Table

# A sum takes so many rows at a time.
_ROWS = 4


class Graphs(NamedTuple):
    """A batch. A single root's likely dependent, which can reach all the words, goes `last`."""

    arcs: Float[Array, "#batch nodes nodes"]
    lengths: Int[Array, " #batch"]
    last: Int[Array, " #batch"] | None


def log_partition(graphs: Graphs) -> Float[Array, " batch"]:
    """Log Z."""
    return _run(_Elimination, graphs, {})["total"]


def with_marginals(
    graphs: Graphs, *direction: Float[Array, "#batch nodes nodes"]
) -> tuple[Float[Array, " batch"], Float[Array, "batch nodes nodes"]]:
    """Log Z and the marginals, or with a `direction`, their change along it."""
    like = tables.like(graphs.arcs.shape[1:], graphs.arcs.dtype)
    found = _run(_Marginals, graphs, {"marginals": like}, direction)
    return found["total"], found["marginals"]


def sample(
    graphs: Graphs, uniforms: Float[Array, "#batch samples n nodes"]
) -> Int[Array, "batch samples nodes"]:
    """Each node's head in each sample."""
    like = tables.like([uniforms.shape[1], graphs.arcs.shape[1]])
    return _run(_Samples, graphs, {"heads": like}, uniforms=uniforms)["heads"]


def _run(
    kernel: type, graphs: Graphs, results: dict, direction: tuple = (), uniforms: Any = None
) -> dict:
    nodes, dtype = graphs.arcs.shape[1], graphs.arcs.dtype
    arguments: dict[Any, Any] = {"arcs": [graphs.arcs, *direction], "uniforms": uniforms}
    arguments |= {"length": graphs.lengths.astype(jnp.int32), "last": graphs.last}
    results, width = results | {"total": tables.like((), dtype)}, tables.width_for(dtype)
    # Rows that are an odd number of vectors apart fall on all of a cache's sets.
    sizes: dict[Any, int] = {"pitch": tables.whole_vectors(nodes + _ROWS, width) | width}
    work = nodes**3 // width * (1 if uniforms is None else uniforms.shape[1])
    return tables.run(kernel, (graphs.last is not None,), width, arguments, results, sizes, work)


class _Elimination(ExampleKernel):
    """At `[side, word, lower node]`, side 0 has the arcs in over the pivot, and 1 those out."""

    def __init__(self, frame: Frame, single_root: bool) -> None:
        super().__init__(frame)
        self._single_root, self._scores = single_root, self.array("arcs", 2, WideNumber.exp)
        self._dtype, self._fields = self._scores.planes[0][1], 1 + len(self._scores.planes)
        self._length = self.array("length", 0)[()].to(INT64).max(0).min(self._scores.shape[0] - 1)
        self._arcs, self._pivots = self._wide(2, "pitch", "pitch"), self._wide("pitch")
        # It takes the place of node 1.
        last = self.array("last", 0)[()].to(INT64) if single_root else self.constant(1)
        self._last = last.min(self._length).max(1)

    def _swapped(self, node: Value) -> Value:
        return node.equals(1).where(self._last, node.equals(self._last).where(1, node))

    def _swap_columns(self, table: Table, *row: Operand) -> None:
        if self._single_root:
            table[*row, 1], table[*row, self._last] = table[*row, self._last], table[*row, 1]

    def _wide(self, *axes: int | str) -> Table:
        return self.table([self._dtype] * self._fields, *axes, kind=WideNumber.of_fields)

    def _number(self, number: float, lanes: int = 0) -> WideNumber:
        """0 or 1."""
        fields = [0 if number else -math.inf, number, 0][: self._fields]
        return WideNumber.of_fields(
            *(self.constant(n, self._dtype).repeated(lanes) for n in fields)
        )

    def _clear(self, sides: Table) -> None:
        room = self._length + 1 + _ROWS
        with self.loop(0, 2) as side, self.loop(0, room) as row, self.vectors(room) as nodes:
            sides[side, row, nodes] = self._number(0)

    def compute(self) -> None:
        size, total = self._length + 1, Register(self._number(1))
        self._clear(self._arcs)
        with self.loop(0, size) as head:
            with self.vectors(size) as words:
                self._arcs[1, head, words] = self._scores[self._swapped(head), words].only(
                    words.is_real
                )
            self._swap_columns(self._arcs, 1, head)
            with self.loop(0, size) as word:
                self._arcs[0, word, head] = self._arcs[1, head, word]
        with self.loop(self._length, 0, -1) as word:
            self._remove(word)
            total.now = total.now.times(self._pivots[word]).normalised()
        self.array("total", 0)[()] = total.now.log()

    def _remove(self, word: Value) -> None:
        arcs, pivot = self._arcs, Register(self._number(0, self.width))
        with self.loop(0, 2) as side, self.vectors(word + _ROWS) as nodes:
            routes = lambda row: arcs[side, row, nodes].times(arcs[1 - side, row, word])  # noqa: E731
            found = self._sum(arcs[side, word, nodes], routes, word + 1, self._length + 1)
            arcs[side, word, nodes] = found.only(nodes.numbers < word.to(INT32)).normalised()
        with self.vectors(word) as heads:
            pivot.now = WideNumber.sum(
                [pivot.now, arcs[0, word, heads].only(self._in_pivot(word, heads))]
            )
        self._pivots[word] = pivot.now.across_lanes().normalised()
        with self.vectors(word) as heads:
            arcs[0, word, heads] = arcs[0, word, heads].over(self._pivots[word])

    def _in_pivot(self, word: Value, heads: Lanes) -> Value:
        """As `Layout.in_pivot`."""
        return heads.numbers >= (word > 1).to(INT32) * int(self._single_root)

    def _sum(
        self, start: WideNumber, term: Callable[[Value], WideNumber], low: Operand, high: Value
    ) -> WideNumber:
        """`start` plus a term for each row. A few rows past `high` must give zero."""
        total = Register(start)
        with self.loop(low, high, _ROWS) as first:
            total.now = WideNumber.sum(
                [*(term(first + number) for number in range(_ROWS)), total.now]
            )
        return total.now


class _Marginals(_Elimination):
    """The words are put back one at a time. Side 0 has the derivative of log Z by each weight."""

    def __init__(self, frame: Frame, single_root: bool) -> None:
        super().__init__(frame, single_root)
        self._cotangents = self._wide(2, "pitch", "pitch")
        self._new = self._wide(2, "pitch")

    def compute(self) -> None:
        super().compute()
        size, marginals = self._length + 1, self.array("marginals", 2)
        self._clear(self._cotangents)
        with self.loop(1, size) as word:
            self._restore(word)
        marginals.clear()
        with self.loop(0, size) as head:
            self._swap_columns(self._cotangents, 0, self._swapped(head))
            with self.vectors(size) as words:
                found = self._scores[head, words].times(
                    self._cotangents[0, self._swapped(head), words]
                )
                marginals[head, words] = found.at(0).fields[-1]

    def _restore(self, word: Value) -> None:
        arcs, cotangents, new, zero = (
            self._arcs,
            self._cotangents,
            self._new,
            self._number(0, self.width),
        )
        with self.loop(0, 2) as side, self.vectors(word) as nodes:
            routes = lambda row: cotangents[side, row, nodes].times(arcs[side, word, row])  # noqa: E731
            new[side, nodes] = self._sum(zero, routes, 0, word).normalised()
        dependents = Register(zero.mantissa)
        with self.vectors(word) as nodes:
            dependents.now = new[0, nodes].times(arcs[1, word, nodes]).at(0, dependents.now)
        # The one subtraction is between expected numbers of dependents, so its error stays small.
        one = self._number(1, self.width)
        spare = one._replace(
            mantissa=one.mantissa.plus(dependents.now.across_lanes().mapped(Value.__neg__))
        )
        with self.vectors(word) as heads:
            found = WideNumber.sum([new[1, heads], spare.only(self._in_pivot(word, heads))])
            found = found.only(~(found.mantissa.value <= 0.0))
            new[1, heads] = found.over(self._pivots[word]).normalised()
        with self.loop(0, 2) as side, self.loop(0, word) as node:
            cotangents[side, word, node] = cotangents[1 - side, node, word] = new[side, node]


class _Samples(_Elimination):
    def __init__(self, frame: Frame, single_root: bool) -> None:
        super().__init__(frame, single_root)
        self._options = self._wide("pitch")
        # By dependent: its head, and the next word that its arc passes through, or 0 for none.
        self._heads, self._stops = (self.table([INT64], "pitch") for _ in range(2))
        # Where following the heads ends, or -1 if that is not known yet.
        self._ends = self.table([INT64], "pitch")

    def compute(self) -> None:
        super().compute()
        uniforms, samples = self.array("uniforms", 3), self.array("heads", 2)
        with self.loop(0, samples.shape[0]) as sample:
            self._heads.clear()
            self._stops.clear()
            with self.loop(1, self._length + 1) as word:
                self._put_back(word, lambda node: uniforms[sample, word - 1, node])
            with self.loop(0, samples.shape[1]) as node:
                samples[sample, node] = self._swapped(self._heads[self._swapped(node)])

    def _put_back(self, word: Value, uniform: Callable[[Operand], Value]) -> None:
        heads, stops, options, roots = self._heads, self._stops, self._options, self.register(0)
        stops[word] = word
        with self.loop(1, word) as node:
            heads[node], self._ends[node] = stops[node].equals(word).where(word, heads[node]), -1
            roots.now += heads[node].equals(0).to(INT64)
        self._ends[0], self._ends[word] = 0, word
        with self.loop(0, word) as node:
            is_open = self._end_of(node).equals(0)
            if self._single_root:
                is_open &= (node > 0) | roots.now.equals(0)
            options[node] = self._arcs[0, word, node].only(is_open)
        heads[word] = self._draw(0, word, uniform(0))
        with self.loop(1, word + 1) as dependent, self.when(stops[dependent].equals(word)):
            head = heads[dependent]
            options[word] = self._scores[self._swapped(head), self._swapped(dependent)]
            with self.loop(word + 1, self._length + 1) as via:
                options[via] = self._arcs[0, via, head].times(self._arcs[1, via, dependent])
            stop = self._draw(word, self._length + 1, uniform(dependent))
            stops[dependent] = (stop > word).where(stop, 0)

    def _end_of(self, start: Value) -> Value:
        """The root, or the word that is being put back. It is noted for each node on the way."""
        node = Register(start)
        with self.function.repeat(lambda: self._ends[node.now] < 0):
            node.now = self._heads[node.now]
        end, node.now = self._ends[node.now], start
        with self.function.repeat(lambda: self._ends[node.now] < 0):
            self._ends[node.now] = end
            node.now = self._heads[node.now]
        return end

    def _draw(self, low: Operand, high: Value, uniform: Value) -> Value:
        """An option in proportion to its weight, or 0 if none has any."""
        top, total = (
            self.register(-math.inf, self._dtype),
            Register(Dual(self.constant(0, self._dtype))),
        )
        with self.loop(low, high) as option:
            top.now = self._options[option].exponent.max(top.now)
        with self.loop(low, high) as option:
            total.now = self._options[option].at(top.now, total.now)
        threshold, before, drawn = (
            total.now.value * uniform,
            self.register(0, self._dtype),
            self.register(0),
        )
        with self.loop(low, high) as option:
            weight = self._options[option].at(top.now).value
            drawn.now = ((weight > 0.0) & (before.now <= threshold)).where(option, drawn.now)
            before.now += weight
        return drawn.now

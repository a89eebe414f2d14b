"""The searches of `k_best.py` and `distinct.py` on a CPU. Each walk sets the next one's course."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from semistruct.engines.decoding.distinct import EXTRA, PAST_ALL_OPTIONS
from semistruct.engines.decoding.walk_kernel import Walk
from semistruct.engines.native import elementary
from semistruct.engines.native.code import INT32, INT64, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import finite_or_zero
from semistruct.engines.native.tables import Table


class _Search(Walk):
    """Each walk leaves a row of alternatives, and the rows compete as in a `Tournament`."""

    def __init__(self, frame: Frame, *rules: Any) -> None:
        super().__init__(frame, *rules)
        self.taken = self.table([INT32], "walks", "choices")
        # The walk that the present one departs from.
        self.parent = self.register(0)
        self._tournament = self.table([self.dtype], "tournament")
        self._leaves = self.size("tournament") >> 1
        with self.loop(0, self.size("tournament")) as node:
            self._tournament[node] = -math.inf

    @contextmanager
    def changed_rows(self, walk: Value) -> Iterator[tuple[Value, Value]]:
        """A loop over the parent's row and this walk's, each with its turn."""
        with self.loop(0, 2) as turn:
            yield turn, turn.equals(0).where(self.parent.now, walk)

    def compete(self, row: Value, score: Value) -> None:
        node, best = self.register(0), self.register(0, self.dtype)
        node.now, best.now = self._leaves + row, score
        with self.function.repeat(lambda: node.now > 0):
            self._tournament[node.now] = best.now
            best.now = self._tournament[node.now ^ 1].max(best.now)
            node.now >>= 1

    def winner(self, walk: Value) -> tuple[Value, Value]:
        """The first row with the highest score, and that score."""
        node = self.register(1)
        with self.function.repeat(lambda: node.now < self._leaves):
            left, right = (self._tournament[node.now * 2 + side] for side in (0, 1))
            node.now = node.now * 2 + (right > left).to(INT64)
        return (node.now - self._leaves).min(walk), self._tournament[1]

    def as_options(self, table: Table, row: Value, side: tuple[int, ...] = ()) -> Value:
        """List the entries of a row, and give their number."""
        step = len(side) or 1
        with self.loop(0, self.choices) as choice:
            for number in range(step):
                self.options[choice * step + number] = table[row, choice, *side[number:][:1]]
        return self.choices * step


class KBestWalks(_Search):
    """A walk copies its parent up to some choice, takes the runner-up there, and then the best."""

    def __init__(self, frame: Frame, *rules: Any) -> None:
        super().__init__(frame, *rules)
        self._runners_up = self.table([INT32], "walks", "choices")
        # Less the best score: that of the derivation which departs from a walk at each choice.
        self._alternatives = self.table([self.dtype], "walks", "choices")
        self._departure, self._score = self.register(-1), self.register(0, self.dtype)

    def choose(self, walk: Value, choice: Value, count: Value) -> Value:
        """See `Walk.choose`."""
        parent, departure, taken = self.parent.now, self._departure.now, self.register(0)
        with self.when(choice <= departure):
            copied, other = self.taken[parent, choice], self._runners_up[parent, choice]
            taken.now = (choice < departure).where(copied, other).to(INT64).min(count - 1)
        with self.when(choice > departure):
            taken.now = self.best(0, count)[0]
        option = taken.now
        own = self.options[option]
        runner_up, score = self.best(
            0, count, lambda n, s: (s < own) | (s.equals(own) & (n > option))
        )
        self.taken[walk, choice], self._runners_up[walk, choice] = option, runner_up
        is_open = (choice >= departure) & (score > -math.inf)
        self._alternatives[walk, choice] = is_open.where(self._score.now - (own - score), -math.inf)
        return option

    def after_walk(self, walk: Value) -> Value:
        """See `Walk.after_walk`."""
        exists = self._score.now > -math.inf
        with self.changed_rows(walk) as (_, row):
            self.compete(row, self.best(0, self.as_options(self._alternatives, row))[1])
        self.parent.now = parent = self.winner(walk)[0]
        departure, self._score.now = self.best(0, self.as_options(self._alternatives, parent))
        self._departure.now, self._alternatives[parent, departure] = departure, -math.inf
        return exists


class DistinctWalks(_Search):
    """Samples without replacement. The cues are from `distinct.uniforms`."""

    def __init__(self, frame: Frame, *rules: Any) -> None:
        super().__init__(frame, *rules)
        self._cues = self.array("cues", 2)
        # The options that each walk is confined to, and the log-probabilities of what it left.
        self._low, self._high = (self.table([INT32], "walks", "choices") for _ in range(2))
        self._left = self.table([self.dtype], "walks", "choices", 2)
        # That of the present walk's set, and of the part of it that agrees with the walk so far.
        self._log_mass, self._copied = (self.register(0, self.dtype) for _ in range(2))
        self._bound = self.register(math.inf, self.dtype)
        with self.loop(0, self.choices) as choice:
            self._low[0, choice], self._high[0, choice] = 0, PAST_ALL_OPTIONS

    def choose(self, walk: Value, choice: Value, count: Value) -> Value:
        """See `Walk.choose`."""
        low, high = (own[walk, choice].to(INT64).min(count) for own in (self._low, self._high))
        taken, (_, top, total) = self.draw(low, high, self._cues[walk, choice + EXTRA])
        whole = finite_or_zero(elementary.log(total))
        with self.loop(0, 2) as side:
            is_before = side.equals(0)
            beside = self.weigh(
                is_before.where(low, low.max(taken + 1)), is_before.where(taken, high)
            )
            share = (beside.top - top) + elementary.log(beside.total) - whole
            self._left[walk, choice, side] = self._copied.now + share
        self._copied.now += finite_or_zero(self.options[taken] - top) - whole
        self.taken[walk, choice] = taken
        return taken

    def after_walk(self, walk: Value) -> Value:
        """See `Walk.after_walk`."""
        exists = self._log_mass.now > -math.inf
        with self.changed_rows(walk) as (turn, row):
            location = self.weigh(0, self.as_options(self._left, row, (0, 1))).log_total
            self.compete(row, _gumbel_below(self._bound.now, location, self._cues[walk, turn]))
        parent, top = self.winner(walk)
        part, _ = self.draw(0, self.as_options(self._left, parent, (0, 1)), self._cues[walk, 2])
        departure, is_after = part >> 1, (part & 1).equals(1)
        self.parent.now, self._bound.now = parent, finite_or_zero(top)
        self._log_mass.now = self._copied.now = self.options[part]
        self._left[parent, departure, part & 1] = -math.inf
        with self.loop(0, self.choices) as choice:
            taken, is_copied, is_free = (
                self.taken[parent, choice],
                choice < departure,
                choice > departure,
            )
            low = is_after.where(taken + 1, self._low[parent, choice])
            high = is_after.where(self._high[parent, choice], taken)
            self._low[walk + 1, choice] = is_copied.where(taken, is_free.where(0, low))
            self._high[walk + 1, choice] = is_copied.where(
                taken + 1, is_free.where(PAST_ALL_OPTIONS, high)
            )
        return exists


def _gumbel_below(bound: Value, location: Value, uniform: Value) -> Value:
    """A Gumbel variable that is conditioned to lie below `bound`."""
    free = finite_or_zero(location) - elementary.log(-elementary.log(uniform))
    distance = (free - bound).intrinsic("fabs")
    below = free.min(bound) - elementary.log(elementary.exp(-distance) + 1.0)
    return (location > -math.inf).where(below, -math.inf)

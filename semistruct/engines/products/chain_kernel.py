"""The forward-backward algorithm on a CPU, for a chain with shared transitions.

A *fast* step is a matrix product on rescaled probabilities (Rabiner, 1989). Where one of its sums
comes close to underflow, the step is taken again *exactly*, with an exponent for each tag.
Second derivatives are tangents of both passes, in doubles, since they cancel along a long chain.
"""

import math
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from semistruct.engines.native import tables
from semistruct.engines.native.code import BOOL, FLOAT64, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.jaxprs import maximum
from semistruct.engines.native.numbers import Dual, WideNumber, finite_or_zero, power_of_four
from semistruct.engines.native.tables import Lanes, Register, Table
from semistruct.engines.products.chain_scores import ROWS, ChainKernel, Scores

# The counts of moves are added over this many steps before they go into doubles.
_BLOCK = 64
# This often, exact steps try a fast one again, and marginals are brought back to a sum of 1.
_INTERVAL = 16


class Expansion(NamedTuple):
    """Log Z, its gradient, and its Hessian times a direction."""

    log_partition: Float[Array, "*batch"]
    gradient: Scores
    curvature: Scores


def log_partition(scores: Scores, lengths: Int[Array, " #batch"]) -> Float[Array, " batch"]:
    """Log Z for a batch."""
    dtype = scores.emissions.dtype
    return _Forward.run(dtype, [scores], lengths, {"total": tables.like((), dtype)})["total"]


def filtered(
    in_logs: bool, scores: Scores, lengths: Int[Array, " #batch"]
) -> Float[Array, "batch steps K"]:
    """The forward variables, normalised at each step. They are 0 in the padding."""
    dtype, kind = scores.emissions.dtype, "logs" if in_logs else "probabilities"
    results = {"total": tables.like((), dtype), "rows": tables.like(scores[0].shape[1:], dtype)}
    return _Forward.run(dtype, [scores], lengths, results, kind)["rows"]


def with_gradient(
    scores: Scores, lengths: Int[Array, " #batch"]
) -> tuple[Float[Array, " batch"], Scores]:
    """Log Z and its gradient."""
    return _derivatives(scores.emissions.dtype, [scores], lengths)  # type: ignore[return-value]


def expansion(scores: Scores, lengths: Int[Array, " #batch"], direction: Scores) -> Expansion:
    """Log Z to the second order along `direction`."""
    return Expansion(*_derivatives(FLOAT64, [scores, direction], lengths))


def _derivatives(dtype: np.dtype, given: list[Scores], lengths: Array) -> tuple:
    tags, moves = ([tables.like(own.shape[1:], own.dtype)] * len(given) for own in given[0])
    results = {"total": tables.like((), given[0].emissions.dtype), "tags": tags, "moves": moves}
    found = _ForwardBackward.run(dtype, given, lengths, results)
    return found["total"], *map(Scores, found["tags"], found["moves"])


class _Forward(ChainKernel):
    """A step multiplies its `arrivals` by its emissions, and sends that `forward` to the next.

    After a fast step both are mantissas alone, and the arrivals lack the best move into each tag.
    """

    # How many of the latest steps are kept.
    _rows: int | str = 2

    def __init__(
        self,
        frame: Frame,
        dtype: np.dtype,
        fits_a_vector: bool,
        filters: Literal["logs", "probabilities"] | None = None,
    ) -> None:
        super().__init__(frame, dtype, fits_a_vector)
        self._filters, self._floats = filters, [dtype] * len(self.emissions.planes)
        self._arrivals, self._forward = (self._wide(self._rows, self.pitch) for _ in range(2))
        self._was_fast = self.table([BOOL], self._rows)
        # The present step's forward variables, exactly.
        self._exact = self._wide(self.pitch)
        self._best_into = self.table([dtype] * 3, self.pitch, kind=lambda *fields: fields)
        # Each holds a matrix, and then its transpose.
        self._scaled_moves = self.table(self._floats, 2, self.pitch, self.pitch, kind=Dual)
        self._exact_moves = self._wide(2, self.pitch, self.pitch)
        self._has_exact_moves, self._has_nan = (self.register(False, BOOL) for _ in range(2))
        # What has been taken out of the forward variables, and what the next fast step will take.
        self._nats, self._exponents = (self.register(0, FLOAT64) for _ in range(2))
        self._magnitude = self.register(1, dtype, is_vector=True)

    def _wide(self, *axes: int | str) -> Table:
        return self.table([self.dtype, *self._floats], *axes, kind=WideNumber.of_fields)

    def _number(self, number: float) -> WideNumber:
        """0 or 1, in each lane."""
        fields = [0 if number else -math.inf, number, 0][: 1 + len(self._floats)]
        return WideNumber.of_fields(
            *(self.constant(n, self.dtype).repeated(self.width) for n in fields)
        )

    def _row(self, t: Value) -> Value:
        return t & 1 if self._rows == 2 else t

    def compute(self) -> None:
        self._prepare()
        is_fast, is_done = (self.register(False, BOOL) for _ in range(2))
        with self.loop(0, self.last + 1) as t:
            is_done.now = False
            with self.when(is_fast.now & (t < self.last)):
                is_done.now = self._fast_step(t)
            if self._filters == "probabilities":
                with self.when(is_done.now), self.over_tags() as tags:
                    forward = _plain(self._forward)[self._row(t), tags].value
                    self.array("rows", 2)[t, tags] = forward / self._magnitude.now
            # The log of a probability that has underflowed takes the exact variables.
            with self.when(self.constant(True, BOOL) if self._filters == "logs" else ~is_done.now):
                total = self._widen(t, is_fast.now)
                if self._filters:
                    self._filter(t, total)
                with self.when(~is_done.now & (t < self.last)):
                    with self.when(~is_fast.now & (t % _INTERVAL).equals(0)):
                        is_done.now = self._resume(t, total.exponent)
                    with self.when(~is_done.now):
                        self._exact_step(t, total.exponent)
            is_fast.now = self._was_fast[self._row(t)] = is_done.now
        self._finish(self._total())

    def _prepare(self) -> None:
        with self.over_tags() as to:
            self._arrivals[0, to] = self._number(1)
            best = self.register(-math.inf, self.dtype, is_vector=True)
            with self.loop(0, self.tags) as source:
                best.now = maximum(best.now, self.scores(self.transitions, source, to)[0])
            into = best.now
            self._best_into[to] = into, *WideNumber.exp(into).fields
            with self.loop(0, self.size(self.pitch)) as source:
                score, *direction = self.scores(self.transitions, source, to)
                # Where no move is allowed, `into` forbids the tag, and its sum must pass the guard.
                score = (into.equals(-math.inf) & (source < self.tags)).where(
                    0.0, score - finite_or_zero(into)
                )
                self._scaled_moves[0, source, to] = WideNumber.exp(score, *direction).at(0)

    def _transpose(self, matrices: Table) -> None:
        with (
            self.loop(0, self.size(self.pitch)) as row,
            self.loop(0, self.size(self.pitch)) as column,
        ):
            matrices[1, row, column] = matrices[0, column, row]

    # Fast steps.

    def _fast_step(self, t: Value) -> Value:
        """Whether it succeeded."""
        best = self.register(-math.inf, self.dtype, is_vector=True)
        with self.over_tags() as tags:
            best.now = self._gains(t, tags)[0].max(best.now)
        shift = finite_or_zero(best.now.folded(Value.max))
        (exponent, scale), total = power_of_four(self._magnitude.now), self._zeros()
        with self.over_tags() as tags:
            score, *direction = self._gains(t, tags)
            # The scale comes first, or a small sum times a small weight would underflow.
            gain = WideNumber.exp(score - shift, *direction).at(0).scaled(scale)
            self._send(t, tags, _plain(self._arrivals)[self._row(t), tags].times(gain), total)
        return self._attempt(t, total, shift, exponent)

    def _resume(self, t: Value, top: Value) -> Value:
        """A fast step from exact variables, and whether it succeeded."""
        total = self._zeros()
        with self.over_tags() as tags:
            self._send(t, tags, self._exact[tags].at(top), total)
        return self._attempt(t, total, top.like(0), top)

    def _gains(self, t: Value, tags: Lanes) -> tuple[Value, ...]:
        score, *direction = self.scores(self.emissions, t, tags)
        return score + self._best_into[tags][0], *direction

    def _zeros(self) -> Register:
        return Register(self._number(0).mantissa)

    def _send(self, t: Value, tags: Lanes, forward: Dual, total: Register) -> None:
        _plain(self._forward)[self._row(t), tags] = forward
        total.now = total.now.plus(forward)

    def _attempt(self, t: Value, total: Register, nats: Value, exponent: Value) -> Value:
        # Flushing to zero loses up to the smallest float: above this, 3e-10 of a sum for each term.
        floor, is_safe = float(np.finfo(self.dtype).tiny) ** 0.75, self.register(True, BOOL)
        with self.over_tags() as to:
            sums = self._product(_plain(self._forward), self._row(t), 0, to)
            _plain(self._arrivals)[self._row(t + 1), to] = sums
            is_safe.now &= (sums.value > floor).reduced("and")
        with self.when(is_safe.now):
            self._magnitude.now = total.now.across_lanes().value
            self._nats.now += nats.lane(0).to(FLOAT64)
            self._exponents.now += exponent.lane(0).to(FLOAT64)
        return is_safe.now

    def _product(self, vectors: Table, row: Value, side: int, columns: Lanes) -> Dual:
        """Some columns of a row times the scaled transitions, or on side 1, their transpose."""
        sums = [self._zeros() for _ in range(ROWS)]
        with self.loop(*self.all_rows, ROWS) as first:
            for number, total in enumerate(sums):
                moves = self._scaled_moves[side, first + number, columns]
                total.now = moves.times(vectors[row, first + number], total.now)
        one, two, three, four = (total.now for total in sums)
        return one.plus(two).plus(three.plus(four))

    # Exact steps.

    def _widen(self, t: Value, is_fast: Value) -> WideNumber:
        """Find this step's exact variables, and their sum."""
        with self.over_tags() as tags:
            arrivals, (_, exponent, mantissa) = (
                self._arrivals[self._row(t), tags],
                self._best_into[tags],
            )
            arrivals = WideNumber(
                is_fast.where(exponent, arrivals.exponent),
                arrivals.mantissa.scaled(is_fast.where(mantissa, 1.0)),
            )
            forward = arrivals.times(WideNumber.exp(*self.scores(self.emissions, t, tags)))
            self._exact[tags] = forward.normalised()
        return self._total()

    def _total(self) -> WideNumber:
        top, total = self.register(-math.inf, self.dtype, is_vector=True), self._zeros()
        with self.over_tags() as tags:
            top.now = self._exact[tags].exponent.max(top.now)
        exponent = top.now.folded(Value.max)
        with self.over_tags() as tags:
            total.now = self._exact[tags].at(exponent, total.now)
        found = total.now.across_lanes()
        # A tag that leads nowhere must not hide its NaN.
        self._has_nan.now |= found.value.differs(found.value).lane(0)
        return WideNumber(exponent, found)

    def _exact_step(self, t: Value, top: Value) -> None:
        with self.when(~self._has_exact_moves.now):
            self._prepare_exact_moves()
        # A huge weight may be a dead end, so it must not drag small ones out of their precision.
        nearest = self.register(math.inf, self.dtype, is_vector=True)
        with self.over_tags() as tags:
            nearest.now = self._exact[tags].exponent.intrinsic("fabs").min(nearest.now)
        shift = finite_or_zero(top)
        shift = (shift <= nearest.now.folded(Value.min) * 2.0 + 2.0**16).where(shift, 0.0)
        self._exponents.now += shift.lane(0).to(FLOAT64)
        with self.over_tags() as tags:
            exponent, mantissa = self._exact[tags]
            self._forward[self._row(t), tags] = WideNumber(exponent - shift, mantissa)
        with self.over_tags() as to:
            total = Register(self._number(0))
            with self.loop(*self.band(0, to), ROWS) as first:
                terms = [
                    self._exact_moves[0, source, to].times(self._forward[self._row(t), source])
                    for source in (first + number for number in range(ROWS))
                ]
                total.now = WideNumber.sum([*terms, total.now])
            self._arrivals[self._row(t + 1), to] = total.now

    def _prepare_exact_moves(self) -> None:
        self._has_exact_moves.now = True
        with self.loop(0, self.size(self.pitch)) as source, self.over_tags() as to:
            scores = self.scores(self.transitions, source, to)
            self._exact_moves[0, source, to] = WideNumber.exp(*scores)
        self._transpose(self._exact_moves)
        with self.loop(0, 2) as side, self.over_tags() as columns:
            mantissas = self._exact_moves.part(slice(1, 2))
            self.find_band(side, columns, lambda row: mantissas[side, row, columns].differs(0.0))

    # Results.

    def _filter(self, t: Value, total: WideNumber) -> None:
        rows = self.array("rows", 2)
        with self.over_tags() as tags:
            share = self._exact[tags].over(total)
            # A true division gives exactly 1 to a tag that is certain.
            probability = self._exact[tags].at(total.exponent).value / _or_one(total.mantissa.value)
            rows[t, tags] = share.log() if self._filters == "logs" else probability

    def _finish(self, total: WideNumber) -> None:
        exponent = total.exponent + self._exponents.now.to(self.dtype)
        logs = (own.lane(0).to(FLOAT64) for own in total._replace(exponent=exponent).in_nats())
        log_partition = reduce(Value.__add__, logs) + self._nats.now
        self.array("total", 0)[()] = self._has_nan.now.where(math.nan, log_partition)
        if self._filters:
            self.array("rows", 2).clear(self.last + 1)


class _ForwardBackward(_Forward):
    """Each tag's probability flows back by the share that each move has of its arrivals."""

    _rows = "steps"

    def __init__(self, frame: Frame, dtype: np.dtype, fits_a_vector: bool) -> None:
        super().__init__(frame, dtype, fits_a_vector)
        self._marginals = self.table(self._floats, self.pitch, kind=Dual)
        # By the tag that a move goes to, and then the one that it comes from.
        doubles = [FLOAT64] * len(self._floats)
        self._counts = self.table(doubles, self.pitch, self.pitch, kind=Dual)

    def _finish(self, total: WideNumber) -> None:
        super()._finish(total)
        marginals, moves = self.array("tags", 2), self.array("moves", 2)
        marginals.clear(self.last + 1)
        self._counts.clear()
        self._transpose(self._scaled_moves)
        spoiler = self._has_nan.now.where(math.nan, self.constant(1, self.dtype))
        with self.over_tags() as tags:
            share = self._exact[tags].over(total).at(0).scaled(spoiler)
            self._marginals[tags] = marginals[self.last, tags] = share
        with self.loop(self.last - 1, -1, -1) as t:
            with self.when(is_fast := self._was_fast[t]):
                self._fast_step_back(t)
            with self.when(~is_fast):
                self._exact_step_back(t)
            with self.when((t % _INTERVAL).equals(0)):
                self._renormalise()
            with self.over_tags() as tags:
                marginals[t, tags] = self._marginals[tags]
        self._count_fast_moves()
        with self.loop(0, self.tags) as source, self.loop(0, self.tags) as to:
            moves[source, to] = self._counts[to, source]

    def _fast_step_back(self, t: Value) -> None:
        """The arrivals are replaced by each tag's probability over them."""
        arrivals, forward = _plain(self._arrivals), _plain(self._forward)
        with self.over_tags() as tags:
            arrivals[t + 1, tags] = self._marginals[tags].over(arrivals[t + 1, tags])
        with self.over_tags() as tags:
            self._marginals[tags] = forward[t, tags].times(self._product(arrivals, t + 1, 1, tags))

    def _exact_step_back(self, t: Value) -> None:
        with self.over_tags() as tags:
            exponent, mantissa = self._arrivals[t + 1, tags]
            self._exact[tags] = WideNumber(exponent, self._marginals[tags].over(mantissa))
        with self.over_tags() as tags:
            forward, total = self._forward[t, tags], self._zeros()
            with self.loop(*self.band(1, tags)) as to:
                exponent, per_arrival = self._exact[to]
                flow = self._exact_moves[1, to, tags].times(forward).at(exponent).times(per_arrival)
                self._count(to, tags, flow)
                total.now = total.now.plus(flow)
            self._marginals[tags] = total.now
            # The fast moves are counted over all the steps.
            self._forward[t, tags] = self._arrivals[t + 1, tags] = self._number(0)

    def _renormalise(self) -> None:
        total = self._zeros()
        with self.over_tags() as tags:
            total.now = total.now.plus(self._marginals[tags])
        whole = total.now.across_lanes()
        with self.over_tags() as tags:
            self._marginals[tags] = self._marginals[tags].over(whole)

    def _count_fast_moves(self) -> None:
        with (
            self.loop(0, self.last, _BLOCK) as start,
            self.loop(*self.all_rows, ROWS) as first,
            self.over_tags() as tags,
        ):
            sums = [self._zeros() for _ in range(ROWS)]
            with self.loop(start, (start + _BLOCK).min(self.last)) as t:
                forward = _plain(self._forward)[t, tags]
                for number, total in enumerate(sums):
                    total.now = forward.times(
                        _plain(self._arrivals)[t + 1, first + number], total.now
                    )
            for number, total in enumerate(sums):
                moves = self._scaled_moves[1, first + number, tags]
                self._count(first + number, tags, total.now.times(moves))

    def _count(self, to: Value, sources: Lanes, flow: Dual) -> None:
        wide = flow.mapped(lambda own: own.to(FLOAT64))
        self._counts[to, sources] = self._counts[to, sources].plus(wide)


def _plain(table: Table) -> Table:
    """The mantissas of a table of wide numbers."""
    return table.part(slice(1, None), Dual)


def _or_one(total: Value) -> Value:
    return total.differs(0.0).where(total, 1.0)

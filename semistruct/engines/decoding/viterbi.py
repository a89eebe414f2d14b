"""The best path of a chain with shared transitions (Viterbi, 1967), by backpointers on a CPU.

There a forward variable in double precision costs less than an anchor and a rest, and likewise lets
a state trail far behind.
"""

import math
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from semistruct.engines.common.problem import Problem
from semistruct.engines.decoding.choosers import Best
from semistruct.engines.decoding.derivation import Derivation, most_nodes, variables
from semistruct.engines.decoding.walk import Finished, walk
from semistruct.engines.native import tables
from semistruct.engines.native.code import BOOL, FLOAT64, INT32, INT64, Value
from semistruct.engines.native.frame import Frame
from semistruct.engines.native.numbers import finite_or_zero
from semistruct.engines.native.tables import Lanes
from semistruct.engines.portable import driver
from semistruct.engines.primitive import choose
from semistruct.engines.products import chain_form
from semistruct.engines.products.chain_scores import ChainKernel, Scores
from semistruct.engines.rules.program import Program
from semistruct.semirings import values
from semistruct.semirings.log import Max

# A path's tags from the last to the first, with junk after those, and its score.
_Path: TypeAlias = tuple[Int[Array, "*batch nodes"], Float[Array, "*batch"]]

# Once every path has paid a mask this large, it is taken off, or it would swamp later scores.
_MASKED = -(2.0**24)


def serves(program: Program) -> bool:
    """Whether the rules are such a chain, whose derivations choose nothing but its tags."""
    if program.summed or not chain_form.has_shared_transitions(program):
        return False
    return len(variables(program, chain_form.terms(program)[0])) == 2


def decode(problem: Problem) -> tuple[Derivation, Float[Array, ""]]:
    """The derivation that a walk would find, and its score."""
    (chain, length), nodes = chain_form.as_chain(Max(), problem), most_nodes(problem.program)

    def by_walk(problem: Problem, *_: Scores | Array) -> _Path:
        total, charts = driver.inside(Max(), problem)
        derivation, _note = walk(Best(), Finished(problem, charts), None)
        return values.resize(derivation.values[1:, 1], 0, nodes), total

    def by_kernel(_: Problem, scores: Scores, lengths: Array) -> _Path:
        results = {"path": tables.like([nodes]), "total": tables.like((), scores.emissions.dtype)}
        found = _Viterbi.run(FLOAT64, [scores], lengths, results)
        return found["path"], found["total"]

    def like(_: Problem, scores: Scores, length: Array) -> _Path:
        return jnp.zeros(nodes, jnp.int32), scores.emissions[0, 0]

    tags, score = choose(by_walk, by_kernel, like, problem, Scores.of(chain, length), length)
    return _derivation(problem, tags, length), jnp.where(length > 0, score, -jnp.inf)


class _Viterbi(ChainKernel):
    def __init__(self, frame: Frame, dtype: np.dtype, fits_a_vector: bool) -> None:
        super().__init__(frame, dtype, fits_a_vector)
        self._moves = self.table([dtype], self.pitch, self.pitch)
        self._forward = self.table([dtype], 2, self.pitch)
        self._backpointers = self.table([INT32], "steps", self.pitch)
        self._has_nan = self.register(False, BOOL, is_vector=True)

    def compute(self) -> None:
        with self.over_tags() as to:
            with self.loop(0, self.size(self.pitch)) as source:
                self._moves[source, to] = moves = self.scores(self.transitions, source, to)[0]
                self._has_nan.now |= moves.differs(moves) & (self.last > 0)
            self.find_band(0, to, lambda source: self._moves[source, to].differs(-math.inf))
            self._emit(self.constant(0), to, self.constant(0, self.dtype))
        masks = self.register(0, self.dtype)
        with self.loop(0, self.last) as t:
            is_precise = self.register(False, BOOL, is_vector=True)
            with self.over_tags() as tags:
                is_precise.now |= self._forward[t & 1, tags] > _MASKED
            with self.when(~is_precise.now.reduced("or")):
                masks.now += (mask := finite_or_zero(self._best(t)[1]))
                with self.over_tags() as tags:
                    self._forward[t & 1, tags] -= mask
            with self.over_tags() as to:
                self._advance(t, to)
        last_tag, score = self._best(self.last)
        self.array("total", 0)[()] = self._has_nan.now.reduced("or").where(
            math.nan, score + masks.now
        )
        path, tag = self.array("path", 1), self.register(0)
        path.clear()
        path[0] = tag.now = last_tag
        with self.loop(1, (self.last + 1).min(path.shape[0])) as back:
            path[back] = tag.now = self._backpointers[self.last - back, tag.now].to(INT64)

    def _advance(self, t: Value, to: Lanes) -> None:
        best = self.register(-math.inf, self.dtype, is_vector=True)
        winner = self.register(0, INT64, is_vector=True)
        with self.loop(*self.band(0, to), 2) as first:
            one, two = (self._moves[n, to] + self._forward[t & 1, n] for n in (first, first + 1))
            score, source = two.max(one), (two > one).where(first + 1, first)
            best.now, winner.now = score.max(best.now), (score > best.now).where(source, winner.now)
        self._backpointers[t, to] = winner.now
        self._emit(t + 1, to, best.now)

    def _emit(self, t: Value, tags: Lanes, arrivals: Value) -> None:
        self._forward[t & 1, tags] = forward = self.scores(self.emissions, t, tags)[0] + arrivals
        self._has_nan.now |= forward.differs(forward)

    def _best(self, t: Value) -> tuple[Value, Value]:
        """The first of a step's best tags, and its score."""
        best, top = self.register(0), self.register(-math.inf, self.dtype)
        with self.loop(0, self.tags) as tag:
            score = self._forward[t & 1, tag]
            best.now, top.now = (score > top.now).where(tag, best.now), score.max(top.now)
        return best.now, top.now


def _derivation(problem: Problem, tags: Int[Array, " nodes"], length: Int[Array, ""]) -> Derivation:
    """The goal's node, and then one for each of the `tags`."""
    program, node = problem.program, jnp.arange(len(tags), dtype=jnp.int32)
    base, step, goal = map(program.terms.index, chain_form.terms(program))
    terms = jnp.where(node == 0, goal, jnp.where(node < length, step, base)).astype(jnp.int32)
    columns = [
        problem.corner[0] - jnp.maximum(node - 1, 0),
        jnp.concatenate([tags[:1], tags[:-1]]),
        jnp.where(terms == step, tags, 0),
    ]
    is_used = node <= length
    bound = values.select(is_used, jnp.stack(columns, 1), 0)
    return Derivation(program, jnp.where(is_used, terms, -1), bound, [])

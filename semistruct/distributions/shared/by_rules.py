"""A distribution whose recurrence is stated as rules, and so runs on the shared engines."""

import math
from abc import abstractmethod
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float, Int

from semistruct.distributions.base import Distribution
from semistruct.distributions.shared import max_marginals
from semistruct.distributions.shared.model import Parts, Structure
from semistruct.engines import charts, dispatch, kernels
from semistruct.engines.common.lookup import Lookup
from semistruct.engines.common.nested import AnyProblem, NestedProblem
from semistruct.engines.common.problem import Problem
from semistruct.engines.decode import decode
from semistruct.engines.decoding.requests import Request
from semistruct.engines.native import machine
from semistruct.engines.native.idioms import simplest
from semistruct.engines.rules.program import Program, Rules
from semistruct.engines.schedule.plans import plan_of
from semistruct.engines.schedule.sized import Sized, sized
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value


class ByRules(Distribution):
    """The potentials are the rules' weights, by name. One that is left out has weight one."""

    @abstractmethod
    def _rules(self, given: Collection[str]) -> Rules:
        """The rules to run, when there are weights of these names."""

    @abstractmethod
    def _structure(self, derivation: Any) -> Structure:
        """The structure that a `Derivation` or a `Proof` stands for. Its padding may be junk."""

    def _may_pad(self) -> bool:
        return True

    def _tables(self) -> dict[str, Int[Array, "..."]]:
        """The rules' tables, by name."""
        return {}

    def _schedule(self, given: Collection[str], sizes: Mapping[str, int]) -> Program | Sized:
        """A wavefront if the rules suit one, and otherwise loop nests."""
        rules = self._rules(given)
        if rules.is_regular:
            return rules.program(given).at(sizes)
        return sized(plan_of(rules.clauses_for(given)), sizes)

    def _work(self, sizes: Mapping[str, int]) -> int:
        if not (rules := self._rules(self._scores())).is_regular:
            return sized(plan_of(rules.clauses), sizes).work
        program = rules.program().at(sizes)
        return sum(math.prod(program.ranges(term).values()) for term in program.terms)

    def _lengths(self) -> dict[str, Int[Array, ""]]:
        return {axis: self._length(name) for name, axis in self._counted_axes.items()}

    def _problem(self, weights: dict[str, Value]) -> AnyProblem:
        program = self._schedule(weights, self._sizes())
        if isinstance(program, Program):
            return Problem(program, weights, self._lengths())
        return NestedProblem(program, weights, self._tables(), self._lengths())

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        return dispatch.total(semiring, self._problem(weights))

    def _engine(self, semiring: Semiring) -> str:
        program = self._problem(self._weights(Log())).program
        path = dispatch.path(semiring, program)
        if path not in ("kernel", "plain"):
            return path
        if jax.default_backend() != "cpu":
            return "plain: kernels are for CPUs"
        obstacle = kernels.obstacle(simplest(semiring), program) or machine.obstacle()
        return f"plain: {obstacle}" if obstacle else path

    def _max_marginals(self) -> Parts:
        zeros, (weights, parts) = self._no_bonus(), self._numbered_weights()
        problem = self._with_bonus(zeros)._problem(weights)
        if isinstance(problem, Problem):
            best, through = dispatch.max_marginals(problem)
        else:
            best, through = charts.max_marginals(problem)
        return max_marginals.of_parts(best, through, parts, zeros)

    def _log_scores(self) -> dict[str, Array | Lookup]:
        """The weights to decode with. A large one that a `Lookup` can stand for may be one."""
        return self._weights(Log())

    def _decode(self, request: Request) -> tuple[Structure, Float[Array, " count"]]:
        derivations, scores = decode(self._problem(self._log_scores()), request)
        return jax.vmap(self._structure, axis_size=len(scores))(derivations), scores

    def _best_uses(self) -> tuple[dict[str, Int[Array, "..."]], Float[Array, ""]]:
        """How often the best derivation uses each weight, by a gradient; and its score."""
        weights = jax.lax.stop_gradient(self._weights(Max()))
        best, uses = jax.value_and_grad(partial(self._total, Max()))(weights)
        return {name: own.round().astype("int32") for name, own in uses.items()}, best

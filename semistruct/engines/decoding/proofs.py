"""Derivations by a plan's terms, and the walk that finds one on any device."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.common.nested import NestedProblem
from semistruct.engines.decoding.choosers import Chooser
from semistruct.engines.decoding.derivation import Uses
from semistruct.engines.portable.gathers import Arrays
from semistruct.engines.portable.points import Points, flattened
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.schedule.plans import Item, Plan
from semistruct.engines.schedule.sized import Sized
from semistruct.semirings import numerics, values
from semistruct.semirings.anchored import Sum


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Proof:
    """The nodes of one derivation, breadth first. A node that it does not need has the term -1."""

    program: Sized = field(metadata={"static": True})
    terms: Int[Array, " nodes"]
    # Those of each term's `columns`.
    values: Int[Array, "nodes columns"]

    def uses(self, name: str) -> Uses:
        """Those of a weight."""
        none = self.terms[:0]
        found = [Uses((none,) * len(self.program.weight_shape(name)), none > 0)]
        for number, term in enumerate(self.program.plan.terms):
            at = dict(zip(term.columns, self.values.T, strict=False))
            for weight in (own for own in term.clause.weights if own.name == name):
                indices = (index.at(at) + 0 * self.terms for index in weight.indices)
                found.append(Uses(tuple(indices), self.terms == number))
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *found)

    def score(self, weights: Mapping[str, Float[Array, "..."]]) -> Float[Array, ""]:
        """The sum of the log-scores that it uses."""
        total = jnp.zeros((), next(iter(weights.values())).dtype)
        for name in (own for own in self.program.plan.weights if weights[own].size):
            indices, is_used = self.uses(name)
            total += jnp.where(is_used, weights[name].at[indices].get(mode="clip"), 0).sum()
        return total

    @property
    def is_whole(self) -> Bool[Array, ""]:
        """Whether there was room for all its nodes."""
        children = np.array([*(len(own.clause.antecedents) for own in self.program.plan.terms), 0])
        return jnp.asarray(children)[self.terms].sum() < len(self.terms)


def widths(plan: Plan) -> tuple[int, int, int]:
    """The most that a node has: of columns, of slots and of children. None is 0."""
    return (
        max(1, *(len(term.columns) for term in plan.terms)),
        max(1, *(item.rank for item in plan.items.values())),
        max(1, *(len(term.clause.antecedents) for term in plan.terms)),
    )


def blank(problem: NestedProblem) -> Proof:
    """A derivation of nothing, with the shapes that `walk` gives."""
    (nodes, _), (columns, *_) = problem.program.most_nodes, widths(problem.program.plan)
    return Proof(
        problem.program, jnp.full(nodes, -1, jnp.int32), jnp.zeros((nodes, columns), jnp.int32)
    )


def walk(
    chooser: Chooser, problem: NestedProblem, charts: Mapping[str, Sum], cues: Any
) -> tuple[Proof, Any]:
    """The derivation that `chooser` makes from a cue for each node, and its notes."""
    plan, (nodes, _) = problem.program.plan, problem.program.most_nodes
    _, rank, most_children = widths(plan)
    arrays = {**charts, **flattened(problem, -jnp.inf)}

    def step(state: tuple[Array, Array], here: tuple[Array, Any]) -> tuple[Any, Any]:
        (queue, end), (number, cue) = state, here
        node = values.take(queue, number)
        options = [
            own
            for item in plan.items.values()
            for own in _options(problem, Arrays(arrays), item, node)
        ]
        option, note = chooser.choose(numerics.computed_once([s.ravel() for s, _ in options]), cue)
        found, first = _outcome(plan, -1, {}), 0
        for term, (scores, points) in enumerate(options):
            place = jnp.unravel_index(option - first, points.shape)
            at = {name: _picked(own, place) for name, own in points.at.items()}
            is_taken = (node[0] >= 0) & (option >= first)
            found, first = (
                values.select(is_taken, _outcome(plan, term, at), found),
                first + scores.size,
            )
        taken, bound, children = found
        queue = values.overwrite(queue, jnp.minimum(end, nodes), children)
        return (queue, end + (children[:, 0] >= 0).sum(dtype=jnp.int32)), (taken, bound, note)

    queue = jnp.full((nodes + most_children, 1 + rank), -1, jnp.int32)
    start = queue.at[0, 0].set([*plan.items].index(GOAL)), jnp.int32(1)
    terms, bound, notes = lax.scan(step, start, (jnp.arange(nodes, dtype=jnp.int32), cues))[1]
    return Proof(problem.program, terms, bound), notes


def _options(
    problem: NestedProblem, arrays: Arrays, item: Item, node: Array
) -> list[tuple[Float[Array, "..."], Points]]:
    """For each term of an item, the scores of its products, if the node is one of its cells."""
    slots = {own.terms[0][0]: node[1 + n] for n, own in enumerate(item.own.indices)}
    at = {**problem.symbols, **slots}
    at |= {name: own.at(at) for name, own in item.coordinates(item.own.indices).items()}
    cell = Points(problem, at, (), node[0] == [*problem.program.plan.items].index(item.name))
    found, own = [], cell.item(arrays, item.own)
    for term in item.terms:
        points = cell.through(term.nest)
        read = [points.item(arrays, antecedent) for antecedent in term.clause.antecedents]
        # Anchors that are near subtract exactly.
        anchor = sum(value.anchor for value in read) - own.anchor
        weights = (points.weight(arrays, weight) for weight in term.clause.weights)
        score = reduce(jnp.add, [*(value.rest for value in read), *weights], anchor)
        found.append((jnp.where(points.mask, score, -jnp.inf), points))
    return found


def _picked(value: Any, place: tuple[Array, ...]) -> Any:
    if not jnp.ndim(value):
        return value
    return value[
        tuple(own if size > 1 else 0 for own, size in zip(place, value.shape, strict=True))
    ]


def _outcome(plan: Plan, term: int, at: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    """A term's number, its columns and its children. The term -1 has none."""
    (columns, rank, most_children), items = widths(plan), [*plan.items]

    def row(numbers: list[Any], width: int, filler: int) -> Array:
        return jnp.stack([jnp.int32(n) for n in [*numbers, *[filler] * (width - len(numbers))]])

    names, read = (
        (plan.terms[term].columns, plan.terms[term].clause.antecedents) if term >= 0 else ([], ())
    )
    children = [[items.index(own.name), *(index.at(at) for index in own.indices)] for own in read]
    children += [[]] * (most_children - len(children))
    bound = row([at[name] for name in names], columns, 0)
    return jnp.int32(term), bound, jnp.stack([row(child, 1 + rank, -1) for child in children])

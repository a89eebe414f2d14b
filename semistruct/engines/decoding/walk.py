"""The walk from the goal back through finished charts, for rules of any form.

Nodes wait in a queue. At each, a chooser picks one of the item's terms and values for that term's
summed variables, and the items that the term multiplies join the queue.
"""

import math
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.engines.common.problem import Problem
from semistruct.engines.decoding.choosers import Chooser
from semistruct.engines.decoding.derivation import Derivation, label_choices, most_nodes, variables
from semistruct.engines.portable import tensors
from semistruct.engines.portable.tensors import Tensor
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import Term, size_of
from semistruct.semirings import numerics, values
from semistruct.semirings.anchored import Sum, relative


class Finished(NamedTuple):
    """A problem on log-scores, and its charts in the log or the max semiring."""

    problem: Problem
    charts: Mapping[str, Array | Sum]


def choices_shape(problem: Problem) -> tuple[int, int]:
    """The shape of a walk's cues and notes: by node, its term and then its labels."""
    return most_nodes(problem.program), 1 + len(label_choices(problem.program))


def blank(problem: Problem) -> Derivation:
    """A derivation of nothing, with the shapes that `walk` gives."""
    nodes, columns = choices_shape(problem)
    idle, bound = jnp.full(nodes, -1, jnp.int32), jnp.zeros((nodes, _columns(problem)), jnp.int32)
    return Derivation(problem.program, idle, bound, [idle] * (columns - 1))


def walk(chooser: Chooser, finished: Finished, cues: Any) -> tuple[Derivation, Any]:
    """The derivation that `chooser` makes from `cues`, and its notes."""
    problem, program = finished.problem, finished.problem.program
    nodes, items = choices_shape(problem)[0], program.items
    # A waiting node is its item's number, then its indices. One that is never needed is -1.
    width = 1 + max(len(program.shape(item)) for item in items)
    most_antecedents = max(1, *(len(term.antecedents) for term in program.terms))
    skip = partial(_skip, chooser, finished, (most_antecedents, width))
    # Each item has a branch for the main loop and one for the peeled steps, where most terms are
    # out of the question. Half of a tree's nodes are there.
    branches: list[Any] = [skip]
    for item in items:
        when_peeled = {
            t for step in range(program.peeled_steps) for t in program.terms_of(item, step)
        }
        for terms in program.terms_of(item), [t for t in program.terms if t in when_peeled]:
            expand = partial(_expand, chooser, finished, terms, (most_antecedents, width))
            branches.append(expand if terms else skip)

    def branch_of(node: Array) -> Array:
        front, at = program.front, dict(zip(program.positions, node[1:], strict=False))
        is_peeled = (
            at[front.other] + front.slope * at.get(str(front.lane), 0) < program.peeled_steps
        )
        return jnp.where(node[0] < 0, 0, 1 + 2 * node[0] + is_peeled)

    def step(state: tuple[Array, Array], here: tuple[Array, Any]) -> tuple[Any, Any]:
        (queue, end), (number, cue) = state, here
        node = queue[0] if most_antecedents == 1 else values.take(queue, number)
        term, bound, children, note = _all_branches(branch_of(node), branches, node[1:], cue)
        if most_antecedents > 1:
            end, children = end + _count(children), values.overwrite(queue, end, children)
        return (children, end), (term, bound, note)

    root = _padded([items.index(program.goal), *problem.corner], width)
    queue = values.resize(root[None], -1, 1 if most_antecedents == 1 else nodes + most_antecedents)
    inputs = jnp.arange(nodes, dtype=jnp.int32), values.index(cues, np.s_[:, 0])
    terms, bound, note = lax.scan(step, (queue, jnp.int32(1)), inputs)[1]

    unlabelled, labels, notes = Derivation(program, terms, bound, []), [], [note]
    for column, (summed, factors) in enumerate(label_choices(program), 1):
        choose = partial(_choose_labels, chooser, problem, *program.summed[summed])
        uses = *unlabelled.through(factors), values.index(cues, np.s_[:, column])
        label, note = jax.vmap(choose)(*uses)
        labels.append(label)
        notes.append(note)
    return Derivation(program, terms, bound, labels), values.move_axis(values.stack(notes), 0, 1)


def _all_branches(number: Int[Array, ""], branches: list[Any], *operands: Any) -> Any:
    """`lax.switch` with no branch, for which an accelerator would wait on the host."""
    results = {branch: branch(*operands) for branch in dict.fromkeys(branches)}
    return jax.tree.map(partial(lax.select_n, number), *map(results.get, branches))


def _count(children: Int[Array, "parts width"]) -> Int[Array, ""]:
    return sum(((child[0] >= 0).astype(jnp.int32) for child in children), jnp.int32(0))


def _padded(numbers: list[Any], width: int, filler: int = 0) -> Int[Array, " width"]:
    return jnp.stack([jnp.int32(n) for n in [*numbers, *[filler] * (width - len(numbers))]])


def _columns(problem: Problem) -> int:
    return max(len(variables(problem.program, term)) for term in problem.program.terms)


def _skip(
    chooser: Chooser, finished: Finished, shape: tuple[int, int], indices: Array, cue: Any
) -> tuple[Array, Array, Array, Any]:
    dtype = jax.tree.leaves(finished.charts)[0].dtype
    _, note = chooser.choose([jnp.full(1, -jnp.inf, dtype)], cue)
    bound = jnp.zeros(_columns(finished.problem), jnp.int32)
    return jnp.int32(-1), bound, jnp.full(shape, -1, jnp.int32), note


def _expand(
    chooser: Chooser,
    finished: Finished,
    terms: list[Term],
    shape: tuple[int, int],
    indices: Array,
    cue: Any,
) -> tuple[Array, Array, Array, Any]:
    """A node's term, the values of that term's variables, its children and the chooser's note."""
    program = finished.problem.program
    head = {
        variable: indices[s] for s, variable in enumerate(program.head(terms[0].head).variables)
    }
    options = numerics.computed_once([_scores(finished, term, head) for term in terms])
    option, note = chooser.choose([scores.value.ravel() for scores in options], cue)

    outcome, first = None, 0
    for term, scores in zip(terms, options, strict=True):
        bound, rest = dict(head), jnp.maximum(option - first, 0)
        for variable in reversed(scores.axes[1:]):
            size = jnp.int32(scores.size(variable))
            rest, bound[variable] = lax.div(rest, size), lax.rem(rest, size)
        bound |= dict.fromkeys(scores.axes[:1], rest)
        children = [
            [program.items.index(name), *(bound.get(v, 0) + offset for v, offset in at)]
            for name, at in term.antecedents
        ]
        children += [[-1]] * (shape[0] - len(children))
        own = (
            jnp.int32(program.terms.index(term)),
            _padded([bound[v] for v in variables(program, term)], _columns(finished.problem)),
            jnp.stack([_padded(c, shape[1]) for c in children]),
        )
        outcome = own if outcome is None else values.select(option >= first, own, outcome)
        first += scores.value.size
    assert outcome is not None
    return *outcome, note


def _scores(finished: Finished, term: Term, head: dict[str, Array]) -> Tensor:
    """The score of a term for each value of its summed variables, up to a common constant."""
    problem, program = finished.problem, finished.problem.program
    ranges = {variable: max(size, 1) for variable, size in program.ranges(term).items()}
    sizes = {v: ranges[v] for v in variables(program, term) if v not in head}

    def read(value: Any, factor: Factor) -> Any:
        zero = Sum(0, -jnp.inf) if isinstance(value, Sum) else -jnp.inf
        return tensors.view(value, zero, factor.indices, ranges, head).along(list(sizes))

    antecedents = [
        read(finished.charts[antecedent.name], antecedent) for antecedent in term.antecedents
    ]
    own = read(finished.charts[term.head], program.head(term.head))
    if isinstance(own, Sum):
        anchor = sum(antecedent.anchor for antecedent in antecedents)
        antecedents = [
            relative(Sum(anchor, sum(antecedent.rest for antecedent in antecedents)), own.anchor)
        ]
        own = own.rest
    factors = [
        *antecedents,
        *(read(problem.weights[weight.name], weight) for weight in term.weights),
    ]
    scores = jnp.broadcast_to(reduce(jnp.add, factors or [jnp.zeros_like(own)]), [*sizes.values()])
    if term.guards:
        known = {size_of(v): size for v, size in ranges.items()} | head | problem.lengths
        scores = jnp.where(tensors.holds(term.guards, known), scores, -jnp.inf)
    return Tensor(scores, tuple(sizes))


def _choose_labels(
    chooser: Chooser,
    problem: Problem,
    name: str,
    own: tuple[int, ...],
    indices: tuple[Array, ...],
    is_used: Array,
    cue: Any,
) -> tuple[Array, Any]:
    """The flat index of the labels `own` of a weight, at the `indices` of its other axes."""
    weight: Float[Array, "..."] = problem.weights[name]
    if math.prod(weight.shape[axis] for axis in own) == 1 or not weight.size:
        return chooser.choose([jnp.zeros(1, weight.dtype)], cue)
    others = [axis for axis in range(weight.ndim) if axis not in own]
    scores = tensors.pick(weight, dict(zip(others, indices, strict=True)))
    return chooser.choose([jnp.where(is_used, scores.ravel(), -jnp.inf)], cue)

"""A batch of problems as the arguments of a native kernel. Arrays have the batch in front."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from semistruct.engines import plain
from semistruct.engines.backtrace.derivation import Derivation, most_nodes
from semistruct.engines.backtrace.walk import blank
from semistruct.engines.lookup import Lookup
from semistruct.engines.native import best_path as backpointers
from semistruct.engines.native import call
from semistruct.engines.native import inside as inside_pass
from semistruct.engines.native.arithmetic import Arithmetic, Best, Wide
from semistruct.engines.native.outside import Outside
from semistruct.engines.native.translated import Like, Translated
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.schedule.statements import schedule_of
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

# A best score is a plain sum of its weights. Up to this many, that drifts by about 1e-6 of itself.
_FEW_STEPS = 1024


def has_sums_of(kind: type[Semiring], semiring: Semiring) -> bool:
    """Whether it is of a kind, or of a subclass that only lifts or lowers in its own way."""
    own, names = type(semiring), ("sum", "times", "zero", "one")
    return issubclass(own, kind) and all(getattr(own, n) is getattr(kind, n) for n in names)


def like_inside(semiring: Semiring, problem: Problem, batch_axes: int = 0) -> Inside:
    """Something with the shapes and types of one example's `inside`."""
    program = problem.program
    one = problem.one(plain.steady(semiring, program), batch_axes)
    charts = {item: values.broadcast_scalar(one, *program.shape(item)) for item in program.items}
    return Inside(problem.one(semiring, batch_axes), charts)


def _batched(problem: Problem, like: Callable[[], Any]) -> Any:
    """The shapes and types of `like()` for each example."""
    batch = len(next(iter(problem.lengths.values())))
    return jax.eval_shape(lambda: values.broadcast_scalar(like(), batch))


def _arithmetic(semiring: Semiring, problem: Problem, is_precise: bool) -> Arithmetic:
    """The fastest form of a semiring for an inside pass."""
    has_anchors = plain.steady(semiring, problem.program) is not semiring
    if has_sums_of(Log, semiring):
        dtype = problem.one(semiring, 1).dtype
        return Wide(dtype, has_anchors)
    if has_sums_of(Max, semiring):
        dtype = problem.one(semiring, 1).dtype
        is_long = is_precise or problem.program.steps > _FEW_STEPS
        return Best(dtype, np.dtype(float) if has_anchors and is_long else dtype, has_anchors)
    return _translated(semiring, problem)


def _translated(semiring: Semiring, problem: Problem) -> Translated:
    steady = plain.steady(semiring, problem.program)
    return Translated(Like.of(steady, 1), Like.of(problem.one(semiring, 1)))


def _run(
    writer: type[inside_pass.Inside],
    arithmetic: Arithmetic,
    semiring: Semiring,
    problem: Problem,
    results: call.Trees,
    arguments: call.Trees | None = None,
    numbers: Mapping[Hashable, int] | None = None,
) -> dict[Hashable, Any]:
    """A kernel's "total" and its other `results`."""
    program, one = problem.program, problem.one(semiring, 1)
    given: dict[Hashable, tuple[Any, int]] = {
        ("length", name): (length.astype(jnp.int32), 1) for name, length in problem.lengths.items()
    }
    given["parameters"] = semiring if isinstance(arithmetic, Translated) else None, 1
    known: dict[Hashable, int] = {"inset": problem.inset, **(numbers or {})}
    for name, rank in _ranks(problem).items():
        weight: Any = problem.weights[name]
        if isinstance(weight, Lookup):
            given["columns", name] = weight.columns.astype(jnp.int32), 2
            weight, known["choices", name] = weight.table, weight.table.shape[-1]
        else:
            # A kernel trusts the sizes that it is told.
            shapes = {leaf.shape[1:rank] for leaf in jax.tree.leaves(weight)}
            assert shapes == {program.weight_shape(name)}, name
        given["weight", name] = jax.tree.map(lambda a, own: a.astype(own.dtype), weight, one), rank
    wanted = {"total": (_batched(problem, lambda: one), 1), **results}
    schedule, given = schedule_of(program), given | dict(arguments or {})
    return call.call(writer, schedule, arithmetic, program.sizes, given, wanted, known)


def _ranks(problem: Problem) -> dict[str, int]:
    """How many axes each weight has that the rules read, the batch included."""
    read = {weight.name for term in problem.program.terms for weight in term.weights}
    return {name: 1 + len(problem.program.signature.weights[name]) for name in sorted(read)}


def total(semiring: Semiring, problem: Problem) -> Value:
    """The value of the goal."""
    arithmetic = _arithmetic(semiring, problem, is_precise=False)
    return _run(inside_pass.Inside, arithmetic, semiring, problem, {})["total"]


def inside(semiring: Semiring, problem: Problem) -> Inside:
    """The value of the goal, and the charts."""
    program, like = problem.program, _batched(problem, lambda: like_inside(semiring, problem, 1))
    charts: call.Trees = {
        ("chart", item): (chart, 1 + len(program.shape(item)))
        for item, chart in like.charts.items()
    }
    arithmetic = _arithmetic(semiring, problem, is_precise=True)
    found = _run(inside_pass.Charts, arithmetic, semiring, problem, charts)
    return Inside(found["total"], {item: found["chart", item] for item in like.charts})


def _gradients(
    arithmetic: Arithmetic, semiring: Semiring, problem: Problem, arguments: call.Trees
) -> tuple[Value, list[Array], dict[str, list[Array]]]:
    """The total, and the cotangents of the floats of the semiring and of each weight."""
    like = values.floats(problem.one(semiring, 1))
    wanted: dict[Hashable, tuple[Any, int]] = {"gradient": (values.floats(semiring), 1)}
    for name, rank in _ranks(problem).items():
        pairs = zip(values.floats(problem.weights[name]), like, strict=True)
        wanted["gradient", name] = [jax.ShapeDtypeStruct(a.shape, b.dtype) for a, b in pairs], rank
    found = _run(Outside, arithmetic, semiring, problem, wanted, arguments)
    by_weight = {}
    for name, weight in problem.weights.items():
        floats = values.floats(weight)
        own = found.get(("gradient", name), map(jnp.zeros_like, floats))
        by_weight[name] = [new.astype(old.dtype) for new, old in zip(own, floats, strict=True)]
    return found["total"], found["gradient"], by_weight


def pullback(semiring: Semiring, problem: Problem, cotangents: list[Array]) -> list[Array]:
    """From the cotangents of `total`, those of the semiring's floats and of the weights'."""
    arithmetic = _translated(semiring, problem)
    _, *found = _gradients(arithmetic, semiring, problem, {"cotangent": (cotangents, 1)})
    return jax.tree.leaves(found)


def log_partition_and_gradient(
    scores: dict[str, Array], layout: Problem, direction: dict[str, Array] | None = None
) -> tuple[Array, dict[str, Array]]:
    """With a `direction`, the Hessian times that stands in place of the gradient."""
    problem = layout.with_weights(scores)
    dtype = problem.one(Log(), 1).dtype
    arguments: dict[Hashable, tuple[Any, int]] = {"cotangent": (None, 1)}
    if direction is not None:
        for name, rank in _ranks(problem).items():
            pair = [side[name].astype(dtype) for side in (scores, direction)]
            arguments["weight", name] = pair, rank
    arithmetic = Wide(dtype, has_tangents=direction is not None)
    log_partition, _, by_weight = _gradients(arithmetic, Log(), problem, arguments)
    return log_partition, {name: gradient for name, (gradient,) in by_weight.items()}


def best_path(problem: Problem) -> tuple[Derivation, Array]:
    """The best derivation and its score."""
    nodes, like = most_nodes(problem.program), _batched(problem, lambda: blank(problem))
    results: call.Trees = {"terms": (like.terms, 2), "positions": (like.values, 2)}
    arithmetic = _arithmetic(Max(), problem, is_precise=True)
    found = _run(backpointers.BestPath, arithmetic, Max(), problem, results, None, {"nodes": nodes})
    return Derivation(problem.program, found["terms"], found["positions"], []), found["total"]

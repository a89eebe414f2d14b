"""A batch of problems as the arguments of a kernel.

Arrays have the batch in front. One that the examples share has a first axis of 1.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from semistruct.engines.common.lookup import Lookup
from semistruct.engines.common.nested import AnyProblem, NestedProblem
from semistruct.engines.common.problem import Inside, Problem
from semistruct.engines.native import call, handler, machine, nest_passes
from semistruct.engines.native import inside as inside_pass
from semistruct.engines.native.arithmetic import Arithmetic, Best, BestThrough, Wide
from semistruct.engines.native.outside import Outside
from semistruct.engines.native.translated import Like, Translated
from semistruct.engines.schedule.layout import Layout, width_for
from semistruct.engines.schedule.statements import schedule_of
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Entropy
from semistruct.semirings.expectation import Average
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

# A best score is a plain sum of its weights. Up to this many, that drifts by about 1e-6 of itself.
_FEW_STEPS = 1024


def like_inside(semiring: Semiring, problem: AnyProblem, batch_axes: int = 0) -> Inside:
    """Something with the shapes and types of one example's `inside`."""
    one, shapes = problem.one(problem.compensated(semiring), batch_axes), _chart_shapes(problem)
    charts = {item: values.broadcast_scalar(one, *shape) for item, shape in shapes.items()}
    return Inside(problem.one(semiring, batch_axes), charts)


def _chart_shapes(problem: AnyProblem) -> dict[str, tuple[int, ...]]:
    if isinstance(problem, NestedProblem):
        return {
            name: (problem.program.cells(own),) for name, own in problem.program.plan.items.items()
        }
    return {item: problem.program.shape(item) for item in problem.program.items}


def arithmetic_for(semiring: Semiring, problem: AnyProblem, is_precise: bool) -> Arithmetic:
    """The fastest form of a semiring for an inside pass."""
    if type(semiring) not in (Log, Max):
        return _translated(semiring, problem)
    has_anchors = problem.compensated(semiring) is not semiring
    dtype = problem.one(semiring, 1).dtype
    if type(semiring) is Log:
        return Wide(dtype, has_anchors)
    is_long = is_precise or problem.steps > _FEW_STEPS
    return Best(dtype, np.dtype(float) if has_anchors and is_long else dtype, has_anchors)


def _translated(semiring: Semiring, problem: AnyProblem) -> Translated:
    own = problem.compensated(semiring)
    return Translated(Like.of(own, 1), Like.of(problem.one(semiring, 1)))


def run(
    writer: type[inside_pass.Inside],
    arithmetic: Arithmetic,
    semiring: Semiring,
    problem: AnyProblem,
    results: Mapping[Hashable, tuple[PyTree, int]],
    arguments: Mapping[Hashable, tuple[PyTree, int]] | None = None,
    numbers: Mapping[Hashable, int] | None = None,
) -> dict[Hashable, Any]:
    """A kernel's "total" and its other `results`, which are given as they are for one example."""
    one = problem.one(semiring, 1)
    weights, known = _weights(problem, one)
    parameters = semiring if isinstance(arithmetic, Translated) else None
    given: dict[Hashable, tuple[PyTree, int]] = {"parameters": (parameters, 1)}
    given |= {("length", n): (length.astype(jnp.int32), 1) for n, length in problem.lengths.items()}
    given |= weights | dict(arguments or {})
    batch = call.batch_of([tree for tree, _ in given.values()])
    # Only the weights may be shared.
    given = {n: (call.alike(t, None if n in weights else batch), r) for n, (t, r) in given.items()}
    results = {"total": (one, 0), **results}
    wanted = {
        name: (call.for_each(tree, batch), 1 + rank) for name, (tree, rank) in results.items()
    }

    widest = machine.host().vector_bytes // max(4, *(t.itemsize for t in arithmetic.types(False)))
    if isinstance(problem, NestedProblem):
        nested = nest_passes.Outside if writer is Outside else nest_passes.Inside
        return nested.run(
            problem.program, arithmetic, batch, machine.host().vector_bytes // 4, given, wanted
        )
    program, schedule = problem.program, schedule_of(problem.program)
    width = width_for(schedule, batch, widest)
    kernel = call.compiled(writer, (schedule, arithmetic), width, given, wanted)
    layout = Layout(schedule, program.sizes, batch, width)
    # The gradient of a semiring's own arrays has one sum for all the lanes.
    threads, parts = layout.threads(call.cores(), not wanted.get("gradient", [None])[0])
    plan = layout.blocks, 2 + writer.sweeps * layout.tiles.turns, threads, parts
    known |= layout.numbers(kernel.storage) | dict(zip(handler.PLAN, plan, strict=True))
    return call.run(kernel, known | dict(numbers or {}), given, wanted)


def _weights(problem: AnyProblem, one: Value) -> tuple[dict[Hashable, Any], dict[Hashable, int]]:
    """The arguments for the weights that the rules read, and the numbers that go with them."""
    given: dict[Hashable, tuple[Any, int]] = {}
    known: dict[Hashable, int] = {}
    if isinstance(problem, NestedProblem):
        given = {
            ("table", n): (own.astype(jnp.int32), own.ndim) for n, own in problem.tables.items()
        }
    else:
        known["inset"] = problem.inset
    for name, rank in problem.ranks.items():
        weight: Any = problem.weights[name]
        if isinstance(weight, Lookup):
            given["columns", name] = weight.columns.astype(jnp.int32), 2
            weight, known["choices", name] = weight.table, weight.table.shape[-1]
        else:
            # A kernel trusts the sizes that it is told.
            shapes = {leaf.shape[1 : 1 + rank] for leaf in jax.tree.leaves(weight)}
            assert shapes == {problem.program.weight_shape(name)}, name
        typed = jax.tree.map(lambda leaf, own: leaf.astype(own.dtype), weight, one)
        given["weight", name] = typed, 1 + rank
    return given, known


def total(semiring: Semiring, problem: AnyProblem) -> Value:
    """The value of the goal."""
    arithmetic = arithmetic_for(semiring, problem, is_precise=False)
    return run(inside_pass.Inside, arithmetic, semiring, problem, {})["total"]


def inside(semiring: Semiring, problem: AnyProblem) -> Inside:
    """The value of the goal, and the charts."""
    like = jax.eval_shape(lambda: like_inside(semiring, problem, 1).charts)
    charts = {("chart", n): (chart, len(_chart_shapes(problem)[n])) for n, chart in like.items()}
    arithmetic = arithmetic_for(semiring, problem, is_precise=True)
    if isinstance(problem, Problem) and problem.program.signature.form == "sequence":
        # A masked step is on every path, and only anchors keep it from swamping the later scores.
        arithmetic = _translated(semiring, problem)
    found = run(inside_pass.Charts, arithmetic, semiring, problem, charts)  # type: ignore[arg-type]
    return Inside(found["total"], {item: found["chart", item] for item in like})


def _gradients(
    arithmetic: Arithmetic,
    semiring: Semiring,
    problem: AnyProblem,
    arguments: Mapping[Hashable, tuple[PyTree, int]],
) -> tuple[Value, list[Array], dict[str, list[Array]]]:
    """The total, and the cotangents of the floats of the semiring and of each weight."""
    like, own = values.floats(problem.one(semiring, 1)), Like.of(values.floats(semiring), 1).tree
    wanted: dict[Hashable, tuple[Any, int]] = {"gradient": (own, 0)}
    for name, rank in problem.ranks.items():
        pairs = zip(values.floats(problem.weights[name]), like, strict=True)
        types = [jax.ShapeDtypeStruct(given.shape[1:], used.dtype) for given, used in pairs]
        wanted["gradient", name] = types, rank
    found = run(Outside, arithmetic, semiring, problem, wanted, arguments)
    by_weight = {}
    for name, weight in problem.weights.items():
        floats = values.floats(weight)
        unread = (jnp.full_like(leaf, arithmetic.no_cotangent) for leaf in floats)
        pairs = zip(found.get(("gradient", name), unread), floats, strict=True)
        by_weight[name] = [new.astype(old.dtype) for new, old in pairs]
    return found["total"], found["gradient"], by_weight


def pullback(semiring: Semiring, problem: AnyProblem, cotangents: list[Array]) -> list[Array]:
    """From the cotangents of `total`, those of the semiring's floats and of the weights'."""
    arithmetic = _translated(semiring, problem)
    _, *found = _gradients(arithmetic, semiring, problem, {"cotangent": (cotangents, 1)})
    return jax.tree.leaves(found)


def entropy_and_gradient(problem: AnyProblem) -> tuple[Average, dict[str, Average]]:
    """The total in `Entropy`, and the gradient of its mean."""
    seed = [jnp.full(1, n, problem.one(Entropy(), 1).mean.dtype) for n in (0, 1)]
    arithmetic = _translated(Entropy(), problem)
    total, _, by_weight = _gradients(arithmetic, Entropy(), problem, {"cotangent": (seed, 1)})
    return total, {name: Average(*gradient) for name, gradient in by_weight.items()}


def log_partition_and_gradient(
    scores: dict[str, Array], layout: AnyProblem, direction: dict[str, Array] | None = None
) -> tuple[Array, dict[str, Array]]:
    """With a `direction`, the Hessian times that stands in place of the gradient."""
    problem = layout.with_weights(scores)
    dtype = problem.one(Log(), 1).dtype
    arguments: dict[Hashable, tuple[Any, int]] = {"cotangent": (None, 1)}
    if direction is not None:
        for name, rank in problem.ranks.items():
            pair = [side[name].astype(dtype) for side in (scores, direction)]
            arguments["weight", name] = pair, 1 + rank
    arithmetic = Wide(dtype, has_tangents=direction is not None)
    log_partition, _, by_weight = _gradients(arithmetic, Log(), problem, arguments)
    return log_partition, {name: gradient for name, (gradient,) in by_weight.items()}


def max_marginals(problem: Problem) -> tuple[Array, dict[str, Array]]:
    """The best score, and for each entry of each weight, that of a derivation which uses it."""
    arithmetic = BestThrough(problem.one(Max(), 1).dtype, np.dtype(float), has_anchors=False)
    best, _, by_weight = _gradients(arithmetic, Max(), problem, {"cotangent": (None, 1)})
    return best, {name: scores for name, (scores,) in by_weight.items()}

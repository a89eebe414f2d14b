"""Running rules on a CPU kernel, with the plain engine for other devices and higher derivatives."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from semistruct.engines import derivatives, plain, platforms
from semistruct.engines.backtrace.derivation import Derivation, most_nodes, variables
from semistruct.engines.backtrace.walk import blank
from semistruct.engines.lookup import Lookup
from semistruct.engines.native import best_path as backpointers
from semistruct.engines.native import call, machine, translated
from semistruct.engines.native import inside as inside_pass
from semistruct.engines.native.arithmetic import Arithmetic, Best, Wide
from semistruct.engines.native.outside import Outside
from semistruct.engines.native.translated import Like, Translated
from semistruct.engines.problem import Inside, Problem
from semistruct.engines.rules.program import Program
from semistruct.engines.rules.syntax import Index
from semistruct.engines.rules.terms import Term
from semistruct.engines.schedule.layout import Layout
from semistruct.engines.schedule.statements import schedule_of
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence, Entropy
from semistruct.semirings.expectation import Expectation
from semistruct.semirings.log import Log, Max
from semistruct.semirings.values import Value

# With more, a kernel is too slow to compile.
MOST_TERMS = 64
# With more products a cell, sums over labels are faster as the plain engine's matrix products.
_MOST_PRODUCTS = {"sequence": 512, "grid": 2048, "spans": 2048}
# A sequence fills its vectors from the batch alone, where the plain engine uses its labels too.
_FEWEST_SEQUENCES = 8
# A best score is a plain sum of its weights. Up to this many, that drifts by about 1e-6 of itself.
_FEW_STEPS = 1024
_KNOWN_TO_BE_ELEMENTWISE = Log, Max, Entropy, Expectation, Divergence


def serve(semiring: Semiring, program: Program) -> bool:
    """Whether there is a kernel for this semiring and these rules."""
    return obstacle(semiring, program) is None


def obstacle(semiring: Semiring, program: Program) -> str | None:
    """Why there is no kernel for this semiring and these rules, or None if there is one."""
    if program.signature.form == "sequence" and not _has_sums_of(Log, semiring):
        return "the rules are a sequence, which has a kernel in the log semiring alone"
    if len(program.terms) > MOST_TERMS:
        return f"the rules have {len(program.terms)} terms, and the limit is {MOST_TERMS}"
    if not all(isinstance(size, int) for size in program.sizes.values()):
        return "the sizes are symbolic"
    offsets = [abs(i.offset) for term in program.terms for i in _indices(term)]
    if max([*program.sizes.values(), *offsets]) > call.LARGEST_SIZE:
        return f"a size or an offset is over {call.LARGEST_SIZE:,}"
    products = Layout(schedule_of(program), program.sizes, 1, 1).products(counts_splits=False)
    if products > (most := _MOST_PRODUCTS[program.signature.form]):
        return (
            f"with their labels, the rules take {products:,} products a cell; the limit is {most:,}"
        )
    return None if type(semiring) in _KNOWN_TO_BE_ELEMENTWISE else translated.obstacle(semiring)


def _indices(term: Term) -> list[Index]:
    factors = *term.parts, *term.weights
    return [index for own in (*(f.indices for f in factors), *term.guards) for index in own]


def obstacle_for_a_batch(program: Program, examples: int) -> str | None:
    """Why a CPU would not run the kernel that there is on so many examples, or None."""
    has_labels = any(map(program.labels, program.items))
    if program.signature.form == "sequence" and has_labels and examples < _FEWEST_SEQUENCES:
        return f"a kernel pays for {_FEWEST_SEQUENCES} or more sequences with labels"
    return machine.obstacle()


def _chooser(program: Program) -> Callable[..., Any]:
    return partial(platforms.choose, suits=lambda count: not obstacle_for_a_batch(program, count))


def _has_sums_of(kind: type[Semiring], semiring: Semiring) -> bool:
    """A subclass that only lifts or lowers in its own way has the same sums."""
    own = type(semiring)
    return issubclass(own, kind) and own.sum is kind.sum and own.times is kind.times


def total(semiring: Semiring, problem: Problem) -> Value:
    """The value of the goal. Its gradient runs on a kernel too, and for log Z, so does the next."""

    def one(semiring: Semiring, problem: Problem) -> Value:
        return problem.one(semiring)

    choose = _chooser(problem.program)
    value = partial(choose, plain.total, _total, one)
    if not _has_sums_of(Log, semiring):
        return value(semiring, problem, pullback=_pullback)

    def log_partition(scores: dict[str, Array], layout: Problem) -> Array:
        return Log().lower(plain.total(Log(), layout.with_weights(scores)))

    def hessian_times(scores: Any, layout: Problem, direction: Any) -> Any:
        return jax.jvp(lambda own: jax.grad(log_partition)(own, layout), (scores,), (direction,))[1]

    paths = derivatives.Paths(
        log_partition,
        lambda scores, layout: value(Log(), layout.with_weights(scores)),
        partial(
            choose,
            jax.value_and_grad(log_partition),
            _log_partition_and_gradient,
            lambda scores, layout: (one(Log(), layout.with_weights(scores)), scores),
        ),
        partial(
            choose,
            hessian_times,
            lambda *arguments: _log_partition_and_gradient(*arguments)[1],
            lambda scores, *_: scores,
            is_symmetric=True,
        ),
    )
    return derivatives.log_partition(paths, problem.weights, problem.with_weights({}))


def inside(semiring: Semiring, problem: Problem) -> Inside:
    """As `plain.inside`."""
    return _chooser(problem.program)(plain.inside, _inside, _like_inside, semiring, problem)


def has_backpointers(program: Program) -> bool:
    """Whether a derivation is a path through a grid, with no label to choose on the way."""
    is_path = all(
        len(term.parts) <= 1 and tuple(variables(program, term)) == program.positions
        for term in program.terms
    )
    if program.signature.form != "grid" or not is_path or program.summed:
        return False
    return serve(Max(), program) and backpointers.fit_in_a_word(schedule_of(program))


def best_path(
    portable: Callable[[Problem], tuple[Derivation, Array]], problem: Problem
) -> tuple[Derivation, Array]:
    """The best derivation and its score, if `has_backpointers`. Weights may be lookups."""

    def like(problem: Problem) -> tuple[Derivation, Array]:
        return blank(problem), problem.one(Max())

    return _chooser(problem.program)(portable, _best_path, like, problem)


# From here on, every array has one batch axis in front.


def _like_inside(semiring: Semiring, problem: Problem, batch_axes: int = 0) -> Inside:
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
    if _has_sums_of(Log, semiring):
        dtype = problem.one(semiring, 1).dtype
        return Wide(dtype, has_anchors)
    if _has_sums_of(Max, semiring):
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


def _total(semiring: Semiring, problem: Problem) -> Value:
    arithmetic = _arithmetic(semiring, problem, is_precise=False)
    return _run(inside_pass.Inside, arithmetic, semiring, problem, {})["total"]


def _inside(semiring: Semiring, problem: Problem) -> Inside:
    program, like = problem.program, _batched(problem, lambda: _like_inside(semiring, problem, 1))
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


def _pullback(semiring: Semiring, problem: Problem, cotangents: list[Array]) -> list[Array]:
    arithmetic = _translated(semiring, problem)
    _, *found = _gradients(arithmetic, semiring, problem, {"cotangent": (cotangents, 1)})
    return jax.tree.leaves(found)


def _log_partition_and_gradient(
    scores: dict[str, Array], layout: Problem, direction: dict[str, Array] | None = None
) -> tuple[Array, dict[str, Array]]:
    """With a `direction`, the Hessian times that stands in place of the gradient."""
    problem = layout.with_weights(scores)
    dtype = problem.one(Log(), 1).dtype
    arguments: dict[Hashable, tuple[Any, int]] = {"cotangent": (None, 1)}
    for name, rank in _ranks(problem).items() if direction else ():
        arguments["weight", name] = [own[name].astype(dtype) for own in (scores, direction)], rank  # type: ignore[index]
    arithmetic = Wide(dtype, has_tangents=direction is not None)
    log_partition, _, by_weight = _gradients(arithmetic, Log(), problem, arguments)
    return log_partition, {name: gradient for name, (gradient,) in by_weight.items()}


def _best_path(problem: Problem) -> tuple[Derivation, Array]:
    nodes, like = most_nodes(problem.program), _batched(problem, lambda: blank(problem))
    results: call.Trees = {"terms": (like.terms, 2), "positions": (like.values, 2)}
    arithmetic = _arithmetic(Max(), problem, is_precise=True)
    found = _run(backpointers.BestPath, arithmetic, Max(), problem, results, None, {"nodes": nodes})
    return Derivation(problem.program, found["terms"], found["positions"], []), found["total"]

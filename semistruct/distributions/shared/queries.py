"""The compiled functions behind a distribution's methods. Their arguments are already checked."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from semistruct.distributions.shared import layouts
from semistruct.distributions.shared.batching import Batched, Shape, map_examples
from semistruct.distributions.shared.compiling import compiled
from semistruct.distributions.shared.layouts import ALIKE, OPAQUE
from semistruct.distributions.shared.model import ANY, UNKNOWN, Axes, Model, Parts, Structure
from semistruct.engines.decoding.requests import Argmax, Distinct, Samples, Top
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence
from semistruct.semirings.expectation import Expectation
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max

M = TypeVar("M", bound=Model)


def each(model: M, function: Callable[..., Any], *others: Batched) -> Any:
    """`function` on every example. One with an impossible length gives NaN, -1 or False."""

    def guarded(example: M, *others: Any) -> Any:
        result = function(example, *others)
        return jax.tree.map(partial(_if_valid, example._is_valid()), result)

    return map_examples(guarded, model._batched(), *others)


def _if_valid(is_valid: Bool[Array, "*batch"], answer: Array) -> Array:
    is_valid = jnp.expand_dims(is_valid, [*range(is_valid.ndim, answer.ndim)])
    if jnp.issubdtype(answer.dtype, jnp.inexact):
        return numerics.nan_where(~is_valid, answer)
    no_answer = -1 if jnp.issubdtype(answer.dtype, jnp.signedinteger) else 0
    return values.select(is_valid, answer, no_answer)


def batched(arrays: Any, axes: Axes) -> Batched:
    """An array or a dict of them, whose batch axes are those in front of `axes`."""
    pairs = zip(jax.tree.leaves(arrays), jax.tree.leaves(axes), strict=True)
    return Batched(arrays, [array.shape[: array.ndim - len(own.split())] for array, own in pairs])


def each_structure(model: M, function: Callable[[M, Structure], Any], y: Structure) -> Any:
    """`function` on every example and its structure, whose padding is not read."""

    def clean(example: M, y: Structure) -> Any:
        return function(example, example._without_padding(y))

    return each(model, clean, batched(y, model._structure_axes))


@compiled(OPAQUE, gives=OPAQUE)
def evaluate(model: Model, semiring: Semiring) -> Any:
    """The recurrence's value."""
    if type(semiring) is KBest:
        # A walk for each of the k costs far less than a list of k in every cell.
        return jnp.moveaxis(top_k(model, semiring.k)[1], 0, -1)
    return each(model, lambda example: example._evaluate(semiring))


def engine(model: Model, semiring: Semiring) -> str:
    """The name of what `evaluate` runs on."""
    found: list[str] = []
    # The k best are walks through the charts of the best score.
    inner = Max() if type(semiring) is KBest else semiring

    def note(example: Model) -> None:
        found.append(example._engine(inner))

    jax.eval_shape(lambda model: each(model, note), model)
    return found[0]


def _flattened(model: M) -> M:
    """The uniform distribution over the same structures."""
    model = model._as_given()
    flat = {name: jnp.where(s == -jnp.inf, s, 0) for name, s in model._scores().items()}
    return model._replace(**lax.stop_gradient(flat))


@compiled(gives="")
def log_count(model: Model) -> Float[Array, "*batch"]:
    """The log of the number of structures."""
    return evaluate(_flattened(model), Log())


def within_range(model: Model, counts: Parts) -> Parts:
    """Expected counts of parts, without the rounding that took them past their bounds."""
    return jax.tree.map(lambda count: numerics.clamp(count, 0, model._most_uses), counts)


@compiled(gives=layouts.parts)
def marginals(model: Model) -> Parts:
    """The probability of each part."""
    return each(model, lambda example: within_range(example, example._marginals()))


@compiled(gives=layouts.parts)
def max_marginals(model: Model) -> Parts:
    """The best score of a structure with each part."""
    return each(model, lambda example: example._max_marginals())


@compiled(gives=layouts.scores, pads_batch=False)
def expected_counts(model: Model) -> dict[str, Array]:
    """The gradient of log Z for each score array."""
    counts = jax.grad(lambda s: evaluate(model._replace(**s), Log()).sum())(model._scores())
    is_valid = jnp.broadcast_to(model._is_valid(), model.batch_shape)
    unshared = [name for name in counts if model._batches()[name] == model.batch_shape]
    return counts | {name: _if_valid(is_valid, counts[name]) for name in unshared}


@compiled(layouts.scores, gives="")
def expectation(model: Model, features: dict[str, Array]) -> Float[Array, "..."]:
    """The mean of a sum of features, on the entries of score arrays and on "parts"."""
    axes, semiring = model._score_axes | {"parts": model._part_axes}, Expectation()

    def mean(example: Model, features: dict[str, Array]) -> Array:
        def potentials(scores: dict[str, Array]) -> dict[str, Array]:
            moved = example._replace(**{n: s for n, s in scores.items() if n != "parts"})
            return (moved._with_bonus(scores["parts"]) if "parts" in scores else moved)._weights(
                Log()
            )

        # The potentials only rearrange the scores, so their tangents rearrange the features alike.
        features = {name: feature.astype(example._dtype()) for name, feature in features.items()}
        point = {n: example._scores().get(n, jnp.zeros_like(f)) for n, f in features.items()}
        weights = jax.tree.map(semiring._lift_pair, *jax.jvp(potentials, (point,), (features,)))
        # A bonus may change the rules that the weights are for.
        owner = example._with_bonus(point["parts"]) if "parts" in point else example
        return semiring.lower(example._or_empty(semiring, owner._total(semiring, weights)))

    shapes = [batched(features[name], axes[name]).shapes[0] for name in sorted(features)]
    return each(model._as_given(), mean, Batched(features, shapes))


@compiled(ALIKE, OPAQUE, gives="")
def divergence(p: M, q: M, semiring: Divergence) -> Float[Array, "*batch"]:
    """The cross-entropy or the KL divergence."""

    def between(p: M, q: M) -> Array:
        p, q = p._paired_with(q), q._paired_with(p)
        ours, theirs = p._weights(Log()), q._weights(Log())
        dtype = jnp.result_type(p._dtype(), q._dtype())
        weights = {}
        for name, like in (ours | theirs).items():
            absent = jnp.zeros(like.shape, dtype)
            pair = (side.get(name, absent).astype(dtype) for side in (ours, theirs))
            weights[name] = semiring.lift_pair(*pair)
        total = p._or_empty(semiring, p._total(semiring, weights))
        total = total._replace(infinite=total.infinite | p._is_disjoint(q))
        return _if_valid(q._is_valid(), semiring.lower(total))

    return each(p, between, q._batched())


def are_stray(y: Structure, choices: Any, is_partial: bool) -> Structure:
    """The slots that hold a value which they cannot. NumPy arrays stay on the host."""

    def out_of_range(y: Array) -> Array:
        is_open = is_partial & ((y == UNKNOWN) | (y == ANY))
        return ((y < -1) | (y >= choices)) & ~is_open

    return jax.tree.map(out_of_range, y)


@compiled(layouts.structure, gives=layouts.structure)
def without_padding(model: Model, y: Structure) -> Structure:
    """`y` as a distribution would hand it out."""
    return each_structure(model, lambda _, y: y, y)


@compiled(layouts.structure, gives="")
def score(model: Model, y: Structure) -> Float[Array, "..."]:
    """The score of `y`."""

    def of_one(example: Model, y: Structure) -> Array:
        is_stray = are_stray(y, example._choices(), False)
        value = example._score(jax.tree.map(lambda a, stray: jnp.where(stray, -1, a), y, is_stray))
        value = jnp.where(
            jnp.array([*map(jnp.any, jax.tree.leaves(is_stray))]).any(), -jnp.inf, value
        )
        return Log().lower(example._or_empty(Log(), value))

    return each_structure(model, of_one, y)


@compiled("", gives="")
def log_share(model: Model, log_weight: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log-probability of a set of structures, from its log-weight."""
    log_prob = log_weight - numerics.finite_or_zero(evaluate(model, Log()))
    return Log().lower(numerics.clamp(log_prob, None, 0))


@compiled(layouts.structure, gives=layouts.parts)
def to_parts(model: Model, y: Structure) -> Parts:
    """`y` as indicators."""
    return each_structure(model, lambda example, y: _cast(example, example._parts(y)), y)


def _cast(model: Model, parts: Any) -> Parts:
    return jax.tree.map(lambda array: array.astype(model._dtype()), parts)


@compiled(layouts.structure, gives=layouts.scores)
def conditioned(model: Model, partial: Structure) -> dict[str, Array]:
    """The score arrays that conditioning changes."""

    def of_one(example: Model, partial: Structure) -> dict[str, Array]:
        is_possible = ~are_stray(partial, example._choices(), True).any()
        return example._conditioned(jnp.where(example._slots(), partial, UNKNOWN), is_possible)

    return each_structure(model, of_one, partial)


@compiled(layouts.parts, gives=layouts.scores)
def tilted(model: Model, bonus: Parts) -> dict[str, Array]:
    """The score arrays that a bonus changes."""
    bonuses = batched(_cast(model, bonus), model._part_axes)
    return each(model, lambda example, bonus: example._tilted(bonus), bonuses)


@compiled("", gives=layouts.scores)
def tempered(model: Model, temperature: Float[Array, "*batch"]) -> dict[str, Array]:
    """Every score array over `temperature`."""

    def divide(name: str, scores: Array) -> Array:
        own_axes = tuple(range(-len(model._axes()[name]), 0))
        factor = jnp.expand_dims(1 / temperature, own_axes).astype(scores.dtype)
        # Infinities, and NaN in padding, must not reach the temperature's derivative.
        is_finite = jnp.isfinite(scores)
        return jnp.where(is_finite, jnp.where(is_finite, scores, 0) * factor, scores)

    return {name: divide(name, scores) for name, scores in model._scores().items()}


@compiled(gives=layouts.structure)
def argmax(model: Model) -> Structure:
    """The best structure."""
    return each(model, lambda example: values.index(example._structures(Argmax())[0], 0))


def min_risk(model: Model) -> Structure:
    """The structure whose indicators are nearest to the marginals."""
    return _nearest(model, marginals(model))


@compiled(layouts.parts, gives=layouts.structure)
def _nearest(model: Model, probabilities: Parts) -> Structure:
    flat = _flattened(model)
    gains = jax.tree.map(lambda probability: probability - 0.5, probabilities)
    return argmax(flat._replace(**tilted(flat, gains)))


@compiled(gives=(layouts.structure, ""), static=1)
def top_k(model: Model, k: int) -> tuple[Structure, Array]:
    """The `k` best structures and their scores."""
    best = each(model, lambda example: example._structures(Top(k)))
    return values.move_axis(best, len(model.batch_shape), 0)


def _draws_alike(_: Model, key: PRNGKeyArray, __: Shape | int) -> bool:
    """Whether a longer draw from this key begins with a shorter one."""
    return jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value


@compiled(OPAQUE, gives=layouts.structure, static=2, pads_if=_draws_alike)
def sample(model: Model, key: PRNGKeyArray, sample_shape: Shape) -> Structure:
    """Independent samples."""
    batch, count = model.batch_shape, math.prod(sample_shape)
    samples = each(
        model,
        lambda example, keys: example._structures(Samples(keys))[0],
        Batched(jax.random.split(key, (*batch, count)), [batch]),
    )
    samples = values.move_axis(samples, len(batch), 0)
    return jax.tree.map(lambda array: array.reshape(sample_shape + array.shape[1:]), samples)


@compiled(OPAQUE, gives=layouts.structure, static=2, pads_if=_draws_alike)
def sample_without_replacement(model: Model, key: PRNGKeyArray, k: int) -> Structure:
    """`k` distinct samples, in the order in which they are drawn."""
    batch = model.batch_shape
    samples = each(
        model,
        lambda example, key: example._structures(Distinct(key, k))[0],
        Batched(jax.random.split(key, batch), [batch]),
    )
    return values.move_axis(samples, len(batch), 0)

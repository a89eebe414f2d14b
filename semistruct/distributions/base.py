"""The methods that every distribution has, on any batch shape."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from semistruct.algorithms.choosers import Best, Chooser, Ranked, Sampler, Token
from semistruct.distributions import checks
from semistruct.distributions.batching import Batched, Shape, map_examples
from semistruct.distributions.model import UNKNOWN, Model, Structure
from semistruct.semirings import numerics, values
from semistruct.semirings.base import Semiring
from semistruct.semirings.entropy import Divergence, Entropy
from semistruct.semirings.kbest import KBest
from semistruct.semirings.log import Log, Max


class Distribution(Model):
    """A distribution over structures, each with probability `exp(score) / Z`.

    It is an immutable pytree. Its methods are compiled once per shape, and work under `jit`,
    `vmap` and differentiation. A structure is an integer array with -1 at padding.
    """

    def evaluate(self, semiring: Semiring) -> Any:
        """The recurrence's value in `semiring`, with the batch axes in front of its own."""
        if not isinstance(semiring, Semiring):
            raise TypeError(f"semiring must be an instance such as ss.Log(); got {semiring!r}")
        return _evaluate(self, semiring)

    def log_partition(self) -> Float[Array, "*batch"]:
        """Log Z. Its gradient is the marginals."""
        return self.evaluate(Log())

    def max_score(self) -> Float[Array, "*batch"]:
        """The score of the best structure."""
        return self.evaluate(Max())

    def entropy(self) -> Float[Array, "*batch"]:
        """The entropy in nats."""
        return self.evaluate(Entropy())

    @jax.jit
    def log_count(self) -> Float[Array, "*batch"]:
        """The log of the number of structures that are not forbidden."""
        flat = {name: jnp.where(s == -jnp.inf, s, 0) for name, s in self._scores().items()}
        return self._replace(**lax.stop_gradient(flat)).log_partition()

    def score(self, y: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The score of `y`, or `-inf` outside the support. `y` may have extra leading axes."""
        return _score(self, self._checked(y, self._structure_name))

    def log_prob(self, y: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-probability of `y`, which may have extra leading axes."""
        return _log_prob(self, self._checked(y, self._structure_name))

    @jax.jit
    def marginals(self) -> Float[Array, "*batch_and_parts"]:
        """The probability of each part."""
        return self._each(lambda example: numerics.clamp(example._marginals(), 0, 1))

    @jax.jit
    def expected_counts(self) -> dict[str, Float[Array, "..."]]:
        """By argument name, the gradient of log Z for each score array, in that array's shape.

        An array that examples share gets the sum of their counts.
        """
        counts = jax.grad(lambda s: self._replace(**s).log_partition().sum())(self._scores())
        is_valid = jnp.broadcast_to(self._is_valid(), self.batch_shape)
        unshared = [name for name in counts if self._batches()[name] == self.batch_shape]
        return counts | {name: values.select(is_valid, counts[name], jnp.nan) for name in unshared}

    @jax.jit
    def argmax(self) -> Int[Array, "*batch_and_structure"]:
        """The best structure. Ties are broken the same way on every call."""
        return self._each(lambda example: example._decode(Best(), None, 1)[0][0])

    def top_k(self, k: int) -> tuple[Int[Array, "k ..."], Float[Array, "k *batch"]]:
        """The `k` best structures and their scores, best first, padded with -1 and `-inf`."""
        return _top_k(self, KBest(k).k)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Int[Array, "..."]:
        """Exact, independent samples, with `sample_shape` in front of the batch axes."""
        return _sample(self, checks.as_key(key), checks.as_shape("sample_shape", sample_shape))

    def cross_entropy(self, q: Self) -> Float[Array, "*batch"]:
        """`-E[log q]` in nats: infinite if `q` rules out a structure that this one allows."""
        return _divergence(self, self._comparable(q), Divergence(relative=False))

    def kl_divergence(self, q: Self) -> Float[Array, "*batch"]:
        """KL(self || q) in nats: infinite if `q` rules out a structure that this one allows."""
        return _divergence(self, self._comparable(q), Divergence(relative=True))

    def condition(self, partial: Int[ArrayLike, "..."]) -> Self:
        """The distribution over the structures that agree with `partial`, with the same scores.

        `UNKNOWN` marks an open slot. The difference of the two log-partitions is the
        log-probability of `partial`.
        """
        return self._replace(**_conditioned(self, self._checked(partial, "partial", UNKNOWN)))

    def to_parts(self, y: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        """`y` as 0/1 indicators of its parts, shaped like `marginals()`."""
        return _to_parts(self, self._checked(y, self._structure_name))

    def _each(self, function: Callable[..., Any], *others: Batched) -> Any:
        """`function` on every example. One with an impossible length gives NaN, -1 or False."""

        def guarded(example: Self, *others: Any) -> Any:
            result = function(example, *others)
            return values.select(example._is_valid(), result, jax.tree.map(_no_answer, result))

        return map_examples(guarded, self._batched(), *others)

    def _batch_of(self, structures: Structure) -> Batched:
        batch_ndim = structures.ndim - len(self._structure_axes.split())
        return Batched(structures, [structures.shape[:batch_ndim]])

    def _decode(self, chooser: Chooser, tokens: Token, count: int) -> tuple[Structure, Array]:
        """For one example, the structure and the score that each of `count` tokens asks for."""
        total, decode = self._decoder(chooser, self._weights(chooser.semiring))
        total = chooser.semiring.lower(self._or_empty(chooser.semiring, total))

        def one(token: Token) -> tuple[Structure, Array]:
            score = chooser.score(total, token)
            return jnp.where(self._slots() & (score > -jnp.inf), decode(token), -1), score

        return jax.vmap(one, axis_size=count)(tokens)

    def _checked(self, y: Any, name: str, also_allowed: int = -1) -> Structure:
        """`y` as an array of structures, with its values checked if they are concrete."""
        structures = jnp.asarray(checks.as_integers(name, y))
        checks.check_shape(name, structures.shape, self._structure_axes.split(), self._sizes())
        batch = self._batch_of(structures).shapes[0]
        checks.broadcast_batches({"the distribution": self.batch_shape, name: batch})
        strays = _strays(self, structures, also_allowed)
        if checks.is_concrete(strays) and np.any(found := np.asarray(strays)):
            position = np.argwhere(found)[0].tolist()
            value = np.broadcast_to(structures, found.shape)[tuple(position)]
            hint = "; use condition() for open slots" if value == UNKNOWN else ""
            raise ValueError(
                f"{name} must be from 0 to {self._choices() - 1} outside padding; "
                f"got {value} at {position}{hint}"
            )
        return structures

    def _comparable(self, q: Self) -> Self:
        if type(q) is not type(self):
            raise ValueError(f"q must be a {type(self).__name__} too; got {type(q).__name__}")
        if q._sizes() != self._sizes():
            raise ValueError(f"q must have the sizes {self._sizes()}; got {q._sizes()}")
        checks.broadcast_batches({"the distribution": self.batch_shape, "q": q.batch_shape})
        return q


def _no_answer(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.nan
    return -1 if jnp.issubdtype(leaf.dtype, jnp.signedinteger) else 0


@jax.jit
def _evaluate(distribution: Distribution, semiring: Semiring) -> Any:
    return distribution._each(lambda example: example._result(semiring, example._weights(semiring)))


@jax.jit
def _strays(distribution: Distribution, y: Structure, also_allowed: int) -> Bool[Array, "..."]:
    def strays(example: Distribution, y: Structure) -> Array:
        return example._slots() & ((y < -1) | (y >= example._choices())) & (y != also_allowed)

    return distribution._each(strays, distribution._batch_of(y))


@jax.jit
def _score(distribution: Distribution, y: Structure) -> Array:
    def score(example: Distribution, y: Structure) -> Array:
        strays = _strays(example, y, -1)
        value = example._score(jnp.where(example._slots() & ~strays, y, -1))
        return Log().lower(example._or_empty(Log(), jnp.where(strays.any(), -jnp.inf, value)))

    return distribution._each(score, distribution._batch_of(y))


@jax.jit
def _log_prob(distribution: Distribution, y: Structure) -> Array:
    score = _score(distribution, y)
    log_prob = score - numerics.finite_or_zero(distribution.log_partition())
    return Log().lower(numerics.clamp(log_prob, None, 0))


@jax.jit
def _to_parts(distribution: Distribution, y: Structure) -> Array:
    def parts(example: Distribution, y: Structure) -> Array:
        return example._parts(jnp.where(example._slots(), y, -1)).astype(example._dtype())

    return distribution._each(parts, distribution._batch_of(y))


@jax.jit
def _conditioned(distribution: Distribution, partial: Structure) -> dict[str, Array]:
    def conditioned(example: Distribution, partial: Structure) -> dict[str, Array]:
        return example._conditioned(jnp.where(example._slots(), partial, UNKNOWN))

    return distribution._each(conditioned, distribution._batch_of(partial))


@partial(jax.jit, static_argnums=1)
def _top_k(distribution: Distribution, k: int) -> tuple[Structure, Array]:
    ranks = jnp.arange(k, dtype=jnp.int32)
    best = distribution._each(lambda example: example._decode(Ranked(k), ranks, k))
    return values.move_axis(best, len(distribution.batch_shape), 0)


@partial(jax.jit, static_argnums=2)
def _sample(distribution: Distribution, key: PRNGKeyArray, sample_shape: Shape) -> Structure:
    batch, count = distribution.batch_shape, math.prod(sample_shape)
    samples = distribution._each(
        lambda example, keys: example._decode(Sampler(), keys, count)[0],
        Batched(jax.random.split(key, (*batch, count)), [batch]),
    )
    samples = jnp.moveaxis(samples, len(batch), 0)
    return samples.reshape(*sample_shape, *samples.shape[1:])


@jax.jit
def _divergence(p: Distribution, q: Distribution, semiring: Divergence) -> Array:
    def divergence(p: Distribution, q: Distribution) -> Array:
        ours, theirs = p._log_potentials(), q._log_potentials()
        dtype = jnp.result_type(p._dtype(), q._dtype())
        weights = {}
        for name, like in (ours | theirs).items():
            absent = jnp.zeros(like.shape, dtype)
            pair = (side.get(name, absent).astype(dtype) for side in (ours, theirs))
            weights[name] = semiring.lift_pair(*pair)
        total = p._or_empty(semiring, p._total(semiring, weights))
        # Structures over different words have nothing in common.
        disjoint = jnp.any(p._slots() != q._slots())
        total = total._replace(infinite=total.infinite | disjoint)
        return jnp.where(q._is_valid(), semiring.lower(total), jnp.nan)

    return p._each(divergence, q._batched())

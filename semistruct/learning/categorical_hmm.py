"""A hidden Markov model over symbols: estimating it, observing with it and sampling from it."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from semistruct.distributions import checks
from semistruct.distributions.fields import Fields
from semistruct.distributions.hmm import HMM
from semistruct.distributions.model import UNKNOWN
from semistruct.semirings import numerics


class CategoricalHMM(Fields):
    """The log-probabilities of an HMM with K states and V symbols, as an immutable pytree.

    In `observations[..., n]`, `UNKNOWN` is a symbol that is missing. Without `lengths`, a
    sequence ends at its first -1.

    Args:
        initial: Of each state after the start symbol.
        transitions: Of each move `[from, to]`.
        emissions: Of each `[state, symbol]`.
        end: Of the end symbol after each state. With it, a row of `transitions` sums to the rest.

    >>> import semistruct as ss
    >>> model = ss.CategoricalHMM.from_counts([[0, 1, 1]], [[2, 0, 0]], num_states=2, num_symbols=3)
    >>> model.observe([2, ss.UNKNOWN, 0]).argmax().tolist()
    [0, 1, 1]
    """

    _score_axes: ClassVar = {"initial": "K", "transitions": "K K", "emissions": "K V", "end": "K"}
    _layout_axes: ClassVar = {}
    _counted_axes: ClassVar = {}

    initial: Float[Array, " K"]
    transitions: Float[Array, "K K"]
    emissions: Float[Array, "K V"]
    end: Float[Array, " K"] | None

    def __init__(
        self,
        initial: Float[ArrayLike, " K"],
        transitions: Float[ArrayLike, "K K"],
        emissions: Float[ArrayLike, "K V"],
        *,
        end: Float[ArrayLike, " K"] | None = None,
    ) -> None:
        self._store(
            {"initial": initial, "transitions": transitions, "emissions": emissions}, end=end
        )
        for name, batch in self._batches().items():
            if batch:
                raise ValueError(f"{name} must have no batch axes; got {list(batch)}. Use vmap")

    @classmethod
    def from_counts(
        cls,
        states: Int[ArrayLike, "*batch n"],
        observations: Int[ArrayLike, "*batch n"],
        *,
        num_states: int,
        num_symbols: int,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        smoothing: Float[ArrayLike, ""] = 0.0,
        end: bool = True,
    ) -> Self:
        """Relative frequencies in tagged sequences, with `smoothing` added to every count.

        A state with no counts gets uniform rows. With `end`, the end symbol is modelled too.
        """
        zeros = partial(jnp.zeros, dtype=float)
        shapes = num_states, (num_states, num_states), (num_states, num_symbols)
        blank = cls(*map(zeros, shapes), end=zeros(num_states) if end else None)
        uniform = blank._normalised(jax.tree.map(jnp.ones_like, blank._scores()))
        symbols, lengths = uniform._checked(observations, lengths)
        if np.shape(states) != symbols.shape:
            raise ValueError(
                f"states must have the shape of observations, {list(symbols.shape)}; "
                f"got {list(np.shape(states))}"
            )
        tags = uniform.observe(symbols, lengths=lengths)._checked(states)
        if checks.is_concrete(short := _is_real(tags, lengths) & (tags < 0)) and np.any(short):
            raise ValueError(
                f"states must cover every observation; got -1 at {np.argwhere(short)[0]}"
            )
        return _count(uniform, tags, symbols, lengths, _as_smoothing(smoothing))

    def observe(
        self,
        observations: Int[ArrayLike, "*batch n"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> HMM:
        """The posterior over the states. Its `log_partition()` is the observations' likelihood."""
        return self._posterior(*self._checked(observations, lengths))

    def perplexity(
        self,
        observations: Int[ArrayLike, "*batch n"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> Float[Array, ""]:
        """The perplexity per symbol of the whole batch. End symbols count; missing ones do not."""
        symbols, lengths = self._checked(observations, lengths)
        missing = jnp.sum((symbols == UNKNOWN) & _is_real(symbols, lengths))
        return self._posterior(symbols, lengths)._perplexity(missing)

    def baum_welch(
        self,
        observations: Int[ArrayLike, "*batch n"],
        *,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        steps: int = 10,
        smoothing: Float[ArrayLike, ""] = 0.0,
    ) -> tuple[Self, Float[Array, " steps"]]:
        """The model after `steps` of EM, and the batch's log-likelihood before each step.

        `smoothing` is added to the expected count of all that the model allows. Without it the
        likelihood never falls. A state with no counts keeps its rows.
        """
        if not isinstance(steps, int | np.integer) or steps < 0:
            raise ValueError(f"steps must be an integer from 0 up; got {steps!r}")
        return _em(self, *self._checked(observations, lengths), _as_smoothing(smoothing), steps)

    def sample(
        self, key: PRNGKeyArray, length: int, sample_shape: int | Sequence[int] = ()
    ) -> tuple[Int[Array, "... length"], Int[Array, "... length"]]:
        """States and observations. Each sequence is cut at `length`, and is -1 after its end."""
        shape = checks.as_shape("sample_shape", sample_shape)
        return _sample(self, checks.as_key(key), checks.as_shape("length", [length])[0], shape)

    def _sizes(self) -> dict[str, int]:
        states, symbols = self.emissions.shape[-2:]
        checks.check_not_empty("emissions", "state and symbol", states * symbols)
        return {"K": states, "V": symbols}

    def _checked(self, observations: Any, lengths: Any) -> tuple[Array, Array]:
        symbols = jnp.asarray(checks.as_integers("observations", observations))
        checks.check_shape("observations", symbols.shape, ["n"], None)
        if lengths is None:
            lengths = jnp.sum(jnp.cumsum(symbols == -1, -1) == 0, -1)
            is_read = _is_real(symbols, lengths) | (symbols != -1)
        else:
            lengths = checks.as_lengths("lengths", lengths, "n", symbols.shape[-1])
            checks.broadcast_batches({"observations": symbols.shape[:-1], "lengths": lengths.shape})
            is_read = _is_real(symbols, lengths)
        is_symbol = (symbols >= 0) & (symbols < self._sizes()["V"]) | (symbols == UNKNOWN)
        bad = is_read & ~(is_symbol & _is_real(symbols, lengths))
        if checks.is_concrete(bad) and np.any(bad):
            position = np.argwhere(bad)[0].tolist()
            value = np.broadcast_to(symbols, bad.shape)[*position]
            raise ValueError(
                f"observations must be from 0 to {self._sizes()['V'] - 1} or UNKNOWN, with padding "
                f"only at the end; got {value} at {position}"
            )
        # Under `jit`, an impossible length makes the row NaN.
        return jnp.broadcast_to(symbols, bad.shape), jnp.where(bad.any(-1), -1, lengths)

    def _posterior(self, symbols: Int[Array, "*batch n"], lengths: Int[Array, "*batch"]) -> HMM:
        emissions = jnp.where(symbols[..., None] < 0, 0, self.emissions.T[jnp.maximum(symbols, 0)])
        return HMM(self.initial, self.transitions, emissions, end=self.end, lengths=lengths)

    def _reestimated(self, counts: dict[str, Array], symbols: Array, smoothing: Array) -> Self:
        """From counts for the arguments of `HMM`, whose emissions are by position."""
        by_position = lax.collapse(counts["emissions"], 0, -1)
        by_symbol = jax.ops.segment_sum(by_position, symbols.ravel(), self._sizes()["V"])
        counts = counts | {"emissions": by_symbol.T}
        allowed = {name: scores > -jnp.inf for name, scores in self._scores().items()}
        return self._normalised({name: counts[name] + smoothing * allowed[name] for name in counts})

    def _normalised(self, counts: dict[str, Array]) -> Self:
        def log_shares(counts: Array, otherwise: Array) -> Array:
            totals = counts.sum(-1, keepdims=True)
            return jnp.where(
                totals == 0, otherwise, jnp.log(counts / jnp.where(totals == 0, 1, totals))
            )

        exits = log_shares(_exits(counts), _exits(self._scores()))
        return self._replace(
            initial=log_shares(counts["initial"], self.initial),
            transitions=exits[:, : len(exits)],
            emissions=log_shares(counts["emissions"], self.emissions),
            end=None if self.end is None else exits[:, -1],
        )


def _exits(arrays: dict[str, Array]) -> Float[Array, "K exits"]:
    """The transitions, with the end symbol as one more column if there is one."""
    return jnp.column_stack([arrays[name] for name in ("transitions", "end") if name in arrays])


def _is_real(symbols: Int[Array, "*batch n"], lengths: Array) -> Bool[Array, "*batch n"]:
    return jnp.arange(symbols.shape[-1]) < lengths[..., None]


def _as_smoothing(value: ArrayLike) -> Float[Array, ""]:
    smoothing = checks.as_positive("smoothing", value, or_zero=True)
    checks.check_scalar("smoothing", smoothing)
    return smoothing


@jax.jit
def _count(
    model: CategoricalHMM, tags: Array, symbols: Array, lengths: Array, smoothing: Array
) -> Any:
    posterior = model._posterior(symbols, lengths)
    counts = jax.grad(lambda s: posterior._replace(**s).score(tags).sum())(posterior._scores())
    return model._reestimated(counts, symbols, smoothing)


@partial(jax.jit, static_argnums=4)
def _em(model: CategoricalHMM, symbols: Array, lengths: Array, smoothing: Array, steps: int) -> Any:
    def step(model: CategoricalHMM, _: None) -> tuple[CategoricalHMM, Array]:
        posterior = model._posterior(symbols, lengths)
        counts = posterior.expected_counts()
        updated = model._reestimated(counts, symbols, smoothing.astype(model.initial.dtype))
        return updated, posterior.log_partition().sum()

    return lax.scan(step, model, length=steps)


@partial(jax.jit, static_argnums=(2, 3))
def _sample(model: CategoricalHMM, key: PRNGKeyArray, length: int, shape: tuple[int, ...]) -> Any:
    def draw(key: PRNGKeyArray, scores: Array) -> Array:
        centred = numerics.shifted(scores, numerics.peak(scores, scores.ndim - 1), -1)
        return jax.random.categorical(key, centred, shape=shape).astype(jnp.int32)

    def step(state: Array, keys: PRNGKeyArray) -> tuple[Array, tuple[Array, Array]]:
        symbol = jnp.where(state < 0, -1, draw(keys[0], model.emissions[state]))
        following = draw(keys[1], _exits(model._scores())[state])
        has_ended = (state < 0) | (following == len(model.initial))
        return jnp.where(has_ended, -1, following), (state, symbol)

    first_key, key = jax.random.split(key)
    _, drawn = lax.scan(step, draw(first_key, model.initial), jax.random.split(key, (length, 2)))
    return tuple(jnp.moveaxis(array, 0, -1) for array in drawn)

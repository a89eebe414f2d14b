"""The posterior over the states of a hidden Markov model (Rabiner, 1989)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from semistruct.distributions.shared import checks, queries
from semistruct.distributions.shared.tag_chain import TagChain


class HMM(TagChain):
    """A distribution over `states[..., n]` given observations; log Z is their log-probability.

    Scores are log-probabilities, used as given. `CategoricalHMM` estimates them for symbols.

    Args:
        initial: The score of the first state.
        transitions: The score of each move `[from, to]`.
        emissions: At `[t, state]`, the log-likelihood of observation `t`. A row of zeros is a
            missing observation: the state still moves.
        end: The score of stopping after each state.
        lengths: The number of observations. Later positions are padding.
        mask: Positions to keep. The state does not move at the others.
        parallel: As for `LinearChainCRF`.

    >>> import jax.numpy as jnp
    >>> import semistruct as ss
    >>> half = jnp.log(jnp.full((2, 2), 0.5))
    >>> dist = ss.HMM(half[0], half, jnp.log(jnp.array([[0.1, 0.4], [0.3, 0.2]])))
    >>> dist.argmax().tolist(), round(float(dist.perplexity()), 3)
    ([1, 0], 4.0)
    """

    _score_axes: ClassVar = {"initial": "K", "transitions": "K K", "emissions": "n K", "end": "K"}
    _structure_name = "states"

    initial: Float[Array, "*batch K"]
    transitions: Float[Array, "*batch K K"]
    end: Float[Array, "*batch K"] | None

    def __init__(
        self,
        initial: Float[ArrayLike, "*#batch K"],
        transitions: Float[ArrayLike, "*#batch K K"],
        emissions: Float[ArrayLike, "*#batch n K"],
        *,
        end: Float[ArrayLike, "*#batch K"] | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        mask: Shaped[ArrayLike, "*#batch n"] | None = None,
        parallel: bool = False,
    ) -> None:
        self._store(
            {"initial": initial, "transitions": transitions, "emissions": emissions},
            end=end,
            lengths=lengths,
            mask=None if mask is None else checks.as_mask("mask", mask),
            parallel=bool(parallel),
        )

    @jax.jit
    def perplexity(self) -> Float[Array, ""]:
        """The perplexity per observation of the whole batch. With `end`, stopping counts as one."""
        lengths = queries.each(self, lambda example: example._length())
        events = lengths.sum() + (0 if self.end is None else jnp.sum(lengths > 0))
        return jnp.exp(-self.log_partition().sum() / jnp.maximum(events, 1))

    def _links(self) -> dict[str, Array | None]:
        return {"transitions": self.transitions, "start": self.initial, "end": self.end}

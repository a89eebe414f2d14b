"""What the distributions that run on the band recurrence share."""

from abc import abstractmethod

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from semistruct.algorithms import band
from semistruct.algorithms.band import Band
from semistruct.algorithms.choosers import Chooser, Token
from semistruct.distributions.base import Distribution
from semistruct.distributions.model import Decoder, Structure
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


class Banded(Distribution):
    """A distribution whose structures are paths through a band of states."""

    @abstractmethod
    def _band(self, weights: dict[str, Value]) -> tuple[Band, Int[Array, ""]]:
        """The recurrence's weights, and the number of steps."""

    @abstractmethod
    def _from_states(self, states: Int[Array, " steps"]) -> Structure:
        """The structure whose path is in these states after each step."""

    def _is_empty(self) -> Bool[Array, ""]:
        # A path of no steps is a case like any other, and may fail to reach its end.
        return jnp.array(False)

    def _total(self, semiring: Semiring, weights: dict[str, Value]) -> Value:
        links, steps = self._band(weights)
        return band.total(semiring, links, band.forward(semiring, links, steps))

    def _decoder(self, chooser: Chooser, weights: dict[str, Value]) -> tuple[Value, Decoder]:
        links, steps = self._band(weights)
        trace = band.forward(chooser.semiring, links, steps)

        def decode(token: Token) -> Structure:
            return self._from_states(band.backtrace(chooser, links, trace, token))

        return band.total(chooser.semiring, links, trace), decode

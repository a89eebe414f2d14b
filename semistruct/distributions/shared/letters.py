"""Alignments whose matches are scored by a substitution matrix, for two sequences of letters."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semistruct.distributions.shared import checks
from semistruct.distributions.shared.model import forbid
from semistruct.distributions.shared.paths import Paths
from semistruct.engines.common import lookup
from semistruct.engines.common.lookup import Lookup
from semistruct.engines.rules.program import Rules
from semistruct.semirings.log import Log

# By sequence, the argument that counts its letters, and the size of its alphabet.
_SEQUENCES = {"source": ("lengths", "A"), "target": ("target_lengths", "B")}


class Letters(Paths):
    """Its rules look each pair up. Once it has `moves`, a whole grid, they read arrays."""

    _layout_axes: ClassVar = {"source": "n", "target": "m"} | Paths._layout_axes

    source: Int[Array, "*batch n"]
    target: Int[Array, "*batch m"]
    substitutions: Float[Array, "*batch A B"]
    moves: Any

    @abstractmethod
    def _letter_rules(self) -> Rules:
        """The rules that look pairs up."""

    @abstractmethod
    def _letter_potentials(self) -> dict[str, Array]:
        """Their potentials."""

    @classmethod
    def _of(cls, source: Any, target: Any, scores: dict[str, Any], band: Any, **rest: Any) -> Self:
        given = {"source": source, "target": target}
        for name, letters in given.items():
            if isinstance(letters, str | bytes):
                advice = "number its letters, as in [alphabet.index(c) for c in text]"
                raise ValueError(f"{name} must hold integers; {advice}")
            given[name] = checks.as_integers(name, letters)
        dist = object.__new__(cls)
        dist._store(given | scores, moves=None, **rest)
        dist._store_band(band)
        for name, (_, size) in _SEQUENCES.items():
            if checks.is_concrete(is_bad := dist._bad_letters(name)) and is_bad.any():
                position = np.argwhere(is_bad)[0].tolist()
                raise ValueError(
                    f"{name} must be from 0 to {dist._sizes()[size] - 1}, to index substitutions; "
                    f"got {np.broadcast_to(given[name], is_bad.shape)[*position]} at {position}"
                )
        return dist

    def _sizes(self) -> dict[str, int]:
        n, m, (rows, columns) = (
            self.source.shape[-1],
            self.target.shape[-1],
            self.substitutions.shape[-2:],
        )
        checks.check_not_empty("substitutions", "pair", rows * columns)
        return {"n": n, "m": m, "n+1": n + 1, "m+1": m + 1, "A": rows, "B": columns}

    def _bad_letters(self, name: str) -> Bool[Array, "*batch length"]:
        (counted_by, size), letters = _SEQUENCES[name], vars(self)[name]
        count = letters.shape[-1]
        lengths = np.int32(count) if (own := self._field(counted_by)) is None else own
        numpy = checks.numpy_for(letters, lengths)
        letters, lengths = numpy.asarray(letters), numpy.asarray(lengths)
        is_bad = (letters < 0) | (letters >= self._sizes()[size])
        return is_bad & (numpy.arange(count) < lengths[..., None])

    def _is_valid(self) -> Bool[Array, "*batch"]:
        in_source, in_target = (self._bad_letters(name).any(-1) for name in _SEQUENCES)
        return super()._is_valid() & ~in_source & ~in_target

    def _tables(self) -> dict[str, Int[Array, " length"]]:
        """The letters, with -1 at padding."""
        found = {}
        for name, (counted_by, size) in _SEQUENCES.items():
            letters = jnp.clip(vars(self)[name], 0, self._sizes()[size] - 1)
            found[name] = jnp.where(
                jnp.arange(len(letters)) < self._length(counted_by), letters, -1
            )
        return found

    def _is_disjoint(self, other: Self) -> Bool[Array, ""]:
        ours, theirs = self._tables(), other._tables()
        return jnp.array([jnp.any(ours[name] != theirs[name]) for name in ours]).any()

    def _paired_with(self, other: Self) -> Self:
        return self if other.moves is None else self._with_bonus(self._no_bonus())

    def _profile(self) -> Lookup:
        """The score of each match: that of each source item with each letter, and the letters."""
        source, target = self._tables().values()
        return Lookup(forbid(self.substitutions[source], source[:, None] >= 0), target)

    def _matches(self) -> Float[Array, "n m"]:
        return lookup.in_full(self._profile())

    def _rules(self, given: Collection[str]) -> Rules:
        is_looked_up = "substitutions" in given and self.band is None
        return self._letter_rules() if is_looked_up else super()._rules(given)

    def _potentials(self) -> dict[str, Array]:
        if self.moves is None and self.band is None:
            return self._letter_potentials()
        return super()._potentials()

    def _log_scores(self) -> dict[str, Array | Lookup]:
        """A wavefront decodes in far less memory than loop nests do."""
        potentials = super()._potentials()
        lookups = {name: own for name, own in potentials.items() if isinstance(own, Lookup)}
        arrays = {name: own for name, own in potentials.items() if name not in lookups}
        return self._lifted(Log(), arrays) | lookups

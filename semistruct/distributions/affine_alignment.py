"""The CRF over global, semi-global or local alignments with affine gaps."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from semistruct.distributions.shared.letters import Letters
from semistruct.distributions.shared.model import chosen, forbid, is_filled, tilt
from semistruct.distributions.shared.paths import Paths
from semistruct.engines import running_total
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.rules.program import Rules
from semistruct.recurrences import affine_alignment as gotoh

_ENDS = "source_start", "source_end", "target_start", "target_end"


class AffineAlignmentCRF(Paths):
    """A distribution over alignments in which a gap costs more to open than to extend.

    A gap of `g` items scores `gap_open + (g - 1) * gap_extend`, so penalties are negative. A gap in
    one sequence may follow one in the other. Paths are those of `AlignmentCRF`, and
    `expected_counts()["matches"]` is the probability that each two items are aligned.

    Args:
        matches: The score of aligning each source item with each target item.
        gap_open: The score of a gap's first item.
        gap_extend: The score of each of its others.
        local: Whether to align any two stretches of the sequences, as Smith-Waterman does. Such a
            path starts and ends with a match, or is empty: it then scores 0, and is -1 throughout.
        free_ends: Where items may be left out at no cost, for a semi-global alignment: any of
            "source_start", "source_end", "target_start" and "target_end", or True for all four.
            Paths still run from corner to corner. As in parasail, a sequence's first item is never
            part of its free end, so with all four free, no overlap at all costs one `gap_open`.
        moves: An extra score for arriving at each cell by each move, as for `AlignmentCRF`.
        band: As for `AlignmentCRF`.
        lengths: The number of source items. Later rows are padding.
        target_lengths: The number of target items. Later columns are padding.

    >>> import numpy as np
    >>> import semistruct as ss
    >>> same = np.array(list("TTTTGATCA"))[:, None] == np.array(list("GATCACCCC"))
    >>> dist = ss.AffineAlignmentCRF(np.where(same, 2.0, -1.0), -1.0, -1.0, local=True)
    >>> float(dist.max_score()), np.argwhere(dist.argmax() == dist.MATCH).tolist()
    (10.0, [[5, 1], [6, 2], [7, 3], [8, 4], [9, 5]])
    >>> ends = "source_start", "target_end"
    >>> float(ss.AffineAlignmentCRF(np.where(same, 2.0, -1.0), -3, -1, free_ends=ends).max_score())
    10.0
    """

    _score_axes: ClassVar = {
        "matches": "n m",
        "gap_open": "",
        "gap_extend": "",
        "moves": "n+1 m+1 3",
        # Conditioning limits the cells that a local path may start from and end at.
        "starts": "n m",
        "ends": "n+1 m+1",
    }
    _options = ("local", "band", "free_ends")

    matches: Float[Array, "*batch n m"]
    gap_open: Float[Array, "*batch"]
    gap_extend: Float[Array, "*batch"]
    moves: Float[Array, "*batch n+1 m+1 3"] | None
    starts: Float[Array, "*batch n m"] | None
    ends: Float[Array, "*batch n+1 m+1"] | None
    local: bool
    free_ends: tuple[str, ...] = ()

    def __init__(
        self,
        matches: Float[ArrayLike, "*#batch n m"],
        gap_open: Float[ArrayLike, "*#batch"],
        gap_extend: Float[ArrayLike, "*#batch"],
        *,
        local: bool = False,
        free_ends: bool | str | Collection[str] = False,
        moves: Float[ArrayLike, "*#batch n+1 m+1 3"] | None = None,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        self._store(
            {"matches": matches, "gap_open": gap_open, "gap_extend": gap_extend},
            moves=moves,
            starts=None,
            ends=None,
            lengths=lengths,
            target_lengths=target_lengths,
            **_kind(local, free_ends),
        )
        self._store_band(band)

    @staticmethod
    def from_sequences(
        source: Int[ArrayLike, "*#batch n"],
        target: Int[ArrayLike, "*#batch m"],
        substitutions: Float[ArrayLike, "*#batch A B"],
        gap_open: Float[ArrayLike, "*#batch"],
        gap_extend: Float[ArrayLike, "*#batch"],
        *,
        local: bool = False,
        free_ends: bool | str | Collection[str] = False,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> "AffineAlignmentCRF":
        """The same for numbered letters: a match scores `substitutions[source[i], target[j]]`.

        Scores, their gradients and the best path are found with no array of those matches.

        >>> import numpy as np
        >>> import semistruct as ss
        >>> source, target = ([*map("ACGT".index, text)] for text in ("TTTTGATCA", "GATCACCCC"))
        >>> scores = 3 * np.eye(4) - 1, -1.0, -1.0
        >>> dist = ss.AffineAlignmentCRF.from_sequences(source, target, *scores, local=True)
        >>> float(dist.max_score())
        10.0
        """
        scores = {"substitutions": substitutions, "gap_open": gap_open, "gap_extend": gap_extend}
        rest = {"starts": None, "ends": None, "lengths": lengths, "target_lengths": target_lengths}
        return AffineSequenceAlignment._of(
            source, target, scores, band, **rest, **_kind(local, free_ends)
        )

    def _sizes(self) -> dict[str, int]:
        n, m = self.matches.shape[-2:]
        return {"n": n, "m": m, "n+1": n + 1, "m+1": m + 1}

    def _check_comparable(self, other: Self) -> None:
        super()._check_comparable(other)
        if other.local != self.local:
            raise ValueError(f"q must have local={self.local} too")
        if other.free_ends != self.free_ends:
            raise ValueError(f"q must have free_ends={self.free_ends} too")

    def _is_empty(self) -> Bool[Array, ""]:
        # The rules give the empty path, which conditioning may have ruled out.
        return jnp.array(False)

    def _grid_rules(self) -> Rules:
        if self.local:
            return running_total.with_running_total(gotoh.LOCAL)
        return gotoh.SEMI_GLOBAL if self.free_ends else gotoh.GLOBAL

    def _is_free(self, sequence: str, row: Int[Array, "..."], column: Int[Array, "..."]) -> Array:
        """Whether it costs nothing to arrive at cells by leaving out an item of that sequence."""
        n, m = self._corner()
        own, other, last = (row, column, m) if sequence == "source" else (column, row, n)
        at_start = (other == 0) & (f"{sequence}_start" in self.free_ends)
        at_end = (other == last) & (f"{sequence}_end" in self.free_ends)
        # A sequence's first item does not belong to its end, unless the other has no items.
        return at_start | at_end & ((own != 1) | (last == 0))

    def _gap_potentials(self, of_source: Array, of_target: Array) -> dict[str, Array]:
        """With free ends, gaps are opened by the items of each sequence that have these numbers."""
        if not self.free_ends:
            return {"open": self.gap_open, "extend": self.gap_extend}
        row, column = self._cells()
        are_free = {
            "open_insert": self._is_free("target", row, of_target),
            "open_delete": self._is_free("source", of_source, column),
            "extend_insert": self._is_free("target", row[:, 0], jnp.array(0)),
            "extend_delete": self._is_free("source", jnp.array(0), column[0]),
        }
        return {
            name: jnp.where(is_free, 0, self.gap_open if "open" in name else self.gap_extend)
            for name, is_free in are_free.items()
        }

    def _matches(self) -> Float[Array, "n m"]:
        return self.matches

    def _grid_potentials(self) -> dict[str, Any]:
        is_pair, matches = self._slots()[1:, 1:], self._matches()
        potentials = self._gap_potentials(*self._cells())
        if self.moves is not None:
            moves = forbid(self.moves, self._is_move())
            matches = tilt(matches, moves[1:, 1:, self.MATCH])
            potentials |= {"insert": moves[..., self.INSERT], "delete": moves[..., self.DELETE]}
        potentials["matches"] = forbid(matches, is_pair)
        if self.starts is not None and self.ends is not None:
            potentials |= {"starts": self.starts, "ends": self.ends}
        if self.local:
            shape = self._sizes()["n+1"], self._sizes()["m+1"]
            potentials |= running_total.route(shape, self._corner(), self.band is not None)
        return potentials

    def _structure(self, derivation: Derivation) -> Int[Array, "n+1 m+1"]:
        visits = (self._visits(derivation, item) for item in ("Insert", "Match", "Delete"))
        shape = self._slots().shape
        return jnp.stack([v.place(shape, v.indices, move) for move, v in enumerate(visits)]).max(0)

    def _score(self, structure: Int[Array, "n+1 m+1"]) -> Float[Array, ""]:
        is_match = structure == self.MATCH
        is_gap = (structure >= 0) & ~is_match
        extends = is_gap & (structure[self._origins(structure)] == structure)
        gaps = jnp.where(extends, self.gap_extend, self.gap_open)
        deletes, inserts = (self._is_free(own, *self._cells()) for own in ("source", "target"))
        is_free = jnp.where(structure == self.DELETE, deletes, inserts)
        score = self._matches().sum(where=is_match[1:, 1:]) + gaps.sum(where=is_gap & ~is_free)
        if self.moves is not None:
            score += chosen(self.moves, structure)
        if not self.local:
            return forbid(score, self._is_path(structure, (0, 0), self._corner()))

        present = (structure >= 0).ravel()
        ends = present.argmax(), jnp.where(present, jnp.arange(present.size), 0).max()
        first, last = (jnp.unravel_index(end, structure.shape) for end in ends)
        start = jnp.maximum(first[0] - 1, 0), jnp.maximum(first[1] - 1, 0)
        if self.starts is not None and self.ends is not None:
            starts = jnp.pad(self.starts, (0, 1))
            score += jnp.where(present.any(), starts[start], 0) + self.ends[last]
        is_local = is_match[first] & is_match[last] & self._is_path(structure, start, last)
        return forbid(score, is_local | ~present.any())

    def _tilted(self, bonus: Float[Array, "n+1 m+1 3"]) -> dict[str, Array]:
        return {"moves": tilt(self.moves, bonus)}

    def _conditioned(
        self, partial: Int[Array, "n+1 m+1"], is_possible: Bool[Array, ""]
    ) -> dict[str, Array]:
        changed = super()._conditioned(partial, is_possible)
        if not self.local:
            return changed
        # A local path must also reach the antidiagonals of the cells that are required.
        required, diagonal = is_filled(partial), jnp.add(*self._cells())
        first = diagonal.min(where=required, initial=sum(partial.shape))
        last = diagonal.max(where=required, initial=0)
        zero = jnp.zeros((), self._dtype())
        return changed | {
            "starts": tilt(self.starts, forbid(zero, diagonal[:-1, :-1] < first)),
            "ends": tilt(self.ends, forbid(zero, (diagonal >= last) & is_possible)),
        }


class AffineSequenceAlignment(Letters, AffineAlignmentCRF):
    """What `AffineAlignmentCRF.from_sequences` gives."""

    _score_axes: ClassVar = {"substitutions": "A B"} | {
        name: axes for name, axes in AffineAlignmentCRF._score_axes.items() if name != "matches"
    }

    def _letter_rules(self) -> Rules:
        if self.local:
            return gotoh.LOCAL_BY_LETTERS
        return gotoh.SEMI_GLOBAL_BY_LETTERS if self.free_ends else gotoh.GLOBAL_BY_LETTERS

    def _letter_potentials(self) -> dict[str, Array]:
        first_and_later = jnp.array([1, 2])
        gaps = self._gap_potentials(first_and_later[:, None], first_and_later[None])
        return gaps | {"substitutions": self.substitutions}

    def _grid_potentials(self) -> dict[str, Any]:
        return super()._grid_potentials() | (
            {"matches": self._profile()} if self.moves is None else {}
        )


def _kind(local: Any, free_ends: Any) -> dict[str, Any]:
    if (ends := _as_ends(free_ends)) and local:
        raise ValueError("free_ends needs local=False: a local path has no gaps at its ends")
    return {"local": bool(local), "free_ends": ends}


def _as_ends(given: Any) -> tuple[str, ...]:
    """The names of the free ends, in one order, so that equal choices share their programs."""
    if given is None or isinstance(given, bool | np.bool_):
        return _ENDS if given else ()
    is_list = isinstance(given, Collection) and not isinstance(given, str | Mapping)
    names = list(given) if is_list else [given]
    if not all(isinstance(name, str) and name in _ENDS for name in names):
        choices = ", ".join(map(repr, _ENDS))
        raise ValueError(f"free_ends must be True, False or some of {choices}; got {given!r}")
    return tuple(end for end in _ENDS if end in names)

"""The CRF over monotone alignments of two sequences."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.distributions.base import Distribution
from semistruct.distributions.shared import checks
from semistruct.distributions.shared.letters import Letters
from semistruct.distributions.shared.model import chosen, forbid, tilt
from semistruct.distributions.shared.paths import Paths
from semistruct.engines.band import Band
from semistruct.engines.decoding.derivation import Derivation
from semistruct.engines.rules.program import Rules
from semistruct.recurrences.alignment import ALIGNMENT, BY_LETTERS, ONE_TO_MANY, WARPING, WITH_GAPS
from semistruct.semirings.base import Semiring

_MOVES = "insert", "match", "delete"


class AlignmentCRF(Paths):
    """A distribution over paths from `[0, 0]` to `[lengths, target_lengths]` in a grid.

    Cell `[i, j]` has taken `i` source items and `j` target items. In `path[..., n + 1, m + 1]` it
    holds the move that arrives there, or -1. `INSERT` takes a target item, `DELETE` a source
    item, and `MATCH` one of each. `with_gaps`, `warping` and `one_to_many` build the usual
    scores, and what they return is faster than the same `moves` given directly.

    Args:
        moves: The score of arriving at each cell by each move. A move from outside the grid is
            never read.
        band: Keeps paths near the diagonal from the first cell to the last, and makes the work
            proportional to this width. With equal lengths it means `|i - j| <= band`. With any,
            each antidiagonal keeps its cells that are within `band / 2` rows of the diagonal.
        lengths: The number of source items. Later rows are padding.
        target_lengths: The number of target items. Later columns are padding.

    >>> import numpy as np
    >>> import semistruct as ss
    >>> differs = np.array(list("kitten"))[:, None] != np.array(list("sitting"))
    >>> -float(ss.AlignmentCRF.with_gaps(-1.0 * differs, -1.0).max_score())
    3.0
    """

    _score_axes: ClassVar = {"moves": "n+1 m+1 3"}
    _options: ClassVar[tuple[str, ...]] = ("band", "_leaves_edges")

    moves: Float[Array, "*batch n+1 m+1 3"]
    # Whether the band must make room for paths that never run along row or column 0.
    _leaves_edges: bool = False
    # The same distribution on the scores that `moves` was built from. It is no part of the pytree,
    # so that derivatives by `moves`, and changes to it, have just that array to deal with.
    _compact: "_Compact | None" = None

    def __init__(
        self,
        moves: Float[ArrayLike, "*#batch n+1 m+1 3"],
        *,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> None:
        self._store({"moves": moves}, lengths=lengths, target_lengths=target_lengths)
        self._store_band(band)

    @classmethod
    def with_gaps(
        cls,
        matches: Float[ArrayLike, "*#batch n m"],
        deletions: Float[ArrayLike, "*#batch #n"],
        insertions: Float[ArrayLike, "*#batch #m"] | None = None,
        *,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> Self:
        """Needleman-Wunsch alignment, or edit distance if the scores are negated costs.

        `deletions` and `insertions` score leaving out each source or target item. Either may be
        one number, and if `deletions` is, it serves for both by default.
        """
        pairs = _as_pairs("matches", matches)
        if insertions is None and np.ndim(deletions):
            raise ValueError("insertions must be given too, unless deletions is one number")
        sizes = dict(zip("nm", pairs.shape[-2:], strict=True))
        gaps = {
            "deletions": deletions,
            "insertions": deletions if insertions is None else insertions,
        }
        source, target = (
            checks.broadcast_axes(name, jnp.atleast_1d(checks.as_scores(name, gap)), [axis], sizes)
            for (name, gap), axis in zip(gaps.items(), "nm", strict=True)
        )
        batches = pairs.shape[:-2], source.shape[:-1], target.shape[:-1]
        checks.broadcast_batches(dict(zip(["matches", *gaps], batches, strict=True)))
        moves = (
            _from_one(target, 1)[..., None, :],
            _from_one(pairs, 2),
            _from_one(source, 1)[..., None],
        )
        dist = cls(_stacked(*moves), lengths=lengths, target_lengths=target_lengths)
        return dist._built_from(WITH_GAPS, band, pairs, source, target)

    @staticmethod
    def from_sequences(
        source: Int[ArrayLike, "*#batch n"],
        target: Int[ArrayLike, "*#batch m"],
        substitutions: Float[ArrayLike, "*#batch A B"],
        gap: Float[ArrayLike, "*#batch"],
        *,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> "AlignmentCRF":
        """`with_gaps` for numbered letters: a match scores `substitutions[source[i], target[j]]`.

        Scores, their gradients and the best path are found with no array of those matches.

        >>> import numpy as np
        >>> import semistruct as ss
        >>> words = [*b"kitten"], [*b"sitting"]
        >>> -float(ss.AlignmentCRF.from_sequences(*words, np.eye(128) - 1, -1.0).max_score())
        3.0
        """
        scores = {"substitutions": substitutions, "gap": gap}
        counts = {"lengths": lengths, "target_lengths": target_lengths}
        return SequenceAlignment._of(source, target, scores, band, **counts)

    @classmethod
    def warping(
        cls,
        similarities: Float[ArrayLike, "*#batch n m"],
        *,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> Self:
        """Dynamic time warping: no item is left out, and each pair on the path adds its score.

        With negated distances, `-max_score()` is the DTW distance and `-log_partition()` soft-DTW.
        Any band holds a path: where it would lie only in row or column 0, it has the next one too.
        """
        pairs = _as_pairs("similarities", similarities)
        moves = _stacked(*[_from_one(pairs, 2)] * 3)
        dist = cls(moves, lengths=lengths, target_lengths=target_lengths)
        return dist._built_from(WARPING, band, pairs)

    @classmethod
    def one_to_many(
        cls,
        scores: Float[ArrayLike, "*#batch n m"],
        *,
        band: int | None = None,
        lengths: Int[ArrayLike, "*#batch"] | None = None,
        target_lengths: Int[ArrayLike, "*#batch"] | None = None,
    ) -> Self:
        """Each target item has one source item, in order, and no source item is skipped.

        Each pair on the path adds its score. `argmax()` is monotonic alignment search, as from
        text to speech frames. There is no path if the target is the shorter.

        >>> import semistruct as ss
        >>> path = ss.AlignmentCRF.one_to_many([[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]]).argmax()
        >>> (path[1:, 1:] >= 0).sum(1).tolist()  # How many target items each source item has.
        [2, 1]
        """
        pairs = _as_pairs("scores", scores)
        cells = _from_one(pairs, 2)
        moves = _stacked(cells, cells, np.array(-np.inf, cells.dtype))
        dist = cls(moves, lengths=lengths, target_lengths=target_lengths)
        return dist._built_from(ONE_TO_MANY, band, pairs)

    def _built_from(self, rules: Rules, band: int | None, *scores: Array) -> Self:
        """This new distribution in a band, knowing the pairs and gaps that `rules` score it by."""
        self._store_band(band)
        vars(self)["_leaves_edges"] = self.band == 1 and rules is not WITH_GAPS
        if type(self) is AlignmentCRF:
            arrays = [jnp.asarray(array, self._dtype()) for array in scores]
            fields = *arrays, *[None] * (3 - len(arrays)), self.lengths, self.target_lengths
            options = rules, self.band, self._leaves_edges
            vars(self)["_compact"] = _Compact._unflatten(options, fields)
        return self

    def _band(self) -> Band | None:
        band = super()._band()
        return band and band._replace(leaves_edges=self._leaves_edges)

    def _replace(self, **fields: Any) -> Self:
        return super()._replace(**fields, _compact=None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compact"}

    def evaluate(self, semiring: Semiring) -> Any:
        """The recurrence's value in `semiring`, with the batch axes in front of its own."""
        return Distribution.evaluate(self._compact or self, semiring)

    def argmax(self) -> Int[Array, "*batch n+1 m+1"]:
        """The best path. Ties are broken the same way on every call."""
        return Distribution.argmax(self._compact or self)

    def _sizes(self) -> dict[str, int]:
        rows, columns, _ = self.moves.shape[-3:]
        checks.check_not_empty("moves", "cell, the start", rows * columns)
        return {"n": rows - 1, "m": columns - 1, "n+1": rows, "m+1": columns}

    def _grid_potentials(self) -> dict[str, Array]:
        is_move = self._is_move()
        return {name: forbid(self.moves[..., m], is_move[..., m]) for m, name in enumerate(_MOVES)}

    def _grid_rules(self) -> Rules:
        return ALIGNMENT

    def _structure(self, derivation: Derivation) -> Int[Array, "n+1 m+1"]:
        # Nodes run from the corner back, so each one's move is its distance from the next.
        cells = self._visits(derivation, "Path")
        rows, columns = (at - jnp.roll(at, -1) for at in cells.indices)
        return cells.place(self._slots().shape, cells.indices, self.MATCH + rows - columns)

    def _score(self, structure: Int[Array, "n+1 m+1"]) -> Float[Array, ""]:
        return forbid(
            chosen(self.moves, structure), self._is_path(structure, (0, 0), self._corner())
        )

    def _tilted(self, bonus: Float[Array, "n+1 m+1 3"]) -> dict[str, Array]:
        return {"moves": tilt(self.moves, bonus)}


class _Compact(AlignmentCRF):
    """An alignment by its pairs and gaps, which can only be evaluated and decoded."""

    _score_axes: ClassVar = {"pairs": "n m", "deletions": "n", "insertions": "m"}
    _options = ("rules", *AlignmentCRF._options)

    pairs: Float[Array, "*batch n m"]
    rules: Rules

    def _sizes(self) -> dict[str, int]:
        n, m = self.pairs.shape[-2:]
        return {"n": n, "m": m, "n+1": n + 1, "m+1": m + 1}

    def _grid_potentials(self) -> dict[str, Array]:
        source, target = (
            jnp.arange(size) < end
            for size, end in zip(self.pairs.shape, self._corner(), strict=True)
        )
        is_real = {"pairs": source[:, None] & target, "deletions": source, "insertions": target}
        return {name: forbid(scores, is_real[name]) for name, scores in self._scores().items()}

    def _grid_rules(self) -> Rules:
        return self.rules


class SequenceAlignment(Letters, AlignmentCRF):
    """What `AlignmentCRF.from_sequences` gives. Any `moves` are added to its other scores."""

    _score_axes: ClassVar = {"substitutions": "A B", "gap": ""} | AlignmentCRF._score_axes

    gap: Float[Array, "*batch"]

    def _letter_rules(self) -> Rules:
        return BY_LETTERS

    def _letter_potentials(self) -> dict[str, Array]:
        return self._scores()

    def _grid_rules(self) -> Rules:
        return WITH_GAPS if self.moves is None else ALIGNMENT

    def _grid_potentials(self) -> dict[str, Any]:
        if self.moves is not None:
            return AlignmentCRF._grid_potentials(self._replace(moves=self._all_moves()))
        source, target = (forbid(self.gap, own >= 0) for own in self._tables().values())
        return {"pairs": self._profile(), "deletions": source, "insertions": target}

    def _all_moves(self) -> Float[Array, "n+1 m+1 3"]:
        return tilt(self.moves, _stacked(self.gap, _from_one(self._matches(), 2), self.gap))

    def _score(self, structure: Int[Array, "n+1 m+1"]) -> Float[Array, ""]:
        return AlignmentCRF._score(self._replace(moves=self._all_moves()), structure)


def _as_pairs(name: str, value: Any) -> Float[Array, "... n m"]:
    scores = checks.as_scores(name, value)
    checks.check_shape(name, scores.shape, ["n", "m"], None)
    return scores


def _from_one(scores: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
    """Scores of items, indexed by how many have been taken. Nothing scores taking none."""
    padding = [(0, 0)] * (scores.ndim - axes) + [(1, 0)] * axes
    return checks.numpy_for(scores).pad(scores, padding, constant_values=-jnp.inf)


def _stacked(*by_move: Any) -> Float[Array, "... 3"]:
    numpy = checks.numpy_for(*by_move)
    return numpy.stack(numpy.broadcast_arrays(*by_move), -1)

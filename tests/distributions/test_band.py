"""Alignments within a band, against the same ones with the cells outside it forbidden."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import semistruct as ss
from semistruct.engines.band import Band
from tests.distributions.conformance import Conformance, close
from tests.distributions.test_alignment import TAKEN, Alignments, is_in_band

ROWS, COLUMNS = 9, 13
KINDS = {
    "warping": ss.AlignmentCRF.warping,
    "one to many": ss.AlignmentCRF.one_to_many,
    "gaps": lambda pairs, **options: ss.AlignmentCRF.with_gaps(pairs, -0.5, **options),
    "affine": lambda pairs, **options: ss.AffineAlignmentCRF(pairs, -1.0, -0.2, **options),
    "local": lambda pairs, **options: ss.AffineAlignmentCRF(
        pairs, -1.0, 0.2, local=True, **options
    ),
    "semi-global": lambda pairs, **options: ss.AffineAlignmentCRF(
        pairs, -1.0, -0.2, free_ends=True, **options
    ),
}


class TestBand(Alignments, Conformance):
    targets, band = (0, 1, 0, 3, 3), 2
    is_nearly_covered = True

    def is_read(self, name, truth):
        """Every move into a cell of the band is, if it comes from inside the grid."""
        rows, columns = np.indices(self.blank().shape)
        is_visited = np.any(truth.structures >= 0, 0)
        return is_visited[..., None] & np.stack([columns, rows * columns, rows], 2).astype(bool)


@pytest.mark.parametrize(
    ("kind", "band"),
    [("warping", 1)]
    + [
        pytest.param(*c, marks=pytest.mark.exhaustive)
        for c in [*zip(KINDS, (3, 2, 5, 4, 1, 1), strict=True), ("one to many", 1), ("gaps", 1)]
    ],
)
def test_every_pair_of_lengths(kind, band):
    corners = np.array([*np.ndindex(ROWS + 1, COLUMNS + 1)])
    pairs = np.random.default_rng(0).normal(size=(1, ROWS, COLUMNS))
    lengths = {"lengths": corners[:, 0], "target_lengths": corners[:, 1]}
    allowed = np.array([is_in_band(np.ogrid[: ROWS + 1, : COLUMNS + 1], c, band) for c in corners])
    if kind in ("warping", "one to many"):
        allowed[:, 1, 1:-1] |= allowed[:, 0, 2:]
        allowed[:, 1:-1, 1] |= allowed[:, 2:, 0]
    banded, whole = KINDS[kind](pairs, band=band, **lengths), KINDS[kind](pairs, **lengths)
    masked = whole.condition(allowed=allowed[..., None])
    assert np.array_equal(np.isfinite(banded.log_partition()), np.isfinite(whole.log_partition()))
    close(banded.log_partition(), masked.log_partition())
    close(banded.marginals(), masked.marginals())
    close(masked.score(banded.argmax()), masked.max_score())


def test_a_band_holds_a_path_on_a_single_row_or_column():
    costs = np.array([[1, 2, 3, 4, 5]])
    for grid in costs, costs.T:
        dist = ss.AlignmentCRF.warping(-grid, band=1)
        rebuilt = jax.tree.map(lambda array: array, dist)
        assert dist.max_score() == rebuilt.score(dist.argmax()) == -15


@partial(jax.jit, static_argnums=0)
def _off_the_edges(width, n, m):
    return Band(width, n, m, leaves_edges=True).holds(*jnp.ogrid[:41, :41])


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 2))
def test_a_band_grows_only_if_it_must_to_hold_a_path(n, m, width):
    cells = np.ogrid[: n + 1, : m + 1]
    holds = np.asarray(_off_the_edges(width, n, m))[: n + 1, : m + 1]
    if is_in_band((1, 1), (n, m), width):
        assert np.array_equal(holds[1:, 1:], is_in_band(cells, (n, m), width)[1:, 1:])
    steps = [step for step in TAKEN.values() if step[1] or n > m]
    reached = {(0, 0)}
    for i, j in np.argwhere(holds[1:, 1:]) + 1:
        if any((i - down, j - right) in reached for down, right in steps):
            reached.add((i, j))
    assert (n, m) in reached


def test_equal_lengths_give_the_band_of_sakoe_and_chiba():
    row, column = np.ogrid[:8, :8]
    for width in range(1, 6):
        band = Band(width, jnp.int32(7), jnp.int32(7))
        assert np.array_equal(band.holds(row, column), abs(row - column) <= width)


@given(st.integers(0, 2**24), st.integers(0, 2**24), st.floats(0, 1))
def test_long_sequences_do_not_overflow(n, m, part):
    s, total = int(part * (n + m)), max(n + m, 1)
    first, last = _rows(n, m, s)
    assert first == -((5 * total - 2 * s * n) // (2 * total))
    assert last == (5 * total + 2 * s * n) // (2 * total)


@jax.jit
def _rows(n, m, s):
    return Band(5, n, m).rows(s)


def test_a_band_that_rules_nothing_out_is_dropped():
    assert ss.AlignmentCRF.warping(np.zeros((4, 4)), band=10**9).band is None
    assert ss.AlignmentCRF.warping(np.zeros((4, 4)), band=3).band == 3


@pytest.mark.parametrize("band", [0, -1, 2.5, True, [2]])
def test_bad_band(band):
    with pytest.raises(ValueError, match="band must be an integer of at least 1"):
        ss.AlignmentCRF.warping(np.zeros((4, 4)), band=band)

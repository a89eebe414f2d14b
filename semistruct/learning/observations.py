"""Checking sequences of symbols, and noticing those that are laid out for another library."""

import math
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from semistruct.distributions.shared import checks
from semistruct.distributions.shared.model import UNKNOWN
from semistruct.learning import ragged

MOST_PADDING = 100_000_000


class Observed(NamedTuple):
    """Padded sequences. Any that came from a ragged list have their numbers in it as `rows`."""

    symbols: Int[Array, "*batch n"]
    lengths: Int[Array, "*batch"]
    rows: Int[np.ndarray, " batch"] | None

    def is_real(self) -> Bool[Array, "*batch n"]:
        """The positions before each sequence's end."""
        return jnp.arange(self.symbols.shape[-1]) < self.lengths[..., None]

    def as_given(self, position: list[int]) -> list[int]:
        """Where a position in `symbols` lies in what the caller gave."""
        return position if self.rows is None else [int(self.rows[position[0]]), *position[1:]]

    def refuse(self, is_bad: Bool[Array, "*batch n"], values: Array, rule: str) -> None:
        """Raise `ValueError` at the first of `values` that is known to break `rule`."""
        if checks.is_concrete(is_bad) and np.any(is_bad):
            position = np.argwhere(is_bad)[0].tolist()
            raise ValueError(f"{rule}; got {values[*position]} at {self.as_given(position)}")


def in_groups(observations: Any, lengths: Any, num_symbols: int) -> list[Observed]:
    """An array as it is, or a ragged list in groups of similar length."""
    if not ragged.is_ragged(observations):
        return [_from_array(observations, lengths, num_symbols)]
    groups = ragged.group_by_length(observations)
    return [_from_list(observations, lengths, num_symbols, rows) for rows in groups]


def in_one_batch(observations: Any, lengths: Any, num_symbols: int, num_states: int) -> Observed:
    """An array as it is, or a ragged list padded to its longest sequence."""
    if not ragged.is_ragged(observations):
        return _from_array(observations, lengths, num_symbols, may_be_prefixes=True)
    sizes = list(map(len, observations))
    if (len(sizes) * max(sizes) - sum(sizes)) * num_states > MOST_PADDING:
        raise ValueError(
            f"padding {len(sizes):,} sequences to the longest, of {max(sizes):,} symbols, would "
            f"add over {MOST_PADDING:,} scores; observe those of similar length together"
        )
    return _from_list(observations, lengths, num_symbols, np.arange(len(sizes)))


def states_of(states: Any, observations: Any, group: Observed, count: int) -> Int[Array, "... n"]:
    """The states, of `count` kinds, that go with one group of `observations`."""
    if group.rows is not None:
        if not ragged.is_ragged(states) or [*map(len, states)] != [*map(len, observations)]:
            raise ValueError("states must be a list of sequences as long as those of observations")
        states = ragged.pad("states", states, group.rows)
    tags = jnp.asarray(checks.as_integers("states", states))
    if tags.shape != group.symbols.shape:
        raise ValueError(
            f"states must have the shape of observations, {list(group.symbols.shape)}; "
            f"got {list(tags.shape)}"
        )
    group.refuse(group.is_real() & (tags == -1), tags, "states must cover every observation")
    is_stray = group.is_real() & ((tags < 0) | (tags >= count))
    group.refuse(is_stray, tags, f"states must be from 0 to {count - 1} outside padding")
    return tags


def _from_list(sequences: Any, lengths: Any, num_symbols: int, rows: np.ndarray) -> Observed:
    if lengths is not None:
        lengths = checks.as_integers("lengths", lengths)
        checks.broadcast_batches({"observations": (len(sequences),), "lengths": lengths.shape})
        lengths = jnp.broadcast_to(lengths, (len(sequences),))[rows]
    symbols = jnp.asarray(ragged.pad("observations", sequences, rows))
    return _checked(symbols, lengths, num_symbols, rows)


def _from_array(
    observations: Any, lengths: Any, num_symbols: int, may_be_prefixes: bool = False
) -> Observed:
    symbols = jnp.asarray(checks.as_integers("observations", observations))
    checks.check_shape("observations", symbols.shape, ["n"], None)
    lengths = None if lengths is None else checks.as_integers("lengths", lengths)
    mistake = _likely_mistake(symbols.shape, lengths)
    if mistake and may_be_prefixes and lengths is not None:
        # Scoring prefixes is sensible, unless their lengths happen to add up to the whole.
        adds_up = checks.is_concrete(lengths) and np.asarray(lengths).sum() == symbols.size
        mistake = mistake if adds_up else None
    try:
        observed = _checked(symbols, lengths, num_symbols, None)
    except ValueError as error:
        raise ValueError(f"{error}. Also, {mistake}" if mistake else str(error)) from None
    if mistake:
        warnings.warn(mistake, stacklevel=4)
    elif lengths is not None and lengths.ndim > 1:
        batches = {"observations": symbols.shape[:-1], "lengths": lengths.shape}
        checks.warn_of_new_axes(batches, ["lengths"])
    return observed


def _likely_mistake(shape: tuple[int, ...], lengths: Any) -> str | None:
    """Other libraries join their sequences end to end, and give each symbol an axis of its own."""
    given, sequences = f"observations of shape {list(shape)}", math.prod(shape[:-1])
    is_column = shape[-1] == 1 and len(shape) > 1 and shape[-2] > 1
    if lengths is None:
        if not is_column:
            return None
        return (
            f"{given} are read as {sequences:,} sequences of one symbol each; if the last axis "
            "only holds the symbol, as in hmmlearn, pass x[..., 0], and if not, pass lengths=1"
        )
    if sequences == 1 and lengths.size > 1:
        reading = f"are one sequence, and lengths picks {lengths.size:,} prefixes of it"
    elif is_column and checks.is_concrete(lengths) and np.any(np.asarray(lengths) > 1):
        reading = "have their symbols in a column"
    else:
        return None
    return (
        f"{given} {reading}; if they are joined end to end, as in hmmlearn, pass a list of "
        "sequences, such as np.split(x.ravel(), np.cumsum(lengths)[:-1])"
    )


def _checked(symbols: Array, lengths: Any, num_symbols: int, rows: np.ndarray | None) -> Observed:
    if lengths is None:
        observed = Observed(symbols, jnp.sum(jnp.cumsum(symbols == -1, -1) == 0, -1), rows)
        is_read = observed.is_real() | (symbols != -1)
    else:
        lengths = checks.as_lengths("lengths", lengths, "n", symbols.shape[-1])
        shapes = {"observations": symbols.shape[:-1], "lengths": lengths.shape}
        symbols = jnp.broadcast_to(symbols, (*checks.broadcast_batches(shapes), symbols.shape[-1]))
        observed = Observed(symbols, lengths, rows)
        is_read = observed.is_real()
    is_symbol = (symbols >= 0) & (symbols < num_symbols) | (symbols == UNKNOWN)
    is_bad = is_read & ~(is_symbol & observed.is_real())
    allowed = f"from 0 to {num_symbols - 1} or UNKNOWN, with padding only at the end"
    observed.refuse(is_bad, symbols, f"observations must be {allowed}")
    # Under `jit`, an impossible length makes the row NaN.
    return observed._replace(lengths=jnp.where(is_bad.any(-1), -1, observed.lengths))

"""Long chains, left-to-right models, filters and losses through marginals, with their peers.

hmmlearn is timed through its compiled functions, on probabilities that are ready beforehand.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import semistruct as ss
from benchmarks.rows import Row
from benchmarks.runners import Arrays, Runner, jax_runner


def _hmm_scores(arrays: Arrays, band: int | None) -> list[np.ndarray]:
    """The first state's, the moves' and the emissions' log-probabilities.

    With a `band`, the model starts in state 0 and moves on by less than that many states.
    """
    emissions, transitions, initial = arrays
    if band:
        states = np.arange(len(initial))
        ahead = states - states[:, None]
        transitions = np.where((ahead >= 0) & (ahead < band), transitions, -np.inf)
        initial = np.where(states == 0, initial, -np.inf)
    moves = (a - np.logaddexp.reduce(a, -1, keepdims=True) for a in (initial, transitions))
    return [*moves, emissions]


def _lengths(emissions: np.ndarray) -> np.ndarray:
    return np.full(len(emissions), emissions.shape[1], np.int32)


def _hmm(question: str, band: int | None, arrays: Arrays) -> Runner:
    def answer(initial: Any, transitions: Any, emissions: Any, lengths: Any) -> list[jax.Array]:
        return [getattr(ss.HMM(initial, transitions, emissions, lengths=lengths), question)()]

    return jax_runner(answer, [*_hmm_scores(arrays, band), _lengths(arrays[0])])


def _hmmlearn(question: str, band: int | None, arrays: Arrays) -> Runner:
    from hmmlearn import _hmmc

    initial, transitions, emissions = (a.astype(float) for a in _hmm_scores(arrays, band))
    model = np.exp(initial), np.exp(transitions)

    def argmax(scores: np.ndarray) -> np.ndarray:
        return _hmmc.viterbi(*model, scores)[1]

    def marginals(likelihoods: np.ndarray) -> np.ndarray:
        _, forward, scales = _hmmc.forward_scaling(*model, likelihoods)
        posteriors = forward * _hmmc.backward_scaling(*model, likelihoods, scales)
        posteriors /= posteriors.sum(1, keepdims=True)
        return posteriors

    def filtered(likelihoods: np.ndarray) -> np.ndarray:
        return _hmmc.forward_scaling(*model, likelihoods)[1]

    answer = {"argmax": argmax, "marginals": marginals, "filter": filtered}[question]
    rows = emissions if question == "argmax" else np.exp(emissions)
    return Runner(lambda: [[answer(row) for row in rows]], None, 0)


def _dynamax_filter(band: int | None, arrays: Arrays) -> Runner:
    from dynamax.hidden_markov_model import hmm_filter

    def answer(initial: Any, transitions: Any, emissions: Any) -> list[jax.Array]:
        of_row = partial(hmm_filter, jnp.exp(initial), jnp.exp(transitions))
        return [jax.vmap(of_row)(emissions).filtered_probs]

    return jax_runner(answer, _hmm_scores(arrays, band))


def _through(marginals: Callable[..., jax.Array], arrays: Arrays) -> Runner:
    """The gradient of a squared error in the marginals."""

    def loss(emissions: Any, transitions: Any, wanted: Any, lengths: Any) -> jax.Array:
        return jnp.sum((marginals(emissions, transitions, lengths) - wanted) ** 2) / 2

    return jax_runner(jax.grad(loss, (0, 1)), [*arrays, _lengths(arrays[0])])


def _crf_marginals(emissions: Any, transitions: Any, lengths: Any) -> jax.Array:
    return ss.LinearChainCRF(emissions, transitions, lengths=lengths).marginals()


def _dynamax(by_smoother: bool, arrays: Arrays) -> Runner:
    from dynamax.hidden_markov_model import hmm_filter, hmm_smoother

    def marginals(emissions: Any, transitions: Any, _: Any) -> jax.Array:
        model = jnp.ones(len(transitions)), jnp.exp(transitions)
        if by_smoother:
            return jax.vmap(lambda row: hmm_smoother(*model, row).smoothed_probs)(emissions)
        return jax.vmap(jax.grad(lambda row: hmm_filter(*model, row).marginal_loglik))(emissions)

    return _through(marginals, arrays)


def _hmm_row(question: str, shape: tuple[int, int, int], band: int | None, target: float) -> Row:
    batch, n, states = shape
    others = {"dynamax": partial(_dynamax_filter, band)} if question == "filter" else {}
    return Row(
        name=f"{'left-to-right ' * bool(band)}HMM {question}, B{batch} n{n:,} K{states}",
        shapes=[shape, (states, states), (states,)],
        ours=partial(_hmm, question, band),
        peers={"hmmlearn": partial(_hmmlearn, question, band)} | others,
        target=target,
    )


ROWS: list[Row] = [
    _hmm_row("argmax", (1, 100_000, 4), band=None, target=1),
    _hmm_row("marginals", (1, 100_000, 4), band=None, target=1.5),
    _hmm_row("marginals", (8, 1000, 64), band=3, target=1.5),
    _hmm_row("filter", (1, 100_000, 4), band=None, target=1.5),
    _hmm_row("filter", (32, 128, 32), band=None, target=2),
    Row(
        name="gradient through the chain's marginals, B32 n128 K32",
        shapes=[(32, 128, 32), (32, 32), (32, 128, 32)],
        ours=partial(_through, _crf_marginals),
        peers={
            "dynamax, filter": partial(_dynamax, False),
            "dynamax, smoother": partial(_dynamax, True),
        },
        target=1.2,
    ),
]

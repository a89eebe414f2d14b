"""Testing a `Recurrence` against a plain list of its derivations."""

from collections import Counter
from typing import Any

import jax
import numpy as np

from semistruct.distributions.recurrence import Recurrence
from semistruct.distributions.shared.rule_arguments import axes_of
from semistruct.engines.rules import enumeration
from semistruct.engines.rules.program import Rules
from semistruct.semirings.prob import Count

_MOST_DERIVATIONS = 100_000
_LENGTH, _LABELS, _TOP, _SAMPLES = 4, 2, 5, 8


def check_recurrence(
    recurrence: Recurrence, /, *, seed: int = 0, **sizes: Any
) -> list[dict[str, np.ndarray]]:
    """List a recurrence's derivations in plain Python, and check its distribution against them.

    On random scores with NaN in their padding, it compares the count, log Z, the marginals, the
    entropy, the best few structures, their scores and some samples. It raises `AssertionError` if
    any differs.

    Args:
        recurrence: The rules to check.
        seed: It settles the scores.
        sizes: Small sizes by name, such as `n=5, K=3`. By default lengths are 4 and others 2.
            A table's name gives its entries, and then its sizes too. By default they are random.

    Returns:
        The structure of each derivation. Compare them with those that you meant: one that is
        listed twice shows that the rules are ambiguous.

    >>> import semistruct as ss
    >>> trees = ss.Recurrence(
    ...     "T[i, i+1] += 1; T[i, j] += T[i, k] * T[k, j] * w[i, j-1]", goal="T[0, n]", w="n n"
    ... )
    >>> len(ss.check_recurrence(trees, n=4))
    5
    """
    if not isinstance(recurrence, Recurrence):
        raise TypeError(
            f"expected a Recurrence, before it is called; got {type(recurrence).__name__}"
        )
    text, rng = recurrence._rules, np.random.default_rng(seed)
    signature, rules = text.regular if text.is_regular else text.general
    tables = {name: np.asarray(sizes.pop(name)) for name in text.tables if name in sizes}
    sizes = _sizes(text, sizes, tables)

    def shape(name: str, more: int = 0) -> list[int]:
        axes = axes_of(text)[name]
        return [max(sizes.get(n, 0) + by + more * (n in text.lengths), 0) for n, by in axes]

    for name, (_, (size, by)) in text.tables.items():
        count = sizes.get(size, _LABELS if size else 0) + by
        tables.setdefault(name, rng.integers(max(count, 1), size=shape(name)))
    weights = {name: rng.normal(size=shape(name)).astype(np.float32) for name in text.weights}
    listed = enumeration.derivations(signature, rules, sizes, _MOST_DERIVATIONS, tables)
    structures = [_as_arrays(counts, weights) for counts in listed]

    def padded(arrays: dict[str, np.ndarray], filler: float) -> dict[str, np.ndarray]:
        larger = {name: np.full(shape(name, 1), filler, a.dtype) for name, a in arrays.items()}
        for name, array in arrays.items():
            larger[name][tuple(map(slice, array.shape))] = array
        return larger

    lengths = {name: sizes[name] for name in text.lengths} or None
    dist = recurrence(**padded(weights, np.nan), **padded(tables, 0), lengths=lengths)
    _compare(dist, padded(weights, 0), [padded(y, 0) for y in structures], jax.random.key(seed))
    return structures


def _sizes(text: Rules, given: dict[str, Any], tables: dict[str, np.ndarray]) -> dict[str, int]:
    labels = sorted({axis.variable for axes in axes_of(text).values() for axis in axes} - {""})
    known = dict.fromkeys(labels, _LABELS) | dict.fromkeys(text.lengths, _LENGTH)
    for name, size in given.items():
        if name not in known or not isinstance(size, int | np.integer) or size < 0:
            raise ValueError(f"the sizes are {', '.join(known)}, each a count; got {name}={size!r}")
    for name, table in tables.items():
        axes = text.tables[name].axes
        if table.ndim != len(axes) or table.dtype.kind not in "iu":
            raise ValueError(f'{name} must be an array of integers, as "{text.tables[name]}" says')
        known |= {own: size - by for (own, by), size in zip(axes, table.shape, strict=True) if own}
    return known | given


def _as_arrays(
    counts: Counter[enumeration.Entry], weights: dict[str, Any]
) -> dict[str, np.ndarray]:
    arrays = {name: np.zeros(np.shape(weight), np.int32) for name, weight in weights.items()}
    for (name, indices), count in counts.items():
        arrays[name][indices] = count
    return arrays


def _compare(
    dist: Any, weights: dict[str, Any], structures: list[dict[str, Any]], key: Any
) -> None:
    def close(what: str, actual: Any, expected: Any) -> None:
        message = f"{what} differs from that of the {len(structures)} listed derivations"
        np.testing.assert_allclose(actual, expected, 1e-4, 1e-4, False, message)

    def score(counts: dict[str, Any]) -> float:
        return sum(float(np.sum(weights[name] * counts[name], dtype=float)) for name in weights)

    def flat(counts: dict[str, Any]) -> tuple[bytes, ...]:
        return tuple(np.asarray(counts[name], np.int32).tobytes() for name in weights)

    scores = np.array([score(counts) for counts in structures])
    log_partition = np.logaddexp.reduce(scores, initial=-np.inf)
    probabilities = np.exp(scores - log_partition)
    close("the count", dist.evaluate(Count()), len(structures))
    close("log Z", dist.log_partition(), log_partition)
    close("the entropy", dist.entropy(), -np.sum(probabilities * (scores - log_partition)))
    for name, marginals in dist.marginals().items():
        expected = sum(
            p * counts[name] for p, counts in zip(probabilities, structures, strict=True)
        )
        close(f"the marginal of {name}", marginals, expected)

    best, best_scores = jax.device_get(dist.top_k(_TOP))
    close("top_k", best_scores, [*np.sort(scores)[::-1], *[-np.inf] * _TOP][:_TOP])
    if weights:
        close("the score of the best structures", dist.score(best), best_scores)
    samples, known = jax.device_get(dist.sample(key, _SAMPLES)), set(map(flat, structures))
    for what, found, count in (
        ("top_k", best, min(_TOP, len(scores))),
        ("sample", samples, _SAMPLES),
    ):
        for row in range(count if structures else 0):
            if flat({name: array[row] for name, array in found.items()}) not in known:
                raise AssertionError(f"{what} gave a structure that no listed derivation has")

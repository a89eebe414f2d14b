"""Automata by enumeration and by dense matrices, in float64, sharing nothing with the library."""

from collections import Counter

import numpy as np

import semistruct as ss

EPSILON = -1


def random_arcs(seed, states=6, arcs=12, labels=3, cycles=False, epsilons=0.25, writes=False):
    """Arguments for an `Automaton`, with its states in any order. Any cycles converge."""
    rng = np.random.default_rng(seed)
    if cycles:
        source, target = rng.integers(0, states, (2, arcs))
    else:
        source, target = np.sort([rng.choice(states, 2, replace=False) for _ in range(arcs)]).T

    def some_labels():
        return np.where(rng.random(arcs) < epsilons, EPSILON, rng.integers(0, labels, arcs))

    scores, names = rng.normal(size=arcs), rng.permutation(states)
    if cycles:
        scores -= np.log(1.2 * np.bincount(source, np.exp(scores))[source])
    final = np.where(rng.random(states) < 0.5, rng.normal(size=states), -np.inf)
    final[names[-1]] = 0.3
    return {
        **{"source": names[source], "target": names[target], "labels": some_labels()},
        **{"scores": scores.astype("f"), "final": final.astype("f"), "start": names[0]},
        "outputs": some_labels() if writes else None,
    }


def random_automaton(seed, **options):
    return ss.Automaton(**random_arcs(seed, **options))


def walks(automaton, most_labels=np.inf):
    """Each run of arcs from the start that reads so many labels at most, and its last state."""
    pending = [((), int(automaton.start), 0)]
    while pending:
        arcs, state, count = pending.pop()
        yield arcs, state
        for arc in np.flatnonzero(automaton.source == state).tolist():
            if (longer := count + (automaton.labels[arc] != EPSILON)) <= most_labels:
                pending.append(((*arcs, arc), automaton.target[arc], longer))


def paths(automaton, most_labels=np.inf):
    """Each path's arcs, labels, outputs and score."""
    scores, final = np.asarray(automaton.scores, float), np.asarray(automaton.final, float)
    outputs = automaton.labels if automaton.outputs is None else automaton.outputs
    for arcs, state in walks(automaton, most_labels):
        if (score := scores[[*arcs]].sum() + final[state]) > -np.inf:
            spelt = (
                tuple(n for n in own[[*arcs]].tolist() if n >= 0)
                for own in (automaton.labels, outputs)
            )
            yield arcs, *spelt, score


def language(automaton, most_labels=np.inf):
    """By what is read, the number of paths."""
    return Counter(labels for _, labels, _, _ in paths(automaton, most_labels))


def matrix(automaton, weights):
    found = np.zeros((automaton.num_states,) * 2)
    np.add.at(found, (automaton.source, automaton.target), weights)
    return found


def closed_form(automaton):
    """Log Z and each arc's expected uses, from the inverse of I - A."""
    weights, final = (np.exp(np.asarray(own, float)) for own in (automaton.scores, automaton.final))
    closure = np.linalg.inv(np.eye(len(final)) - matrix(automaton, weights))
    before, after = closure[automaton.start], closure @ final
    if (total := before @ final) < 1e-12:
        return -np.inf, 0 * weights
    return np.log(total), before[automaton.source] * weights * after[automaton.target] / total


def best_score(automaton):
    best = np.where(np.arange(automaton.num_states) == automaton.start, 0, -np.inf)
    for _ in range(automaton.num_states):
        np.maximum.at(best, automaton.target, best[automaton.source] + np.asarray(automaton.scores))
    return np.max(best + np.asarray(automaton.final))


def forward(automaton, emissions):
    """Log Z of the paths that read some frames."""
    weights, is_epsilon = np.exp(np.asarray(automaton.scores, float)), automaton.labels == EPSILON
    closure = np.linalg.inv(np.eye(automaton.num_states) - matrix(automaton, weights * is_epsilon))
    vector = closure[automaton.start]
    for frame in np.exp(np.asarray(emissions, float)):
        vector = (
            vector @ matrix(automaton, weights * ~is_epsilon * frame[automaton.labels]) @ closure
        )
    total = vector @ np.exp(np.asarray(automaton.final, float))
    return np.log(total) if total > 1e-14 else -np.inf

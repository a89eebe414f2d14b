"""The recurrences as plain loops in NumPy's float64, for sizes that enumeration cannot reach.

`total(terms, axis)` is `logsumexp` or `max`.
"""

import numpy as np


def chain(total, emissions, transitions):
    prefix = emissions[0]
    for emission in emissions[1:]:
        prefix = total(prefix[:, None] + transitions, 0) + emission
    return total(prefix, 0)


def _spans(size):
    return [(i, i + width) for width in range(1, size) for i in range(size - width)]


def tree(total, spans):
    chart = total(spans, 2)
    for i, j in _spans(len(spans)):
        chart[i, j] += total(chart[i, i:j] + chart[i + 1 : j + 1, j], 0)
    return chart[0, -1]


def grammar(total, root, rules, terminals):
    size, nonterminals = len(terminals), len(root)
    chart = np.full((size, size, rules.shape[1]), -np.inf)
    chart[range(size), range(size), nonterminals:] = terminals
    for i, j in _spans(size):
        pairs = total(chart[i, i:j, :, None] + chart[i + 1 : j + 1, j, None], 0)
        chart[i, j, :nonterminals] = total((rules + pairs).reshape(nonterminals, -1), 1)
    return total(root + chart[0, -1, :nonterminals], 0)


def dependency(total, arcs):
    """One root. The chart is over the words alone, and the root picks its word at the end."""
    from_root, arcs = arcs[0, 1:], arcs[1:, 1:]
    # Both are indexed [head, far end].
    complete, incomplete = np.zeros(arcs.shape), np.zeros(arcs.shape)
    for i, j in _spans(len(arcs)):
        between = total(complete[i, i:j] + complete[j, i + 1 : j + 1], 0)
        incomplete[i, j], incomplete[j, i] = between + arcs[i, j], between + arcs[j, i]
        complete[i, j] = total(incomplete[i, i + 1 : j + 1] + complete[i + 1 : j + 1, j], 0)
        complete[j, i] = total(incomplete[j, i:j] + complete[i:j, i], 0)
    return total(from_root + complete[:, 0] + complete[:, -1], 0)

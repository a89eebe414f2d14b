"""The recurrences as plain loops in NumPy's float64, for sizes that enumeration cannot reach.

`total(terms, axis)` is `logsumexp` or `max`.
"""

import numpy as np


def chain(total, emissions, transitions):
    prefix = emissions[0]
    for emission in emissions[1:]:
        prefix = total(prefix[:, None] + transitions, 0) + emission
    return total(prefix, 0)


def semi_markov(total, segments, transitions):
    words, longest, labels = segments.shape
    opening = [np.zeros(labels)]
    for end in range(1, words + 1):
        starts = range(max(end - longest, 0), end)
        closed = total(np.array([opening[i] + segments[i, end - 1 - i] for i in starts]), 0)
        opening.append(total(closed[:, None] + transitions, 0))
    return total(closed, 0)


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


def second_order(total, arcs, siblings):
    """Any number of roots. Both tables are indexed `[head, far end]`."""
    complete, incomplete, between = np.zeros((3, *arcs.shape))
    for i, j in _spans(len(arcs)):
        between[i, j] = between[j, i] = total(complete[i, i:j] + complete[j, i + 1 : j + 1], 0)
        for head, word, step in (i, j, 1), (j, i, -1):
            inner = np.arange(head + step, word, step)
            after = incomplete[head, inner] + between[inner, word] + siblings[head, word, inner]
            first = complete[word, head + step]
            incomplete[head, word] = arcs[head, word] + total(np.append(after, first), 0)
            last = np.append(inner, word)
            complete[head, word] = total(incomplete[head, last] + complete[last, word], 0)
    return complete[0, -1]


def lexicalised(total, spans, arcs):
    """The O(n^5) form, with `chart[first, last, head]`."""
    size, spans = len(spans), total(spans, 2)
    chart, words = np.full((size,) * 3, -np.inf), np.arange(size)
    chart[words, words, words] = np.diagonal(spans)
    for i, j in _spans(size):
        lefts, rights = chart[i, i:j, :, None], chart[i + 1 : j + 1, j, None]
        ways = total(lefts + rights + arcs[1:, 1:], 2), total(lefts + rights + arcs[1:, 1:].T, 1)
        chart[i, j] = spans[i, j] + total(np.concatenate(ways), 0)
    return total(chart[0, -1] + arcs[0, 1:], 0)

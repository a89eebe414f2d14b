"""Drawing trees from a grammar, from the top down, given a limit on their length."""

import random
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from semistruct.corpus.tree import Tree
from semistruct.grammar import cycles, programs
from semistruct.grammar.forest import Forest, Node
from semistruct.grammar.normal_form import RuleSet
from semistruct.grammar.rules import LONGEST_DERIVATION, Rule, Terminal, derive

_NODES_PER_WORD = 1000
# Of the table of lengths: the square of the limit on words, times the pairs of children.
MOST_STEPS = 10_000_000_000

LogProbabilities = Float[np.ndarray, " rules"]


def generate(
    rules: RuleSet, scores: LogProbabilities, rng: random.Random, max_words: int
) -> Iterator[Tree]:
    """Independent trees, without end. Both methods draw from the same distribution."""
    for method in _by_rejection, _by_length:
        for derivation in method(rules, scores, rng, max_words):
            yield rules.annotation.remove(derive(derivation))


def _by_rejection(
    rules: RuleSet, scores: LogProbabilities, rng: random.Random, max_words: int
) -> Iterator[list[Rule]]:
    """A tree that grows too long is drawn again. This stops if short trees prove rare."""
    options, weights = defaultdict(list), defaultdict(list)
    for rule, probability in zip(rules.rules, np.exp(scores).tolist(), strict=True):
        if probability > 0:
            options[rule.parent].append(rule)
            weights[rule.parent].append(probability)
    sums = {parent: list(accumulate(shares)) for parent, shares in weights.items()}
    budget, wasted = _NODES_PER_WORD * max_words, 0
    while wasted < budget:
        used, pending, words = list[Rule](), [rules.start], 0
        while (
            pending
            and pending[-1] in sums
            and words + len(pending) <= max_words
            and len(used) <= budget
        ):
            parent = pending.pop()
            used += rng.choices(options[parent], cum_weights=sums[parent])
            pending += [child for child in reversed(used[-1].children) if isinstance(child, str)]
            words += sum(isinstance(child, Terminal) for child in used[-1].children)
        if pending or words > max_words:
            wasted += len(used) + 1
        else:
            wasted = 0
            yield used


def _by_length(
    rules: RuleSet, scores: LogProbabilities, rng: random.Random, max_words: int
) -> Iterator[list[Rule]]:
    """A length is drawn first, and then each rule and split in proportion to what it leaves."""
    no_sentence = ValueError(f"the grammar has no sentence of {max_words} words or fewer")
    if max_words < 1:
        raise no_sentence
    if max_words**2 * sum(map(len, rules.sparse.pairs)) > MOST_STEPS:
        raise ValueError(
            f"this grammar seldom stops within {max_words:,} words, and weighing every length up "
            f"to that would take over {MOST_STEPS:,} steps; lower max_words"
        )
    weights = np.append(scores, [0, -np.inf])
    # With probabilities for weights, a cycle diverges only if it is never left.
    for cycle in cycles.divergent(rules, scores):
        weights[list(cycle.rules)] = -np.inf
    forest, lexical = _forest_of_lengths(rules, weights, max_words)
    if not np.any(forest.cells[:, 0] > -np.inf):
        raise no_sentence

    lengths = _Lottery(forest.cells[:, 0])
    options = cache(lambda symbol, width: _Lottery(forest.scores(Node(symbol, 0, width))))
    words = cache(lambda symbol: _Lottery(weights[lexical[symbol]]))
    while True:
        used, pending = list[Rule](), [Node(0, 0, lengths.draw(rng))]
        while pending:
            symbol, _, width = node = pending.pop()
            number, children = forest.rewrite(node, options(symbol, width).draw(rng))
            number = number if children else lexical[symbol][words(symbol).draw(rng)]
            used += rules.rules[number : number + 1]
            pending += reversed(children)
            if len(used) > LONGEST_DERIVATION:
                raise ValueError(f"a unary cycle made a tree of over {LONGEST_DERIVATION:,} nodes")
        yield used


def _forest_of_lengths(
    rules: RuleSet, weights: Float[np.ndarray, " numbers"], size: int
) -> tuple[Forest, dict[int, list[int]]]:
    """The chart of a sentence of any words; and by preterminal, the numbers of its words' rules."""
    lexical, preterminals = defaultdict(list), rules.sparse.preterminals.tolist()
    for entries in rules.lexicon.values():
        for symbol, number in entries:
            lexical[symbol].append(number)
    any_word = np.array([np.logaddexp.reduce(weights[lexical[symbol]]) for symbol in preterminals])
    with np.errstate(over="ignore"):
        totals = np.asarray(programs.by_length(rules, weights[:-2], any_word, size), float)
    lexicon = np.broadcast_to(len(weights) + np.arange(len(any_word)), (size, len(any_word)))
    offsets = np.broadcast_to(np.arange(size)[:, None], (size, size))
    return Forest(rules.sparse, np.append(weights, any_word), lexicon, totals, offsets), lexical


class _Lottery:
    """Draws a position in proportion to the exponential of its score."""

    def __init__(self, scores: Float[np.ndarray, " options"]) -> None:
        self._positions = np.flatnonzero(scores > -np.inf)
        self._sums = np.cumsum(np.exp(scores[self._positions] - scores.max()))

    def draw(self, rng: random.Random) -> int:
        """One position."""
        drawn = np.searchsorted(self._sums[:-1], rng.random() * self._sums[-1], "right")
        return int(self._positions[drawn])

"""Drawing trees from a grammar, from the top down."""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate

from semistruct.corpus.tree import Tree
from semistruct.grammar.normal_form import RuleSet
from semistruct.grammar.rules import Rule, Terminal, derive

_ATTEMPTS, _NODES_PER_WORD = 10_000, 1000


def generate(
    rules: RuleSet, probabilities: Sequence[float], rng: random.Random, max_words: int
) -> Iterator[Tree]:
    """Independent trees, without end. One that grows too long is drawn again."""
    options, weights = defaultdict(list), defaultdict(list)
    for rule, probability in zip(rules.rules, probabilities, strict=True):
        if probability > 0:
            options[rule.parent].append(rule)
            weights[rule.parent].append(probability)
    sums = {parent: list(accumulate(shares)) for parent, shares in weights.items()}

    def attempt() -> list[Rule] | None:
        used, pending, words = list[Rule](), [rules.start], 0
        while pending:
            parent = pending.pop()
            if parent not in sums or len(used) > _NODES_PER_WORD * max_words:
                return None
            used += rng.choices(options[parent], cum_weights=sums[parent])
            pending += [child for child in reversed(used[-1].children) if isinstance(child, str)]
            words += sum(isinstance(child, Terminal) for child in used[-1].children)
            if words + len(pending) > max_words:
                return None
        return used

    while True:
        derivation = next(filter(None, (attempt() for _ in range(_ATTEMPTS))), None)
        if derivation is None:
            raise ValueError(
                f"{_ATTEMPTS:,} attempts gave no sentence of {max_words} words or fewer"
            )
        yield rules.annotation.remove(derive(derivation))

"""A sentence's trees as Python objects: the best ones, samples, and the rules that one uses."""

from collections.abc import Sequence

import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from semistruct.corpus.tree import Tree
from semistruct.distributions.shared import checks
from semistruct.grammar import limits, programs, ranking, spelling
from semistruct.grammar.forest import Forest, Node
from semistruct.grammar.normal_form import RuleSet
from semistruct.grammar.programs import LogWeights, Words
from semistruct.grammar.rules import LONGEST_DERIVATION, derive, rules_of


def best(
    rules: RuleSet, log_weights: LogWeights, sentence: Sequence[str], k: int
) -> tuple[list[Tree | None], Float[np.ndarray, " k"]]:
    """The `k` best trees and their scores, padded with None and `-inf`."""
    words = Words.of(rules, sentence)
    cells, offsets = _on_host(programs.best_scores(rules, lax.stop_gradient(log_weights), words))
    weights = np.append(lax.stop_gradient(log_weights), np.array([0, -np.inf], cells.dtype))
    forest = Forest(rules.sparse, weights, np.asarray(words.lexicon), cells, offsets)
    trees: list[Tree | None] = [None] * k
    scores, root = np.full(k, -np.inf, cells.dtype), Node(0, 0, len(sentence) - 1)
    if sentence and np.isnan(forest.inside(root)):
        raise ValueError("no tree is the best: a weight is NaN, or a unary cycle diverges")
    found = ranking.best_derivations(forest, root, k) if sentence else ()
    for rank, (numbers, score) in enumerate(found):
        trees[rank], scores[rank] = _tree(rules, numbers, sentence), score
    return trees, scores


def samples(
    rules: RuleSet, log_weights: LogWeights, sentence: Sequence[str], keys: PRNGKeyArray
) -> list[Tree | None]:
    """A tree for each key. Only those that outgrow their room are walked again."""
    words, weights = Words.of(rules, sentence), lax.stop_gradient(log_weights)
    trees: list[Tree | None] = [None] * len(keys)
    waiting, room = np.arange(len(keys)), 8 * len(words.lexicon)
    while len(waiting):
        if room > 16 * LONGEST_DERIVATION:
            raise ValueError(f"a unary cycle made a tree of over {LONGEST_DERIVATION:,} nodes")
        what = f"{len(waiting):,} samples of up to {room:,} nodes"
        limits.check_entries(len(waiting) * room, what, "ask for fewer")
        rows, fitted = _on_host(programs.samples(rules, weights, words, keys[waiting], room))
        for position, numbers in zip(waiting[fitted], rows[fitted], strict=True):
            trees[position] = _tree(rules, numbers[numbers >= 0].tolist(), sentence)
        waiting, room = waiting[~fitted], 16 * room
    return trees


def rule_numbers(rules: RuleSet, tree: Tree | None, sentence: Sequence[str]) -> list[int]:
    """The rule at each node. One past the last number stands for a rule that the grammar lacks."""
    missing = len(rules.rules)
    if not isinstance(tree, Tree | None):
        raise ValueError(f"expected a Tree, as from Tree.from_string; got {type(tree).__name__}")
    if tree is None or rules.label(tree.label) != rules.start:
        return [missing]
    if [*map(spelling.in_treebank, tree.leaves())] != [*map(spelling.in_treebank, sentence)]:
        return [missing]
    terminals = iter(rules.terminals(sentence))
    tree = tree.fold(
        lambda node, children: Tree(rules.label(node.label), children), lambda _: next(terminals)
    )
    return [rules.numbers.get(rule, missing) for rule in rules_of(rules.annotation.add(tree))]


def _tree(rules: RuleSet, numbers: list[int], sentence: Sequence[str]) -> Tree | None:
    used = (rules.rules[number] for number in numbers)
    return rules.annotation.remove(derive(used, sentence)) if numbers else None


def _on_host(arrays: Sequence[Array]) -> list[np.ndarray]:
    if not all(map(checks.is_concrete, arrays)):
        raise TypeError("trees are Python objects, so ask for them outside jit and vmap")
    return list(map(np.asarray, arrays))

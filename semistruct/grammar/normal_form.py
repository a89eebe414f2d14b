"""A grammar's rules as arrays of binary, unary and lexical rules, with the very same derivations.

A long rule's first children are grouped under added symbols, which rules share. A terminal among
other children gets a symbol of its own. Added rules have weight one, and no tree shows them.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
from jaxtyping import Bool, Int

from semistruct.engines.sparse_grammars.cky import ABSENT, SparseGrammar
from semistruct.grammar import spelling
from semistruct.grammar.estimation import Annotation
from semistruct.grammar.rules import Rule, Terminal
from semistruct.grammar.unknown_words import terminal_for


@dataclass(frozen=True)
class RuleSet:
    """All of a grammar but its weights. Equal ones share their compiled programs."""

    rules: tuple[Rule, ...] = field(repr=False)
    start: str
    annotation: Annotation

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.rules, self.start, self.annotation))

    @cached_property
    def numbers(self) -> dict[Rule, int]:
        """Each rule's position."""
        return {rule: number for number, rule in enumerate(self.rules)}

    @cached_property
    def symbols(self) -> dict[str, int]:
        """The nonterminals' numbers: the start symbol, then those in unary rules, then the rest."""
        children = (c for rule in self.rules for c in rule.children if isinstance(c, str))
        unary = [(p, str(c[0])) for p, c in self.rules if len(c) == 1 and isinstance(c[0], str)]
        parents = (rule.parent for rule in self.rules)
        names = dict.fromkeys(chain([self.start], *unary, parents, children))
        return {name: number for number, name in enumerate(names)}

    @cached_property
    def parents(self) -> Int[np.ndarray, " rules"]:
        """The number of each rule's parent."""
        return np.array([self.symbols[rule.parent] for rule in self.rules], np.int32)

    @cached_property
    def labels(self) -> dict[str, int]:
        """The numbers of the labels that trees can have."""
        names = dict.fromkeys(self.annotation.label(rule.parent) for rule in self.rules)
        return {name: number for number, name in enumerate(n for n in names if n is not None)}

    @cached_property
    def sparse(self) -> SparseGrammar:
        """The arrays that parsing runs on."""
        rules, _, size = self._converted
        return SparseGrammar.of(rules, _wide_symbols(rules, size), len(self.rules))

    @property
    def lexicon(self) -> dict[str, list[tuple[int, int]]]:
        """By terminal, the symbols that produce it, each with the number of its weight."""
        return self._converted[1]

    @cached_property
    def _converted(self) -> tuple[Int[np.ndarray, "rules 4"], dict[str, list], int]:
        numbers: dict[Hashable, int] = {**self.symbols}  # type: ignore[dict-item]
        rules, lexicon, one = [], defaultdict(list), len(self.rules)

        def symbol(key: str | Terminal | tuple[int, int]) -> int:
            if key not in numbers:
                numbers[key] = len(numbers)
                if isinstance(key, Terminal):
                    lexicon[key.word].append((numbers[key], one))
                else:
                    rules.append((numbers[key], *key, one))
            return numbers[key]

        for number, (parent, (first, *rest)) in enumerate(self.rules):
            if isinstance(first, Terminal) and not rest:
                lexicon[first.word].append((symbol(parent), number))
                continue
            left = symbol(first)
            for child in rest[:-1]:
                left = symbol((left, symbol(child)))
            rules.append((symbol(parent), left, symbol(rest[-1]) if rest else ABSENT, number))
        preterminals = {symbol for entries in lexicon.values() for symbol, _ in entries}
        rules += [(preterminal, ABSENT, ABSENT, one) for preterminal in preterminals]
        return _without_idle_chains(np.array(rules)), dict(lexicon), len(numbers)

    @cached_property
    def _terminals_by_spelling(self) -> dict[str, str]:
        return spelling.by_spelling(self.lexicon)

    @cached_property
    def _labels_by_spelling(self) -> dict[str, str]:
        return spelling.by_spelling(self.labels)

    def label(self, written: str) -> str:
        """The label that a tree's label stands for: itself, unless printing respelt it."""
        return written if written in self.labels else self._labels_by_spelling.get(written, written)

    def terminal(self, word: str) -> str | None:
        """The word, or else its other spelling, or else its class, if the grammar has one."""
        if word in self.lexicon:
            return word
        respelt = self._terminals_by_spelling.get(spelling.in_treebank(word))
        return respelt or terminal_for(word, self.lexicon)

    def terminals(self, words: Sequence[str]) -> list[str]:
        """Each word's `terminal`. Raises `ValueError` if one has none."""
        found = list(map(self.terminal, words))
        if None in found:
            missing = dict.fromkeys(w for w, name in zip(words, found, strict=True) if name is None)
            raise ValueError(
                f"the grammar has no rule for {', '.join(map(repr, missing))}, "
                "and none for unknown words, such as N -> '<unk>'"
            )
        return [name for name in found if name is not None]

    def encode(self, terminals: Sequence[str], size: int) -> Int[np.ndarray, "size P"]:
        """The number of the weight with which each preterminal produces each terminal."""
        table = np.full((size, len(self.sparse.preterminals)), len(self.rules) + 1, np.int32)
        for row, terminal in zip(table, terminals, strict=False):
            symbols, numbers = zip(*self.lexicon[terminal], strict=True)
            row[np.searchsorted(self.sparse.preterminals, symbols)] = numbers
        return table


def _without_idle_chains(rules: Int[np.ndarray, "rules 4"]) -> Int[np.ndarray, "kept 4"]:
    """Without the unary rules that no tree can use, since their cycles would still be summed."""
    rows, users = rules.tolist(), defaultdict(list)
    # From the words up: each rule's children that are not yet known to derive any words.
    waiting = [{left, right} - {ABSENT} for _, left, right, _ in rows]
    for number, children in enumerate(waiting):
        for child in children:
            users[child].append(number)
    pending = [row[0] for row, children in zip(rows, waiting, strict=True) if not children]
    while pending:
        for number in users.pop(symbol := pending.pop(), []):
            waiting[number].remove(symbol)
            pending += [rows[number][0]] * (not waiting[number])
    is_productive = np.array([not children for children in waiting])
    below: dict[int, list[int]] = defaultdict(list)
    for parent, left, right, _ in rules[is_productive].tolist():
        below[parent] += left, right
    # From the root down, what is left in `below` cannot be reached.
    pending = [0]
    while pending:
        pending += below.pop(pending.pop(), [])
    is_unary = (rules[:, 1] != ABSENT) & (rules[:, 2] == ABSENT)
    return rules[~is_unary | (is_productive & ~np.isin(rules[:, 0], list(below)))]


def _wide_symbols(rules: Int[np.ndarray, "rules 4"], size: int) -> Bool[np.ndarray, " size"]:
    """Those that may cover more than one word."""
    is_wide, above = np.zeros(size, bool), defaultdict(list)
    for parent, child in rules[rules[:, 2] == ABSENT, :2].tolist():
        above[child].append(parent)
    pending = rules[rules[:, 2] != ABSENT, 0].tolist()
    while pending:
        is_wide[symbol := pending.pop()] = True
        pending += above.pop(symbol, [])
    return is_wide

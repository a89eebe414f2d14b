"""From a regular expression over labels to a deterministic acceptor.

Each label in the expression is a position (Glushkov, 1961), and each state is a set of positions.
So a sequence has one path, in however many ways the expression matches it.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from semistruct.automata.graph import Graph, final_at

MOST_STATES, _MOST_POSITIONS, _DEEPEST = 100_000, 5_000, 100
_TOKEN = re.compile(
    r"""\s*(\{[0-9]*,?[0-9]*\}|\[\^?|[\]()|*+?.{}]|"[^"]*"|'[^']*'|(?:\\.|[^\s\\\[\]()|*+?.{}])+|\\)"""
)
_REPEATS = {"*": "{0,}", "+": "{1,}", "?": "{0,1}"}
_OPERATORS = {*"()[]{}|*+?.\\", "[^", ""}


class _Piece(NamedTuple):
    """Of part of the expression: its first and last positions, and whether it matches nothing."""

    first: frozenset[int] = frozenset()
    last: frozenset[int] = frozenset()
    may_be_empty: bool = True


class _Parser:
    def __init__(self, pattern: str, symbols: Mapping[str, int], are_letters: bool) -> None:
        self.pattern, self.symbols, self.are_letters = pattern, symbols, are_letters
        self.tokens, self.at = list[tuple[str, int]](), 0
        for match in _TOKEN.finditer(pattern):
            is_word = match[1][0] not in "\"'{" and match[1] not in _OPERATORS
            # An operator after some letters applies to the last alone.
            words = re.findall(r"\\.|.", match[1]) if is_word and are_letters else [match[1]]
            self.tokens += [(word, match.start(1)) for word in words]
        self.tokens.append(("", len(pattern)))
        # By position, the labels that it reads and the positions that may come next.
        self.reads, self.follows = list[set[int]](), list[set[int]]()

    @property
    def next(self) -> str:
        return self.tokens[self.at][0]

    def mistake(self, cause: str) -> ValueError:
        return ValueError(
            f"{self.pattern[:200]!r}, at column {self.tokens[self.at][1] + 1}: {cause}"
        )

    def takes(self, token: str) -> bool:
        self.at += (is_next := self.next == token)
        return is_next

    def position(self, labels: set[int]) -> _Piece:
        if len(self.reads) > _MOST_POSITIONS:
            raise self.mistake(f"written out in full, it has over {_MOST_POSITIONS:,} labels")
        self.reads.append(labels)
        self.follows.append(set())
        return _Piece(own := frozenset([len(self.reads) - 1]), own, False)

    def joined(self, left: _Piece, right: _Piece) -> _Piece:
        for position in left.last:
            self.follows[position] |= right.first
        return _Piece(
            left.first | right.first if left.may_be_empty else left.first,
            left.last | right.last if right.may_be_empty else right.last,
            left.may_be_empty and right.may_be_empty,
        )

    def choice(self, depth: int) -> _Piece:
        if depth > _DEEPEST:
            raise self.mistake(f"brackets are nested over {_DEEPEST} deep")
        options = [_Piece()]
        while self.next not in (")", ""):
            if self.takes("|"):
                options.append(_Piece())
            else:
                options[-1] = self.joined(options[-1], self.repeated(depth))
        first, last, may_be_empty = zip(*options, strict=True)
        return _Piece(frozenset().union(*first), frozenset().union(*last), any(may_be_empty))

    def repeated(self, depth: int) -> _Piece:
        start, count = self.at, len(self.reads)
        copies = [self.atom(depth)]
        if not (
            match := re.fullmatch(r"\{([0-9]*)(,?)([0-9]*)\}", _REPEATS.get(self.next, self.next))
        ):
            return copies[0]
        least = int(match[1] or 0)
        most = int(match[3]) if match[3] else None if match[2] else least
        if match[0] == "{}" or (most is not None and most < least):
            raise self.mistake("a count is {n}, {least,} or {least,most}")
        while len(self.reads) > count and len(copies) < (most or least):
            self.at = start
            copies.append(self.atom(depth))
        self.at += 1
        if most is None:
            self.joined(copies[-1], copies[-1])
        found = _Piece()
        for number, copy in reversed([*enumerate(copies[:most])]):
            found = self.joined(copy, found)
            found = found._replace(may_be_empty=found.may_be_empty or number >= least)
        return found

    def atom(self, depth: int) -> _Piece:
        every = {*self.symbols.values()}
        if self.takes("("):
            inner = self.choice(depth + 1)
            if not self.takes(")"):
                raise self.mistake("a '(' is not closed")
            return inner
        if self.takes("."):
            return self.position(every)
        if not ((is_negated := self.takes("[^")) or self.takes("[")):
            return self.position({self.label()})
        listed = set[int]()
        while not self.takes("]"):
            listed |= self.letters() or {self.label()}
        return self.position(every - listed if is_negated else listed)

    def letters(self) -> set[int]:
        """Those of a range such as a-z, if one is next."""
        match [token for token, _ in self.tokens[self.at : self.at + 3]]:
            case [low, "-", high] if (
                self.are_letters and len(low) == 1 == len(high) and high != "]"
            ):
                if not (
                    found := {
                        n
                        for name, n in self.symbols.items()
                        if len(name) == 1 and low <= name <= high
                    }
                ):
                    raise self.mistake(f"no symbol is from {low!r} to {high!r}")
                self.at += 3
                return found
        return set()

    def label(self) -> int:
        word = self.next
        if word in _OPERATORS or word[0] == "{":
            found = f"{word!r}. To read that character, quote it" if word else "the end"
            raise self.mistake(f"expected a label, and got {found}")
        is_quoted = len(word) > 1 and word[0] == word[-1] in "\"'"
        name = word[1:-1] if is_quoted else re.sub(r"\\(.)", r"\1", word)
        if name not in self.symbols:
            known = ", ".join(map(repr, [*self.symbols][:12])) + ", ..." * (len(self.symbols) > 12)
            raise self.mistake(f"{name!r} is not one of the symbols: {known}")
        self.at += 1
        return self.symbols[name]


def acceptor(pattern: str, symbols: Mapping[str, int], are_numbers: bool) -> Graph:
    """Names need no spaces between if each is one character, but for any such as <blank>."""
    is_letter = (len(name) == 1 or re.fullmatch("<.+>", name) for name in symbols)
    parser = _Parser(pattern, symbols, not are_numbers and all(is_letter))
    start = parser.position(set())
    whole = parser.joined(start, parser.choice(0))
    if parser.next:
        raise parser.mistake("a ')' closes nothing")
    # A state is the positions that may come next, and whether the expression may end.
    states = [(frozenset(parser.follows[0]), 0 in whole.last)]
    numbers, arcs = {states[0]: 0}, []
    for source, (positions, _) in enumerate(states):
        by_label, targets = defaultdict(list), dict[tuple[int, ...], int]()
        for position in sorted(positions):
            for label in parser.reads[position]:
                by_label[label].append(position)
        for label, own in sorted(by_label.items()):
            if (read := tuple(own)) not in targets:
                state = (
                    frozenset().union(*(parser.follows[p] for p in read)),
                    not whole.last.isdisjoint(read),
                )
                targets[read] = numbers.setdefault(state, len(numbers))
                states += [state] * (len(numbers) - len(states))
            arcs.append((source, targets[read], label))
        if len(states) > MOST_STATES:
            raise ValueError(f"{pattern[:200]!r} needs over {MOST_STATES:,} states")
    return Graph.of_arcs(arcs, final_at([is_final for _, is_final in states]))

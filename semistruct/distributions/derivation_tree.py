"""One derivation of a `Recurrence`, as a tree that can be printed."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from semistruct.engines.rules.clauses import Access
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import quoted
from semistruct.engines.rules.transforms import is_hidden
from semistruct.engines.schedule.plans import Plan


class Entry(NamedTuple):
    """An entry of an item or of a weight."""

    name: str
    indices: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(map(str, self.indices))}]" if self.indices else self.name


@dataclass(frozen=True, eq=False, repr=False)
class Derivation:
    """An entry of an item, and how it was built. Iterating gives every node, parents first.

    Attributes:
        item: The item's name. At the root it is "goal", unless the goal is just one item.
        indices: Those of the entry.
        rule: The line that built it.
        weights: The name and the indices of each weight that this step multiplies by.
        children: The derivations of the items that it multiplies, in the order of the rule.
    """

    item: str
    indices: tuple[int, ...]
    rule: str
    weights: list[Entry] = field(default_factory=list)
    children: list[Derivation] = field(default_factory=list)

    def __iter__(self) -> Iterator[Derivation]:
        return (node for node, _ in self._with_depths())

    def _with_depths(self) -> Iterator[tuple[Derivation, int]]:
        """An only child stays at its parent's depth, so that a long path fits on the page."""
        waiting = [(self, 0, 0)]
        while waiting:
            node, depth, below = waiting.pop()
            yield node, depth
            own = below + (len(node.children) > 1)
            waiting += [(child, own, own) for child in reversed(node.children)]

    def __repr__(self) -> str:
        def step(node: Derivation) -> str:
            factors = [*(Entry(own.item, own.indices) for own in node.children), *node.weights]
            return f"{Entry(node.item, node.indices)} = {' * '.join(map(str, factors)) or 1}"

        lines = [("  " * depth + step(node), node.rule) for node, depth in self._with_depths()]
        width = min(max(len(line) for line, _ in lines), 60)
        return "\n".join(f"{line:{width}}  # {quoted(rule)}" for line, rule in lines)


def tree_of(plan: Plan, terms: Sequence[int], rows: Sequence[Sequence[int]]) -> Derivation:
    """From a proof's nodes. What an item for a sum multiplies belongs to the rule that has it."""
    factors: dict[Derivation, list[tuple[int, Entry | Derivation]]] = {}
    waiting = deque[tuple[Derivation | None, int]]([(None, 0)])
    for number, row in zip(terms, rows, strict=True):
        if not waiting:
            break
        term, (node, place) = plan.terms[number], waiting.popleft()
        clause, at = term.clause, dict(zip(term.columns, row, strict=False))

        def entry(access: Access, at: dict[str, int] = at) -> Entry:
            return Entry(access.name, tuple(index.at(at) for index in access.indices))

        if node is None or not is_hidden(clause.head.name):
            name, indices = entry(clause.head)
            parent, node = node, Derivation("goal" if name == GOAL else name, indices, clause.line)
            factors[node] = []
            if parent is not None:
                factors[parent].append((place, node))
        factors[node] += [(own.place, entry(own)) for own in clause.weights]
        waiting.extend((node, own.place) for own in clause.antecedents)
    for node, own in factors.items():
        for _, factor in sorted(own, key=lambda pair: pair[0]):
            node.weights.append(factor) if isinstance(factor, Entry) else node.children.append(
                factor
            )
    root = next(iter(factors))
    return root.children[0] if len(root.children) == 1 and not root.weights else root

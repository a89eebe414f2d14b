"""Rules as equations: a symbol's weight is the sum over its rules of their products.

The least solution is the weight of all of a symbol's trees. With only the rules that can derive no
words, it is the weight of its empty trees. This file orders the equations and solves nothing.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from semistruct.engines.common.topology import Topology


class Term(NamedTuple):
    """A rule, with the number of its weight. A rule that gives a word has no children."""

    parent: int
    children: tuple[int, ...]
    number: int


class Block(NamedTuple):
    """Symbols that are solved together: some that all derive each other, or some with no cycle."""

    members: Int[np.ndarray, " m"]
    # Of each term: its parent's place among the members, and the number of its weight.
    parents: Int[np.ndarray, " terms"]
    numbers: Int[np.ndarray, " terms"]
    # For each child that is a member, its term and its place. For the others, term and symbol.
    inner: Int[np.ndarray, "inner 2"]
    outer: Int[np.ndarray, "outer 2"]
    # How many rounds of substitution solve it, or None if it is recursive.
    rounds: int | None

    @classmethod
    def of(cls, terms: Sequence[Term], rounds: int | None) -> "Block":
        """From all the terms of its members."""
        members, parents = np.unique([term.parent for term in terms], return_inverse=True)
        edges = [(row, child) for row, term in enumerate(terms) for child in term.children]
        children = np.array(edges, np.int32).reshape(-1, 2)
        is_inner = np.isin(children[:, 1], members)
        inner, numbers = children[is_inner], np.array([t.number for t in terms], np.int32)
        inner[:, 1] = np.searchsorted(members, inner[:, 1])
        indices = np.asarray(members, np.int32), np.asarray(parents, np.int32)
        return cls(*indices, numbers, inner, children[~is_inner], rounds)

    @property
    def is_linear(self) -> bool:
        """Whether no term has two members among its children."""
        return len(np.unique(self.inner[:, 0])) == len(self.inner)


def productive(terms: Sequence[Term]) -> list[Term]:
    """The terms at the root of some finished tree."""
    waiting, users = [set(term.children) for term in terms], defaultdict(list)
    for row, children in enumerate(waiting):
        for child in children:
            users[child].append(row)
    pending = [term.parent for term in terms if not term.children]
    while pending:
        for row in users.pop(symbol := pending.pop(), []):
            waiting[row].remove(symbol)
            pending += [terms[row].parent] * (not waiting[row])
    return [term for term, children in zip(terms, waiting, strict=True) if not children]


def useful(terms: Sequence[Term]) -> list[Term]:
    """The terms in some finished tree whose root is symbol 0."""
    terms = productive(terms)
    found = reached([0], ((term.parent, child) for term in terms for child in term.children))
    return [term for term in terms if term.parent in found]


def reached(sources: Iterable[int], edges: Iterable[Sequence[int]]) -> set[int]:
    """The sources, and all that edges `(from, to)` lead to from them."""
    onward, found, pending = defaultdict(list), set(), list(sources)
    for source, target in edges:
        onward[source].append(target)
    while pending:
        found.add(symbol := pending.pop())
        pending += onward.pop(symbol, [])
    return found


def components(edges: Int[np.ndarray, "edges 2"], size: int) -> Int[np.ndarray, " size"]:
    """A label for each symbol, which is shared by those that lead to each other."""
    return Topology(edges[:, 0], edges[:, 1], size).components()


def in_blocks(terms: Sequence[Term], size: int) -> tuple[Block, ...]:
    """Productive terms over `size` symbols, in blocks that each need only the ones before."""
    edges = np.array([(t.parent, child) for t in terms for child in t.children], int).reshape(-1, 2)
    labels = components(edges, size)
    below: dict[int, list[int]] = {label: [] for label in labels[[t.parent for t in terms]]}
    recursive = set()
    for parent, child in np.unique(labels[edges], axis=0).tolist():
        if parent == child:
            recursive.add(parent)
        else:
            below[parent].append(child)
    # The most recursive components on a path down from each, and the steps before the first.
    depths: dict[int, tuple[int, int]] = {}
    for label in TopologicalSorter(below).static_order():
        options = [
            (depths[c][0] + 1, 1) if c in recursive else (depths[c][0], depths[c][1] + 1)
            for c in below[label]
        ]
        depths[label] = max(options, default=(0, 1))
    groups = defaultdict(list)
    for term in terms:
        label = labels[term.parent]
        groups[depths[label][0], label if label in recursive else -1].append(term)
    return tuple(
        Block.of(own, None if label >= 0 else max(depths[labels[t.parent]][1] for t in own))
        for (_, label), own in sorted(groups.items())
    )

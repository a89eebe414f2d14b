"""Searching directed graphs, with no recursion, since a chain of items can be long."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

Node = TypeVar("Node", bound=Hashable)


def post_order(
    roots: Iterable[Node], after: Callable[[Node], Iterable[Node]], seen: set[Node] | None = None
) -> list[Node]:
    """The nodes that `roots` lead to, as a depth-first search leaves them. It adds to `seen`."""
    seen, found, path = set() if seen is None else seen, [], list[Node]()
    untried = [iter(roots)]
    while untried:
        for node in untried[-1]:
            if node not in seen:
                seen.add(node)
                path.append(node)
                untried.append(iter(after(node)))
                break
        else:
            untried.pop()
            found += [path.pop()] if path else []
    return found


def components(roots: Iterable[Node], after: Callable[[Node], Iterable[Node]]) -> list[list[Node]]:
    """The strongly connected components, each before those that it leads to (Sharir, 1981)."""
    nodes, before, seen = post_order(roots, after), defaultdict(list), set[Node]()
    for node in nodes:
        for later in after(node):
            before[later].append(node)
    return [post_order([n], before.__getitem__, seen) for n in reversed(nodes) if n not in seen]

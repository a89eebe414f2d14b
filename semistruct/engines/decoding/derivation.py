"""A derivation as a table of nodes, each of which says what term it used and at what indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.rules.program import Program
from semistruct.engines.rules.signature import GOAL
from semistruct.engines.rules.syntax import Factor
from semistruct.engines.rules.terms import Term

# A walk holds all its nodes at once.
_MOST_NODES = 2**28


class Uses(NamedTuple):
    """The entries of an item or a weight that a derivation uses, among some idle slots."""

    indices: tuple[Int[Array, " slots"], ...]
    is_used: Bool[Array, " slots"]

    def place(self, shape: Sequence[int], at: Sequence[Array], entries: Array | int) -> Array:
        """An array of -1, with each use's entry at its place `at`."""
        blank, first = jnp.full(shape, -1, jnp.int32), jnp.where(self.is_used, at[0], shape[0])
        return blank.at[first, *at[1:]].set(entries, mode="drop") if blank.size else blank

    def counts(self, shape: tuple[int, ...]) -> Int[Array, "*shape"]:
        """How often each entry is used."""
        zeros, ones = jnp.zeros(shape, jnp.int32), self.is_used.astype(jnp.int32)
        if not shape or not zeros.size:
            return zeros + ones.sum(dtype=jnp.int32)
        return zeros.at[self.indices].add(ones, mode="clip")


def variables(program: Program, term: Term) -> list[str]:
    """A term's variables in the order of a node's columns: the head's, then the summed ones."""
    factors = program.head(term.head), *term.antecedents, *term.weights
    return list(dict.fromkeys(variable for factor in factors for variable in factor.variables))


def occurrences(program: Program, name: str) -> list[dict[int, Factor]]:
    """The factors with this name, by the number of their term: each term's first, its second..."""
    by_term = [
        [f for f in (program.head(term.head), *term.weights) if f.name == name]
        for term in program.terms
    ]
    return [
        {number: found[nth] for number, found in enumerate(by_term) if nth < len(found)}
        for nth in range(max(map(len, by_term)))
    ]


def label_choices(program: Program) -> list[tuple[str, dict[int, Factor]]]:
    """The factors whose own labels were summed out, and so are chosen apart from their node."""
    return [(name, found) for name in program.summed for found in occurrences(program, name)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Derivation:
    """The nodes of one derivation. A node that it does not need has the term -1."""

    program: Program = field(metadata={"static": True})
    terms: Int[Array, " nodes"]
    values: Int[Array, "nodes variables"]
    # For each of `label_choices`, the labels' flat index.
    labels: list[Int[Array, " nodes"]]

    def through(self, factors: dict[int, Factor]) -> Uses:
        """The uses of one of `occurrences`."""
        is_used = jnp.zeros(self.terms.shape, bool)
        indices = [jnp.zeros_like(self.terms) for _ in next(iter(factors.values())).indices]
        for number, factor in factors.items():
            columns, is_term = (
                variables(self.program, self.program.terms[number]),
                self.terms == number,
            )
            for axis, (variable, offset) in enumerate(factor.indices):
                value = self.values[:, columns.index(variable)] if variable else 0
                indices[axis] = jnp.where(is_term, value + offset, indices[axis])
            is_used |= is_term
        return Uses(tuple(indices), is_used)

    def uses(self, name: str) -> Uses:
        """Those of an item or a weight."""
        program = self.program
        axes = program.signature.weights.get(name) or program.signature.items.get(name, ())
        none = Uses(tuple(self.terms[:0] for _ in axes), self.terms[:0] > 0)
        found = [none, *map(self.through, occurrences(program, name))]
        for (summed, factors), labels in zip(label_choices(program), self.labels, strict=True):
            source, own = program.summed[summed]
            if source == name:
                indices, is_used = self.through(factors)
                sizes = [max(program.weight_shape(name)[axis], 1) for axis in own]
                others, chosen = iter(indices), iter(jnp.unravel_index(labels, sizes))
                merged = (next(chosen if axis in own else others) for axis in range(len(axes)))
                found.append(Uses(tuple(merged), is_used))
        return jax.tree.map(lambda *antecedents: jnp.concatenate(antecedents), *found)

    def score(self, weights: Mapping[str, Float[Array, "..."]]) -> Float[Array, ""]:
        """The sum of the log-scores that it uses."""
        total = jnp.zeros((), next(iter(weights.values())).dtype)
        for name, weight in weights.items():
            if name in self.program.signature.weights and weight.size:
                indices, is_used = self.uses(name)
                total += jnp.where(is_used, weight.at[indices].get(mode="clip"), 0).sum()
        return total


@lru_cache(maxsize=256)
def most_nodes(program: Program) -> int:
    """How many nodes a derivation can have."""
    front, steps = program.front, program.steps
    if all(len(term.antecedents) <= 1 for term in program.terms):
        # A path meets a step once, and there one item of each group. The goal's is met just once.
        groups = sum(any(item != GOAL for item in group) for group in program.order)
        return groups * steps + 1
    # By item and step. Where an item cannot be derived, it is -inf.
    most = {item: np.full(steps, -np.inf) for item in program.items}

    def of_antecedent(antecedent: Factor, step: int) -> float:
        fixed = front.fixed_step(antecedent)
        earlier = step - front.lag(antecedent) if fixed is None else fixed
        return most[antecedent.name][earlier] if 0 <= earlier <= step else -np.inf

    def of_term(term: Term, step: int) -> float:
        nodes = 1 + sum(of_antecedent(antecedent, step) for antecedent in term.local_antecedents)
        if split := term.split:
            # Halves that overlap are wider together than their span, though neither is alone.
            both = step - split.gap
            widths = np.arange(max(both - step, 0), min(both, step) + 1)
            halves = most[split.left.name][widths] + most[split.right.name][both - widths]
            nodes += halves.max(initial=-np.inf)
        return nodes

    by_item = {
        item: [(t, *front.steps(t)) for t in program.terms if t.head == item] for item in most
    }
    for step in range(steps):
        for item, terms in by_item.items():
            sizes = [of_term(term, step) for term, low, high in terms if low <= step <= high]
            most[item][step] = min(max(sizes, default=-np.inf), _MOST_NODES)
    if (nodes := most[program.goal].max()) >= _MOST_NODES:
        raise ValueError(f"a derivation can have over {_MOST_NODES:,} nodes, too many to decode")
    return int(max(nodes, 1))

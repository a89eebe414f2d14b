"""The weight of each symbol's empty trees in any semiring, and the unary rules that follow from it.

A chart holds only spans of one word or more. There, a binary rule with one child empty acts as a
unary rule, whose weight includes that child's empty trees. A *link* is the sum of all that act as
the same unary rule.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from semistruct.engines.common.star import star
from semistruct.engines.sparse_grammars import equations, totals
from semistruct.engines.sparse_grammars.equations import Block, Term
from semistruct.engines.sparse_grammars.matrices import SparseMatrix
from semistruct.engines.sparse_grammars.unary_rules import LARGEST_CYCLE
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.log import Log
from semistruct.semirings.values import Value

# In a rule, a child that it does not have. As an index, it finds the one that ends the weights.
ABSENT = -1
# A step of Newton's method gains a bit at the least, once each symbol has had a step to start.
_SPARE_STEPS = 40


@dataclass(frozen=True, eq=False)
class EmptyRules:
    """The rules of empty trees, and the links, in a grammar of `size` symbols."""

    size: int
    # `(parent, left, right, weight)` by parent.
    rules: Int[np.ndarray, "rules 4"]
    blocks: tuple[Block, ...]
    # The `(parent, child)` of each link, and the `(link, empty child, weight)` of its terms.
    links: Int[np.ndarray, "links 2"]
    link_terms: Int[np.ndarray, "terms 3"]

    @classmethod
    def of(cls, terms: Sequence[Term], unary: Int[np.ndarray, "n 4"], size: int) -> "EmptyRules":
        """From productive terms, and all that acts as unary: `(parent, child, empty, weight)`."""
        blocks = equations.in_blocks(terms, size)
        largest = max((len(block.members) for block in blocks if block.rounds is None), default=0)
        if largest > LARGEST_CYCLE:
            raise ValueError(
                f"{largest:,} symbols rewrite to each other within empty trees; "
                f"the limit is {LARGEST_CYCLE}"
            )
        links, link_of = np.unique(unary[:, :2], axis=0, return_inverse=True)
        link_terms = np.column_stack([link_of.ravel(), unary[:, 2:]])
        return cls(size, as_rows(sorted(terms)), blocks, links, link_terms)

    def weights(self, semiring: Semiring, rules: Value) -> tuple[Value, Value]:
        """From weights that end in a one and a zero: each symbol's, then a one; and the links'."""
        empty = self._of_symbols(semiring, rules)
        return empty, _times(semiring, self.link_terms, len(self.links), rules, empty)

    def _of_symbols(self, semiring: Semiring, rules: Value) -> Value:
        if type(semiring) is Log and any(b.rounds is None and not b.is_linear for b in self.blocks):
            # With subtraction, the critical case can be solved to full precision.
            tolerance = totals.rounding(rules.dtype)
            return jnp.append(totals.log_totals(self.blocks, rules, self.size, tolerance)[0], 0)
        empty = values.full_like(rules, semiring.zero(), self.size)
        empty = values.pad(empty, semiring.one(), 0, 1)
        for block in self.blocks:
            own = self.rules[np.isin(self.rules[:, 0], block.members)]
            empty = _solved(_System(semiring, rules, block.members, own), block, empty)
        return empty


def as_rows(terms: Sequence[Term]) -> Int[np.ndarray, "terms 4"]:
    """Terms of up to two children as `(parent, left, right, weight)`."""
    rows = [(parent, *(*own, ABSENT, ABSENT)[:2], number) for parent, own, number in terms]
    return np.array(rows, np.int32).reshape(-1, 4)


def _times(
    semiring: Semiring, entries: Int[np.ndarray, "n 3"], size: int, weights: Value, vector: Value
) -> Value:
    matrix = SparseMatrix.of(entries, size, values.length(weights) - 1)
    column = matrix.times(semiring, weights, values.index(vector, np.s_[:, None]))
    return values.index(column, np.s_[:, 0])


@dataclass(frozen=True, eq=False)
class _System:
    """The equations of one block. Their arguments have a weight for every symbol, and the one."""

    semiring: Semiring
    weights: Value
    members: Int[np.ndarray, " m"]
    rules: Int[np.ndarray, "rules 4"]

    def sums(self, empty: Value) -> Value:
        """For each member, the sum over its rules."""
        parents, lefts, rights, numbers = self.rules.T
        products = self.semiring.times(values.index(empty, lefts), values.index(empty, rights))
        rows = np.searchsorted(self.members, parents)
        entries = np.column_stack([rows, np.arange(len(self.rules)), numbers])
        return _times(self.semiring, entries, len(self.members), self.weights, products)

    def jacobian(self, empty: Value) -> Value:
        """At `[parent, child]`, the sum over the parent's rules of all but that child."""
        size, both = len(self.members), np.concatenate([self.rules, self.rules[:, [0, 2, 1, 3]]])
        parents, children, siblings, numbers = both[np.isin(both[:, 1], self.members)].T
        rows, columns = np.searchsorted(self.members, [parents, children])
        entries = np.column_stack([rows * size + columns, siblings, numbers])
        flat = _times(self.semiring, entries, size * size, self.weights, empty)
        return values.index(flat, np.arange(size * size).reshape(size, size))

    def put(self, empty: Value, own: Value) -> Value:
        """`empty` with new weights for the members."""
        return jax.tree.map(lambda old, new: old.at[self.members].set(new), empty, own)


def _solved(system: _System, block: Block, empty: Value) -> Value:
    """`empty`, where the members' weights are still zero, with those worked out."""
    if block.rounds is not None:
        return lax.fori_loop(0, block.rounds, lambda _, x: system.put(x, system.sums(x)), empty)
    if block.is_linear:
        return _newton_step(system, empty, system.sums(empty))[0]

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(state: tuple[Value, Value, Array]) -> tuple[Value, Value, Array]:
        new, shortfall = _newton_step(system, *state[:2])
        return new, shortfall, _are_close(new, state[0])

    start = empty, system.sums(empty), jnp.array(False)
    return _until_done(advance, start, len(block.members) + _SPARE_STEPS)[0]


def _newton_step(system: _System, empty: Value, shortfall: Value) -> tuple[Value, Value]:
    """A step with no subtraction (Esparza, Kiefer and Luttenberger, *Newtonian Program Analysis*).

    `shortfall` is by how much the equations' right sides exceed their left. The step makes up for
    all of it but the terms in which both children grew, and those are the next shortfall.
    """
    semiring = system.semiring
    paths = values.move_axis(star(semiring, system.jacobian(empty)), 1, 0)
    growth = semiring._dot(paths, values.index(shortfall, np.s_[:, None]))
    grown = semiring._plus(values.index(empty, system.members), growth)
    alone = system.put(values.full_like(empty, semiring.zero()), growth)
    return system.put(empty, grown), system.sums(alone)


def _are_close(new: Value, old: Value) -> Bool[Array, ""]:
    def of_leaves(new: Array, old: Array) -> Array:
        if not jnp.issubdtype(new.dtype, jnp.floating):
            return (new == old).all()
        is_equal = new == old
        new, old = (jnp.where(is_equal, 0, lax.stop_gradient(leaf)) for leaf in (new, old))
        nearest_zero = jnp.minimum(jnp.abs(new), jnp.abs(old))
        return (jnp.abs(new - old) <= 4 * jnp.finfo(new.dtype).eps * nearest_zero).all()

    return jnp.stack(jax.tree.leaves(jax.tree.map(of_leaves, new, old))).all()


def _until_done(advance: Callable[[tuple], tuple], state: tuple, most: int) -> tuple:
    """A loop that reverse mode can take. The state ends in its flag. A CPU skips the idle turns."""

    def turn(state: tuple, _: None) -> tuple[tuple, None]:
        return lax.platform_dependent(
            cpu=lambda: lax.cond(state[-1], lambda: state, lambda: advance(state)),
            default=lambda: values.select(state[-1], state, advance(state)),
        ), None

    return lax.scan(turn, state, length=most)[0]

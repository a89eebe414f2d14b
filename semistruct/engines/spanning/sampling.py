"""Samples of spanning trees in n³, by putting the eliminated words back one at a time.

Eliminating a word made each arc a sum: of the direct arc, and of a route through each word that
had gone. So each arc of a tree over the words that are back draws which of those it is. When a word
returns, it takes as its dependents the words whose arcs pass through it. That cuts them from the
root, and it draws its own head, in proportion to its incoming arcs, among the nodes that are not.

This is exact because the forest that is left has the same total weight with the word as without:
summed over all the ways to join its pieces into a tree, the routes weigh just the share of the
word's pivot that comes from the root's piece.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from semistruct.engines import platforms
from semistruct.engines.spanning import matrix_tree_products
from semistruct.engines.spanning.loops import Loops, by_steps
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.matrix_tree_products import Eliminated
from semistruct.semirings import numerics, values


class _Routes(NamedTuple):
    """The logs of an elimination's weights, in which `last` has changed places with node 1."""

    last: Int[Array, ""]
    direct: Float[Array, "size size"]
    # At `[word, lower node]`, the arc into the word over its pivot, and the arc out of it.
    incoming: Float[Array, "size size"]
    outgoing: Float[Array, "size size"]


def sample(
    arcs: Float[Array, "nodes nodes"], layout: Layout, keys: PRNGKeyArray
) -> Int[Array, "samples nodes"]:
    """Each node's head in one tree for each key. It is junk where a node has none."""
    most = len(arcs) - 1
    size = Loops(False, layout.length, most).size

    def like(arcs: Array) -> _Routes:
        return _Routes(jnp.int32(1), *jnp.zeros((3, size, size), arcs.dtype))

    routes = matrix_tree_products.ask(_routes, like, lax.stop_gradient(arcs), layout)

    def draw(key: PRNGKeyArray) -> Array:
        # With a key for each word, padding changes no number.
        row = partial(jax.random.uniform, shape=(most + 1,), dtype=arcs.dtype)
        return platforms.one_at_a_time(
            partial(_put_back, layout.single_root),
            lambda *_: jnp.zeros(most + 1, jnp.int32),
            routes,
            layout.length,
            jax.vmap(row)(jax.random.split(key, most)),
        )

    return jax.vmap(draw)(keys)


def _routes(done: Eliminated) -> _Routes:
    log, last = done.passes.numbers.log, jnp.int32(1) if done.last is None else done.last
    return _Routes(last, log(done.weights), *log(done.elimination.arcs))


def _put_back(
    single_root: bool,
    in_kernel: bool,
    routes: _Routes,
    length: Int[Array, ""],
    uniforms: Float[Array, "n nodes"],
) -> Int[Array, " nodes"]:
    """A returning word has a row of `uniforms`: one for its head, and one for each new arc."""
    loops = Loops(in_kernel, length, len(uniforms))
    nodes = jnp.arange(loops.size, dtype=jnp.int32)

    def restore(word: Array, tree: tuple[Array, Array]) -> tuple[Array, Array]:
        # By dependent, the next word that its arc passes through, or 0 if the arc is direct.
        (heads, stops), uniform = tree, values.take(uniforms, word - 1)
        is_new = (stops == word) | (nodes == word)
        heads = jnp.where(is_new, word, heads)
        is_open = _ancestors(heads) == 0
        if single_root:
            is_taken = jnp.any((heads == 0) & (nodes > 0) & (nodes < word))
            is_open &= (nodes > 0) | ~is_taken
        scores = jnp.where(is_open, values.take(routes.incoming, word), -jnp.inf)
        heads = jnp.where(nodes == word, _drawn(scores, uniform[0], loops), heads)

        def next_stop(dependent: Array) -> Array:
            head = values.take(heads, dependent)
            via = values.take(routes.incoming, head, 1) + values.take(routes.outgoing, dependent, 1)
            direct = values.take(values.take(routes.direct, head), dependent)
            scores = jnp.where(nodes == 0, direct, jnp.where(nodes > word, via, -jnp.inf))
            return _drawn(scores, values.take(uniform, dependent), loops)

        def if_new(dependent: Array, stops: Array) -> Array:
            kept = partial(values.take, stops)
            stop = lax.cond(values.take(is_new, dependent), next_stop, kept, dependent)
            return loops.put(stops, dependent, stop)

        if in_kernel:
            return heads, by_steps(if_new, 1, word + 1, stops)
        drawn = jax.vmap(next_stop)(jnp.minimum(nodes, loops.most))
        return heads, jnp.where(is_new, drawn, stops)

    heads, _ = loops.over_words(restore, (0 * nodes, 0 * nodes))
    swap = jnp.where(nodes == 1, routes.last, jnp.where(nodes == routes.last, 1, nodes))
    return swap[heads[swap[: loops.most + 1]]]


def _ancestors(heads: Int[Array, " size"]) -> Int[Array, " size"]:
    """Where following the heads ends, at a node that is its own. Each pass doubles its jump."""

    def jump(_: int, ends: Array) -> Array:
        return ends.at[ends].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return lax.fori_loop(0, (len(heads) - 1).bit_length(), jump, heads)


def _drawn(scores: Float[Array, " size"], uniform: Float[Array, ""], loops: Loops) -> Array:
    """A position, in proportion to `exp(scores)`. Rounding never gives one of weight 0."""
    weights = jnp.exp(scores - numerics.finite_or_zero(numerics.largest(scores)))
    before = loops.running_sums(weights)
    is_reached = (weights > 0) & (before <= uniform * (before[-1] + weights[-1]))
    return jnp.where(is_reached, jnp.arange(len(scores), dtype=jnp.int32), 0).max()

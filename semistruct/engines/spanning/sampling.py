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

from semistruct.engines.primitive import choose
from semistruct.engines.spanning import matrix_tree_kernel, matrix_tree_products
from semistruct.engines.spanning.matrix_tree import Layout
from semistruct.engines.spanning.matrix_tree_passes import over_words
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
    single_root, words = layout.single_root, len(arcs) - 1

    def portable(arcs: Array, length: Array, uniforms: Array) -> Array:
        routes = matrix_tree_products.guarded(single_root, _routes, arcs, length)
        return jax.vmap(partial(_put_back, single_root, routes))(uniforms)

    def by_kernel(arcs: Array, lengths: Array, uniforms: Array) -> Array:
        graphs, _ = matrix_tree_products.for_kernel(single_root, arcs, lengths)
        return matrix_tree_kernel.sample(graphs, uniforms)

    # With a key for each word, padding changes no number.
    row = partial(jax.random.uniform, shape=(words + 1,), dtype=arcs.dtype)
    uniforms = jax.vmap(lambda key: jax.vmap(row)(jax.random.split(key, words)))(keys)
    given = lax.stop_gradient(arcs), layout.length, uniforms
    return choose(portable, by_kernel, lambda *a: a[2][:, 0].astype(jnp.int32), *given)


def _routes(done: Eliminated) -> _Routes:
    log, last = done.passes.numbers.log, jnp.int32(1) if done.last is None else done.last
    return _Routes(last, log(done.weights), *log(done.elimination.arcs))


def _put_back(
    single_root: bool,
    routes: _Routes,
    uniforms: Float[Array, "n nodes"],
) -> Int[Array, " nodes"]:
    """A returning word has a row of `uniforms`: one for its head, and one for each new arc."""
    words, nodes = len(uniforms), jnp.arange(len(routes.direct), dtype=jnp.int32)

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
        heads = jnp.where(nodes == word, _drawn(scores, uniform[0]), heads)

        def next_stop(dependent: Array) -> Array:
            head = values.take(heads, dependent)
            via = values.take(routes.incoming, head, 1) + values.take(routes.outgoing, dependent, 1)
            direct = values.take(values.take(routes.direct, head), dependent)
            scores = jnp.where(nodes == 0, direct, jnp.where(nodes > word, via, -jnp.inf))
            return _drawn(scores, values.take(uniform, dependent))

        drawn = jax.vmap(next_stop)(jnp.minimum(nodes, words))
        return heads, jnp.where(is_new, drawn, stops)

    heads, _ = over_words(restore, words, (0 * nodes, 0 * nodes))
    swap = jnp.where(nodes == 1, routes.last, jnp.where(nodes == routes.last, 1, nodes))
    return swap[heads[swap[: words + 1]]]


def _ancestors(heads: Int[Array, " size"]) -> Int[Array, " size"]:
    """Where following the heads ends, at a node that is its own. Each pass doubles its jump."""

    def jump(_: int, ends: Array) -> Array:
        return ends.at[ends].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return lax.fori_loop(0, (len(heads) - 1).bit_length(), jump, heads)


def _drawn(scores: Float[Array, " size"], uniform: Float[Array, ""]) -> Array:
    """A position, in proportion to `exp(scores)`. Rounding never gives one of weight 0."""
    weights = jnp.exp(scores - numerics.finite_or_zero(numerics.largest(scores)))
    before = values.shift(weights.cumsum(), 0)
    is_reached = (weights > 0) & (before <= uniform * (before[-1] + weights[-1]))
    return jnp.where(is_reached, jnp.arange(len(scores), dtype=jnp.int32), 0).max()

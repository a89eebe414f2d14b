"""Spanning trees without replacement in k n³, a word's head at a time (Stanojević, 2022).

Think of a walk that steps from each word to a head, at random by the arcs' weights, or to the one
that the word has drawn already. A word's head has a probability in proportion to its arc's weight,
times the chance that a walk from that head reaches the root before it meets the word.

The usual way to those chances updates an inverse Laplacian, which cancels on sharp scores. Here the
other words are eliminated, in log space and with no subtraction. One half of the words is
eliminated for all of the other half to share, and so on within each, which keeps a tree to n³.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from semistruct.engines.decoding.choosers import Confined, Interval, Shares, log_total
from semistruct.engines.decoding.distinct import distinct, uniforms
from semistruct.engines.decoding.requests import Distinct
from semistruct.engines.portable import tensors
from semistruct.engines.spanning import edmonds
from semistruct.semirings import numerics, values
from semistruct.semirings.log import Log


def distinct_trees(
    labelled: Float[Array, "nodes nodes labels"], single_root: bool, request: Distinct
) -> tuple[Int[Array, "k nodes 2"], Bool[Array, " k"]]:
    """Each node's head and label in each draw, or junk where it has none, and which draws exist."""
    labelled, size = lax.stop_gradient(labelled), len(labelled)
    # A sum of several of the lowest floats must not pass for a forbidden arc.
    arcs = edmonds.within_headroom(Log().sum(labelled, 2))
    # What the arcs into a word share would only cost precision. A single root's have their own.
    arcs = numerics.shifted(arcs, numerics.peak(arcs[int(single_root) :], 0), 0)
    roots = _root_scores(arcs) if single_root else None

    noise = uniforms(request, 2 * size, arcs.dtype)
    return distinct(partial(_tree, Confined(), arcs, labelled, roots), noise)


def _tree(
    chooser: Confined,
    arcs: Float[Array, "nodes nodes"],
    labelled: Float[Array, "nodes nodes labels"],
    roots: Float[Array, " nodes"] | None,
    cues: Interval,
) -> tuple[Int[Array, "nodes 2"], Shares]:
    """Each word chooses a head and a label. Before them, a single root chooses its dependent."""
    nodes, idle = jnp.arange(len(arcs), dtype=jnp.int32), jnp.zeros(1, arcs.dtype)
    top, of_root = chooser.choose([idle if roots is None else roots], values.index(cues, 0))
    if roots is not None:
        arcs = jnp.where((nodes == 0)[:, None] == (nodes == top), arcs, -jnp.inf)

    def choose(word: Array, escapes: Array) -> tuple[Array, Shares]:
        scores = values.take(arcs, word, 1) + escapes
        head, of_head = chooser.choose([scores], values.take(cues, 2 * word))
        scores = tensors.pick(labelled, {0: head, 1: word})
        _, of_label = chooser.choose([scores], values.take(cues, 2 * word + 1))
        return head, values.stack([of_head, of_label])

    landings = jnp.where(nodes[:, None] == nodes, 0, -jnp.inf).astype(arcs.dtype)
    _, of_words = _by_halves(choose, nodes[1:], jnp.concatenate([landings, arcs[:, 1:]], 1))
    first = values.stack([of_root, chooser.choose([idle], values.index(cues, 1))[1]])
    shares = values.concatenate([first, values.merge_axes(of_words)])
    return shares.taken.reshape(-1, 2), shares


def _by_halves(
    choose: Callable[[Array, Array], tuple[Array, Any]],
    words: Int[Array, " m"],
    landings: Float[Array, "1+m nodes+m"],
) -> tuple[Int[Array, " m"], Any]:
    """For each word in turn, the head and the note from `choose(word, log-chances of the root)`.

    A column of `landings` weighs where a walk first meets the root or one of `words`. The walks
    start at each node, and then one step on from each of `words`.
    """
    count, size = len(words), landings.shape[1] - len(words)
    if count == 1:
        return values.index(choose(words[0], landings[0, :size]), None)
    # An odd number is made up with node 0, which has no head to choose.
    half = -(-count // 2)
    landings = values.resize(landings, -jnp.inf, 1 + 2 * half, size + 2 * half)
    of_nodes, of_second = landings[:, :size], landings[:, size + half :]

    def of_half(heads: Array, here: tuple[Array, Array]) -> tuple[Array, Any]:
        is_second, own = here
        # The half to eliminate goes last. The first half steps to the heads that it has drawn.
        table = jnp.concatenate([of_nodes, of_second, of_nodes.at[:, heads].get(mode="clip")], 1)
        table = jnp.concatenate([table[:1], table[1 + half :], table[1 : 1 + half]])
        table = lax.scan(
            lambda table, row: (_without(table, row, size + row - 1), None),
            jnp.where(is_second, table, landings),
            jnp.arange(2 * half, half, -1, dtype=jnp.int32),
        )[0]
        found = _by_halves(choose, own, table[: 1 + half, : size + half])
        return found[0], found

    halves = values.resize(words, 0, 2 * half).reshape(2, half)
    _, found = lax.scan(of_half, halves[0], (jnp.arange(2) == 1, halves))
    return values.index(values.merge_axes(found), slice(count))


def _without(landings: Float[Array, "rows walks"], row: Int[Array, ""], step: Array) -> Array:
    """The walks that met the word in `row` go on to earlier rows, as the column `step` does."""
    exits = jnp.where(jnp.arange(len(landings)) < row, values.take(landings, step, 1), -jnp.inf)
    exits -= numerics.finite_or_zero(numerics.largest(exits))
    exits = numerics.computed_once(exits - numerics.finite_or_zero(log_total([exits])))
    return numerics.log_add(landings, exits[:, None] + values.take(landings, row))


def _root_scores(arcs: Float[Array, "nodes nodes"]) -> Float[Array, " nodes"]:
    """By word, the log-weight of the trees in which it alone has the root, less a constant.

    The trees under a word weigh as much as an endless walk among the words stays there. So all the
    words but one are eliminated, and then put back.
    """
    nodes = jnp.arange(len(arcs))
    is_arc = (nodes > 0)[:, None] & (nodes[:, None] != nodes)

    def remove(among: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        # The word with the best arc goes, so no pivot holds a finite mask that it could avoid.
        peaks = numerics.peak(among, 0)
        word = numerics.first_best(peaks)
        incoming = values.take(among, word, 1)
        outgoing = values.take(among, word) - numerics.finite_or_zero(log_total([incoming]))
        stays = (nodes != word) | (numerics.largest(peaks) == -jnp.inf)
        among = numerics.log_add(among, incoming[:, None] + outgoing)
        return jnp.where(is_arc & stays[:, None] & stays, among, -jnp.inf), (stays, outgoing)

    def restore(visits: Array, removed: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(removed[0], visits, log_total([visits + removed[1]])), None

    _, removed = lax.scan(remove, jnp.where(is_arc, arcs, -jnp.inf), length=len(arcs) - 2)
    return arcs[0] + lax.scan(restore, jnp.zeros_like(arcs[0]), removed, reverse=True)[0]

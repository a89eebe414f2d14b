"""A greedy parser that makes its surest attachment first, wherever in the sentence that is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float, Int

from semistruct.models.buckets import Batch
from semistruct.models.dependency import ParserNetwork
from semistruct.models.encoder import Encoder
from semistruct.models.neural import Network
from semistruct.models.recipes import EASY_FIRST_PARSING
from semistruct.models.side_tasks import SideTasks, TagHead
from semistruct.models.transition_parser import GreedyParser
from semistruct.transitions.easy_first import Pending, removed

_TREE_SIZE, _LABEL_SIZE, _HIDDEN = 80, 16, 96


class _Step(NamedTuple):
    head: Int[Array, ""]
    dependent: Int[Array, ""]
    label: Int[Array, ""]
    log_prob: Float[Array, ""]


class EasyFirstNetwork(ParserNetwork):
    """Each subtree has a vector. A pair is scored from its two, and from those on either side."""

    def __init__(
        self, encoder: Encoder, labels: int, tagger: TagHead, side: SideTasks, rngs: nnx.Rngs
    ) -> None:
        self.encoder, self.tagger, self.side = encoder, tagger, side
        self.narrow = nnx.Linear(encoder.size, _TREE_SIZE, rngs=rngs)
        self.root = nnx.Param(0.1 * rngs.params.normal((1, _TREE_SIZE)))
        self.pair = nnx.Linear(4 * _TREE_SIZE, _HIDDEN, rngs=rngs)
        self.sides = nnx.Linear(_HIDDEN, 2, rngs=rngs)
        self.labeller = nnx.Linear(_HIDDEN, 2 * labels, rngs=rngs)
        self.labels = nnx.Param(0.3 * rngs.params.normal((2, labels, _LABEL_SIZE)))
        self.join = nnx.Linear(_HIDDEN + _LABEL_SIZE, _TREE_SIZE, rngs=rngs)

    def _parse(self, words: Float[Array, "n size"], length: Array, gold: Array | None) -> _Step:
        """The steps. Given gold heads and labels, each is the best of those that are correct."""
        size, places = len(words), jnp.arange(len(words) + 1)

        def step(state: tuple[Pending, Array], _: None) -> tuple[tuple, _Step]:
            pending, trees = state
            around = jnp.pad(trees, [(1, 1), (0, 0)])
            hidden = nnx.relu(self.pair(jnp.hstack([around[i : i + size] for i in range(4)])))
            legal = pending.legal()
            wanted = legal if gold is None else pending.correct(gold[:, 0])
            # Once a sentence is done, all its actions score the same.
            scores = [
                jnp.where(m | ~legal.any(), self.sides(hidden), -jnp.inf) for m in (wanted, legal)
            ]
            pair, side = jnp.divmod(scores[0].argmax(), 2)
            head, dependent = (nodes[pair, side] for nodes in pending.arcs())
            chosen = jnp.sum(jnp.where(places[:-1, None] == pair, hidden, 0), 0)
            by_label = nnx.log_softmax(self.labeller(chosen).reshape(2, -1)[side])
            given = -1 if gold is None else gold[dependent, 1]
            label = jnp.where(given < 0, by_label.argmax(), given)
            log_prob = nnx.logsumexp(scores[0]) - nnx.logsumexp(scores[1])
            log_prob += jnp.where(given < 0, 0, by_label[label])

            gain = jnp.tanh(self.join(jnp.hstack([chosen, self.labels[...][side, label]]))) / 2
            trees += jnp.where(places[:, None] == pair + 1 - side, gain, 0)
            taken = _Step(head, jnp.where(legal.any(), dependent, 0), label, log_prob * legal.any())
            # The root stays, so that a sentence that is done stays done.
            place = jnp.maximum(pair + side, 1)
            return (pending.without(place), removed(trees, place, 0)), taken

        trees = jnp.where(places[:, None] <= length, jnp.vstack([self.root[...], words]), 0)
        start = Pending.initial(size, length), trees
        return lax.scan(jax.checkpoint(step, prevent_cse=False), start, length=size)[1]

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """Of taking some correct action at each step, with its label; and of the side tasks."""
        hidden = self.encoder(batch, noise)
        gold = jnp.stack([batch.targets["heads"], batch.targets["relations"]], -1)
        gold = jnp.pad(gold, [(0, 0), (1, 0), (0, 0)], constant_values=-1)
        steps = jax.vmap(self._parse)(self.narrow(hidden), jnp.asarray(batch.lengths), gold)
        return steps.log_prob.sum(1) + self.side_log_likelihood(hidden, batch)

    def best(self, batch: Batch) -> tuple[Int[Array, "batch n 2"], None]:
        """The greedy trees."""

        def parse(words: Array, length: Array) -> Array:
            steps, blank = self._parse(words, length, None), jnp.full((len(words) + 1, 2), -1)
            return blank.at[steps.dependent].set(jnp.stack([steps.head, steps.label], 1))[1:]

        words = self.narrow(self.encoder(batch, None))
        return jax.vmap(parse)(words, jnp.asarray(batch.lengths)), None


class EasyFirstParser(GreedyParser):
    """The model "easy-first"."""

    _recipe = EASY_FIRST_PARSING

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, labels = self._encoder(rngs), len(self._settings["relations"])
        return EasyFirstNetwork(encoder, labels, *self._side_tasks(encoder.size, rngs), rngs)

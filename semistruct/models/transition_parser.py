"""A greedy feed-forward parser, after Chen and Manning (2014).

It has no tags to read, so a word's vector comes from a window of words, and learns to tag too.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike, Float, Int

from semistruct.corpus import arcs
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError
from semistruct.models.base import Analysis, Fitting, warn
from semistruct.models.buckets import Batch
from semistruct.models.dependency import DependencyParser, ParserNetwork
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.neural import Network
from semistruct.models.recipes import Recipe
from semistruct.models.side_tasks import SideTasks, TagHead
from semistruct.transitions.state import State
from semistruct.transitions.systems import ArcEager, ArcStandard, System

SYSTEMS = {"arc-standard": ArcStandard(), "arc-eager": ArcEager()}
_WINDOW, _WORD_SIZE, _LABEL_SIZE = 5, 64, 16
_NODES, _CHILDREN = 18, 12


def _focus(system: System, state: State) -> tuple[Int[Array, " 18"], Int[Array, " 12"]]:
    """Three nodes of the stack, three of the buffer, and twelve dependents; then their labels."""
    nodes = [*map(state.stack, range(3)), *map(state.buffer, range(3))]
    for head in nodes[0], nodes[1 if isinstance(system, ArcStandard) else 3]:
        for child in state.left_child, state.right_child:
            nodes += [outer := child(head), child(head, 1), child(outer)]
    positions = jnp.stack(nodes)
    return positions, jnp.where(positions < 0, -1, state.labels[positions])[-_CHILDREN:]


class TransitionNetwork(ParserNetwork):
    """One hidden layer from the nodes in focus to the next action."""

    def __init__(
        self,
        encoder: Encoder,
        system: System,
        labels: int,
        tagger: TagHead,
        side: SideTasks,
        rngs: nnx.Rngs,
    ) -> None:
        self.encoder, self.system, hidden = encoder, system, encoder.config.hidden
        self.window = nnx.Linear(_WINDOW * encoder.size, hidden, rngs=rngs)
        self.narrow = nnx.Linear(hidden, _WORD_SIZE, rngs=rngs)
        self.tagger, self.side = tagger, side
        self.root_and_none = nnx.Param(0.1 * rngs.params.normal((2, _WORD_SIZE)))
        self.labels = nnx.Param(0.1 * rngs.params.normal((labels + 1, _LABEL_SIZE)))
        self.hidden = nnx.Linear(_NODES * _WORD_SIZE + _CHILDREN * _LABEL_SIZE, hidden, rngs=rngs)
        self.out = nnx.Linear(hidden, 2 + 2 * labels, rngs=rngs)

    def _words(self, batch: Batch, noise: nnx.Rngs | None) -> tuple[Array, Array]:
        """Each word in its window; and narrower, after the root and before a vector for no node."""
        rows, size, _ = batch.features.shape
        is_word = jnp.arange(size) < batch.lengths[:, None]
        words = jnp.where(is_word[..., None], self.encoder(batch, noise), 0)
        words = jnp.pad(words, [(0, 0), (_WINDOW // 2,) * 2, (0, 0)])
        windows = jnp.concatenate([words[:, i : i + size] for i in range(_WINDOW)], -1)
        context = nnx.relu(self.window(windows))
        root, none = jnp.broadcast_to(self.root_and_none[:, None, None], (2, rows, 1, _WORD_SIZE))
        return context, jnp.concatenate([root, self.narrow(context), none], 1)

    def _scores(self, nodes: Float[Array, "n+2 size"], state: State) -> Float[Array, "4 labels"]:
        positions, labels = _focus(self.system, state)
        inputs = jnp.concatenate([nodes[positions].ravel(), self.labels[...][labels].ravel()])
        scores = self.out(nnx.relu(self.hidden(inputs)))
        by_label = scores[2:].reshape(2, -1)
        unlabelled = jnp.full_like(by_label, -jnp.inf).at[:, 0].set(scores[:2])
        return jnp.concatenate([unlabelled, by_label])

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """Of the oracle's actions among the legal ones, and of the tags."""

        def of_step(nodes: Array, state: State, action: Array) -> Array:
            move, label = action
            is_open = self.system.legal(state) | (move < 0)
            scores = jnp.where(is_open[:, None], self._scores(nodes, state), -jnp.inf)
            # A relation that is not known is summed over.
            is_gold = (jnp.arange(scores.shape[1]) == label) | (label < 0)
            gold = nnx.logsumexp(scores[move], where=is_gold)
            return jnp.where(move < 0, 0, gold - nnx.logsumexp(scores))

        def of_sentence(nodes: Array, heads: ArrayLike, labels: ArrayLike) -> Array:
            actions = self.system.oracle(heads, labels)
            return jax.vmap(of_step, (None, 0, 0))(
                nodes, self.system.run(actions)[1], actions
            ).sum()

        context, nodes = self._words(batch, noise)
        parsing = jax.vmap(of_sentence)(nodes, batch.targets["heads"], batch.targets["relations"])
        return parsing + self.side_log_likelihood(context, batch)

    def best(self, batch: Batch) -> tuple[Int[Array, "batch n 2"], None]:
        """The greedy trees."""

        def parse(nodes: Array, length: Array) -> Array:
            last = self.system.decode(
                lambda state: self._scores(nodes, state), len(nodes) - 2, length
            )
            return jnp.stack([last.heads[1:], last.labels[1:]], -1)

        return jax.vmap(parse)(self._words(batch, None)[1], jnp.asarray(batch.lengths)), None


class GreedyParser(DependencyParser):
    """A model that learns from the steps to whole, projective trees with one root."""

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        whole, partial = ([s for s in sentences if (None in s.heads) == side] for side in (0, 1))
        advice = "a greedy parser cannot sum over heads, as a graph-based one does"
        if not whole:
            raise FileError(partial[0].path, None, f"no sentence has all its heads, and {advice}")
        warn(f"are left out, as they lack some heads: {advice}", partial, len(sentences))
        super()._fit(whole, fitting)

    def _reachable(self, sentences: Sequence[Sentence]) -> list[list[int]]:
        forests = [sentence for sentence in sentences if sentence.heads.count(0) > 1]
        warn("have several roots, which are moved under the first", forests, len(sentences))
        return super()._reachable(
            [s.annotated("head", arcs.with_one_root(s.heads)) for s in sentences]
        )

    def _analyse(self, sentences: list[Sentence], k: int) -> list[list[Analysis]]:
        raise ValueError(
            "a greedy parser has one analysis and no confidences; train a graph-based one"
        )


class TransitionParser(GreedyParser):
    """The model "arc-standard" or "arc-eager"."""

    _longest = 2048
    _recipe = Recipe(
        EncoderConfig(embedding=64, hidden=256, layers=0, dropout=0.15, filters=64),
        learning_rate=3e-3,
        updates=3000,
        epochs=(5, 30),
        lengths=(1, 500),
    )

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, system = self._encoder(rngs), SYSTEMS[self._settings["model"]]
        others = self._side_tasks(encoder.config.hidden, rngs)
        return TransitionNetwork(encoder, system, len(self._settings["relations"]), *others, rngs)

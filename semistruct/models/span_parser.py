"""A constituency parser that scores labelled spans under a tree CRF."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.transforms import ADDED, binarise, simplify
from semistruct.corpus.tree import Tree
from semistruct.models.base import Fitting, Settings
from semistruct.models.buckets import Batch
from semistruct.models.encoder import Encoder
from semistruct.models.lexicon import Lexicon
from semistruct.models.neural import Network, NeuralModel, Output
from semistruct.models.recipes import SPAN_PARSING
from semistruct.models.side_tasks import TagHead, numbered
from semistruct.models.tree_parser import NO_TAG, TreeParser, as_in_treebank, gold_trees, wrapper_of
from semistruct.nn.trees import SpanCRF


class SpanNetwork(Network):
    """An encoder under a CRF over binary trees, and a tagger."""

    def __init__(self, encoder: Encoder, layer: SpanCRF, tagger: TagHead) -> None:
        self.encoder, self.layer, self.tagger = encoder, layer, tagger

    def __call__(self, batch: Batch) -> Output:
        """See `Network.__call__`."""
        hidden = self.encoder(batch, None)
        return Output(self.layer(hidden, lengths=batch.lengths), self.tagger(hidden))

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """See `Trainable.log_likelihood`."""
        hidden = self.encoder(batch, noise)
        parsing = self.layer.log_prob(hidden, batch.targets["labels"], lengths=batch.lengths)
        return parsing + self.tagger.log_likelihood(hidden, batch)


def _chains(tree: Tree) -> dict[tuple[int, int], str]:
    """For each span of the binarised tree, its labels from the inside out, with spaces between."""
    chains: dict[tuple[int, int], list[str]] = {(i, i): [] for i in range(len(tree.leaves()))}
    for node, first, last in binarise(tree, horizontal=0).spans():
        chain = chains.setdefault((first, last), [])
        if not (node.is_preterminal or node.label.startswith(ADDED)):
            chain.append(node.label)
    del chain[-1:]  # The last span is the wrapper's.
    return {span: " ".join(chain) for span, chain in chains.items()}


def _assemble(
    sentence: Sentence, tags: Sequence[str], phrases: dict[tuple[int, int], list[str]]
) -> list[Tree | str]:
    """The largest trees that nested spans make. Each span has its labels, innermost first."""
    starts = defaultdict(list)
    for first, last in sorted(phrases, reverse=True):
        starts[last].append(first)
    built: list[tuple[int, Tree]] = []
    for last, (form, tag) in enumerate(zip(sentence.forms, tags, strict=True)):
        built.append((last, Tree(tag, [form])))
        for first in starts[last]:
            for label in phrases[first, last]:
                cut = next(i for i, (start, _) in enumerate(built) if start >= first)
                built[cut:] = [(first, Tree(label, [tree for _, tree in built[cut:]]))]
    return [tree for _, tree in built]


class SpanParser(TreeParser, NeuralModel):
    """A span's label is a chain of phrase labels. The spans that binarisation adds have none."""

    _longest = 512
    _recipe = SPAN_PARSING

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        chains = (_chains(simplify(tree)).values() for tree in gold_trees(sentences))
        own = {"labels": sorted(set().union(*chains)), "wrapper": wrapper_of(sentences)}
        return cls(cls._shared_settings(sentences) | own | settings, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, settings = self._encoder(rngs), self._settings
        size = encoder.config.hidden
        layer = SpanCRF(encoder.size, len(settings["labels"]), hidden_features=size, rngs=rngs)
        return SpanNetwork(encoder, layer, TagHead(encoder.size, len(settings["tags"]), rngs))

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        gold_trees(fitting.dev)
        super()._fit(sentences, fitting)

    def _features(
        self, sentence: Sentence, lexicon: Lexicon | None = None
    ) -> Int[np.ndarray, "n features"]:
        return super()._features(as_in_treebank(sentence), lexicon)

    def _text(self, sentence: Sentence) -> tuple[str, ...]:
        forms = as_in_treebank(sentence).forms
        return tuple(own.replace("-LRB-", "(").replace("-RRB-", ")") for own in forms)

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        def targets(sentence: Sentence, tree: Tree) -> dict[str, np.ndarray]:
            chains, labels = _chains(simplify(tree)), np.full((len(sentence),) * 2, -1, np.int32)
            labels[*np.transpose([*chains])] = numbered(
                self._settings["labels"], [*chains.values()]
            )
            return {"labels": labels, "tags": numbered(self._settings["tags"], sentence.tags)}

        return list(map(targets, sentences, gold_trees(sentences)))

    def _phrases(self, structure: np.ndarray) -> dict[tuple[int, int], list[str]]:
        spans = np.argwhere(structure >= 0).tolist()
        return {(i, j): self._settings["labels"][structure[i, j]].split() for i, j in spans}

    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: Any) -> Sentence:
        names = [(self._settings["tags"] or [NO_TAG])[tag] for tag in tags[: len(sentence)]]
        return self._with_tree(sentence, _assemble(sentence, names, self._phrases(structure)))

    def _confidences(self, sentence: Sentence, structure: np.ndarray, found: np.ndarray) -> list:
        phrases = self._phrases(structure).items()
        return [(label, *span, float(found[span])) for span, chain in phrases for label in chain]

"""Constituency parsers: a span CRF, a treebank PCFG, and a neural PCFG induced from words."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, Int

from semistruct.corpus.sentence import Sentence, leaf_tags
from semistruct.corpus.text import FileError
from semistruct.corpus.transforms import ADDED, binarise, simplify
from semistruct.corpus.tree import WRAPPERS, Tree, escape
from semistruct.grammar.grammar import Grammar
from semistruct.grammar.parse import fits_in_memory
from semistruct.grammar.unknown_words import terminal_for
from semistruct.metrics.scores import bracket_f1
from semistruct.models.base import Analysis, Fitting, Model, Settings
from semistruct.models.buckets import Batch
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.neural import Network, NeuralModel, Output, Recipe, TagHead, numbered
from semistruct.nn.grammars import NeuralPCFG
from semistruct.nn.trees import SpanCRF

# The tag of a word in a sentence that was not parsed.
_NO_TAG = "XX"


def _gold_trees(sentences: Sequence[Sentence]) -> list[Tree]:
    for sentence in sentences:
        if sentence.tree is None:
            raise FileError(sentence.path, sentence.line, "this model needs trees in Penn brackets")
    return [sentence.tree for sentence in sentences if sentence.tree]


def _wrapper(sentences: Sequence[Sentence]) -> str | None:
    """The label of the bracket that most of the trees are wrapped in, if they are."""
    roots = Counter(t.label if t.label in WRAPPERS else None for t in _gold_trees(sentences))
    return roots.most_common(1)[0][0]


def _as_in_treebank(sentence: Sentence) -> Sentence:
    return sentence.annotated("form", list(map(escape, sentence.forms)))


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


class TreeParser(Model):
    """A model that gives trees, wrapped as its "wrapper" says."""

    _adds = "tree"

    def _with_tree(self, sentence: Sentence, roots: Sequence[Tree | str]) -> Sentence:
        wrapper, only = self._settings["wrapper"], roots[0]
        is_bare = wrapper is None and len(roots) == 1
        tree = Tree("TOP" if wrapper is None else wrapper, roots)
        tree = only if is_bare and isinstance(only, Tree) else tree
        return replace(sentence.annotated("tag", leaf_tags(tree)), tree=tree)

    def _unanalysed(self, sentence: Sentence) -> Sentence:
        words = [Tree(_NO_TAG, [form]) for form in sentence.forms]
        return self._with_tree(sentence, words) if words else sentence

    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        return "F1", bracket_f1(_gold_trees(gold), [s.tree for s in self.predict(gold)]).f1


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


class SpanParser(TreeParser, NeuralModel):
    """A span's label is a chain of phrase labels. The spans that binarisation adds have none."""

    _longest = 512
    _recipe = Recipe(
        EncoderConfig(hidden=128, dropout=0.2), 3e-3, updates=5000, epochs=(4, 40), lengths=(1, 150)
    )

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        chains = (_chains(simplify(tree)).values() for tree in _gold_trees(sentences))
        own = {"labels": sorted(set().union(*chains)), "wrapper": _wrapper(sentences)}
        return cls(cls._shared_settings(sentences) | own | settings, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        encoder, settings = self._encoder(rngs), self._settings
        size = encoder.config.hidden
        layer = SpanCRF(encoder.size, len(settings["labels"]), hidden_features=size, rngs=rngs)
        return SpanNetwork(encoder, layer, TagHead(encoder.size, len(settings["tags"]), rngs))

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        _gold_trees(fitting.dev)
        super()._fit(sentences, fitting)

    def _features(self, sentence: Sentence) -> Int[np.ndarray, "n features"]:
        return super()._features(_as_in_treebank(sentence))

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        def targets(sentence: Sentence, tree: Tree) -> dict[str, np.ndarray]:
            chains, labels = _chains(simplify(tree)), np.full((len(sentence),) * 2, -1, np.int32)
            labels[*np.transpose([*chains])] = numbered(
                self._settings["labels"], [*chains.values()]
            )
            return {"labels": labels, "tags": numbered(self._settings["tags"], sentence.tags)}

        return list(map(targets, sentences, _gold_trees(sentences)))

    def _phrases(self, structure: np.ndarray) -> dict[tuple[int, int], list[str]]:
        spans = np.argwhere(structure >= 0).tolist()
        return {(i, j): self._settings["labels"][structure[i, j]].split() for i, j in spans}

    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: Any) -> Sentence:
        names = [(self._settings["tags"] or [_NO_TAG])[tag] for tag in tags[: len(sentence)]]
        return self._with_tree(sentence, _assemble(sentence, names, self._phrases(structure)))

    def _confidences(self, sentence: Sentence, structure: np.ndarray, found: np.ndarray) -> list:
        phrases = self._phrases(structure).items()
        return [(label, *span, float(found[span])) for span, chain in phrases for label in chain]


class GrammarNetwork(Network):
    """A neural PCFG over lower-case words."""

    def __init__(self, layer: NeuralPCFG) -> None:
        self.layer = layer

    def __call__(self, batch: Batch) -> Output:
        """See `Network.__call__`."""
        return Output(self.layer(batch.features[..., 0], lengths=batch.lengths))

    def log_likelihood(self, batch: Batch, noise: nnx.Rngs | None = None) -> Float[Array, " batch"]:
        """The log-probability of each sentence, summed over its parses."""
        return self(batch).dist.log_partition()


class InducedParser(SpanParser):
    """It learns from the words alone, and calls its symbols N0, N1, ... and T0, T1, ..."""

    _longest = 256
    _recipe = Recipe(
        EncoderConfig(hidden=128),
        2e-3,
        4000,
        epochs=(3, 60),
        lengths=(2, 24),
        batch_words=192,
        shapes=2,
    )

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        shared = cls._shared_settings(list(map(_as_in_treebank, sentences)))
        own = {"labels": _names("N", 20), "tags": _names("T", 40), "wrapper": None}
        return cls(shared | own | settings, seed)

    def _build(self, rngs: nnx.Rngs) -> Network:
        symbols = (len(self._settings[name]) for name in ("labels", "tags"))
        size, words = self._settings["encoder"]["hidden"], self._vocabulary.word_types
        return GrammarNetwork(NeuralPCFG(words, *symbols, hidden_features=size, rngs=rngs))

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        NeuralModel._fit(self, sentences, fitting)

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        return [{}] * len(sentences)

    def _phrases(self, structure: np.ndarray) -> dict[tuple[int, int], list[str]]:
        return super()._phrases(np.where(np.eye(len(structure), dtype=bool), -1, structure))

    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: Any) -> Sentence:
        if len(sentence) == 1:
            return self._unanalysed(sentence)
        preterminals = np.diagonal(structure) - len(self._settings["labels"])
        return super()._annotated(sentence, structure, preterminals)

    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        shortest, longest = self._recipe.lengths
        usable = [sentence for sentence in gold if shortest <= len(sentence) <= longest]
        total = sum(self._run("log_likelihood", usable))
        return "perplexity", float(jnp.exp(-total / max(sum(map(len, usable)), 1)))

    def _dev_score(self, dev: Sequence[Sentence]) -> float:
        return -self._score(dev)[1]


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(count)]


class TreebankParser(TreeParser):
    """The treebank's own PCFG, with parent annotation and unknown-word classes."""

    def __init__(self, settings: Settings, seed: int = 0) -> None:
        super().__init__(settings)
        self._grammar, self._network = Grammar.from_string(settings["grammar"]), nnx.Dict()
        self._longest = max(
            n for n in range(8, 257, 8) if n == 8 or fits_in_memory(self._grammar._rules, n)
        )

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        trees = _gold_trees(sentences)
        grammar = Grammar.from_trees(
            trees, parent_annotation=True, horizontal=1, rare=1, clean=True
        )
        return cls(settings | {"wrapper": _wrapper(sentences), "grammar": str(grammar)})

    def _parse(self, sentence: Sentence) -> Any:
        """The distribution over trees, or None if the grammar cannot take some word."""
        words = _as_in_treebank(sentence).forms
        is_known = all(terminal_for(word, self._grammar._rules.lexicon) for word in words)
        return self._grammar.parse(words) if is_known else None

    def _predict(self, sentences: list[Sentence]) -> list[Sentence]:
        trees = ((parse := self._parse(sentence)) and parse.argmax() for sentence in sentences)
        return [
            self._with_tree(sentence, tree.children) if tree else self._unanalysed(sentence)
            for sentence, tree in zip(sentences, trees, strict=True)
        ]

    def _analyse(self, sentences: list[Sentence], k: int) -> list[list[Analysis]]:
        labels = self._grammar.labels

        def analyses(sentence: Sentence) -> list[Analysis]:
            if (parse := self._parse(sentence)) is None:
                return []
            marginals, (trees, scores) = np.asarray(parse.marginals()).clip(0, 1), parse.top_k(k)
            probabilities = np.exp(np.minimum(scores - parse.log_partition(), 0)).tolist()
            return [
                Analysis(
                    self._with_tree(sentence, tree.children),
                    probability,
                    [
                        (node.label, i, j, float(marginals[i, j, labels.index(node.label)]))
                        for node, i, j in tree.spans()[:-1]
                        if not node.is_preterminal
                    ],
                )
                for tree, probability in zip(trees, probabilities, strict=True)
                if tree
            ]

        return list(map(analyses, sentences))

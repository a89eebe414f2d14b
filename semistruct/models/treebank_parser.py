"""A constituency parser that uses the treebank's own PCFG."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from flax import nnx

from semistruct.corpus.sentence import Sentence
from semistruct.grammar.grammar import Grammar
from semistruct.grammar.limits import fits_in_memory
from semistruct.models.base import Analysis, Settings
from semistruct.models.tree_parser import TreeParser, as_in_treebank, gold_trees, wrapper_of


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
        trees = gold_trees(sentences)
        grammar = Grammar.from_trees(
            trees, parent_annotation=True, horizontal=1, rare=1, clean=True
        )
        return cls(settings | {"wrapper": wrapper_of(sentences), "grammar": str(grammar)})

    def _parse(self, sentence: Sentence) -> Any:
        """The distribution over trees, or None if the grammar cannot take some word."""
        words = as_in_treebank(sentence).forms
        is_known = all(map(self._grammar._rules.terminal, words))
        return self._grammar.parse(words) if is_known else None

    def _predict(self, sentences: list[Sentence]) -> list[Sentence | None]:
        trees = ((parse := self._parse(sentence)) and parse.argmax() for sentence in sentences)
        return [
            self._with_tree(sentence, tree.children) if tree else None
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

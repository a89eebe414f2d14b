"""What the graph-based and the transition-based dependency parsers share."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from semistruct.corpus import arcs
from semistruct.corpus.sentence import Sentence, require
from semistruct.metrics.scores import attachment_scores
from semistruct.models.base import Fitting, Settings, warn
from semistruct.models.neural import NeuralModel, numbered

# The relation of an arc that has none.
_NONE = "_"


class DependencyParser(NeuralModel):
    """A model whose structures are `[n, 2]`: each word's head and relation."""

    _adds, _longest = "head", 512

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        require(sentences, "head", "HEAD")
        for sentence in sentences:
            arcs.check_tree(sentence)
        own = {
            "relations": sorted({word.relation or _NONE for s in sentences for word in s.words}),
            "single_root": all(sentence.heads.count(0) == 1 for sentence in sentences),
        }
        return cls(cls._shared_settings(sentences) | own | settings, seed)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        require(fitting.dev, "head", "HEAD")
        super()._fit(sentences, fitting)

    def _reachable(self, sentences: Sequence[Sentence]) -> list[list[int]]:
        """The gold heads, changed where the model could not produce them."""
        projective = [arcs.projectivised(sentence.heads) for sentence in sentences]
        crossing = [s for s, heads in zip(sentences, projective, strict=True) if heads != s.heads]
        if self._settings["model"] == "non-projective":
            warn("are non-projective, and are learnt as they are", crossing, len(sentences))
            return [sentence.heads for sentence in sentences]
        warn("are non-projective, so their crossing arcs are lifted", crossing, len(sentences))
        return projective

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        return [
            {
                "heads": np.array(heads, np.int32),
                "relations": numbered(
                    self._settings["relations"], [w.relation or _NONE for w in s.words]
                ),
                "tags": numbered(self._settings["tags"], s.tags),
            }
            for s, heads in zip(sentences, self._reachable(sentences), strict=True)
        ]

    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: Any) -> Sentence:
        heads, numbers = structure[: len(sentence)].T.tolist()
        names = (self._settings["relations"][number] for number in numbers)
        relations = [None if name == _NONE else name for name in names]
        return sentence.annotated("head", heads).annotated("relation", relations)

    def _unanalysed(self, sentence: Sentence) -> Sentence:
        nothing = [None] * len(sentence)
        return sentence.annotated("head", nothing).annotated("relation", nothing)

    def _score(self, gold: Sequence[Sentence]) -> tuple[str, float]:
        name = "uas" if self._settings["relations"] == [_NONE] else "las"
        return name.upper(), attachment_scores(gold, self.predict(gold))[name]

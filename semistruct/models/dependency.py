"""What the graph-based and the transition-based dependency parsers share."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Array, Float

from semistruct.corpus import arcs
from semistruct.corpus.sentence import Sentence, require_some
from semistruct.metrics.scores import attachment_scores
from semistruct.models.base import Fitting, Settings, warn, warn_of_gaps
from semistruct.models.buckets import Batch
from semistruct.models.neural import Network, NeuralModel
from semistruct.models.side_tasks import SideTasks, TagHead, numbered

# The relation of an arc that has none.
_NONE = "_"
# The models whose arcs may cross.
CROSSING = "non-projective", "mean-field"


class ParserNetwork(Network):
    """A network that learns tags and side tasks beside its trees."""

    tagger: TagHead
    side: SideTasks

    def side_log_likelihood(self, hidden: Float[Array, "batch n size"], batch: Batch) -> Array:
        """Of all the annotation but the trees."""
        return self.tagger.log_likelihood(hidden, batch) + self.side.log_likelihood(hidden, batch)


class DependencyParser(NeuralModel):
    """A model whose structures are `[n, 2]`: each word's head and relation."""

    _adds, _longest = "head", 512
    _learns_too = ("morphology",)

    @classmethod
    def _for_corpus(cls, settings: Settings, sentences: Sequence[Sentence], seed: int) -> Self:
        require_some(sentences, "head", "HEAD")
        for sentence in sentences:
            arcs.check_tree(sentence)
        relations = {word.relation for s in sentences for word in s.words if word.relation}
        own = {
            "relations": sorted(relations) or [_NONE],
            "single_root": all(sentence.heads.count(0) <= 1 for sentence in sentences),
        }
        return cls(cls._shared_settings(sentences) | own | settings, seed)

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        require_some(fitting.dev, "head", "HEAD")
        super()._fit(sentences, fitting)

    def _reachable(self, sentences: Sequence[Sentence]) -> list[list[Any]]:
        """The gold heads, changed where the model could not produce them."""
        projective = [
            (arcs.completable if None in s.heads else arcs.projectivised)(s.heads)
            for s in sentences
        ]
        crossing = [s for s, heads in zip(sentences, projective, strict=True) if heads != s.heads]
        if self._settings["model"] in CROSSING:
            warn("are non-projective, and are learnt as they are", crossing, len(sentences))
            return [sentence.heads for sentence in sentences]
        for is_partial, fate in (False, "lifted"), (True, "summed over"):
            changed = [s for s in crossing if (None in s.heads) == is_partial]
            warn(f"are non-projective, so their crossing arcs are {fate}", changed, len(sentences))
        return projective

    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        """What is not known is -1."""
        names = self._settings["relations"]
        warn_of_gaps("HEAD", sentences, "head")
        if names != [_NONE]:
            attached = [
                s for s in sentences if any(w.head is not None and not w.relation for w in s.words)
            ]
            warn("have arcs with no relation, which is summed over", attached, len(sentences))
        return [
            {
                "heads": np.array([-1 if head is None else head for head in heads], np.int32),
                "relations": numbered(names, [word.relation or _NONE for word in s.words]),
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

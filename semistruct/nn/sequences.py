"""Layers for tags and for segments."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from flax import nnx

from semistruct.corpus.schemes import allowed_transitions
from semistruct.distributions.linear_chain import LinearChainCRF
from semistruct.distributions.semi_markov import SemiMarkovCRF
from semistruct.distributions.shared.model import forbid
from semistruct.nn.inputs import Hidden, Lengths, Mask, words_only


class _Transitions(nnx.Module):
    """Learnt scores for each move between labels, and for the first and last label."""

    def __init__(self, labels: int) -> None:
        self.transitions = nnx.Param(jnp.zeros((labels, labels)))
        self.start, self.end = nnx.Param(jnp.zeros(labels)), nnx.Param(jnp.zeros(labels))

    def _moves(self) -> dict[str, Any]:
        return {name: getattr(self, name)[...] for name in ("transitions", "start", "end")}


class ChainCRF(_Transitions):
    """A linear map to tag scores, under a chain CRF.

    Args:
        in_features: The size of a word vector.
        tags: Their number, or their names.
        scheme: Such as "BIO" or "IOBES", to forbid ill-formed sequences. It needs the names. A
            placeholder among them, such as `<pad>`, is then never chosen.
        rngs: For the initial weights.

    >>> import jax.numpy as jnp
    >>> from flax import nnx
    >>> from semistruct.nn import ChainCRF
    >>> crf = ChainCRF(8, ["O", "B-X", "I-X"], scheme="BIO", rngs=nnx.Rngs(0))
    >>> float(crf(jnp.ones((2, 8))).log_prob([0, 2]))
    -inf
    """

    def __init__(
        self,
        in_features: int,
        tags: int | Sequence[str],
        *,
        scheme: str | None = None,
        rngs: nnx.Rngs,
    ) -> None:
        self.names = tuple(tags) if isinstance(tags, Sequence) else None
        self.scheme, count = scheme, len(tags) if isinstance(tags, Sequence) else tags
        super().__init__(count)
        self.emit = nnx.Linear(in_features, count, rngs=rngs)
        self._moves()

    def __call__(
        self, hidden: Hidden, *, lengths: Lengths = None, mask: Mask = None
    ) -> LinearChainCRF:
        """The distribution over tags. `mask` keeps some positions, such as first subwords."""
        emissions = self.emit(words_only(hidden, self.emit.in_features, lengths, mask))
        return LinearChainCRF(emissions, **self._moves(), lengths=lengths, mask=mask)

    def _moves(self) -> dict[str, Any]:
        if self.scheme is None:
            return super()._moves()
        if self.names is None:
            raise ValueError("a scheme needs the tags' names, such as ['O', 'B-PER', 'I-PER']")
        allowed = allowed_transitions(self.names, self.scheme)._asdict()
        return {name: forbid(scores, allowed[name]) for name, scores in super()._moves().items()}


class SegmentCRF(_Transitions):
    """A semi-Markov CRF. A segment scores its words, its two ends and its length.

    Args:
        in_features: The size of a word vector.
        num_labels: The number of labels.
        max_length: The most words in a segment.
        rngs: For the initial weights.
    """

    def __init__(
        self, in_features: int, num_labels: int, max_length: int, *, rngs: nnx.Rngs
    ) -> None:
        super().__init__(num_labels)
        self.emit = nnx.Linear(in_features, 3 * num_labels, rngs=rngs)
        self.durations = nnx.Param(jnp.zeros((max_length, num_labels)))

    def __call__(self, hidden: Hidden, *, lengths: Lengths = None) -> SemiMarkovCRF:
        """The distribution over labelled segments."""
        scores = self.emit(words_only(hidden, self.emit.in_features, lengths))
        as_first, as_inner, as_last = jnp.split(scores, 3, -1)
        words = jnp.arange(scores.shape[-2])[:, None] + jnp.arange(self.durations.shape[0])
        inner, last = (jnp.take(part, words, -2, mode="clip") for part in (as_inner, as_last))
        segments = as_first[..., None, :] + inner.cumsum(-2) + last + self.durations[...]
        return SemiMarkovCRF(segments, **self._moves(), lengths=lengths)

"""A pretrained transformer as a layer, from words to a vector for each."""

from collections.abc import Sequence

import jax
from flax import nnx
from jaxtyping import Array, Float

from semistruct.corpus.text import FilePath
from semistruct.distributions.shared.padding import rounded_up
from semistruct.nn.pretrained import checkpoints
from semistruct.nn.pretrained.pieces import Pieces
from semistruct.nn.pretrained.transformer import Transformer

_LEAST_STEP = 16


class PretrainedEncoder(Transformer):
    """BERT, RoBERTa, XLM-R, DistilBERT or MiniLM. It needs the extra `encoders`, and no PyTorch.

    A word's vector is the mean of its pieces'. A word with no pieces is read as the unknown one,
    and a sentence that is too long in windows that overlap by half. All its weights are `Param`s.

    Args:
        name: A folder that `transformers` saved, or a model on the Hugging Face hub.
        revision: A branch, tag or commit on the hub.
        layers: Those whose outputs are averaged. 0 is the embeddings, and -1 the last layer.

    Attributes:
        size: That of a word's vector.
    """

    def __init__(
        self, name: FilePath, *, revision: str | None = None, layers: Sequence[int] = (-1,)
    ) -> None:
        found = checkpoints.read(name, revision, lambda _: layers)
        super().__init__(found.architecture, found.layers)
        self._set(found.weights)
        self._tokeniser, self.size = found.tokeniser, found.architecture.size

    def tokenise(self, sentences: Sequence[Sequence[str]], words: int | None = None) -> Pieces:
        """Lists of words as a pytree of arrays, for a call under `jit`. It has their `lengths`.

        They are padded to `words`, or else to the longest. Pieces are padded to one of a few sizes.
        """
        found = [*map(self._tokeniser, sentences)]
        longest = max((len(own.counts) for own in found), default=0)
        if words is not None and words < longest:
            raise ValueError(f"words must be at least {longest}, the longest sentence; got {words}")
        most = max([1, *(len(own.ids) for own in found)])
        # The two marks count towards the size.
        size, room = rounded_up(most + 2, 4, _LEAST_STEP) - 2, self.architecture.positions - 2
        size = min(size, room) if most <= room else size
        return Pieces.padded(found, len(found), size, longest if words is None else words)

    def __call__(
        self, sentences: Sequence[Sequence[str]] | Pieces, *, rngs: nnx.Rngs | None = None
    ) -> Float[Array, "batch n size"]:
        """The vectors of lists of words, or of what `tokenise` made of them, with 0 at padding.

        Given `rngs`, it has dropout.
        """
        pieces = sentences if isinstance(sentences, Pieces) else self.tokenise(sentences)
        return words_of(*nnx.split(self), pieces, None if rngs is None else rngs.dropout())


@jax.jit(static_argnums=0)
def words_of(graph: nnx.GraphDef, state: nnx.State, pieces: Pieces, key: Array | None) -> Array:
    """The vectors from a `Transformer` that has been split."""
    return nnx.merge(graph, state)._words(pieces, key)

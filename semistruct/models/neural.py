"""What the models that run a network over batches share."""

import hashlib
import json
import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from semistruct import __version__
from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FileError, FilePath
from semistruct.distributions.base import Distribution
from semistruct.distributions.shared.model import UNKNOWN
from semistruct.models import ensembles, pretrained, side_tasks, training
from semistruct.models.base import (
    Analysis,
    Fitting,
    Model,
    SentenceWarning,
    Settings,
    name_of,
    warn,
)
from semistruct.models.buckets import FEW_ANALYSES, Batch, Buckets, Example
from semistruct.models.checkpoints import Checkpoint
from semistruct.models.encoder import Encoder, EncoderConfig
from semistruct.models.features import Vocabulary, alphabet_of, known_values, lexicons_for
from semistruct.models.lexicon import Lexicon, tag_counts
from semistruct.models.recipes import Recipe
from semistruct.models.side_tasks import SideTasks, TagHead
from semistruct.models.storage import Fixed
from semistruct.models.variants import Variants
from semistruct.models.word_vectors import read_vectors

# A shape is worth compiling for this many words of training text.
_WORDS_A_SHAPE = 4500
_MOST_DEV_SENTENCES = 1100
_LEAST_COVERAGE = 0.5
# Of the arrays that finding the k best analyses of one batch needs.
MOST_BYTES = 4 * 2**30


class Output(NamedTuple):
    """A distribution over each sentence's structures, and any tags that go with all of them."""

    dist: Distribution
    tags: Int[Array, "batch n"] | None = None


class Network(training.Trainable):
    """A network from word features to structures."""

    # The targets that make up a structure, if it can sum over their gaps; and whether they have
    # any in training, since that takes a second pass.
    sums_over: tuple[str, ...] = ()
    has_gaps = False

    def __call__(self, batch: Batch) -> Output:
        """The distribution for a batch. A network that has none overrides `best`."""
        raise NotImplementedError

    def pooled(self, batch: Batch) -> Output:
        """The distribution that all its members give together."""
        return ensembles.mean_of(lambda member: member(batch), self, self.members)

    def best(self, batch: Batch) -> tuple[Array, Array | None]:
        """Each sentence's best structure, and its tags."""
        dist, tags = self.pooled(batch)
        return dist.argmax(), tags

    def ranked(self, batch: Batch, k: int) -> tuple[Array, Array, Array, Array | None]:
        """`[batch, k]` structures, their probabilities and confidences; then the tags."""
        dist, tags = self.pooled(batch)
        structures = dist.top_k(k)[0] if k > 1 else dist.argmax()[None]
        confidences = jax.vmap(partial(self.confidences, dist.marginals()))(structures)
        results = structures, jnp.exp(_log_probs(dist, structures)), confidences
        return *(result.swapaxes(0, 1) for result in results), tags  # type: ignore[return-value]

    def log_count(self, batch: Batch) -> Float[Array, " batch"]:
        """The log of each sentence's number of structures."""
        return self.pooled(batch).dist.log_count()

    def confidences(self, marginals: Array, structures: Array) -> Array:
        """The marginal of what each slot holds."""
        return jnp.take_along_axis(marginals, structures[..., None], -1)[..., 0]


def as_partial(targets: Int[ArrayLike, "*shape"]) -> Int[Array, "*shape"]:
    """Structures whose slots are open where the targets have -1."""
    return jnp.where(jnp.asarray(targets) < 0, UNKNOWN, targets)


def _log_probs(dist: Distribution, structures: Int[Array, "k ..."]) -> Float[Array, "k batch"]:
    """A few at a time, since scoring a structure may take an array as large as the marginals."""
    if (k := len(structures)) <= FEW_ANALYSES:
        return dist.log_prob(structures)
    blocks = structures[np.resize(np.arange(k), (-(-k // FEW_ANALYSES), FEW_ANALYSES))]
    return lax.collapse(lax.map(dist.log_prob, blocks), 0, 2)[:k]


class NeuralModel(Model):
    """A model whose settings have a "vocabulary" and an "encoder"."""

    _recipe: Recipe
    _network: Network
    # The side tasks that it learns, where the training data has them.
    _learns_too: tuple[str, ...] = ()

    def __init__(self, settings: Settings, seed: int = 0) -> None:
        super().__init__(settings)
        self._prepare(seed)

    def _prepare(self, seed: int) -> None:
        optional = map(self._settings.get, ("alphabet", "vectors", "lexicon"))
        self._vocabulary = Vocabulary(self._settings["vocabulary"], *optional)
        members = self._settings.get("members", 1)
        self._network = ensembles.built(partial(self._build, nnx.Rngs(seed)), members)
        self._network.members = members
        if "pretrained" in self._settings:
            self._reader = pretrained.Reader(self._settings["pretrained"])

    @classmethod
    def _shared_settings(
        cls, sentences: Sequence[Sentence], extras: bool = False, recipe: Recipe | None = None
    ) -> Settings:
        recipe = (recipe or cls._recipe).for_corpus(sentences)
        return {
            "encoder": asdict(recipe.encoder),
            "members": recipe.members,
            "tags": sorted({tag for s in sentences for tag in s.tags if tag is not None}),
            "vocabulary": known_values(sentences, extras, recipe.rarity > 0, recipe.lexicon),
            "lexicon": tag_counts(sentences) if recipe.lexicon else None,
            "alphabet": alphabet_of(sentences) if recipe.encoder.filters else None,
            "side_tasks": side_tasks.classes_in(sentences, cls._learns_too),
        }

    def _use(
        self, vectors: FilePath, encoding: str | None, sentences: Sequence[Sentence], seed: int
    ) -> None:
        if not hasattr(self._network, "encoder"):
            return super()._use(vectors, encoding, sentences, seed)
        forms = {form for sentence in sentences for form in sentence.forms}
        words, table = read_vectors(vectors, forms, encoding)
        self._settings["vectors"] = {"words": words, "size": table.shape[1]}
        self._rebuild(seed)
        self._network.encoder.vectors[...] = jnp.asarray(table)  # type: ignore[attr-defined]
        has_one = np.concatenate([self._features(s)[:, -1] > 0 for s in sentences])
        if has_one.mean() < _LEAST_COVERAGE:
            count = f"{has_one.sum():,} of the corpus's {len(has_one):,} words"
            message = f"{vectors} has vectors for only {count}; is it for this language?"
            warnings.warn(message, SentenceWarning, stacklevel=3)

    def _use_encoder(
        self, name: FilePath, is_tuned: bool, sentences: Sequence[Sentence], seed: int
    ) -> None:
        if not hasattr(self._network, "encoder"):
            return super()._use_encoder(name, is_tuned, sentences, seed)
        self._settings["pretrained"], weights = pretrained.fetched(name, is_tuned)
        recipe = self._recipe_for(sentences)
        self._settings |= {"encoder": asdict(recipe.encoder), "members": recipe.members}
        self._rebuild(seed)
        self._contexts.transformer._set(weights)

    def _rebuild(self, seed: int) -> None:
        """For new settings, keeping any word vectors."""
        vectors = getattr(self._network.encoder, "vectors", None)  # type: ignore[attr-defined]
        self._prepare(seed)
        if vectors is not None:
            self._network.encoder.vectors = vectors  # type: ignore[attr-defined]

    def _recipe_for(self, sentences: Sequence[Sentence]) -> Recipe:
        recipe, own = self._recipe.for_corpus(sentences), self._settings.get("pretrained")
        return recipe if own is None else recipe.over_transformer(own["is_tuned"])

    @property
    def _contexts(self) -> pretrained.Contexts:
        return self._network.encoder.contexts  # type: ignore[attr-defined]

    def _text(self, sentence: Sentence) -> pretrained.Words:
        """The words as a pretrained encoder should read them."""
        return tuple(sentence.forms)

    def _in_context(self, sentences: Sequence[Sentence]) -> list[Any]:
        """The `context` of each one's `Example`."""
        if "pretrained" not in self._settings:
            return [None] * len(sentences)
        return self._reader(self._contexts, [*map(self._text, sentences)])

    def _encode_once(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        """Find a frozen encoder's vectors for the training and the dev sentences."""
        if "pretrained" in self._settings and not self._contexts.is_tuned:
            texts = [
                *map(self._text, [*sentences, *(s for s in fitting.dev if len(s) <= self._longest)])
            ]
            found = self._reader(self._contexts, texts, fitting.report, fitting.folder)
            self._contexts.standardise(found[: len(sentences)])
            self._reader.known = dict(zip(texts, found, strict=True))

    @abstractmethod
    def _build(self, rngs: nnx.Rngs) -> Network:
        """The network that the settings describe."""

    @abstractmethod
    def _targets(self, sentences: Sequence[Sentence]) -> list[dict[str, np.ndarray]]:
        """What the network learns from each sentence."""

    @abstractmethod
    def _annotated(self, sentence: Sentence, structure: np.ndarray, tags: Any) -> Sentence:
        """The sentence with what the network found, which still has its padding."""

    def _confidences(self, sentence: Sentence, structure: np.ndarray, found: np.ndarray) -> list:
        return found[: len(sentence)].tolist()

    def _encoder(self, rngs: nnx.Rngs) -> Encoder:
        config = EncoderConfig(**self._settings["encoder"])
        return Encoder(self._vocabulary, config, rngs, self._settings.get("pretrained"))

    def _side_tasks(self, inputs: int, rngs: nnx.Rngs) -> tuple[TagHead, SideTasks]:
        """What learns the tags, and what learns any other annotation, from the encoder's output."""
        tagger = TagHead(inputs, len(self._settings["tags"]), rngs)
        return tagger, SideTasks(inputs, self._settings.get("side_tasks", {}), rngs)

    def _features(
        self, sentence: Sentence, lexicon: Lexicon | None = None
    ) -> Int[np.ndarray, "n features"]:
        return self._vocabulary.encode(sentence, lexicon)

    def _dev_score(self, dev: Sequence[Sentence]) -> float:
        return self._score(dev)[1]

    def _examples(self, sentences: Sequence[Sentence]) -> list[Example]:
        lexicons = lexicons_for(sentences, self._settings["lexicon"] is not None)
        others = partial(side_tasks.targets, self._settings["side_tasks"])
        rows = zip(sentences, lexicons, self._targets(sentences), strict=True)
        return [
            Example(self._features(s, lexicon), own | others(s), name_of(s))
            for s, lexicon, own in rows
        ]

    def _fit(self, sentences: Sequence[Sentence], fitting: Fitting) -> None:
        recipe = self._recipe_for(sentences)
        shortest, longest = recipe.lengths
        usable = [s for s in sentences if shortest <= len(s) <= longest]
        lengths = f"{shortest} to {longest:,} words"
        if not usable:
            raise FileError(sentences[0].path, None, f"training needs sentences of {lengths}")
        unusable = [s for s in sentences if not shortest <= len(s) <= longest]
        warn(f"are left out, as they do not have {lengths}", unusable, len(sentences))
        examples = self._examples(usable)
        self._encode_once(usable, fitting)
        examples = [
            e._replace(context=c) for e, c in zip(examples, self._in_context(usable), strict=True)
        ]
        self._network.has_gaps = any(
            example.targets[name].min() < 0
            for example in examples
            for name in self._network.sums_over
        )
        shapes = min(sum(map(len, usable)) // _WORDS_A_SHAPE + 1, recipe.shapes)
        buckets = Buckets.for_training(examples, recipe.batch_words, shapes)
        epochs = fitting.epochs or int(np.clip(recipe.updates // len(buckets), *recipe.epochs))
        dev = [sentence for sentence in fitting.dev if len(sentence) <= self._longest]
        dev = dev[:: len(dev) // _MOST_DEV_SENTENCES + 1]
        choices = [self._settings, epochs, fitting.seed, [s.forms for s in dev]]
        run = _digest(examples, choices, jax.tree.leaves(nnx.state(self._network, Fixed)))
        own = self._settings.get("pretrained")
        training.train(
            self._network,
            buckets,
            epochs=epochs,
            learning_rate=recipe.learning_rate,
            weight_decay=recipe.weight_decay,
            rate_shares=own and partial(pretrained.rates, own, recipe.learning_rate),
            vary=Variants(examples, recipe.rarity, recipe.grafts),
            seed=fitting.seed,
            dev_score=partial(self._dev_score, dev) if dev else None,
            report=fitting.report,
            checkpoint=None if fitting.folder is None else Checkpoint(fitting.folder, run),
        )
        if own:
            # Only the dev sentences are asked for again.
            known, texts = self._reader.known, map(self._text, fitting.dev)
            self._reader.known = {words: known[words].copy() for words in texts if words in known}

    def _predict(self, sentences: list[Sentence]) -> list[Sentence | None]:
        def annotated(sentence: Sentence, result: Any) -> Sentence | None:
            return self._annotated(sentence, *result) if np.any(result[0] >= 0) else None

        return self._run("best", sentences, annotated)

    def _analyse(self, sentences: list[Sentence], k: int) -> list[list[Analysis]]:
        def analyses(sentence: Sentence, result: Any) -> list[Analysis]:
            distinct: dict[Sentence, Analysis] = {}
            for structure, probability, found in zip(*result[:3], strict=True):
                if np.any(structure >= 0):
                    annotated = self._annotated(sentence, structure, result[3])
                    confidences = self._confidences(sentence, structure, found)
                    distinct.setdefault(
                        annotated, Analysis(annotated, float(probability), confidences)
                    )
            return list(distinct.values())

        return self._run("ranked", sentences, analyses, k)

    def _run(
        self,
        method: str,
        sentences: Sequence[Sentence],
        read: Callable[[Sentence, Any], Any],
        k: int | None = None,
    ) -> list[Any]:
        """What `read` makes of each sentence's row from a method of the network, which may take k.

        Rows are read batch by batch, so that only one batch's padded arrays are held.
        """
        network, results = nnx.split(self._network), list[Any]([None] * len(sentences))
        pairs = zip(sentences, self._in_context(sentences), strict=True)
        buckets = Buckets.for_prediction(
            [Example(self._features(s), context=own) for s, own in pairs], k or 1
        )
        for positions, batch in buckets.batches():
            options = () if k is None else (_worth_finding(k, network, batch),)
            if options and options[0] > 1:
                _check_memory(method, options, network, batch, sentences[positions[0]])
            leaves, structure = jax.tree.flatten(_apply(method, options, *network, batch))
            for position, *row in zip(positions, *jax.device_get(leaves), strict=False):
                results[position] = read(sentences[position], jax.tree.unflatten(structure, row))
        return results


def _worth_finding(k: int, network: tuple, batch: Batch) -> int:
    """`k`, or a power of two below it that covers all the structures that there are."""
    if k <= FEW_ANALYSES:
        return k
    log_count = max(float(_apply("log_count", (), *network, batch).max()), 0)
    # The margin is for rounding in the count.
    return min(k, 2 ** math.ceil(min(log_count / math.log(2) + 0.01, k.bit_length())))


def _check_memory(
    method: str, options: tuple, network: tuple, batch: Batch, first: Sentence
) -> None:
    """The compiler knows what a program will allocate, and the call after this reuses its work."""
    usage = _apply.lower(method, options, *network, batch).compile().memory_analysis()
    size = 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes
    if size > MOST_BYTES:
        raise ValueError(
            f"{options[0]:,} analyses of {name_of(first)} would take {size / 2**30:,.1f} GiB, "
            f"over the limit of {MOST_BYTES / 2**30:g}; ask for fewer"
        )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _apply(method: str, options: tuple, graph: Any, weights: Any, batch: Batch) -> Any:
    function: Callable[..., Any] = getattr(nnx.merge(graph, weights), method)
    return function(batch, *options)


def _digest(examples: Sequence[Example], settings: Any, fixed: Sequence[Array]) -> str:
    digest = hashlib.sha256(json.dumps([__version__, settings]).encode())
    for example in examples:
        for array in example.features, *example.targets.values():
            digest.update(array.tobytes())
    for table in fixed:
        digest.update(np.asarray(table).tobytes())
    return digest.hexdigest()

"""The models of each task, and training or loading one by name."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax
from flax import nnx

from semistruct.corpus.sentence import Sentence
from semistruct.corpus.text import FilePath
from semistruct.models import storage
from semistruct.models.base import Fitting, Model
from semistruct.models.easy_first_parser import EasyFirstParser
from semistruct.models.graph_parser import GraphParser
from semistruct.models.hmm_tagger import HmmTagger
from semistruct.models.induction import InducedParser
from semistruct.models.span_parser import SpanParser
from semistruct.models.tagger import Tagger
from semistruct.models.training import Progress
from semistruct.models.transition_parser import SYSTEMS, TransitionParser
from semistruct.models.treebank_parser import TreebankParser

_CLASSES: dict[str, dict[str, type[Model]]] = {
    "tagger": {"crf": Tagger, "memm": Tagger, "independent": Tagger, "hmm": HmmTagger},
    "dependency": {
        **dict.fromkeys(
            ["non-projective", "projective", "second-order", "mean-field"], GraphParser
        ),
        **dict.fromkeys(SYSTEMS, TransitionParser),
        "easy-first": EasyFirstParser,
    },
    "constituency": {"span-crf": SpanParser, "pcfg": TreebankParser, "neural-pcfg": InducedParser},
}

MODELS = {task: tuple(classes) for task, classes in _CLASSES.items()}
"""By task, the names of its models. The first is the default."""


def _class_of(task: str, model: str | None) -> tuple[type[Model], dict[str, str]]:
    if task not in MODELS:
        raise ValueError(f"task must be one of {', '.join(MODELS)}; got {task!r}")
    if (name := model or MODELS[task][0]) not in MODELS[task]:
        raise ValueError(f"the {task} models are {', '.join(MODELS[task])}; got {model!r}")
    return _CLASSES[task][name], {"task": task, "model": name}


def train(
    task: str,
    sentences: Iterable[Sentence],
    dev: Iterable[Sentence] = (),
    *,
    model: str | None = None,
    out: FilePath | None = None,
    vectors: FilePath | None = None,
    vectors_encoding: str | None = None,
    encoder: FilePath | None = None,
    fine_tune: bool = False,
    epochs: int | None = None,
    seed: int = 0,
    report: Callable[[Progress], None] | None = None,
) -> Model:
    """A model trained on all of JAX's devices.

    Args:
        task: "tagger", "dependency" or "constituency".
        sentences: What it learns from. Any that it changes or leaves out are counted in a warning.
            A tag, head or relation that is None is summed over.
        dev: Held-out sentences, to choose the best epoch.
        model: One of `MODELS[task]`.
        out: A new or empty folder to save it in. Until then the folder holds a checkpoint, from
            which the same call goes on if this one is stopped.
        vectors: A file of word vectors, packed or not: word2vec's text or binary format, GloVe's
            text, or fastText's `.vec`. The model keeps its first 200,000 words and those of the
            sentences, and needs it no more.
        vectors_encoding: The encoding of that file's words, such as "cp1251", if it is not UTF-8.
        encoder: A pretrained transformer, by its name on the Hugging Face hub or its folder. The
            model keeps a copy, and needs it no more.
        fine_tune: Whether to train that too. Otherwise its vectors are found once.
        epochs: By default, set by the size of the corpus.
        seed: It settles the initial weights, the order of batches and dropout.
        report: Called after each step.
    """
    kind, names = _class_of(task, model)
    examples, folder = _checked("sentences", sentences), None if out is None else Path(out)
    if not examples:
        raise ValueError("training needs at least one sentence")
    if epochs is not None and epochs < 1:
        raise ValueError(f"epochs must be at least 1; got {epochs}")
    if fine_tune and encoder is None:
        raise ValueError("there is nothing to fine-tune; name a pretrained encoder too")
    saves = folder is not None and jax.process_index() == 0
    if folder and saves:
        storage.check_free(folder)
    fitting = Fitting(_checked("dev", dev), epochs, seed, report or (lambda _: None), folder)
    trained = kind._for_corpus(names, examples, seed)
    if vectors is not None:
        trained._use(vectors, vectors_encoding, [*examples, *fitting.dev], seed)
    if encoder is not None:
        trained._use_encoder(encoder, fine_tune, examples, seed)
    trained._fit(examples, fitting)
    if folder and saves:
        trained.save(folder)
    return trained


def _checked(name: str, given: Iterable[Sentence]) -> Sequence[Sentence]:
    sentences = list(given)
    if not all(isinstance(sentence, Sentence) for sentence in sentences):
        raise ValueError(f"{name} must be Sentence objects, as from ss.corpus.read(path)")
    return [sentence for sentence in sentences if len(sentence)]


def load(folder: FilePath) -> Model:
    """A saved model. Raises `FileError` if the folder is damaged, or from a newer version."""
    with storage.described(Path(folder)) as description:
        kind, names = _class_of(description["task"], description.get("model"))
        del description["format_version"]
        sha256, built = description.pop("weights_sha256", None), []

        def build() -> nnx.Module:
            built.append(kind(description | names))
            return built[0]._network

        network = nnx.eval_shape(build)
    storage.load_weights(Path(folder), network, sha256)
    built[0]._network = network
    return built[0]

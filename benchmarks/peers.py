"""Other libraries, each asked for the same answers in semistruct's conventions.

A function here raises `ModuleNotFoundError` if its library is not installed.
"""

import importlib
import importlib.util
import sys
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.runners import Arrays, Runner, jax_runner, load_torch, torch_runner, with_gradient


def _supar() -> ModuleType:
    """`supar.structs`, without the package's own start-up, which needs `transformers`."""
    for name in "supar", "supar.utils":
        if name not in sys.modules:
            if (spec := importlib.util.find_spec(name)) is None:
                raise ModuleNotFoundError(name)
            sys.modules[name] = importlib.util.module_from_spec(spec)
    load_torch()
    return importlib.import_module("supar.structs")


def _torch_struct() -> ModuleType:
    load_torch()
    return importlib.import_module("torch_struct")


def dynamax_chain(arrays: Arrays) -> Runner:
    """The HMM filter, whose normaliser is log Z for unnormalised weights too."""
    from dynamax.hidden_markov_model import hmm_filter

    def log_partition(emissions: jax.Array, transitions: jax.Array) -> jax.Array:
        start, moves = jnp.ones(len(transitions)), jnp.exp(transitions)
        return jax.vmap(lambda row: hmm_filter(start, moves, row).marginal_loglik)(emissions)

    return jax_runner(with_gradient(log_partition, 2), arrays)


def dynamax_viterbi(arrays: Arrays) -> Runner:
    """The HMM's most likely states."""
    from dynamax.hidden_markov_model import hmm_posterior_mode

    def argmax(emissions: jax.Array, transitions: jax.Array) -> list[jax.Array]:
        start, moves = jnp.ones(len(transitions)), jnp.exp(transitions)
        return [jax.vmap(lambda row: hmm_posterior_mode(start, moves, row))(emissions)]

    return jax_runner(argmax, arrays)


def pytorch_crf_chain(arrays: Arrays, gradient: bool = True) -> Runner:
    """The layer's normaliser, or its decoder."""
    from torchcrf import CRF

    torch = load_torch()
    emissions, transitions = arrays
    layer = CRF(len(transitions)).requires_grad_(False)
    layer.start_transitions.zero_()
    layer.end_transitions.zero_()
    del layer.transitions
    mask = torch.ones(emissions.shape[1::-1], dtype=torch.bool)

    def run(emissions: Any, transitions: Any) -> Any:
        layer.transitions = transitions
        if gradient:
            return layer._compute_normalizer(emissions.transpose(0, 1), mask)
        with torch.no_grad():
            return torch.tensor(layer.decode(emissions.transpose(0, 1), mask))

    return torch_runner(run, arrays, gradient)


def supar_tree(arrays: Arrays) -> Runner:
    """It has no labels, so they are summed first, and its spans run between fenceposts."""
    import torch

    structs = _supar()

    def log_partition(spans: Any) -> Any:
        fenced = torch.nn.functional.pad(spans.logsumexp(-1), (1, 0, 0, 1))
        return structs.ConstituencyCRF(fenced).log_partition

    return torch_runner(log_partition, arrays)


def torch_struct_tree(arrays: Arrays) -> Runner:
    """The same conventions as ours."""
    library = _torch_struct()
    return torch_runner(lambda spans: library.TreeCRF(spans).partition, arrays)


def supar_dependency(
    arrays: Arrays, gradient: bool = True, kind: str = "DependencyCRF", labelled: bool = False
) -> Runner:
    """Its scores start `[dependent, head]`, and its heads with a slot for the root."""
    structure = getattr(_supar(), kind)

    def run(arcs: Any, *siblings: Any) -> Any:
        arcs = arcs.logsumexp(-1) if labelled else arcs
        dist = structure((arcs, *siblings) if siblings else arcs)
        return dist.log_partition if gradient else dist.argmax[:, 1:]

    runner = torch_runner(run, [np.swapaxes(array, 1, 2) for array in arrays], gradient)

    def transposed() -> list[Any]:
        value, *gradients = runner.call()
        return [value, *(marginals.transpose(1, 2) for marginals in gradients)]

    return replace(runner, call=transposed)


def supar_question(arrays: Arrays, question: str, is_tree: bool) -> Runner:
    """Entropy, KL, a sample or the five best, in its own layout. Trees have one label."""
    torch, structs = load_torch(), _supar()
    _mend_supar_sampling()
    if is_tree:
        kind, scores = structs.ConstituencyCRF, np.pad(arrays[0][..., 0], [(0, 0), (0, 1), (1, 0)])
    else:
        kind, scores = structs.DependencyCRF, arrays[0].swapaxes(1, 2)
    ask = {
        "entropy": lambda scores: kind(scores).entropy,
        "KL": lambda scores: kind(scores).kl(kind(scores / 2)),
        "sample": lambda scores: kind(scores).sample(),
        "top-5": lambda scores: torch.as_tensor(kind(scores).topk(5)),
    }[question]

    def run(scores: Any) -> Any:
        # It finds structures by differentiating.
        with torch.set_grad_enabled(question in ("sample", "top-5")):
            return ask(scores)

    runner = torch_runner(run, [scores], gradient=False)
    if question == "top-5":
        return replace(runner, reference=lambda: [kind(torch.tensor(scores)).kmax(5).detach().T])
    return replace(runner, reference=list) if question == "sample" else runner


def supar_second_derivative(arrays: Arrays, question: str, is_tree: bool) -> Runner:
    """The gradient of the entropy, or of the sum of the squared marginals, in our layout."""
    import torch

    structs = _supar()

    def run(scores: Any) -> Any:
        if is_tree:
            dist = structs.ConstituencyCRF(torch.nn.functional.pad(scores[..., 0], (1, 0, 0, 1)))
        else:
            dist = structs.DependencyCRF(scores.mT)
        return dist.entropy if question == "entropy" else dist.marginals.mT**2

    in_float64 = torch_runner(run, [array.astype(np.float64) for array in arrays])
    return replace(torch_runner(run, arrays), reference=in_float64.call)


def torch_struct_tree_marginals(arrays: Arrays) -> Runner:
    """The gradient of the sum of the squared marginals."""
    library = _torch_struct()
    return torch_runner(lambda spans: library.TreeCRF(spans).marginals ** 2, arrays)


def _mend_supar_sampling() -> None:
    """In 1.1.4, `sample` raises: it takes a tuple of saved tensors for the one tensor in it."""
    function = importlib.import_module("supar.structs.fn").SampledLogsumexp
    if not hasattr(function, "unmended"):
        function.unmended = function.backward

        def backward(context: Any, gradient: Any) -> Any:
            unpacked = SimpleNamespace(
                saved_tensors=context.saved_tensors[0],
                dim=context.dim,
                needs_input_grad=context.needs_input_grad,
            )
            return function.unmended(unpacked, gradient)

        function.backward = staticmethod(backward)


def supar_undirected(arrays: Arrays) -> Runner:
    """Trees under node 0, with each edge's score on both of its arcs."""
    structs = _supar()

    def log_partition(edges: Any) -> Any:
        upper = edges.triu(1)
        return structs.MatrixTree(upper + upper.mT, multiroot=True).log_partition

    return torch_runner(log_partition, arrays)


def dynamax_hmm(arrays: Arrays) -> Runner:
    """The HMM filter."""
    from dynamax.hidden_markov_model import hmm_filter

    def log_partition(emissions: jax.Array, transitions: jax.Array, initial: jax.Array) -> Any:
        start, moves = jnp.exp(initial), jnp.exp(transitions)
        return jax.vmap(lambda row: hmm_filter(start, moves, row).marginal_loglik)(emissions)

    return jax_runner(with_gradient(log_partition, 3), arrays)


def flash_semi_markov(arrays: Arrays) -> Runner:
    """Its scores are `[start, length, to, from]`, and it sums over a label before the first."""
    from flash_semicrf import SemiMarkov
    from flash_semicrf.semirings import LogSemiring

    def log_partition(segments: Any, transitions: Any) -> Any:
        moves = transitions.T.repeat(segments.shape[1], 1, 1)
        moves[0] = -np.log(len(transitions))
        edges = segments[..., None] + moves[:, None]
        scan = SemiMarkov(LogSemiring).logpartition
        return scan(edges, use_linear_scan=True, use_vectorized=True)[0][0]

    return torch_runner(log_partition, arrays)


def optax_ctc(arrays: Arrays, labels: np.ndarray) -> Runner:
    """It takes padding as masks."""
    import optax

    def log_partition(logits: jax.Array, labels: jax.Array, *masks: jax.Array) -> jax.Array:
        return -optax.ctc_loss(logits, masks[0], labels, masks[1])

    masks = [np.zeros(array.shape[:2], np.float32) for array in (arrays[0], labels)]
    answers = with_gradient(log_partition, 1)

    # In float32 its gradient is off by 1e-3 over 500 frames.
    def in_float64() -> list[np.ndarray]:
        with jax.enable_x64():
            return jax.device_get(jax.jit(answers)(arrays[0].astype(float), labels, *masks))

    return replace(jax_runner(answers, [*arrays, labels, *masks]), reference=in_float64)


def torch_ctc(arrays: Arrays, labels: np.ndarray) -> Runner:
    """A compiled kernel, which takes log-probabilities with the frames first."""
    torch = load_torch()
    targets = torch.tensor(labels)
    lengths = [torch.full(array.shape[:1], array.shape[1]) for array in (arrays[0], labels)]

    def log_partition(logits: Any) -> Any:
        frames = logits.log_softmax(-1).transpose(0, 1)
        return -torch.nn.functional.ctc_loss(frames, targets, *lengths, reduction="none")

    # In float32 its gradient is off by 5e-4.
    in_float64 = torch_runner(log_partition, [array.astype(float) for array in arrays])
    return replace(torch_runner(log_partition, arrays), reference=in_float64.call)


def torch_struct_pcfg(arrays: Arrays) -> Runner:
    """The same arrays as ours, in the opposite order."""
    library = _torch_struct()
    return torch_runner(lambda *scores: library.SentCFG(scores[::-1]).partition, arrays)

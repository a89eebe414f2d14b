"""One interface for timing JAX and PyTorch code on the same NumPy inputs."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, TypeAlias

import jax
import numpy as np

from benchmarks.lowered import Course, course

Arrays: TypeAlias = Sequence[np.ndarray]


@dataclass(frozen=True)
class Runner:
    """A computation that is ready to call, what it took to compile, and its peak bytes.

    `call` returns the answers: log Z and then its gradients, or the best structures. The peak
    counts working memory and results, but not inputs. `reference`, if given, is checked in place
    of `call`, on as many answers as it gives. `course` tells what it would do on an accelerator.
    """

    call: Callable[[], Sequence[Any]]
    compile_seconds: float | None
    peak_bytes: int
    reference: Callable[[], Sequence[Any]] | None = None
    course: Callable[[], Course] | None = None


def with_gradient(log_partition: Callable[..., jax.Array], count: int) -> Callable[..., Any]:
    """From a JAX function, one that also gives the gradients of its first `count` arguments."""

    def answers(*arrays: jax.Array) -> tuple[jax.Array, ...]:
        value, pull = jax.vjp(lambda *s: log_partition(*s, *arrays[count:]), *arrays[:count])
        return value, *pull(jax.numpy.ones_like(value))

    return answers


def jax_runner(function: Callable[..., Any], arrays: Arrays) -> Runner:
    """Trace and compile `function`, from cold but for any native kernel that the process has.

    Memory is XLA's own plan for its buffers.
    """
    on_device = jax.device_put(list(arrays))
    jax.clear_caches()
    started = time.perf_counter()
    compiled = jax.jit(function).lower(*on_device).compile()
    seconds = time.perf_counter() - started
    plan = compiled.memory_analysis()
    peak = plan.temp_size_in_bytes + plan.output_size_in_bytes if plan else 0
    lowered = partial(course, function, *on_device)
    return Runner(
        lambda: jax.block_until_ready(compiled(*on_device)), seconds, peak, course=lowered
    )


def load_torch() -> Any:
    """PyTorch, on the GPU if JAX is and it can be."""
    import torch

    torch.distributions.Distribution.set_default_validate_args(False)
    if jax.default_backend() == "gpu" and torch.cuda.is_available():
        torch.set_default_device("cuda")
    return torch


def torch_runner(function: Callable[..., Any], arrays: Arrays, gradient: bool = True) -> Runner:
    """Run `function` eagerly. Memory is the high-water mark of PyTorch's allocations."""
    torch = load_torch()
    tensors = [torch.tensor(np.ascontiguousarray(array), requires_grad=True) for array in arrays]

    def call() -> list[Any]:
        value = function(*tensors)
        gradients = torch.autograd.grad(value.sum(), tensors) if gradient else ()
        if value.is_cuda:
            torch.cuda.synchronize()
        return [value.detach(), *gradients]

    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return Runner(call, None, max(accumulate(changes)))


def check_agreement(name: str, ours: Runner, peer: Runner) -> None:
    """Raise unless two runners give the same answers, to the float32 rounding of long sums."""
    answers = (peer.reference or peer.call)()
    for mine, theirs in zip(
        (ours.reference or ours.call)(), answers, strict=peer.reference is None
    ):
        mine, theirs = (np.asarray(a.cpu() if hasattr(a, "cpu") else a) for a in (mine, theirs))
        tolerance = 0 if mine.dtype.kind == "i" else 2e-4
        np.testing.assert_allclose(
            mine, theirs, rtol=tolerance, atol=tolerance, equal_nan=False, err_msg=name
        )


def best_times(
    runners: dict[Any, Runner], rounds: int = 5, seconds: float = 0.3
) -> dict[Any, float]:
    """Each runner's fastest call. They take turns, so a busy spell on the machine hits them all."""
    best = dict.fromkeys(runners, np.inf)
    for _ in range(rounds):
        for name, runner in runners.items():
            deadline = time.perf_counter() + seconds
            while (started := time.perf_counter()) < deadline:
                runner.call()
                best[name] = min(best[name], time.perf_counter() - started)
    return best


def describe_machine() -> None:
    """Print the version and the device."""
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    start_jax()


def start_jax() -> None:
    """So that no compile time includes that."""
    jax.jit(lambda x: jax.lax.cumsum(x).sum())(np.ones(2)).block_until_ready()


def print_table(rows: Iterator[list[str]]) -> None:
    """As Markdown, a row at a time. The first is the header."""
    header = next(rows)
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()

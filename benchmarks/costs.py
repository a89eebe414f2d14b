"""What a question costs beside another, on several cores, in a new process and on a long input."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import semistruct as ss
from benchmarks import tasks
from benchmarks.runners import Runner, best_times, check_agreement, jax_runner, start_jax
from benchmarks.tasks import TASKS

_HEADER = ["Time of", "ms", "Over that of", "ms", "Ratio"]


def _row(name: str, ours: Runner, other_name: str, other: Runner, calls: int = 1) -> list[str]:
    first, second = best_times({0: ours, 1: other}).values()
    ratio = f"{first / second / calls:.2f}x"
    return [name, f"{1e3 * first:.1f}", other_name, f"{1e3 * second * calls:.1f}", ratio]


def costs() -> Iterator[list[str]]:
    """Other semirings and other derivatives, beside the nearest built-in one."""
    yield _HEADER
    grammar = tasks.normal([(4, 30), (4, 30, 90, 90), (4, 30, 60)])
    for name, task, batch, n, question, other in (
        ("Eisner in your own copy of `Max`", "Eisner", 32, 40, "own max", "max"),
        ("Eisner grad in your own copy of `Log`", "Eisner", 32, 40, "own log grad", "grad"),
        ("the gradient of Eisner's `max_score`", "Eisner", 32, 40, "max grad", "grad"),
        ("the gradient of the chain's entropy", "chain", 32, 128, "entropy grad", "grad"),
        ("PCFG entropy, N30 P60", "PCFG", 4, 30, "entropy", "grad"),
        ("one non-projective sample", "matrix-tree", 32, 40, "sample", "grad"),
    ):
        arrays = grammar if task == "PCFG" else TASKS[task].arrays(batch, n)
        pair = [tasks.runner(TASKS[task].build, q, batch, n, arrays) for q in (question, other)]
        if is_copy := question.startswith("own"):
            check_agreement(name, *pair)
        yield _row(
            f"{name}, B{batch} n{n}", pair[0], "the built-in" if is_copy else "its grad", pair[1]
        )
    large, small = (
        tasks.runner(ss.DependencyCRF, "grad", b, 128, TASKS["Eisner"].arrays(b, 128))
        for b in (64, 8)
    )
    yield _row("Eisner grad, B64 n128", large, "eight calls at B8", small, calls=8)


def cores() -> Iterator[list[str]]:
    """A batch that is sharded over two CPU devices, in a process that starts with them."""
    yield _HEADER
    yield from _in_new_process("sharded", JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")


def threads() -> Iterator[list[str]]:
    """Kernels on one core and on all of them, each in a process that may use no others."""
    yield ["Gradient", "One core, ms", f"{os.cpu_count()} cores, ms", "Speed-up"]
    alone, together = (_in_new_process("pinned", CORES=str(n)) for n in (1, os.cpu_count()))
    for (name, one), (_, every) in zip(alone, together, strict=True):
        yield [name, one, every, f"{float(one) / float(every):.2f}x"]


def compilation() -> Iterator[list[str]]:
    """Compiling the gradient, and one sentence at a time outside `jit`, each in a new process."""
    compiles = ["Gradient's compile, s", "At a second shape, s"]
    yield ["Distribution", *compiles, "First call, s", "20 lengths, s", "Again, ms"]
    for name in TASKS:
        (under_jit,), (outside,) = (_in_new_process(way, TASK=name) for way in ("jit", "eager"))
        yield [name, *under_jit, *outside]


def speech() -> Iterator[list[str]]:
    """The whole process that aligns twenty minutes of speech, compiling included."""
    yield ["CTC forced alignment", "Time, s", "Peak of the process, GB"]
    yield from _in_new_process("aligned")


def _in_new_process(name: str, **settings: str) -> list[list[str]]:
    command = [sys.executable, "-m", "benchmarks.costs", name]
    lines = subprocess.check_output(command, env=os.environ | settings, text=True).splitlines()
    return [line.split("\t") for line in lines]


def _sharded() -> Iterator[list[str]]:
    mesh, by_example = Mesh(jax.devices(), "batch"), PartitionSpec("batch")
    function = tasks.function(ss.DependencyCRF, "grad", 1)
    arrays = [*TASKS["Eisner"].arrays(32, 100), np.full(32, 100)]
    alone, shards = (
        jax_runner(function, arrays),
        jax.device_put(arrays, NamedSharding(mesh, by_example)),
    )
    by_hand = jax.shard_map(function, mesh=mesh, in_specs=by_example, out_specs=by_example)
    for name, form in ("jit", function), ("shard_map", by_hand):
        runner = jax_runner(form, shards)
        check_agreement(name, runner, alone)
        yield _row(
            f"Eisner grad, B32 n100, on two devices by `{name}`", runner, "one device", alone
        )


def _pinned() -> Iterator[list[str]]:
    # XLA counts the cores when it first runs.
    os.sched_setaffinity(0, range(int(os.environ["CORES"])))
    for name, batch, n in (
        *(("Eisner", *size) for size in [(32, 40), (16, 128), (1, 512)]),
        ("tree", 16, 128),
        ("alignment", 32, 200),
    ):
        runner = tasks.runner(TASKS[name].build, "grad", batch, n, TASKS[name].arrays(batch, n))
        yield [f"{name}, B{batch} n{n}", f"{1e3 * best_times({0: runner})[0]:.2f}"]


def _under_jit() -> Iterator[list[str]]:
    task = TASKS[os.environ["TASK"]]
    start_jax()
    runners = (tasks.runner(task.build, "grad", *s, task.arrays(*s)) for s in [(4, 40), (5, 41)])
    yield [f"{runner.compile_seconds:.2f}" for runner in runners]


def _outside_jit() -> Iterator[list[str]]:
    task = TASKS[os.environ["TASK"]]
    start_jax()
    sentences, seconds = [jax.device_put(task.arrays(1, n)) for n in range(5, 25)], []
    for arrays in [*sentences, *sentences[15:16] * 20]:
        started = time.perf_counter()
        task.build(*arrays, lengths=None).marginals().block_until_ready()
        seconds.append(time.perf_counter() - started)
    yield [f"{cell:.2f}" for cell in (seconds[0], sum(seconds[:20]), 1e3 * min(seconds[20:]))]


def _aligned() -> Iterator[list[str]]:
    frames, symbols, count = 60_000, 32, 18_000
    labels = np.random.default_rng(0).integers(1, symbols, count)
    started = time.perf_counter()
    spans = np.asarray(ss.CTC(*tasks.normal([(frames, symbols)]), labels).forced_alignment())
    seconds = time.perf_counter() - started
    assert spans.min() >= 0
    assert (spans[1:, 0] > spans[:-1, 1]).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    yield [f"T{frames:,} V{symbols} U{count:,}", f"{seconds:.1f}", f"{peak / 1e9:.2f}"]


if __name__ == "__main__":
    programs = {"sharded": _sharded, "pinned": _pinned, "aligned": _aligned}
    for cells in (programs | {"jit": _under_jit, "eager": _outside_jit})[sys.argv[1]]():
        print("\t".join(cells))

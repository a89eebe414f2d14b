"""semistruct alone, away from the main table's shapes. Each measurement prints a Markdown table."""

import argparse
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import semistruct as ss
from benchmarks import tasks
from benchmarks.costs import compilation, cores, costs, speech, threads
from benchmarks.runners import (
    Runner,
    best_times,
    describe_machine,
    jax_runner,
    print_table,
    with_gradient,
)
from benchmarks.tasks import TASKS

FIRST_ORDER = "chain", "tree", "Eisner", "matrix-tree", "PCFG"
Table = Iterator[list[str]]


def _runner(name: str, batch: int, n: int, question: str = "grad") -> Runner:
    return tasks.runner(TASKS[name].build, question, batch, n, TASKS[name].arrays(batch, n))


def _milliseconds(*runners: Runner) -> list[float]:
    return [1e3 * seconds for seconds in best_times(dict(enumerate(runners))).values()]


def shapes() -> Table:
    """The gradient at other shapes, and under the caller's `vmap`."""
    yield ["Gradient, ms", "B1 n40", "B7 n37", "B33 n41", "B32 n40", "The same by `vmap`"]
    for name in FIRST_ORDER:
        task = TASKS[name]
        axes = [
            None if a == b else 0
            for a, b in zip(task.shapes(1, 40), task.shapes(2, 40), strict=True)
        ]
        one = jax.vmap(
            lambda *a, task=task: task.build(*a[:-1], lengths=a[-1]).log_partition(), [*axes, 0]
        )
        mapped = jax_runner(with_gradient(one, len(axes)), [*task.arrays(32, 40), np.full(32, 40)])
        sizes = (1, 40), (7, 37), (33, 41), (32, 40)
        times = _milliseconds(*(_runner(name, *size) for size in sizes), mapped)
        yield [name, *(f"{t:.2f}" for t in times[:-1]), f"{times[-1] / times[-2]:.2f}x"]


def memory() -> Table:
    """The largest cases, and many samples from one inside pass."""
    yield ["Eisner", "Time, ms", "Peak, MB"]
    for question, batch, n in (
        *((question, 16, 128) for question in ("grad", "entropy grad", "marginals grad")),
        ("grad", 4, 512),
        ("sample", 4, 128),
        ("100 samples", 4, 128),
    ):
        runner = _runner("Eisner", batch, n, question)
        name = f"{question}, B{batch} n{n}"
        yield [name, f"{_milliseconds(runner)[0]:.0f}", f"{runner.peak_bytes / 1e6:.0f}"]


def growth() -> Table:
    """The power of n by which the gradient's time and memory grow from n to 10 n."""
    yield ["Gradient, B4", "n", "Time, ms", "Power (stated)", "Peak, MB", "Power (stated)"]
    for name, task in TASKS.items():
        n = task.small
        runners = _runner(name, 4, n), _runner(name, 4, 10 * n)
        cells = [name, str(n)]
        sizes = [runner.peak_bytes / 1e6 for runner in runners]
        for (small, large), power in (_milliseconds(*runners), task.time), (sizes, task.memory):
            cells += [f"{small:.1f} to {large:.0f}", f"{math.log10(large / small):.1f} ({power})"]
        yield cells


def padding() -> Table:
    """The marginals of a large input outside `jit`, beside the same call inside it."""
    yield ["Marginals", "In `jit`, ms", "Outside, ms", "Ratio"]
    for name, batch, n in ("chain", 17, 1025), ("tree", 9, 65), ("Eisner", 17, 129):
        task = TASKS[name]

        def marginals(*arrays: jax.Array, task: tasks.Task = task) -> list[jax.Array]:
            return [task.build(*arrays[:-1], lengths=arrays[-1]).marginals()]

        arrays = jax.device_put([*task.arrays(batch, n), np.full(batch, n)])
        eager = Runner(lambda f=marginals, a=arrays: jax.block_until_ready(f(*a)), None, 0)
        times = _milliseconds(jax_runner(marginals, arrays), eager)
        yield [
            f"{name}, B{batch} n{n}",
            *(f"{t:.1f}" for t in times),
            f"{times[1] / times[0]:.2f}x",
        ]


def parallel() -> Table:
    """The log-depth chain beside the sequential one."""
    yield ["Chain gradient", "Sequential, ms", "`parallel=True`, ms", "Its compile time, s"]
    for batch, n, tags in (32, 128, 32), (1, 4096, 4):
        arrays = tasks.normal([(batch, n, tags), (tags, tags)])
        kinds = (partial(ss.LinearChainCRF, parallel=option) for option in (False, True))
        runners = [tasks.runner(kind, "grad", batch, n, arrays) for kind in kinds]
        times = (f"{t:.1f}" for t in _milliseconds(*runners))
        yield [f"B{batch} n{n} K{tags}", *times, f"{runners[1].compile_seconds:.1f}"]


def own() -> Table:
    """Rules as a user would write them, beside the built-in class."""
    cky = ss.Recurrence(
        "T[i, i+1] += w[i, i, l]; T[i, j] += T[i, k] * T[k, j] * w[i, j-1, l]",
        goal="T[0, n]",
        w="n n L",
    )
    dtw = ss.Recurrence(
        "D[0, 0] += 1; D[i, j] += (D[i-1, j] + D[i, j-1] + D[i-1, j-1]) * w[i-1, j-1]",
        goal="D[n, m]",
        w="n m",
    )
    yield ["Recurrence", "Built in, ms", "As rules, ms", "Ratio"]
    for name, shape, built_in, rules in (
        ("CKY, B32 n40 L8", (32, 40, 40, 8), ss.TreeCRF, cky),
        ("DTW, B32 n100 m100", (32, 100, 100), ss.AlignmentCRF.warping, dtw),
    ):

        def written(w: jax.Array, lengths: jax.Array, rules: ss.Recurrence = rules) -> Any:
            return rules(w=w, lengths={"n": lengths})

        for question in "grad", "argmax":
            arguments = question, shape[0], shape[1], tasks.normal([shape])
            times = _milliseconds(*(tasks.runner(kind, *arguments) for kind in (built_in, written)))
            yield [
                f"{name}, {question}",
                *(f"{t:.2f}" for t in times),
                f"{times[1] / times[0]:.2f}x",
            ]


def ranking() -> Table:
    """The k best paths of one chain with 20 words and 17 tags."""
    yield ["k", "Time, ms", "Peak, MB"]
    for k in 1000, 10_000, 100_000:
        arrays = tasks.normal([(20, 17), (17, 17)])
        runner = jax_runner(lambda *scores, k=k: ss.LinearChainCRF(*scores).top_k(k), arrays)
        yield [f"{k:,}", f"{_milliseconds(runner)[0]:.0f}", f"{runner.peak_bytes / 1e6:.1f}"]


def main() -> None:
    """Run the measurements that are named, or all of them."""
    measurements = (
        own,
        costs,
        threads,
        cores,
        shapes,
        memory,
        ranking,
        speech,
        growth,
        compilation,
        padding,
        parallel,
    )
    tables = {table.__name__: table for table in measurements}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.conditions", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(tables)}")
    names = parser.parse_args().names or tables
    if unknown := set(names) - set(tables):
        parser.error(f"no measurement is called {min(unknown)!r}")
    describe_machine()
    for name in names:
        print_table(tables[name]())


if __name__ == "__main__":
    main()

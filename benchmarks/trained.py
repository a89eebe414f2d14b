"""Time the gradient on a trained model's scores, beside random scores of the same shape.

The file's sentences of up to 64 words are taken in order, 32 at a time, and padded to 64.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

import semistruct as ss
from benchmarks import tasks
from benchmarks.runners import Runner, best_times, describe_machine, print_table
from semistruct.distributions.shared import queries
from semistruct.engines.products import chain_form, chain_products
from semistruct.engines.spanning import matrix_tree_products
from semistruct.models.buckets import Buckets, Example

BATCH, WORDS = 32, 64


def distributions(folder: Path, text: Path) -> list[Any]:
    """What a saved tagger or graph-based parser makes of each batch."""
    model = ss.models.load(folder)
    examples = [Example(model._features(s)) for s in ss.corpus.read(text) if len(s) <= WORDS]
    run = nnx.jit(lambda network, batch: network.pooled(batch).dist)
    return [run(model._network, b) for _, b in Buckets(examples, {WORDS: BATCH}).batches()]


def _chain(emissions: Any, transitions: Any, start: Any, end: Any, lengths: Any) -> ss.Distribution:
    return ss.LinearChainCRF(emissions, transitions, start=start, end=end, lengths=lengths)


def _chain_underflows(one: Any) -> jax.Array:
    chain, length = chain_form.as_chain(ss.Log(), one._problem(one._potentials()))
    return chain_products.rescaled_forward(chain, length).is_inexact


def _spanning_underflows(one: Any) -> jax.Array:
    return matrix_tree_products._scaled(
        one._potentials()["arcs"][..., 0], one._graph().layout
    ).is_inexact


def _measure(build: Callable, batches: list[list[Any]], underflows: Callable | None) -> list[str]:
    gradient = jax.jit(tasks.function(build, "grad", len(batches[0]) - 1))
    rng = np.random.default_rng(0)

    def like(batch: list[Any], lengths: Any) -> list[Any]:
        return [*(rng.standard_normal(a.shape, np.float32) for a in batch[:-1]), lengths]

    def over(batches: list[list[Any]]) -> Runner:
        ready = jax.device_put(batches)
        return Runner(lambda: [jax.block_until_ready(gradient(*b))[0] for b in ready], None, 0)

    random = [like(batch, np.full(BATCH, WORDS, np.int32)) for batch in batches]
    times = best_times({"trained": over(batches), "random": over(random)}, 5, 0.3)
    cells = [f"{1e3 * seconds / len(batches):.2f}" for seconds in times.values()]
    cells.append(f"{times['trained'] / times['random']:.2f}x")
    if underflows is None:
        return [*cells, "has none"]
    falls_back = jax.jit(lambda *b: queries.each(build(*b[:-1], lengths=b[-1]), underflows).any())
    return [*cells, f"{sum(falls_back(*batch) for batch in batches)} of {len(batches)}"]


def table(pairs: list[tuple[Path, Path]]) -> Iterator[list[str]]:
    """A row for each recurrence that each model's scores suit."""
    yield ["Scores", "Trained, ms", "Random, ms", "Ratio", "Batches that would fall back off a CPU"]
    for folder, text in pairs:
        dists = distributions(folder, text)
        if isinstance(dists[0], ss.LinearChainCRF):
            batches = [[d.emissions, d.transitions, d.start, d.end, d.lengths] for d in dists]
            yield [f"{folder.name}: chain", *_measure(_chain, batches, _chain_underflows)]
            continue
        batches = [[jax.nn.logsumexp(d.arcs, -1), d.lengths] for d in dists]
        yield [f"{folder.name}: Eisner", *_measure(ss.DependencyCRF, batches, None)]
        yield [
            f"{folder.name}: matrix-tree",
            *_measure(tasks.non_projective, batches, _spanning_underflows),
        ]


def main() -> None:
    """Take pairs of a model and a file from the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trained", description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, metavar="MODEL FILE")
    paths = parser.parse_args().paths
    if len(paths) % 2:
        parser.error("each model needs a file")
    describe_machine()
    print_table(table(list(zip(paths[::2], paths[1::2], strict=True))))


if __name__ == "__main__":
    main()

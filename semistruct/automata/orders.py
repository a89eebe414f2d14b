"""The order of an automaton's states under all its arcs, and under its epsilon arcs alone."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from semistruct.automata.graph import may_be_final
from semistruct.distributions.automaton_paths import AutomatonPaths
from semistruct.distributions.shared import checks
from semistruct.distributions.shared.arcs import EPSILON
from semistruct.distributions.shared.batching import map_examples
from semistruct.distributions.shared.compiling import compiled
from semistruct.engines.common.topology import Topology
from semistruct.engines.graphs.order import (
    DEAD_END,
    Blocks,
    Order,
    order_of,
    traced_order,
    unused_states,
)

# Runs of epsilons are rounded up to one of these, so that similar graphs share their programs.
_RUNS = 0, 4, 16, 64, 256


class Orders(NamedTuple):
    """The fields of each `Order`, which is None if its arcs are traced, and its `Blocks`."""

    of_paths: Int[np.ndarray, "*batch S 4"] | None = None
    of_epsilons: Int[np.ndarray, "*batch S 4"] | None = None
    blocks: Blocks = Blocks()
    epsilon_blocks: Blocks = Blocks()
    epsilon_run: int | None = None


def orders_of(
    source: Any, target: Any, labels: Any, start: Any, final: Float[Any, "*batch S"]
) -> Orders:
    """Those that can be known now."""
    if not all(map(checks.is_concrete, (source, target, start))):
        return Orders()
    has_labels = checks.is_concrete(labels)
    arrays = source, target, labels if has_labels else source, start[..., None]
    batch = np.broadcast_shapes(*(own.shape[:-1] for own in arrays))
    if not np.prod(batch):
        return Orders()
    rows = [np.broadcast_to(own, (*batch, own.shape[-1])) for own in arrays]
    is_own = checks.is_concrete(final := checks.under_grad(final)) and final.shape[:-1] == batch
    final = (
        np.asarray(final)
        if is_own
        else np.broadcast_to(np.where(may_be_final(final), 0, -np.inf), (*batch, final.shape[-1]))
    )
    of_paths, of_epsilons, runs = [], [], []
    for index in np.ndindex(batch):
        graph = Topology(rows[0][index], rows[1][index], final.shape[-1])
        unused = unused_states(graph, rows[3][index][0], final[index] != -np.inf)
        epsilons = graph.only((rows[2][index] == EPSILON) & graph.among(unused == 0))
        of_paths.append(order_of(graph, unused))
        of_epsilons.append(order_of(epsilons, unused))
        runs.append(_longest_run(epsilons, of_epsilons[-1]))

    def stacked(orders: list[Order]) -> np.ndarray:
        return (
            np.stack([np.stack(own, -1) for own in orders]).reshape(*batch, -1, 4).astype(np.int32)
        )

    found = Orders(stacked(of_paths), None, Blocks.for_all(of_paths))
    if not has_labels:
        return found
    run = next((own for own in _RUNS if own >= max(runs)), None)
    return found._replace(
        of_epsilons=stacked(of_epsilons),
        epsilon_blocks=Blocks.for_all(of_epsilons),
        epsilon_run=run,
    )


def _longest_run(epsilons: Topology, order: Order) -> float:
    depth = None if np.any(order.row >= 0) else epsilons.depth(_RUNS[-1])
    return np.inf if depth is None else depth


@compiled(gives="S 4", static=1, pads_if=lambda *_: False)
def traced(graph: AutomatonPaths, of_epsilons: bool) -> Int[Array, "*batch S 4"]:
    """The order of arcs that could not be checked. With a bad one, all states are dead ends."""

    def of_one(own: AutomatonPaths) -> Array:
        is_step = (own.scores != -jnp.inf) & ((own.labels == EPSILON) | (not of_epsilons))
        may_begin = (jnp.arange(len(own.final)) == own.start) | of_epsilons
        order = jnp.stack(traced_order(own.source, own.target, is_step, may_begin), -1)
        states = jnp.concatenate([own.source, own.target, own.start[None]])
        return jnp.where(jnp.all((states >= 0) & (states < len(own.final))), order, DEAD_END)

    return map_examples(of_one, graph._batched())

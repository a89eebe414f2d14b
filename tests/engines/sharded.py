"""A program for several CPU devices: each runs the kernels on its own examples."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import semistruct as ss
from tests.engines.both_forms import native_calls


def questions(spans, shared):
    def loss(spans, shared):
        return ss.TreeCRF(spans + shared[None]).log_partition().sum()

    return jax.grad(loss)(spans, shared), ss.TreeCRF(spans).argmax()


def main():
    mesh = Mesh(jax.devices(), "batch")
    assert mesh.size > 1
    spans = np.random.default_rng(0).normal(size=(2 * mesh.size, 5, 5, 2)).astype("f")
    shared, sharded = spans[0], jax.device_put(spans, NamedSharding(mesh, P("batch")))
    by_hand = jax.shard_map(questions, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))
    expected = jax.jit(questions)(spans, shared)
    for function in questions, by_hand:
        program = jax.jit(function).lower(sharded, shared).compile()
        assert native_calls(program.as_text())
        assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, atol=1e-6), program(sharded, shared), expected
        )

    # The devices do not divide this batch.
    odd = jax.device_put(spans[1:], NamedSharding(mesh, P()))
    assert np.array_equal(ss.TreeCRF(odd).argmax(), expected[1][1:])

    # The gradient of an array that the shards share is the sum of theirs.
    def log_partition(emissions, transitions):
        return ss.LinearChainCRF(emissions, transitions).log_partition()

    def slopes(function):
        return jax.jit(jax.grad(lambda t: function(spans[:, 0], t).sum()))(spans[0, 0, :2])

    by_hand = jax.shard_map(
        log_partition, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch")
    )
    assert_allclose(slopes(by_hand), slopes(log_partition), rtol=1e-5)

    explicit = jax.make_mesh((mesh.size,), ("batch",), (AxisType.Explicit,))
    sharded = jax.device_put(spans, NamedSharding(explicit, P("batch")))
    with jax.set_mesh(explicit):
        found = jax.jit(questions)(sharded, shared)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), found, expected)
    assert found[1].sharding.spec[0] == "batch"
    # No mesh need be set.
    assert np.array_equal(ss.TreeCRF(sharded).argmax(), expected[1])


if __name__ == "__main__":
    main()

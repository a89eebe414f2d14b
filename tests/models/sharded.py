"""Prints the operations that move a batch between devices in each loss's compiled gradient."""

import json
import re

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import semistruct as ss

KINDS = {
    "chain": (lambda x, **o: ss.LinearChainCRF(x, np.eye(3), **o), (4, 3)),
    "tree": (ss.TreeCRF, (4, 4, 2)),
    "projective": (ss.DependencyCRF, (5, 5)),
    "non-projective": (lambda x, **o: ss.DependencyCRF(x, projective=False, **o), (5, 5)),
    "grammar": (lambda x, **o: ss.PCFG(np.zeros(2), np.zeros((2, 5, 5)), x, **o), (4, 3)),
}


def moves(function, shape, out=("rows",)):
    mesh = Mesh(jax.devices(), "rows")
    shardings = [NamedSharding(mesh, PartitionSpec(*axes)) for axes in (("rows",), out)]
    arrays = jax.device_put([np.zeros((8, *shape), "f"), np.full(8, 3)], shardings[0])
    text = jax.jit(function, out_shardings=shardings[1]).lower(*arrays).compile().as_text()
    # The guards agree on a flag by `all-reduce`, which moves no batch.
    return sorted(set(re.findall(r" (all-gather|all-to-all|collective-permute)\(", text)))


if __name__ == "__main__":
    found = {
        name: moves(jax.grad(lambda x, n, k=kind: k(x, lengths=n).log_partition().sum()), shape)
        for name, (kind, shape) in KINDS.items()
    }
    print(json.dumps(found | {"control": moves(lambda x, n: x + 1, (), out=())}))

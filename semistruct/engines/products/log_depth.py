"""The total of a chain in log n rounds, each of which multiplies neighbouring matrices.

This is the upward half of an associative scan. Its derivative is the downward half.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semistruct.engines.products.chain_form import Chain
from semistruct.semirings import values
from semistruct.semirings.base import Semiring
from semistruct.semirings.values import Value


def total(semiring: Semiring, chain: Chain, length: Int[Array, ""]) -> Value:
    """The sum over all tag sequences of the first `length` steps."""
    steps, tags = values.shape(chain.emissions)[:2]
    factors = [
        values.index(chain.emissions, np.s_[:, None]),
        values.index(chain.transitions, None),
        chain.step_transitions,
    ]
    moves = reduce(semiring.times, [factor for factor in factors if factor is not None])
    moves = values.broadcast(values.index(moves, np.s_[1:]), steps - 1, tags, tags)
    is_diagonal = jnp.eye(tags, dtype=bool)[None]
    first = values.select(
        is_diagonal, values.index(chain.first, np.s_[None, None]), semiring.zero()
    )
    stay = values.select(is_diagonal, values.full_like(first, semiring.one()), semiring.zero())
    matrices = values.select(jnp.arange(steps) < length, values.concatenate([first, moves]), stay)

    def multiply(earlier: Value, later: Value) -> tuple[Value, Value]:
        product = jax.vmap(semiring._linear_map(later).__call__)(earlier)
        rest, factor = semiring._factor_out(values.merge_axes(product))
        return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), rest, product), factor

    taken_out = []
    while pairs := values.length(matrices) // 2:
        halves = (values.index(matrices, np.s_[side : 2 * pairs : 2]) for side in (0, 1))
        products, factor = jax.vmap(multiply)(*halves)
        matrices = values.concatenate([products, values.index(matrices, np.s_[2 * pairs :])])
        taken_out += [] if factor is None else [factor]
    rest = semiring._dot(semiring.sum(values.index(matrices, 0), 0), chain.end)
    product = semiring._product(values.concatenate([values.index(rest, None), *taken_out]))
    return values.select(length > 0, product, semiring.zero())

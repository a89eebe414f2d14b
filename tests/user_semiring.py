"""Semirings as a user would write them."""

import jax.numpy as jnp

import semistruct as ss


class Moments(ss.Semiring):
    """Over all structures: how many there are, and the sum of their scaled scores.

    It has a pytree value, mixed dtypes and an array attribute.
    """

    def __init__(self, scale):
        self.scale = scale

    def zero(self):
        return {"count": 0, "total": 0.0}

    def one(self):
        return {"count": 1, "total": 0.0}

    def times(self, left, right):
        total = left["count"] * right["total"] + left["total"] * right["count"]
        return {"count": left["count"] * right["count"], "total": total}

    def sum(self, value, axis):
        return {name: leaf.sum(axis) for name, leaf in value.items()}

    def lift(self, scores):
        allowed = scores > -jnp.inf
        return {"count": allowed.astype(int), "total": self.scale * jnp.where(allowed, scores, 0)}


class PlainLog(ss.Log):
    """`Log` on the plain engines, with none of its tuned paths."""

    _may_unroll = False

    def sum(self, value, axis):
        # As it stands, the compiler would know it for `Log`.
        return super().sum(value, axis) + 0.0


class UnrolledLog(PlainLog):
    """The same, on the kernels that any elementwise semiring gets."""

    _may_unroll = True

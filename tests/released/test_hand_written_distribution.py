"""The example of a new structure in the first release's manual, as it stood there."""

import jax
import jax.numpy as jnp

import semistruct as ss
from semistruct.algorithms import trellis
from semistruct.distributions.model import chosen, forbid, tilt
from semistruct.semirings import values


def forward(semiring, items, k, is_real):
    """`items[n, 2]` weighs leaving and taking each item."""

    def extend(prefix, item):
        before = values.stack([prefix, values.shift(prefix, semiring.zero())])
        terms = semiring.times(before, values.index(item, (slice(None), None)))
        return semiring.sum(terms, 0), before

    ones = values.full_like(values.index(items, 0), semiring.one(), k + 1)
    first = values.select(jnp.arange(k + 1) == 0, ones, semiring.zero())
    trace = trellis.forward(semiring, extend, first, items, is_real)
    return trellis.total(semiring, trace, values.index(trace.last, slice(k, None))), trace


def backtrace(chooser, items, k, trace, token):
    """From the last item back. The chooser makes it the best, the r-th best or a sample."""

    def step(later, inputs):
        (count, token), (is_real, before, item) = later, inputs
        taken, (token, _) = chooser.choose([values.take(before, count, 1), item], token)
        return values.select(is_real, (count - taken, token), later), taken

    inputs = trace.is_real, trace.kept, items
    return jax.lax.scan(step, (jnp.int32(k), token), inputs, reverse=True)[1]


class Subsets(ss.Distribution):
    _score_axes = {"items": "n 2"}
    _options = ("k",)
    _structure_name, _structure_axes, _part_axes = "taken", "n", "n 2"

    def __init__(self, items, k, *, lengths=None):
        self._store({"items": items}, k=k, lengths=lengths)

    def _sizes(self):
        return {"n": self.items.shape[-2]}

    def _choices(self):
        return 2

    def _slots(self):
        return jnp.arange(len(self.items)) < self._length()

    def _potentials(self):
        return {"items": values.select(self._slots(), self.items, 0)}

    def _total(self, semiring, weights):
        return forward(semiring, weights["items"], self.k, self._slots())[0]

    def _decoder(self, chooser, weights):
        total, trace = forward(chooser.semiring, weights["items"], self.k, self._slots())
        return total, lambda token: backtrace(chooser, weights["items"], self.k, trace, token)

    def _score(self, taken):
        return forbid(chosen(self.items, taken), jnp.sum(taken == 1) == self.k)

    def _tilted(self, bonus):
        return {"items": tilt(self.items, bonus)}


def test_it_still_runs():
    dist = Subsets(jnp.array([[0, 3.0], [0, 0.0], [0, 2.0], [0, 1.0]]), k=2, lengths=[4, 3])
    assert dist.evaluate(ss.Count()).tolist() == [6, 3]
    assert dist.top_k(2)[0][1].tolist() == [[1, 0, 0, 1], [1, 1, 0, -1]]
    assert jnp.allclose(dist.marginals()[..., 1].sum(-1), 2)
    assert dist.argmax().tolist() == [[1, 0, 1, 0], [1, 0, 1, -1]]
    assert jnp.all(dist.log_prob(dist.sample(jax.random.key(0), 5)) > -jnp.inf)

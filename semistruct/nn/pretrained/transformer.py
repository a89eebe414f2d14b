"""The layers of BERT (Devlin et al., 2019), which RoBERTa, XLM-R, DistilBERT and MiniLM share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from semistruct.nn.pretrained.pieces import Pieces

ACTIVATIONS: dict[str, Any] = {
    "gelu": partial(nnx.gelu, approximate=False),
    **dict.fromkeys(["gelu_new", "gelu_pytorch_tanh"], nnx.gelu),
    "relu": nnx.relu,
    "silu": nnx.silu,
}
EMBEDDINGS = "pieces", "positions"


@dataclass(frozen=True)
class Architecture:
    """`positions` counts the two marks, `first` and `last`, that stand around any pieces."""

    vocabulary: int
    positions: int
    size: int
    inner_size: int
    heads: int
    depth: int
    activation: str
    epsilon: float
    dropout: float
    first: int
    last: int

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """By weight. Those of the layers are stacked, so that one layer is compiled."""
        size, depth = self.size, self.depth
        found = {"pieces": (self.vocabulary, size), "positions": (self.positions, size)}
        found |= dict.fromkeys(["norm_scale", "norm_bias"], (size,))  # type: ignore[arg-type]
        matrices = {"attend": (size, 3 * size), "merge": (size, size)}
        matrices |= {"widen": (size, self.inner_size), "narrow": (self.inner_size, size)}
        layers: dict[str, tuple[int, ...]] = {}
        for name, shape in matrices.items():
            layers |= {f"{name}_kernel": shape, f"{name}_bias": shape[1:]}
        for name in "merge", "narrow":
            layers |= dict.fromkeys([f"{name}_norm_scale", f"{name}_norm_bias"], (size,))
        return found | {f"layer_{name}": (depth, *shape) for name, shape in layers.items()}


class Transformer(nnx.Module):
    """From pieces to a vector for each word: the mean over its pieces, and over some `layers`.

    Its weights start as zeros. Those that are not `Param`s are of the class that `kinds` gives.
    """

    def __init__(
        self,
        architecture: Architecture,
        layers: Sequence[int],
        kinds: Mapping[str, type] | None = None,
    ) -> None:
        self.architecture, self.layers = architecture, tuple(layers)
        for name, shape in architecture.shapes().items():
            setattr(self, name, (kinds or {}).get(name, nnx.Param)(jnp.zeros(shape, jnp.float32)))

    def _set(self, weights: Mapping[str, np.ndarray]) -> None:
        for name, array in weights.items():
            getattr(self, name).set_value(jnp.asarray(array))

    def _words(self, pieces: Pieces, key: PRNGKeyArray | None) -> Float[Array, "batch n size"]:
        ids, counts = jnp.asarray(pieces.ids), jnp.asarray(pieces.counts)
        states = self._in_windows(ids, counts.sum(1), key)

        def pooled(states: Array, counts: Array) -> Array:
            words = jnp.searchsorted(counts.cumsum(), jnp.arange(len(states)), "right")
            return jax.ops.segment_sum(states, words, len(counts)) / jnp.maximum(counts, 1)[:, None]

        return jax.vmap(pooled)(states, counts)

    def _in_windows(
        self, ids: Int[Array, "batch T"], lengths: Int[Array, " batch"], key: PRNGKeyArray | None
    ) -> Float[Array, "batch T size"]:
        """Windows overlap by half, and a piece takes the one in which it is nearest the middle."""
        total, room = ids.shape[1], self.architecture.positions - 2
        if total <= room:
            return self._states(ids, lengths, key)
        stride = max(room // 2, 1)
        starts = stride * np.arange(1 - (room - total) // stride)

        def of_window(start: Array) -> Array:
            own = jnp.take(ids, start + np.arange(room), 1, mode="clip")
            own_key = None if key is None else jax.random.fold_in(key, start)
            return self._states(own, jnp.clip(lengths - start, 0, room), own_key)

        # The last window is the first that reaches the end, so padding changes nothing.
        places, last = np.arange(total), jnp.maximum(-((room - lengths) // stride), 0)
        window = jnp.clip((places - (room - stride) // 2) // stride, 0, last[:, None])
        within = jnp.minimum(places - stride * window, room - 1)
        return lax.map(of_window, starts)[window, np.arange(len(ids))[:, None], within]

    def _states(
        self, ids: Int[Array, "batch T"], lengths: Int[Array, " batch"], key: PRNGKeyArray | None
    ) -> Float[Array, "batch T size"]:
        own = self.architecture
        weights = {name: getattr(self, name)[...] for name in own.shapes()}
        places, ends = jnp.arange(ids.shape[1] + 2), lengths[:, None] + 1
        ids = jnp.where(
            places == ends, own.last, jnp.pad(ids, [(0, 0), (1, 1)], constant_values=own.first)
        )
        keys = None if key is None else jax.random.split(key, (own.depth + 1, 2))
        embedded = weights["pieces"][ids] + weights["positions"][: len(places)]
        states = _dropped(
            own, _normalised(own, weights, "", embedded), None if keys is None else keys[0, 0]
        )
        shares = np.bincount(self.layers, minlength=own.depth + 1).astype("f") / len(self.layers)

        def through(state: tuple[Array, Array], layer: Any) -> tuple[tuple[Array, Array], None]:
            states = _layer(own, layer[0], state[0], places <= ends, layer[2])
            return (states, state[1] + layer[1] * states), None

        stacked = {
            n.removeprefix("layer_"): w for n, w in weights.items() if n.startswith("layer_")
        }
        layers = stacked, shares[1:], None if keys is None else keys[1:]
        return lax.scan(through, (states, shares[0] * states), layers)[0][1][:, 1:-1]


def _layer(
    own: Architecture,
    weights: Mapping[str, Array],
    states: Float[Array, "batch T size"],
    is_real: Bool[Array, "batch T"],
    keys: PRNGKeyArray | None,
) -> Float[Array, "batch T size"]:
    def linear(name: str, inputs: Array) -> Array:
        flat = lax.collapse(inputs, 0, 2) @ weights[f"{name}_kernel"] + weights[f"{name}_bias"]
        return flat.reshape(*inputs.shape[:2], flat.shape[-1])

    def added(name: str, states: Array, inputs: Array, number: int) -> Array:
        change = _dropped(own, linear(name, inputs), None if keys is None else keys[number])
        return _normalised(own, weights, f"{name}_", states + change)

    shape = *states.shape[:2], 3, own.heads, own.size // own.heads
    queries, others, values = linear("attend", states).reshape(shape).transpose(2, 0, 3, 1, 4)
    scores = queries @ others.mT / shape[-1] ** 0.5
    attended = nnx.softmax(jnp.where(is_real[:, None, None], scores, -jnp.inf)) @ values
    states = added("merge", states, attended.swapaxes(1, 2).reshape(states.shape), 0)
    return added("narrow", states, ACTIVATIONS[own.activation](linear("widen", states)), 1)


def _normalised(own: Architecture, weights: Mapping[str, Array], name: str, states: Array) -> Array:
    centred = states - states.mean(-1, keepdims=True)
    standard = centred * lax.rsqrt(jnp.mean(centred**2, -1, keepdims=True) + own.epsilon)
    return standard * weights[f"{name}norm_scale"] + weights[f"{name}norm_bias"]


def _dropped(own: Architecture, states: Array, key: PRNGKeyArray | None) -> Array:
    if key is None or not own.dropout:
        return states
    return states * jax.random.bernoulli(key, 1 - own.dropout, states.shape) / (1 - own.dropout)

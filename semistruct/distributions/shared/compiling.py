"""Compiling the functions behind a distribution's methods, for any JAX program or for none.

Inside a caller's `jit`, a function is traced once for each shape, on whatever mesh is in use.
Outside, compiling is most of the time that a call takes, so its arguments are padded to a few
sizes.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from semistruct.distributions.shared import layouts
from semistruct.distributions.shared.layouts import ALIKE, Layout
from semistruct.distributions.shared.model import Model
from semistruct.distributions.shared.padding import Padding
from semistruct.engines.common import meshes, settings

F = TypeVar("F", bound=Callable[..., Any])

_MOST_PLANS = 4096


def compiled(
    *takes: Layout,
    gives: Layout,
    static: int | None = None,
    pads_batch: bool = True,
    pads_if: Callable[..., bool] | None = None,
) -> Callable[[F], F]:
    """A decorator like `jax.jit`, for a function whose first argument is a distribution.

    Args:
        takes: The layouts of the other arguments that are arrays.
        gives: The layout of the result.
        static: The number of the last argument, if it is static.
        pads_batch: False if the result sums over the batch.
        pads_if: Whether the result for these arguments is the same with padding. By default it is.
    """

    def decorate(function: F) -> F:
        programs = _Programs(function, (ALIKE, *takes), gives, static)

        @wraps(function)
        def call(*arguments: Any) -> Any:
            place = meshes.place_of(jax.tree.leaves(arguments[:static]))
            if place == "program":
                return programs.run(*arguments)
            pads_lengths = pads_if is None or pads_if(*arguments)
            padding = programs.padding(arguments[0], pads_lengths, pads_batch)
            return programs.with_padding(padding, arguments, on_host=place == "host")

        return call  # type: ignore[return-value]

    return decorate


class _Programs:
    """The compiled forms of one function."""

    def __init__(
        self, function: Callable[..., Any], takes: Layout, gives: Layout, static: int | None
    ) -> None:
        self.takes, self.gives, self.count = takes, gives, len(takes)
        self._paddings: dict[Any, Padding] = {}

        @wraps(function)
        def on_any_mesh(*arguments: Any) -> Any:
            def of_arrays(*arrays: Any) -> Any:
                with settings.standard():
                    return function(*arrays, *arguments[self.count :])

            arrays = arguments[: self.count]
            sharded = partial(meshes.on_each_shard, of_arrays)
            return meshes.with_auto_axes(sharded, arrays, partial(self._specs, arrays))

        self.run = jax.jit(on_any_mesh, static_argnums=static)

    def padding(self, model: Model, *options: bool) -> Padding:
        leaves, structure = jax.tree.flatten(model)
        key = structure, *(leaf.shape for leaf in leaves), *options
        if key not in self._paddings:
            if len(self._paddings) >= _MOST_PLANS:
                self._paddings.clear()
            self._paddings[key] = Padding.of(model, *options)
        return self._paddings[key]

    def with_padding(self, padding: Padding, arguments: tuple, on_host: bool) -> Any:
        model, others = arguments[0], arguments[self.count :]
        pairs = zip(self.takes, arguments, strict=False)
        padded = [padding.added(layout, model, tree, on_host) for layout, tree in pairs]
        return padding.removed(self.gives, model, self.run(*padded, *others), on_host)

    def _specs(self, arrays: tuple, results: Any) -> Any:
        """Results are sharded along their batch axes as the arguments are."""
        model, by_axis = arrays[0], dict[int, Any]()

        def note(leaf: jax.Array, axes: list[str] | None) -> jax.Array:
            batch = jax.typeof(leaf).sharding.spec[: 0 if axes is None else leaf.ndim - len(axes)]
            for from_end, names in enumerate(reversed(batch)):
                if names is not None and names not in by_axis.values():
                    by_axis.setdefault(from_end, names)
            return leaf

        def spec(leaf: Any, axes: list[str] | None) -> PartitionSpec:
            rank = len(model.batch_shape) if axes is None else leaf.ndim - len(axes)
            sizes = enumerate(leaf.shape[:rank])
            return PartitionSpec(*(None if n == 1 else by_axis.get(rank - 1 - a) for a, n in sizes))

        layouts.mapped(note, self.takes, model, arrays)
        return layouts.mapped(spec, self.gives, model, results)

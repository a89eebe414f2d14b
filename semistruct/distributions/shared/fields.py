"""An immutable pytree of named arrays whose batch shapes broadcast."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from semistruct.distributions.shared import checks
from semistruct.distributions.shared.batching import Batched, Shape
from semistruct.engines.rules.program import Rules


class Fields(ABC):
    """The arrays of a distribution: checking them, flattening them and showing them."""

    # By argument name, the axes that follow the batch axes. An optional array may be None.
    _score_axes: ClassVar[dict[str, str]]
    _layout_axes: ClassVar[dict[str, str]] = {"lengths": ""}
    # By argument name, the axis whose real entries it counts.
    _counted_axes: ClassVar[dict[str, str]] = {"lengths": "n"}
    # Arguments that are static under `jit`.
    _options: ClassVar[tuple[str, ...]] = ()
    # Added to an error about sizes: the convention that is most often missed.
    _shape_hint: ClassVar[str] = "Batch axes come first"

    lengths: Int[Array, "*batch"] | None

    @abstractmethod
    def _sizes(self) -> dict[str, int]:
        """The size of every named axis."""

    def _store(self, required: dict[str, Any], **optional: Any) -> None:
        """Check and keep a constructor's arguments. The `required` arrays settle the sizes."""
        given = required | {name: value for name, value in optional.items() if value is not None}
        scores = {n: checks.as_scores(n, given[n]) for n in self._score_axes if n in given}
        dtype = np.result_type(*(array.dtype for array in scores.values()))
        widened = {n: array.astype(dtype) for n, array in scores.items() if array.dtype != dtype}
        vars(self).update(optional | given | scores | widened)
        for name in required:
            checks.check_shape(name, vars(self)[name].shape, self._axes()[name], None)
        sizes = self._sizes()
        counts = {n: checks.as_integers(n, given[n]) for n in self._counted_axes if n in given}
        with self._explaining_sizes(*required):
            for name, lengths in counts.items():
                axis = self._counted_axes[name]
                vars(self)[name] = checks.as_lengths(name, lengths, axis, sizes[axis])
            for name, array in self._arrays().items():
                checks.check_shape(name, array.shape, self._axes()[name], sizes)
            checks.broadcast_batches(self._batches())
        checks.warn_of_new_axes(self._batches(), [*self._counted_axes, "mask"])
        checks.warn_of_probabilities(scores)

    @contextmanager
    def _explaining_sizes(self, *sources: str) -> Iterator[None]:
        """Say where the sizes came from, since a mismatch is as often the fault of that array."""
        try:
            yield
        except ValueError as error:
            readings = (
                f"{name} {list(vars(self)[name].shape)} as [..., {', '.join(self._axes()[name])}]"
                for name in sources
            )
            raise ValueError(f"{error}. Read {', '.join(readings)}. {self._shape_hint}") from None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch shapes of all the arguments, broadcast together."""
        return checks.broadcast_batches(self._batches())

    @classmethod
    @cache
    def _axes(cls) -> dict[str, list[str]]:
        return {name: axes.split() for name, axes in (cls._score_axes | cls._layout_axes).items()}

    def _field(self, name: str) -> Array | None:
        return vars(self)[name]

    def _arrays(self) -> dict[str, Array]:
        return {name: array for name in self._axes() if (array := self._field(name)) is not None}

    def _scores(self) -> dict[str, Float[Array, "..."]]:
        return {name: array for name, array in self._arrays().items() if name in self._score_axes}

    def _batches(self) -> dict[str, Shape]:
        axes = self._axes()
        return {name: a.shape[: a.ndim - len(axes[name])] for name, a in self._arrays().items()}

    def _batched(self) -> Batched:
        return Batched(self, list(self._batches().values()))

    def _replace(self, **fields: Any) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | fields)
        return copy

    def _sizes_at(self, counts: Mapping[str, int]) -> dict[str, int]:
        """What `_sizes` would be if the counted axes had these sizes."""
        known = self._sizes() | dict(counts)

        def size(axis: str) -> int:
            terms = re.findall(r"(-?)(\w+)", axis)
            sizes = [(sign, int(name) if name.isdigit() else known[name]) for sign, name in terms]
            return max(sum(-number if sign else number for sign, number in sizes), 0)

        return {axis: size(axis) for axis in known}

    def _resized(self, sizes: Mapping[str, int]) -> Self:
        """The same, once its arrays have been padded to `sizes`."""
        return self

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        # A class that is defined again, as in a notebook, cannot take its own name a second time.
        with suppress(ValueError):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=cls._serialised_name(),
                serialize_auxdata=lambda options: json.dumps(options, default=_plain).encode(),
                deserialize_auxdata=lambda text: cls._options_from(json.loads(text)),
            )

    @classmethod
    def _serialised_name(cls) -> str:
        """What exported programs call the class. The library's own may move between modules."""
        is_ours = cls.__module__.startswith("semistruct.")
        return f"{'semistruct' if is_ours else cls.__module__}.{cls.__qualname__}"

    @classmethod
    def _options_from(cls, listed: list[Any]) -> tuple[Any, ...]:
        """The static part of the pytree, from its form in JSON. Newer options have defaults."""
        newer = [getattr(cls, name) for name in cls._options[len(listed) :]]
        return *(tuple(o) if isinstance(o, list) else o for o in listed), *newer

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        arrays = [(jax.tree_util.GetAttrKey(name), vars(self)[name]) for name in self._axes()]
        return arrays, tuple(getattr(self, name) for name in self._options)

    @classmethod
    def _unflatten(cls, options: tuple[Any, ...], arrays: Any) -> Self:
        fields = object.__new__(cls)
        vars(fields).update(zip([*cls._axes(), *cls._options], [*arrays, *options], strict=True))
        return fields

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one to set {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; {name} cannot be deleted")

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else repr(value)

        fields = self._arrays() | {name: getattr(self, name) for name in self._options}
        fields = {n: own for n, own in fields.items() if n[0] != "_" or n in self._score_axes}
        return f"{type(self).__name__}({', '.join(f'{n}={show(v)}' for n, v in fields.items())})"


def _plain(option: Any) -> Any:
    """An option in types that JSON has."""
    if not isinstance(option, Rules):
        return option.item()
    named = [] if option.named_lengths is None else [option.named_lengths]
    return [option.text, option.goal, option.declared, *named]

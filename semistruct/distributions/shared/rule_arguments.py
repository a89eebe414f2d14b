"""Checking the arrays that a `Recurrence` is called with against the axes that it declares."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from semistruct.distributions.shared import checks
from semistruct.engines.rules.program import Rules
from semistruct.engines.rules.syntax import mistake


def length_key(rules: Rules, size: str) -> str:
    """How messages name the lengths of one of the goal's sizes. No weight can be named so."""
    return "lengths" if len(rules.signature.lengths) == 1 else f"lengths[{size!r}]"


def checked(
    rules: Rules, weights: Mapping[str, Any], lengths: Any
) -> tuple[dict[str, Array], dict[str, int]]:
    """The weights and the lengths as arrays, and the size of each axis as it is written."""
    declared = rules.signature.weights
    if unknown := [name for name in weights if name not in declared]:
        raise ValueError(f"{unknown[0]} is not one of the weights: {', '.join(declared)}")
    if missing := [name for name in declared if name not in weights]:
        raise _about(rules, missing[0], f"has no array. Pass its log-scores as {missing[0]}=...")
    scores = {name: checks.as_scores(name, weights[name]) for name in declared}
    dtype = jnp.result_type(jnp.float32, *scores.values())
    arrays = {name: array.astype(dtype) for name, array in scores.items()}
    sizes, by_size = _sizes(rules, arrays), _by_size(rules, lengths)
    for size in rules.signature.lengths:
        key = length_key(rules, size)
        if size not in sizes:
            given = checks.as_integers(key, by_size.get(size, []))
            if size not in by_size or not checks.is_concrete(given):
                advice = f"no weight has an axis of size {size}, so pass {key} as known numbers"
                raise mistake(rules.rules[-1].line, advice)
            sizes[size] = int(np.max(given, initial=0))
        if size in by_size:
            arrays[key] = checks.as_lengths(key, by_size[size], size, sizes[size])
    axes = (axis for shape in declared.values() for axis in shape if axis.variable)
    return arrays, sizes | {str(axis): max(sizes[axis.variable] + axis.offset, 0) for axis in axes}


def _about(rules: Rules, name: str, advice: str) -> ValueError:
    line = next(r.line for r in rules.rules if any(factor.name == name for factor in r.body))
    return mistake(line, f'{name}, declared as "{rules.weights[name]}", {advice}')


def _sizes(rules: Rules, arrays: Mapping[str, Array]) -> dict[str, int]:
    declared, found = rules.signature.weights, []
    for name, axes in declared.items():
        shape = arrays[name].shape
        if len(shape) < len(axes):
            raise _about(
                rules, name, f"must have {len(axes)} axes after any batch axes; got {list(shape)}"
            )
        found += [(name, *pair) for pair in zip(axes, shape[len(shape) - len(axes) :], strict=True)]
    sizes, sources = {"": 0}, dict[str, str]()
    # An empty axis of size n-1 does not say what n is, so those come last.
    for name, (size, offset), actual in sorted(found, key=lambda axis: axis[1].offset < 0):
        sizes.setdefault(size, max(actual - offset, 0))
        source = sources.setdefault(size, name)
        if actual != (wanted := max(sizes[size] + offset, 0)):
            since = f", since {source} {list(arrays[source].shape)} makes {size} = {sizes[size]}"
            raise _about(
                rules,
                name,
                f"has the shape {list(arrays[name].shape)}, where an axis must have size {wanted} "
                f"and not {actual}{since if size else ''}. Batch axes come first",
            )
        if not actual and size not in rules.signature.lengths:
            raise _about(
                rules, name, f"must have at least one label; got {list(arrays[name].shape)}"
            )
    return {size: number for size, number in sizes.items() if size}


def _by_size(rules: Rules, lengths: Any) -> Mapping[str, Any]:
    names = rules.signature.lengths
    example = ", ".join(f'"{name}": ...' for name in names)
    if lengths is None:
        return {}
    if not isinstance(lengths, Mapping) and len(names) == 1:
        return {names[0]: lengths}
    if not isinstance(lengths, Mapping) or not set(lengths) <= set(names):
        got = list(lengths) if isinstance(lengths, Mapping) else "one array"
        advice = f"pass its lengths by name, as lengths={{{example}}}; got {got}"
        raise mistake(rules.rules[-1].line, advice)
    return {name: given for name, given in lengths.items() if given is not None}

"""Checking the arrays that a `Recurrence` is called with against the axes that it declares."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from semistruct.distributions.shared import checks
from semistruct.engines.rules.expressions import Statement
from semistruct.engines.rules.program import Rules
from semistruct.engines.rules.syntax import Index, mistake


def length_key(rules: Rules, size: str) -> str:
    """How messages name the lengths of one of the goal's sizes. No weight can be named so."""
    return "lengths" if len(rules.lengths) == 1 else f"lengths[{size!r}]"


def axes_of(rules: Rules) -> dict[str, tuple[Index, ...]]:
    """Those of each weight and table."""
    return rules.weights | {name: table.axes for name, table in rules.tables.items()}


def checked(
    rules: Rules, weights: Mapping[str, Any], lengths: Any
) -> tuple[dict[str, Array], dict[str, int]]:
    """The weights, tables and lengths as arrays, and the size of each axis as it is written."""
    declared = axes_of(rules)
    if unknown := [name for name in weights if name not in declared]:
        raise ValueError(f"{unknown[0]} is not one of the weights: {', '.join(declared)}")
    if missing := [name for name in declared if name not in weights]:
        kind = "integers" if missing[0] in rules.tables else "log-scores"
        raise _about(rules, missing[0], f"has no array. Pass its {kind} as {missing[0]}=...")
    scores = {name: checks.as_scores(name, weights[name]) for name in rules.weights}
    dtype = jnp.result_type(jnp.float32, *scores.values())
    arrays = {name: array.astype(dtype) for name, array in scores.items()}
    arrays |= {name: _as_table(rules, name, weights[name]) for name in rules.tables}
    sizes, by_size = _sizes(rules, arrays), _by_size(rules, lengths)
    for size in rules.lengths:
        key = length_key(rules, size)
        if size not in sizes:
            given = checks.as_integers(key, by_size.get(size, []))
            if size not in by_size or not checks.is_concrete(given):
                advice = f"no weight has an axis of size {size}, so pass {key} as known numbers"
                raise mistake(rules.statements[-1].line, advice)
            sizes[size] = int(np.max(given, initial=0))
        if size in by_size:
            arrays[key] = checks.as_lengths(key, by_size[size], size, sizes[size])
    axes = (axis for shape in declared.values() for axis in shape if axis.variable)
    return arrays, sizes | {str(axis): max(sizes[axis.variable] + axis.offset, 0) for axis in axes}


def _as_table(rules: Rules, name: str, given: Any) -> Array:
    try:
        if isinstance(given, str | bytes):
            raise ValueError(
                "got text. Number its letters, as in [alphabet.index(c) for c in text]"
            )
        return jnp.asarray(checks.as_integers("it", given))
    except ValueError as error:
        reason = (
            str(error)
            .removeprefix("it must hold integers; ")
            .replace("a mask is not a count", "cast it with .astype(int)")
        )
        raise _about(rules, name, f"is a table, and so must hold integers; {reason}") from None


def _about(rules: Rules, name: str, advice: str) -> ValueError:
    def has_it(rule: Statement) -> bool:
        factors = [own for factor in (rule.head, *rule.body) for own in factor.with_entries()]
        return any(name in (own.name, *own.variables) for own in factors)

    line = next(filter(has_it, rules.statements), rules.statements[-1]).line
    return mistake(line, f'{name}, declared as "{rules.declared[name]}", {advice}')


def _sizes(rules: Rules, arrays: Mapping[str, Array]) -> dict[str, int]:
    declared, found = axes_of(rules), []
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
        if not actual and size not in rules.lengths and rules.is_regular:
            raise _about(
                rules, name, f"must have at least one label; got {list(arrays[name].shape)}"
            )
    return {size: number for size, number in sizes.items() if size}


def _by_size(rules: Rules, lengths: Any) -> Mapping[str, Any]:
    names = rules.lengths
    example = ", ".join(f'"{name}": ...' for name in names)
    if lengths is None:
        return {}
    if not names:
        raise mistake(rules.statements[-1].line, "these rules have no length, so pass no lengths=")
    if not isinstance(lengths, Mapping) and len(names) == 1:
        return {names[0]: lengths}
    if not isinstance(lengths, Mapping) or not set(lengths) <= set(names):
        got = list(lengths) if isinstance(lengths, Mapping) else "one array"
        advice = f"pass its lengths by name, as lengths={{{example}}}; got {got}"
        raise mistake(rules.statements[-1].line, advice)
    return {name: given for name, given in lengths.items() if given is not None}

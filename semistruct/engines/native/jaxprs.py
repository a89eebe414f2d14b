"""Translating a JAX function of small arrays into code on vectors, with an example in each lane.

Each entry of an array is a value of its own. So a reshape only renames entries, and a reduction is
written out.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend import core

from semistruct.engines.native import elementary
from semistruct.engines.native.code import BOOL, FLOAT32, FLOAT64, Function, Value

# A NumPy array of values.
Grid: TypeAlias = np.ndarray


class UntranslatableError(Exception):
    """A function uses the operation or the type that this names, which kernels do not have."""


def checked_type(dtype: Any) -> np.dtype:
    """`dtype`, if kernels have it."""
    if not (isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (FLOAT32, FLOAT64))):
        raise UntranslatableError(f"the type {dtype}")
    return dtype


def translate(
    function: Function, program: core.ClosedJaxpr, entries: Sequence[Value]
) -> list[Value]:
    """The entries of a program's results, from those of its arguments, all in one list."""
    remaining = iter(entries)
    shapes = [aval.shape for aval in program.in_avals]  # type: ignore[attr-defined]
    operands = [_grid([next(remaining) for _ in range(math.prod(s))], s) for s in shapes]
    return [entry for grid in _run(function, program, operands) for entry in grid.flat]


def _grid(entries: Sequence[Value], shape: Sequence[int]) -> Grid:
    return np.fromiter(entries, object, math.prod(shape)).reshape(shape)


def _constant(function: Function, value: Any, dtype: Any) -> Grid:
    if isinstance(value, jax.core.Tracer):
        raise UntranslatableError("a traced value that is not one of its attributes")
    array = np.asarray(value, checked_type(dtype))
    return _grid([function.constant(entry, array.dtype) for entry in array.flat], array.shape)


def _run(function: Function, program: Any, operands: Sequence[Grid]) -> list[Grid]:
    body = getattr(program, "jaxpr", program)
    known = dict(zip(body.invars, operands, strict=True))
    for variable, constant in zip(body.constvars, getattr(program, "consts", ()), strict=True):
        known[variable] = _constant(function, constant, variable.aval.dtype)

    def read(atom: Any) -> Grid:
        is_literal = isinstance(atom, core.Literal)
        return _constant(function, atom.val, atom.aval.dtype) if is_literal else known[atom]

    for equation in body.eqns:
        results = _evaluate(function, equation, [*map(read, equation.invars)])
        known |= zip(equation.outvars, results, strict=True)
    return [*map(read, body.outvars)]


def _evaluate(function: Function, equation: core.JaxprEqn, operands: list[Grid]) -> Sequence[Grid]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(function, params.get("call_jaxpr") or params["jaxpr"], operands)
    if name == "split":
        return np.split(operands[0], np.cumsum(params["sizes"])[:-1], params["axis"])
    if name == "unstack":
        pieces = np.split(operands[0], len(equation.outvars), params["axis"])
        return [piece.squeeze(params["axis"]) for piece in pieces]
    if len(equation.outvars) != 1:
        raise UntranslatableError(name)
    result: Any = equation.outvars[0].aval
    if name == "iota":
        return [_constant(function, np.indices(result.shape)[params["dimension"]], result.dtype)]
    if name in _REDUCTIONS or name in ("reduce", "argmax", "argmin"):
        axes = np.atleast_1d(next(params[key] for key in _AXES if key in params)).tolist()
        lines = np.moveaxis(operands[0], axes, range(-len(axes), 0))
        lines = lines.reshape(math.prod(result.shape), -1)
        return [_grid([_reduced(name, params, line, operands) for line in lines], result.shape)]
    if (operation := _elementwise(name, params, operands, checked_type(result.dtype))) is None:
        return [_rearranged(name, params, operands, result.shape)]
    by_entry = zip(*(np.broadcast_to(grid, result.shape).flat for grid in operands), strict=True)
    return [_grid([operation(*entries) for entries in by_entry], result.shape)]


def _elementwise(
    name: str, params: dict[str, Any], operands: list[Grid], dtype: np.dtype
) -> Callable[..., Value] | None:
    if name == "convert_element_type":
        return lambda x: x.to(dtype)
    if name == "bitcast_convert_type" and operands[0].flat[0].dtype.itemsize == dtype.itemsize:
        return lambda x: x.bits_as(dtype)
    if name == "round":
        is_to_even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        return _intrinsic("rint" if is_to_even else "round")
    if name == "integer_pow":
        return lambda x: _integer_power(x, params["y"])
    return _ELEMENTWISE.get(name)


def _reduced(name: str, params: dict[str, Any], line: Any, operands: list[Any]) -> Value:
    if not len(line):
        raise UntranslatableError("an empty array")
    if name in _REDUCTIONS:
        return reduce(_REDUCTIONS[name], line)
    function = line[0].function
    if name == "reduce":

        def combine(*pair: Value) -> Value:
            return _run(function, params["jaxpr"], [_grid([x], ()) for x in pair])[0].item()

        return reduce(combine, line, operands[1][()])
    best, place = line[0], function.constant(0, np.dtype(params["index_dtype"]))
    for number, entry in enumerate(line[1:], 1):
        beats = entry > best if name == "argmax" else entry < best
        beats |= entry.differs(entry) & best.equals(best)
        best, place = beats.where(entry, best), beats.where(number, place)
    return place


def _rearranged(name: str, params: dict[str, Any], operands: list[Any], shape: tuple) -> Grid:
    if name == "concatenate":
        return np.concatenate(operands, params["dimension"])
    if name == "stack":
        return np.stack(operands, params["axis"])
    if name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], operands[0].shape, strict=True))
        aligned = operands[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])
        return np.broadcast_to(aligned, shape)
    if name in ("reshape", "transpose"):
        order = params.get("permutation") or params.get("dimensions") or range(operands[0].ndim)
        return operands[0].transpose(order).reshape(shape)
    if name == "squeeze":
        return operands[0].reshape(shape)
    if name == "rev":
        return np.flip(operands[0], params["dimensions"])
    if name == "slice":
        strides = params["strides"] or [1] * len(shape)
        ranges = map(slice, params["start_indices"], params["limit_indices"], strides)
        return operands[0][..., *ranges]
    if name == "pad" and np.min(params["padding_config"], initial=0) >= 0:
        padded: Any = np.broadcast_to(operands[1], shape).copy()
        edges = zip(params["padding_config"], shape, strict=True)
        padded[..., *(slice(low, n - high, gap + 1) for (low, high, gap), n in edges)] = operands[0]
        return padded
    raise UntranslatableError(name)


def maximum(left: Value, right: Value) -> Value:
    """The larger, or NaN if either is."""
    # With `left` itself there, LLVM would join the two choices, and lose the instruction for max.
    return left.differs(left).where(left + right, left.max(right))


def _minimum(left: Value, right: Value) -> Value:
    return left.differs(left).where(left, left.min(right))


def _add(left: Value, right: Value) -> Value:
    return left | right if left.dtype == BOOL else left + right


def _integer_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return _divide(x.like(1), _integer_power(x, -exponent))
    if exponent < 2:
        return x if exponent else x.like(1)
    half = _integer_power(x, exponent // 2)
    return half * half * x if exponent % 2 else half * half


def _is_trap(divisor: Value) -> Value:
    """Dividing integers by 0, or the lowest one by -1, would end the process."""
    return (
        divisor.equals(0) | divisor.equals(-1) if divisor.dtype.kind == "i" else divisor.equals(0)
    )


def _divide(left: Value, right: Value) -> Value:
    if left.dtype.kind == "f":
        return left / right
    quotient = left // _is_trap(right).where(1, right)
    return _is_trap(right).where(right.equals(0).where(-1, -left), quotient)


def _remainder(left: Value, right: Value) -> Value:
    if left.dtype.kind == "f":
        raise UntranslatableError("rem of floats")
    return right.equals(0).where(left, left % _is_trap(right).where(1, right))


def _shift(kind: str, shift: Callable[[Value, Value], Value]) -> Callable[[Value, Value], Value]:
    """On integers of a kind. Past their width, LLVM's own shifts are not defined."""

    def shifted(x: Value, amount: Value) -> Value:
        own, bits = np.dtype(f"{kind}{x.dtype.itemsize}"), 8 * x.dtype.itemsize
        fits = amount.is_index_of(bits)
        found = shift(x.to(own), fits.where(amount, bits - 1).to(own)).to(x.dtype)
        return found if kind == "i" else fits.where(found, 0)

    return shifted


def _select(which: Value, *cases: Value) -> Value:
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = (which if which.dtype == BOOL else which.equals(number)).where(case, chosen)
    return chosen


def _intrinsic(name: str) -> Callable[..., Value]:
    return lambda x, *others: x.intrinsic(name, *(other.to(x.dtype) for other in others))


_AXES = "axes", "axis", "dimensions"
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_REDUCTIONS: dict[str, Callable[[Value, Value], Value]] = {
    "reduce_sum": _add,
    "semistruct_fused_sum": _add,
    "reduce_prod": operator.mul,
    "reduce_max": maximum,
    "reduce_min": _minimum,
    "reduce_and": operator.and_,
    "reduce_or": operator.or_,
    "reduce_xor": operator.xor,
}
_ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: getattr(operator, name) for name in ("sub", "mul", "neg", "lt", "le", "gt", "ge")},
    **{name: getattr(elementary, name) for name in ("exp", "log", "expm1", "log1p", "tanh")},
    # The last four are calls to the C library, a lane at a time.
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "pow", "sin", "cos", "atan2")},
    **dict.fromkeys(["stop_gradient", "copy"], lambda x: x),
    "add": _add,
    "add_any": _add,
    "div": _divide,
    "rem": _remainder,
    "max": maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(maximum(x, low), high),
    "abs": lambda x: x.intrinsic("fabs") if x.dtype.kind == "f" else x.max(-x),
    "sign": lambda x: (x > 0).where(1, (x < 0).where(-1, x)),
    "square": lambda x: x * x,
    "rsqrt": lambda x: x.like(1) / x.intrinsic("sqrt"),
    "exp2": lambda x: elementary.exp(x * math.log(2)),
    "logistic": elementary.logistic,
    "is_finite": lambda x: x.intrinsic("fabs") < math.inf,
    "eq": Value.equals,
    "ne": Value.differs,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "select_n": _select,
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
}

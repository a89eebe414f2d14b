"""Writing LLVM functions in Python: scalars and vectors with operators, loops and branches."""

from __future__ import annotations

import struct
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, TypeAlias

import numpy as np

BOOL, INT32, INT64 = np.dtype(bool), np.dtype(np.int32), np.dtype(np.int64)
FLOAT32, FLOAT64, POINTER = np.dtype(np.float32), np.dtype(np.float64), np.dtype(object)

# A Python number takes the type of the value that it meets.
Operand: TypeAlias = "Value | int | float"


def type_name(dtype: np.dtype | None, lanes: int = 0) -> str:
    """LLVM's name for a type. With 0 lanes it is a scalar."""
    if dtype is None:
        return "void"
    names = {BOOL: "i1", FLOAT32: "float", FLOAT64: "double", POINTER: "ptr"}
    element = names.get(dtype) or f"i{8 * dtype.itemsize}"
    return f"<{lanes} x {element}>" if lanes else element


def suffix(dtype: np.dtype, lanes: int) -> str:
    """A type as it is spelled in the name of an intrinsic."""
    element = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_name(dtype)
    return f"v{lanes}" * bool(lanes) + ("p0" if dtype == POINTER else element)


class Value:
    """A scalar or a vector in a function. A scalar is repeated where it meets a vector."""

    __slots__ = ("constant", "dtype", "function", "lanes", "name")

    def __init__(
        self, function: Function, name: str, dtype: np.dtype, lanes: int = 0, constant: Any = None
    ) -> None:
        self.function, self.name, self.dtype, self.lanes = function, name, dtype, lanes
        self.constant = constant

    @property
    def type(self) -> str:
        """LLVM's name for its type."""
        return type_name(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the code runs; use `where` or `when`")

    def like(self, other: Operand) -> Value:
        """`other` as a value: a number gets this one's type."""
        return other if isinstance(other, Value) else self.function.constant(other, self.dtype)

    def repeated(self, lanes: int) -> Value:
        """A scalar in each lane of a vector."""
        if self.lanes or not lanes:
            return self
        if self.constant is not None:
            return Value(self.function, f"splat ({self})", self.dtype, lanes, self.constant)
        kind, emit = type_name(self.dtype, lanes), self.function.pure
        first = emit(f"insertelement {kind} poison, {self}, i32 0", self.dtype, lanes)
        shuffle = f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        return emit(shuffle, self.dtype, lanes)

    def _with(self, *others: Operand) -> list[Value]:
        values = [self, *map(self.like, others)]
        assert len({value.dtype for value in values}) == 1, [*map(str, values)]
        return [value.repeated(max(v.lanes for v in values)) for value in values]

    def _apply(self, other: Operand, *names: str | None, result: np.dtype | None = None) -> Value:
        """`names` has the instruction for floats, for signed integers and perhaps for the rest."""
        left, right = self._with(other)
        name = names[{"f": 0, "i": 1}.get(self.dtype.kind, -1)]
        assert name, self.dtype
        dtype = self.dtype if result is None else result
        return self.function.pure(f"{name} {left}, {right.name}", dtype, left.lanes)

    def __add__(self, other: Operand) -> Value:
        return self if _is(other, 0) else self._apply(other, "fadd", "add")

    def __sub__(self, other: Operand) -> Value:
        return self if _is(other, 0) else self._apply(other, "fsub", "sub")

    def __rsub__(self, other: Operand) -> Value:
        return self.like(other) - self

    def __mul__(self, other: Operand) -> Value:
        return self if _is(other, 1) else self._apply(other, "fmul", "mul")

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> Value:
        return self._apply(other, "fdiv", None)

    def __floordiv__(self, other: Operand) -> Value:
        """It rounds toward 0, and must not divide by 0."""
        return self if _is(other, 1) else self._apply(other, None, "sdiv", "udiv")

    def __mod__(self, other: Operand) -> Value:
        return self._apply(other, None, "srem", "urem")

    def __neg__(self) -> Value:
        if self.dtype.kind != "f":
            return 0 - self
        return self.function.pure(f"fneg {self}", self.dtype, self.lanes)

    def __and__(self, other: Operand) -> Value:
        if self.dtype == BOOL and True in (self.constant, self.like(other).constant):
            return self._with(other)[self.constant is True]
        if self.dtype == BOOL and isinstance(other, Value) and self.lanes != other.lanes:
            return self._mask(other.lanes) & other._mask(self.lanes)
        return self._apply(other, None, "and")

    def __or__(self, other: Operand) -> Value:
        return self._apply(other, None, "or")

    def __xor__(self, other: Operand) -> Value:
        return self._apply(other, None, "xor")

    def __invert__(self) -> Value:
        return self ^ -1

    def __lshift__(self, other: Operand) -> Value:
        return self._apply(other, None, "shl")

    def __rshift__(self, other: Operand) -> Value:
        return self._apply(other, None, "ashr", "lshr")

    def __lt__(self, other: Operand) -> Value:
        return self._apply(other, "fcmp olt", "icmp slt", "icmp ult", result=BOOL)

    def __le__(self, other: Operand) -> Value:
        return self._apply(other, "fcmp ole", "icmp sle", "icmp ule", result=BOOL)

    def __gt__(self, other: Operand) -> Value:
        return self.like(other) < self

    def __ge__(self, other: Operand) -> Value:
        return self.like(other) <= self

    def equals(self, other: Operand) -> Value:
        """`==`."""
        return self._apply(other, "fcmp oeq", "icmp eq", result=BOOL)

    def differs(self, other: Operand) -> Value:
        """`!=`, which holds for NaN."""
        return self._apply(other, "fcmp une", "icmp ne", result=BOOL)

    def is_index_of(self, size: Operand) -> Value:
        """`0 <= self < size`, in one comparison. The size must not be negative."""
        return self._apply(size, None, "icmp ult", result=BOOL)

    def where(self, chosen: Operand, otherwise: Operand) -> Value:
        """`chosen` where this holds. At least one of the two must be a value."""
        known = chosen if isinstance(chosen, Value) else otherwise
        assert isinstance(known, Value)
        _, yes, no = known.repeated(self.lanes)._with(chosen, otherwise)
        if self.constant is not None:
            return yes if self.constant else no
        return self.function.pure(
            f"select {self._mask(yes.lanes)}, {yes}, {no}", yes.dtype, yes.lanes
        )

    def _mask(self, lanes: int) -> Value:
        """A condition in each lane. LLVM would make a branch of one that it knew to be a scalar."""
        if self.lanes or not lanes:
            return self
        return self.function.iota(lanes) < (self.to(INT32) * lanes).opaque()

    def max(self, other: Operand) -> Value:
        """The larger, or `other` if either is NaN."""
        return (self > other).where(self, other)

    def min(self, other: Operand) -> Value:
        """The smaller, or `other` if either is NaN."""
        return (self < other).where(self, other)

    def intrinsic(self, name: str, *others: Operand) -> Value:
        """One of LLVM's functions whose operands and result have one type, such as "floor"."""
        operands = self._with(*others)
        lanes = operands[0].lanes
        full = f"llvm.{name}.{suffix(self.dtype, lanes)}"
        return self.function.call(full, self.dtype, *operands, lanes=lanes, is_pure=True)

    def times_plus(self, factor: Operand, term: Operand) -> Value:
        """`self * factor + term`, in one instruction where the machine has it."""
        return self.intrinsic("fmuladd", factor, term)

    def to(self, dtype: np.dtype) -> Value:
        """The same number in another type. A float saturates an integer, and NaN gives 0."""
        old, new = self.dtype, np.dtype(dtype)
        if new == BOOL:
            return self if old == BOOL else self.differs(0)
        if old.kind == "f" and new.kind != "f":
            name = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat"
            name += f".{suffix(new, self.lanes)}.{suffix(old, self.lanes)}"
            return self.function.call(name, new, self, lanes=self.lanes, is_pure=True)
        if type_name(old) == type_name(new):
            return Value(self.function, self.name, new, self.lanes)
        if new.kind == "f" and old.kind != "f":
            return self._cast("sitofp" if old.kind == "i" else "uitofp", new)
        if new.itemsize < old.itemsize:
            return self._cast("fptrunc" if old.kind == "f" else "trunc", new)
        return self._cast({"f": "fpext", "i": "sext"}.get(old.kind, "zext"), new)

    def bits_as(self, dtype: np.dtype) -> Value:
        """The same bits as another type of the same size."""
        return self._cast("bitcast", np.dtype(dtype))

    def _cast(self, how: str, dtype: np.dtype) -> Value:
        text = f"{how} {self} to {type_name(dtype, self.lanes)}"
        return self.function.pure(text, dtype, self.lanes)

    def lane(self, number: Operand) -> Value:
        """One lane of a vector. A scalar is the same in all."""
        if not self.lanes:
            return self
        place = number if isinstance(number, Value) else f"i64 {number}"
        return self.function.pure(f"extractelement {self}, {place}", self.dtype)

    def scalars(self) -> Iterator[Value]:
        """Each lane in turn. They go through memory, which is faster than picking them out."""
        room, size = self.function.stack(self.type), self.dtype.itemsize
        room.store(self)
        for lane in range(self.lanes):
            text = f"load volatile {type_name(self.dtype)}, {room.offset_by(lane * size)}"
            yield self.function.emit(text, self.dtype)

    @staticmethod
    def of_lanes(scalars: Sequence[Value]) -> Value:
        """The inverse of `scalars`."""
        function, dtype, lanes = scalars[0].function, scalars[0].dtype, len(scalars)
        vector = Value(function, "poison", dtype, lanes)
        for lane, scalar in enumerate(scalars):
            vector = function.emit(f"insertelement {vector}, {scalar}, i32 {lane}", dtype, lanes)
        return vector

    def opaque(self) -> Value:
        """The same scalar, of which LLVM knows nothing."""
        text = f'call {self.type} asm "", "=r,0"({self}) nounwind willreturn memory(none)'
        return self.function.pure(text, self.dtype)

    def reduced(self, name: str) -> Value:
        """The lanes combined by one of LLVM's reductions, such as "or" or "smax"."""
        if not self.lanes:
            return self
        full = f"llvm.vector.reduce.{name}.{suffix(self.dtype, self.lanes)}"
        return self.function.call(full, self.dtype, self, is_pure=True)

    def folded(self, combine: Callable[[Value, Value], Value]) -> Value:
        """The lanes combined in pairs, with the result in each of them."""
        value, distance = self, self.lanes // 2
        while distance:
            order = ", ".join(f"i32 {lane ^ distance}" for lane in range(self.lanes))
            text = f"shufflevector {value}, {self.type} poison, <{self.lanes} x i32> <{order}>"
            value = combine(value, self.function.pure(text, self.dtype, self.lanes))
            distance //= 2
        return value

    def reversed(self) -> Value:
        """The lanes from the last to the first."""
        order = ", ".join(f"i32 {lane}" for lane in reversed(range(self.lanes)))
        text = f"shufflevector {self}, {self.type} poison, <{self.lanes} x i32> <{order}>"
        return self.function.pure(text, self.dtype, self.lanes)

    def offset_by(self, offset: Operand) -> Value:
        """A pointer moved by some bytes. A vector of offsets gives a vector of pointers."""
        if _is(offset, 0):
            return self
        moved = offset if isinstance(offset, Value) else self.function.constant(offset)
        lanes = max(self.lanes, moved.lanes)
        return self.function.pure(f"getelementptr i8, {self}, {moved}", POINTER, lanes)

    def load(self, dtype: np.dtype, lanes: int = 0, mask: Value | None = None) -> Value:
        """What a pointer points to. The lanes that a mask leaves out are not read, and give 0."""
        if mask is not None:
            zeros = self.function.constant(0, dtype).repeated(lanes)
            name = f"llvm.masked.load.{suffix(dtype, lanes)}.p0"
            return self.function.call(name, dtype, self, self._alignment, mask, zeros, lanes=lanes)
        text = f"load {type_name(dtype, lanes)}, {self}, align {dtype.itemsize}"
        return self.function.emit(text, dtype, lanes)

    def gather(self, entries: Value, mask: Value, dtype: np.dtype) -> Value:
        """What lies so many entries on from a pointer, or 0 in the lanes that a mask leaves out."""
        function, lanes = self.function, entries.lanes
        pointers = function.pure(
            f"getelementptr {type_name(dtype)}, {self}, {entries}", POINTER, lanes
        )
        name = f"llvm.masked.gather.{suffix(dtype, lanes)}.{suffix(POINTER, lanes)}"
        zeros = function.constant(0, dtype).repeated(lanes)
        return function.call(name, dtype, pointers, self._alignment, mask, zeros, lanes=lanes)

    def store(self, value: Value, mask: Value | None = None) -> None:
        """Write where a pointer points."""
        if mask is None:
            self.function.write(f"store {value}, {self}, align {value.dtype.itemsize}")
        else:
            name = f"llvm.masked.store.{suffix(value.dtype, value.lanes)}.p0"
            self.function.call(name, None, value, self, self._alignment, mask)

    @property
    def _alignment(self) -> Value:
        return self.function.constant(1, INT32)


def _is(operand: Operand, number: int) -> bool:
    return type(operand) is int and operand == number


class Variable:
    """Values that change in a loop or a branch. LLVM keeps them in registers."""

    def __init__(self, *initial: Value) -> None:
        function = initial[0].function if initial else None
        self._like, self._slots = initial, [function.stack(v.type) for v in initial if function]
        self.set(initial)

    def get(self) -> tuple[Value, ...]:
        """The values now."""
        pairs = zip(self._slots, self._like, strict=True)
        return tuple(slot.load(like.dtype, like.lanes) for slot, like in pairs)

    def set(self, values: Sequence[Operand]) -> None:
        """Replace them."""
        for slot, new, like in zip(self._slots, values, self._like, strict=True):
            value = like.like(new).repeated(like.lanes)
            assert value.type == like.type, (value.type, like.type)
            slot.store(value)


class Function:
    """One function, which is written from top to bottom."""

    def __init__(
        self, module: Module, name: str, result: np.dtype | None, parameters: Sequence[np.dtype]
    ) -> None:
        self.module, self.name, self.result, self._numbers = module, name, result, count()
        self.parameters = [Value(self, self._fresh("%a"), dtype) for dtype in parameters]
        self._prologue, self._lines, self._block = list[str](), ["start:"], "%start"
        # What has been computed on every way to the present line, by its text or by any other key.
        self.known: ChainMap[Any, Any] = ChainMap()
        self._known_at_once: dict[Any, Any] = self.known.maps[0]  # type: ignore[assignment]
        self.known = self.known.new_child()

    @property
    def address(self) -> Value:
        """A pointer to it."""
        return Value(self, f"@{self.name}", POINTER)

    def _fresh(self, prefix: str = "%v") -> str:
        return f"{prefix}{next(self._numbers)}"

    def write(self, line: str) -> None:
        """An instruction with no result."""
        self._lines.append(line)

    def emit(self, instruction: str, dtype: np.dtype, lanes: int = 0) -> Value:
        """An instruction and its result."""
        name = self._fresh()
        self.write(f"{name} = {instruction}")
        return Value(self, name, dtype, lanes)

    def pure(self, instruction: str, dtype: np.dtype, lanes: int = 0) -> Value:
        """The same, for one with no effects, which is not written twice."""
        key = instruction, dtype
        if key not in self.known:
            self.known[key] = self.emit(instruction, dtype, lanes)
        return self.known[key]

    def constant(self, number: Any, dtype: np.dtype = INT64) -> Value:
        """A scalar."""
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                text = "0x" + struct.pack(">d", dtype.type(number)).hex().upper()
        elif dtype == BOOL:
            text, number = str(bool(number)).lower(), bool(number)
        else:
            text = "null" if dtype == POINTER else str(int(number))
        return Value(self, text, dtype, 0, number)

    def iota(self, lanes: int, dtype: np.dtype = INT32) -> Value:
        """The vector of each lane's number."""
        numbers = ", ".join(f"{type_name(dtype)} {lane}" for lane in range(lanes))
        return Value(self, f"<{numbers}>", dtype, lanes)

    def stack(self, kind: str) -> Value:
        """A pointer to room for one value of an LLVM type."""
        with self.at_start():
            return self.emit(f"alloca {kind}, align 64", POINTER)

    def call(
        self,
        callee: str | Value,
        result: np.dtype | None,
        *arguments: Value,
        lanes: int = 0,
        is_pure: bool = False,
    ) -> Any:
        """The result of a function, which is given by its name or by a pointer."""
        kind = type_name(result, lanes)
        if isinstance(callee, str):
            self.module.declare(callee, kind, [argument.type for argument in arguments])
        target = f"@{callee}" if isinstance(callee, str) else callee.name
        text = f"call {kind} {target}({', '.join(map(str, arguments))})"
        if result is None:
            return self.write(text)
        return (self.pure if is_pure else self.emit)(text, result, lanes)

    def finish(self, result: Value | None = None) -> None:
        """Return."""
        self.write(f"ret {'void' if result is None else result}")
        self._begin(self._fresh("%b"))

    def _begin(self, block: str) -> None:
        self.write(f"{block[1:]}:")
        self._block = block

    @contextmanager
    def _scope(self) -> Iterator[None]:
        self.known = self.known.new_child()
        yield
        self.known = self.known.parents

    @contextmanager
    def at_start(self) -> Iterator[None]:
        """Write straight-line code at the start, where it runs once and is known everywhere."""
        here = self._lines, self.known
        self._lines, self.known = self._prologue, ChainMap(self._known_at_once)
        yield
        self._lines, self.known = here

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Code that runs if a scalar holds."""
        if condition.constant:
            yield
            return
        body, end = self._fresh("%b"), self._fresh("%b")
        self.write(f"br {condition}, label {body}, label {end}")
        self._begin(body)
        with self._scope():
            yield
        self.write(f"br label {end}")
        self._begin(end)

    @contextmanager
    def loop(self, start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
        """`for index in range(start, stop, step)`. Only a Python number can be a step back."""
        first, last, stride = map(self.constant(0).like, (start, stop, step))
        test, latch, following = self._fresh("%b"), self._fresh("%b"), self._fresh()
        ways = f"[{first.name}, {self._block}], [{following}, {latch}]"
        self.write(f"br label {test}")
        self._begin(test)
        index, body, end = self.emit(f"phi i64 {ways}", INT64), self._fresh("%b"), self._fresh("%b")
        goes_on = index > last if (stride.constant or 0) < 0 else index < last
        self.write(f"br {goes_on}, label {body}, label {end}")
        self._begin(body)
        with self._scope():
            yield index
        self.write(f"br label {latch}")
        self._begin(latch)
        self.write(f"{following} = add nsw {index}, {stride.name}")
        self.write(f"br label {test}")
        self._begin(end)

    @contextmanager
    def repeat(self, goes_on: Callable[[], Value]) -> Iterator[None]:
        """`while goes_on()`."""
        test, body, end = (self._fresh("%b") for _ in range(3))
        self.write(f"br label {test}")
        self._begin(test)
        self.write(f"br {goes_on()}, label {body}, label {end}")
        self._begin(body)
        with self._scope():
            yield
        self.write(f"br label {test}")
        self._begin(end)

    def __str__(self) -> str:
        parameters = ", ".join(map(str, self.parameters))
        head = f"define {type_name(self.result)} @{self.name}({parameters}) noinline nounwind {{"
        return "\n".join([head, *self._prologue, "br label %start", *self._lines, "unreachable\n}"])


class Module:
    """Functions that are compiled together."""

    def __init__(self) -> None:
        self._functions: list[Function] = []
        self._globals: dict[str, str] = {}

    def function(self, name: str, result: np.dtype | None, *parameters: np.dtype) -> Function:
        """A new function."""
        self._functions.append(Function(self, name, result, parameters))
        return self._functions[-1]

    def declare(self, name: str, result: str, parameters: Sequence[str]) -> None:
        """Name a function that LLVM or the C library has."""
        self._globals[name] = f"declare {result} @{name}({', '.join(parameters)})"

    def text(self, function: Function, message: str) -> Value:
        """A pointer to a C string of plain ASCII."""
        name = f"text{len(self._globals)}"
        self._globals[name] = (
            f'@{name} = private constant [{len(message) + 1} x i8] c"{message}\\00"'
        )
        return Value(function, f"@{name}", POINTER)

    def __str__(self) -> str:
        return "\n".join([*self._globals.values(), *map(str, self._functions)])
